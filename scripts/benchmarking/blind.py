"""Blind deblurring: the quality with an estimated kernel, the harm to sharp pictures, and the time."""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from skimage import color, data, util

import torch_qnfbs as qn
from torch_qnfbs.psf.blind import find_blur

from . import blind_scenes as scenes

PHOTO: dict[str, Any] = {"regularizer": "learned", "noise": "camera", "tol": 1e-3}
"""What the command does with a photograph. It looks for the blur with `FILE_GAMMA`."""
FILE_GAMMA = 2.2
SAMPLES = ("camera", "astronaut", "coffee", "chelsea", "rocket", "coins")
HARD_SAMPLES = ("brick", "grass", "gravel", "moon", "page", "text", "checkerboard", "hubble_deep_field")
DRAWINGS = (scenes.text, scenes.chart, scenes.fence, scenes.sky, scenes.noise)
BORDER, REACH = 15, 12
KERNELS: dict[str, Callable[[int], Any]] = {
    "Gaussian, sigma 1.5 to 3": lambda i: qn.gaussian_kernel(1.5 + 0.5 * (i % 4)),
    "Disk, radius 2.5 to 7": lambda i: qn.disk_kernel(2.5 + 1.5 * (i % 4)),
    "Straight motion, 9 to 24": lambda i: qn.motion_kernel(9 + 5 * (i % 4), 41 * i),
    "Shake, 11 to 26": lambda i: scenes.shake(1000 + i, 11 + 5 * (i % 4)),
}


class Problem(NamedTuple):
    b: np.ndarray
    sharp: np.ndarray
    kernel: np.ndarray


def aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """Inside a border, with the result shifted to the best quarter pixel by Fourier interpolation."""
    result, inside = result.clip(0, 1), np.pad(np.ones(np.subtract(sharp.shape, 2 * BORDER)), BORDER)
    spectrum, fft = np.fft.rfft2(result), np.fft.rfft2
    errors = np.fft.irfft2(
        fft(result**2).conj() * fft(inside) - 2 * spectrum.conj() * fft(sharp * inside), sharp.shape
    )
    errors = np.roll(errors, (REACH, REACH), (0, 1))[: 2 * REACH + 1, : 2 * REACH + 1]
    down, across = np.fft.fftfreq(sharp.shape[0])[:, None], np.fft.rfftfreq(sharp.shape[1])

    def error(shift: np.ndarray) -> float:
        ramp = np.exp(-2j * np.pi * down * shift[0]) * np.exp(-2j * np.pi * across * shift[1])
        return float(np.average((np.fft.irfft2(spectrum * ramp, sharp.shape) - sharp) ** 2, weights=inside))

    shift = np.array(np.unravel_index(errors.argmin(), errors.shape), float) - REACH
    moves = 0.25 * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    while (move := min(moves, key=lambda move: error(shift + move))).any():
        shift += move
    return -10 * np.log10(error(shift))


def restored(b: np.ndarray, kernel: np.ndarray, **model: Any) -> np.ndarray:
    return b if kernel.size == 1 else np.asarray(qn.deblur(b, kernel, **model).x)


def pictures(folder: Path | None, side: int) -> list[np.ndarray]:
    """The middles of scikit-image's samples and of Set12."""
    images = [_sample(name) for name in SAMPLES]
    if folder is not None:
        images += [_read(path) for path in sorted((folder / "set12").glob("*.png"))]
    return [_middle(image, side) for image in images]


def levin(folder: Path) -> Iterator[Problem]:
    for path in sorted((folder / "levin09" / "blurred").glob("*.png")):
        scene, kernel = path.stem.split("_")
        root = path.parents[1]
        yield Problem(
            _read(path), _read(root / "sharp" / f"{scene}.png"), np.load(root / "kernels" / f"{kernel}.npy")
        )


def simulated(images: list[np.ndarray], make_kernel: Callable[[int], Any]) -> Iterator[Problem]:
    for i, image in enumerate(images):
        kernel = np.asarray(make_kernel(i))
        yield Problem(*scenes.blurred(image, kernel, seed=i), kernel)


def quality(args: argparse.Namespace) -> None:
    images = pictures(args.data, 288)[:: args.every]
    groups = {name: simulated(images, make) for name, make in KERNELS.items()}
    groups["Shaken text"] = simulated(
        [scenes.text(i, 288) for i in range(6)][:: args.every], KERNELS["Shake, 11 to 26"]
    )
    if args.data is not None:
        groups = {"Levin's photographs": iter(list(levin(args.data))[:: args.every]), **groups}
    print(
        "| Blur | Pictures | Input | True, TV | Found, TV | Found, photo | Ratio < 2 | Least gain | Kinds |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    for name, problems in groups.items():
        rows, kinds = [], Counter[str]()
        for b, sharp, kernel in problems:
            found = find_blur(b, gamma=FILE_GAMMA)
            kinds[found.kind] += 1
            estimate = found.kernel.numpy()
            results = b, restored(b, kernel), restored(b, estimate), restored(b, estimate, **PHOTO)
            rows.append([aligned_psnr(result, sharp) for result in results])
        scores = np.array(rows)
        good = (scores[:, 1] - scores[:, 3] < 10 * np.log10(2)).sum()
        least = (scores[:, 3] - scores[:, 0]).min()
        means = " | ".join(f"{value:.2f}" for value in scores.mean(0))
        tally = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        print(f"| {name} | {len(rows)} | {means} | {good} | {least:+.1f} | {tally} |")


def harm(args: argparse.Namespace) -> None:
    groups = {
        "Photographs": pictures(args.data, 256),
        "Textures, pages, the moon, stars": [_middle(_sample(name), 256) for name in HARD_SAMPLES],
        "Drawn text, charts, fences, sky, noise": [draw(i, 256) for draw in DRAWINGS for i in range(3)],
    }
    print("| Sharp pictures, noise 0.01 | Pictures | Left unchanged | Worst change, dB |\n|---|---|---|---|")
    for name, images in groups.items():
        changes, unchanged = [], 0
        for i, image in enumerate(images[:: args.every]):
            b, sharp = scenes.blurred(image, np.ones((1, 1)), seed=i)
            kernel = find_blur(b, gamma=FILE_GAMMA).kernel.numpy()
            unchanged += kernel.size == 1
            changes.append(aligned_psnr(restored(b, kernel, **PHOTO), sharp) - aligned_psnr(b, sharp))
        print(f"| {name} | {len(changes)} | {unchanged} | {min(changes):+.1f} |")


def speed(args: argparse.Namespace) -> None:
    print("| Picture | Shake, pixels | Found | Seconds | TV calls at 255 x 255 |\n|---|---|---|---|---|")
    kernel = scenes.shake(0, 19)
    small = torch.from_numpy(_middle(scenes.blurred(_sample("camera"), kernel)[0], 255))
    call = min(_seconds(lambda: qn.deblur(small, kernel))[0] for _ in range(5))
    tile = scenes.blurred(scenes.leaves(0, 1110), scenes.shake(1, 101), 0.005)[0][:1000, :1000]
    large = torch.from_numpy(tile).repeat(3, 4, 6)
    for b, extent, gamma in ((small, 19, 1.0), (large, 101, FILE_GAMMA)):
        seconds, found = _seconds(lambda: find_blur(b, gamma=gamma))  # noqa: B023
        size = " x ".join(map(str, b.shape))
        print(f"| {size} | {extent} | {found.description} | {seconds:.1f} | {seconds / call:.0f} |")


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def _sample(name: str) -> np.ndarray:
    image = getattr(data, name)()
    return util.img_as_float32(color.rgb2gray(image) if image.ndim == 3 else image)


def _read(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("L"), np.float32) / 255


def _middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(n - side, 0) // 2 for n in image.shape)
    return image[top : top + side, left : left + side]


def main(argv: Sequence[str] | None = None) -> None:
    parts = {"quality": quality, "harm": harm, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with levin09 and set12")
    parser.add_argument("--part", action="append", choices=list(parts), help="all by default")
    parser.add_argument("--every", type=int, default=1, help="take every Nth picture, for a quick run")
    args = parser.parse_args(argv)
    for name in args.part or parts:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
