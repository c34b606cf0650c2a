"""`qnfbs deblur` with no flag: its quality, its harm to sharp pictures, and the time to find a kernel."""

import argparse
import contextlib
import io
import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from skimage import color, data, util

import torch_qnfbs as qn
from torch_qnfbs import cli
from torch_qnfbs.psf.blind import find_blur

from . import blind_scenes as scenes

FILE_GAMMA = 2.2
"""With which the command looks for a photograph's blur."""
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


def command(b: np.ndarray) -> tuple[np.ndarray, str]:
    """What the command makes of `b` as an 8-bit PNG, and the kind of blur that it found."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, output, report = (Path(folder, name) for name in ("in.png", "out.png", "report.json"))
        Image.fromarray(np.uint8((255 * b).round())).save(source)
        cli.main(["deblur", str(source), "-o", str(output), "--report", str(report), "--debug"])
        return _read(output), json.loads(report.read_text())["files"][0]["kernel"]["kind"]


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
        b, sharp = scenes.blurred(image, kernel, seed=i)
        yield Problem((255 * b.clip(0, 1)).round() / 255, sharp, kernel)


def quality(args: argparse.Namespace) -> None:
    images = pictures(args.data, 288)[args.some]
    groups = {name: simulated(images, make) for name, make in KERNELS.items()}
    groups["Shaken text"] = simulated(
        [scenes.text(i, 288) for i in range(8)][args.some], KERNELS["Shake, 11 to 26"]
    )
    if args.data is not None:
        groups = {"Levin's photographs": levin(args.data), **groups}
    print("| Blur | Pictures | Input | TV, true kernel | No kernel | Error ratio < 2 | Least gain | Found |")
    print("|---|---|---|---|---|---|---|---|")
    for name, problems in list(groups.items())[-1 if args.quick else 0 :]:
        rows, kinds = [], Counter[str]()
        for b, sharp, kernel in problems:
            blind, kind = command(b)
            kinds[kind] += 1
            rows.append([aligned_psnr(x, sharp) for x in (b, np.asarray(qn.deblur(b, kernel).x), blind)])
        before, known, after = scores = np.array(rows).T
        good, least = (known - after < 10 * np.log10(2)).sum(), (after - before).min()
        means = " | ".join(f"{value:.2f}" for value in scores.mean(1))
        tally = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        print(f"| {name} | {len(rows)} | {means} | {good} | {least:+.1f} | {tally} |", flush=True)


def harm(args: argparse.Namespace) -> None:
    groups = {
        "Photographs": pictures(args.data, 256),
        "Textures, pages, the moon, stars": [_middle(_sample(name), 256) for name in HARD_SAMPLES],
        "Drawn text, charts, fences, sky, noise": [draw(i, 256) for draw in DRAWINGS for i in range(4)],
    }
    if args.data is not None:
        groups["Kodak"] = [_middle(_read(path), 256) for path in sorted(args.data.glob("kodak/*.png"))]
    print("| Sharp, with noise 0.01 | Pictures | Left unchanged | Worst change, dB |\n|---|---|---|---|")
    for name, images in list(groups.items())[: 1 if args.quick else None]:
        changes, unchanged = [], 0
        for b, sharp, _ in simulated(images[args.some], lambda _: np.ones((1, 1))):
            result, kind = command(b)
            unchanged += kind == "none"
            changes.append(aligned_psnr(result, sharp) - aligned_psnr(b, sharp))
        print(f"| {name} | {len(changes)} | {unchanged} | {min(changes):+.1f} |", flush=True)


def speed(args: argparse.Namespace) -> None:
    print("| Picture | Shake, pixels | Found | Seconds | TV calls at 255 x 255 |\n|---|---|---|---|---|")
    kernel = scenes.shake(0, 19)
    small = torch.from_numpy(_middle(scenes.blurred(_sample("camera"), kernel)[0], 255))
    call = min(_seconds(lambda: qn.deblur(small, kernel))[0] for _ in range(5))
    cases = [(small, 19)]
    if not args.quick:
        find_blur(small)  # which imports and plans
        wide = scenes.shake(1, 101)
        # Blurred round its edges, so that its copies join without a sharp seam.
        tile = scenes.blurred(np.pad(scenes.leaves(0, 1000), len(wide) // 2, "wrap"), wide, 0.005)[0]
        cases.append((torch.from_numpy(tile).repeat(3, 4, 6), 101))
    for b, extent in cases:
        seconds, found = _seconds(partial(find_blur, b, gamma=FILE_GAMMA))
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
    parser.add_argument("--data", type=Path, help="a folder with levin09, set12 and kodak")
    parser.add_argument("--part", action="append", choices=list(parts), help="all by default")
    parser.add_argument("--every", type=int, default=1, help="take every Nth simulated picture")
    parser.add_argument("--quick", action="store_true", help="one small picture for each table")
    args = parser.parse_args(argv)
    args.some = slice(0, 1 if args.quick else None, args.every)
    for name in args.part or parts:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
