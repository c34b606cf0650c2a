"""`qnfbs deblur` with no flag: its kernels and results, its harm to what is sharp, and the search's cost."""

import argparse
import contextlib
import io
import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import color, data, util
from torch.utils._python_dispatch import TorchDispatchMode

import torch_qnfbs as qn
from torch_qnfbs import cli
from torch_qnfbs.psf.blind import find_blur
from torch_qnfbs.psf.blind.taps import framed

from . import blind_scenes as scenes
from .photographs import aligned, aligned_psnr

FILE_GAMMA = 2.2
"""With which the command looks for a photograph's blur."""
SAMPLES = ("camera", "astronaut", "coffee", "chelsea", "rocket", "coins")
HARD_SAMPLES = ("brick", "grass", "gravel", "moon", "page", "text", "checkerboard", "hubble_deep_field")
DRAWINGS = (scenes.text, scenes.chart, scenes.fence, scenes.sky, scenes.noise)
WEN = (34.6, 28.5, 34.1, 26.0, 34.2, 28.0, 32.8, 21.0, 28.2, 19.8, 26.9, 26.8)
"""The PSNR of Wen et al.'s published results on Koehler's twelve shakes, by `koehler_psnr`."""
RIGHT_PATH = 0.75
FREE = ("empty", "_unsafe_view", "scalar_tensor", "lift_fresh")
"""Operations that launch nothing. `simulation.py` has them too, but does not import with a release."""
KERNELS: dict[str, Callable[[int], Any]] = {
    "Gaussian, sigma 1 to 3": lambda i: qn.gaussian_kernel(1 + 0.5 * (i % 5)),
    "Disk, radius 2.5 to 7": lambda i: qn.disk_kernel(2.5 + 1.5 * (i % 4)),
    "Straight motion, 9 to 24": lambda i: qn.motion_kernel(9 + 5 * (i % 4), 41 * i),
    "Shake, 11 to 26": lambda i: scenes.shake(1000 + i, 11 + 5 * (i % 4)),
}


class Problem(NamedTuple):
    b: np.ndarray
    sharp: np.ndarray
    kernel: np.ndarray


def koehler_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """At the best eighth of a pixel, with a gain and an offset for each channel, inside a border of 50."""
    ours, theirs = (
        x[50:-50, 50:-50].reshape(-1, 3).T for x in (aligned(result, sharp, 50, 60, 0.125), sharp)
    )
    return _psnr(
        np.array([np.polyval(np.polyfit(x, y, 1), x) - y for x, y in zip(ours, theirs, strict=True)])
    )


def similarity(first: np.ndarray, second: np.ndarray) -> float:
    """Of two kernels: the largest normalised correlation, after a Gaussian of one pixel."""
    a, b = (ndimage.gaussian_filter(np.pad(kernel, 4), 1.0) for kernel in (first, second))
    return float(signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b))


def command(b: np.ndarray) -> tuple[np.ndarray, str]:
    """What the command makes of `b` as an 8-bit PNG, and the kind of blur that it found."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, output, report = (Path(folder, name) for name in ("in.png", "out.png", "report.json"))
        Image.fromarray(np.uint8((255 * b).round())).save(source)
        cli.main(["deblur", str(source), "-o", str(output), "--report", str(report), "--debug"])
        kernel = json.loads(report.read_text())["files"][0]["kernel"]
        return _read(output, "L" if b.ndim == 2 else "RGB"), kernel["kind"]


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


def photos(args: argparse.Namespace) -> None:
    print("| Photograph | Found | Similarity to the published kernel |\n|---|---|---|")
    scores = []
    for path in sorted(args.data.glob("photos/*_kernel.png"))[args.some]:
        name = path.name.removesuffix("_kernel.png")
        found = find_blur(
            _read(next(path.parent.glob(f"{name}.*")), "RGB").transpose(2, 0, 1), gamma=FILE_GAMMA
        )
        scores.append(similarity(found.kernel.numpy(), _read(path)))
        print(f"| {name} | {found.kind} | {scores[-1]:.2f} |", flush=True)
    print(f"\n{sum(score >= RIGHT_PATH for score in scores)} of {len(scores)} reach {RIGHT_PATH}")


def koehler(args: argparse.Namespace) -> None:
    print("| Koehler's shake | Found | Ours, dB | Wen et al. |\n|---|---|---|---|")
    rows = []
    for number, published in list(enumerate(WEN, 1))[args.some]:
        path = next(args.data.glob(f"koehler/blurred/*_{number}.png"))
        result, kind = command(_read(path, "RGB"))
        rows.append(
            [koehler_psnr(result, _read(path.parents[1] / "sharp" / f"{path.name[0]}.jpg", "RGB")), published]
        )
        print(f"| {number} | {kind} | {rows[-1][0]:.1f} | {published} |", flush=True)
    print("| Mean | | {:.2f} | {:.2f} |".format(*np.mean(rows, 0)))


def quality(args: argparse.Namespace) -> None:
    images = pictures(args.data, 288)[args.some]
    groups = {name: simulated(images, make) for name, make in KERNELS.items()}
    groups["Shaken text"] = simulated(
        [scenes.text(i, 288) for i in range(8)][args.some], KERNELS["Shake, 11 to 26"]
    )
    if args.data is not None:
        groups = {"Levin's photographs": islice(levin(args.data), 0, None, args.every), **groups}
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
    print("| Sharp, with noise 0.01 | Pictures | Left unchanged | Worst change, dB |\n|---|---|---|---|")
    for name, images in list(groups.items())[: 1 if args.quick else None]:
        changes, unchanged = [], 0
        for b, sharp, _ in simulated(images[args.some], lambda _: np.ones((1, 1))):
            result, kind = command(b)
            unchanged += kind == "none"
            changes.append(aligned_psnr(result, sharp) - aligned_psnr(b, sharp))
        print(f"| {name} | {len(changes)} | {unchanged} | {min(changes):+.1f} |", flush=True)


def partly(args: argparse.Namespace) -> None:
    print("| Right half blurred | Pictures | Found | Blurred half, dB | Sharp half, dB | Its worst |")
    print("|---|---|---|---|---|---|")
    for name, make in list(KERNELS.items())[-1 if args.quick else 1 :]:
        changes, count = [], 0
        for b, sharp, _ in simulated(pictures(None, 400)[args.some], make):
            half = b.shape[1] // 2
            b[:, :half] = scenes.blurred(sharp, np.ones((1, 1)))[0][:, :half].clip(0, 1)
            result, kind = command(b)
            count += kind != "none"
            parts = np.s_[:, half:], np.s_[:, :half]
            changes.append([aligned_psnr(result[p], sharp[p]) - aligned_psnr(b[p], sharp[p]) for p in parts])
        (gain, loss), worst = np.mean(changes, 0), np.min(changes, 0)[1]
        print(f"| {name} | {len(changes)} | {count} | {gain:+.1f} | {loss:+.1f} | {worst:+.1f} |", flush=True)


def deep(args: argparse.Namespace) -> None:
    print(
        "| Disks, 55% as wide in the left third | Pictures | Found | Change, dB | Its worst |\n"
        + "|---" * 5
        + "|"
    )
    changes, count = [], 0
    for i, image in enumerate(pictures(None, 400)[args.some]):
        wide = qn.disk_kernel(4 + i)
        b, sharp = scenes.blurred(image, wide.numpy(), seed=i)
        left = np.s_[:, : b.shape[1] // 3]
        b[left] = scenes.blurred(image, framed(qn.disk_kernel(0.55 * (4 + i)), wide.shape).numpy())[0][left]
        result, kind = command(b.clip(0, 1))
        count += kind != "none"
        changes.append(aligned_psnr(result, sharp) - aligned_psnr(b, sharp))
    print(f"| | {len(changes)} | {count} | {np.mean(changes):+.1f} | {min(changes):+.1f} |", flush=True)


def defocus(args: argparse.Namespace) -> None:
    print("| Defocus that varies with depth | Found | Change, dB |\n|---|---|---|")
    for path in sorted(args.data.glob("defocus/*_blurred.png"))[args.some]:
        b, sharp = _read(path), _read(path.with_name(path.name.replace("blurred", "sharp")))
        result, kind = command(b)
        print(
            f"| {path.stem} | {kind} | {aligned_psnr(result, sharp) - aligned_psnr(b, sharp):+.2f} |",
            flush=True,
        )


def speed(args: argparse.Namespace) -> None:
    print("| Picture | Shake | Found | CPU seconds | Operations | FFT shapes |\n|---|---|---|---|---|---|")
    cases = [(255, (1, 1, 1), 19), (1000, (3, 1, 1), 41), (1000, (3, 4, 6), 101)]
    for side, copies, extent in cases[args.cases]:
        kernel = scenes.shake(1, extent)
        # Blurred round its edges, so that its copies join without a sharp seam.
        tile = scenes.blurred(np.pad(scenes.leaves(0, side), len(kernel) // 2, "wrap"), kernel, 0.005)[0]
        call = partial(find_blur, b := torch.from_numpy(tile).repeat(copies), gamma=FILE_GAMMA)
        with _Counter() as counter:  # This also imports and plans.
            call()
        start = time.process_time()
        found, seconds = call(), time.process_time() - start
        cells = " x ".join(map(str, b.shape)), extent, found.description, f"{seconds:.1f}", counter.operations
        print("|", " | ".join(map(str, cells)), f"| {len(counter.ffts)} |", flush=True)


class _Counter(TorchDispatchMode):
    """Counts torch's operations other than views, and the FFT plans that they need."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.ffts = 0, set[tuple[str, tuple[int, ...]]]()

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += not (func.is_view or any(word in func.__name__ for word in FREE))
        if "_fft_" in func.__name__:
            self.ffts.add((func.__name__, (args[0].shape[:-2].numel(), *args[0].shape[-2:])))
        return func(*args, **(kwargs or {}))


def _psnr(error: np.ndarray) -> float:
    return float(-10 * np.log10(np.square(error).mean()))


def _sample(name: str) -> np.ndarray:
    image = getattr(data, name)()
    return util.img_as_float32(color.rgb2gray(image) if image.ndim == 3 else image)


def _read(path: Path, mode: str = "L") -> np.ndarray:
    return np.asarray(Image.open(path).convert(mode), np.float32) / 255


def _middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(n - side, 0) // 2 for n in image.shape)
    return image[top : top + side, left : left + side]


def main(argv: Sequence[str] | None = None) -> None:
    simulations = {"quality": quality, "harm": harm, "partly": partly, "deep": deep, "speed": speed}
    parts = simulations | {"photos": photos, "koehler": koehler, "defocus": defocus}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with levin09, set12, photos, koehler and defocus")
    parser.add_argument("--part", action="append", choices=list(parts), help="by default, the first five")
    parser.add_argument("--every", type=int, default=6, help="take every Nth picture (default: %(default)s)")
    parser.add_argument("--quick", action="store_true", help="one small picture for each table")
    args = parser.parse_args(argv)
    if args.data is None and not set(args.part or ()) <= set(simulations):
        parser.error("photos, koehler and defocus need --data")
    args.cases = slice(1 if args.quick else None)
    args.some = slice(0, 1 if args.quick else None, args.every)
    for name in args.part or simulations:
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
