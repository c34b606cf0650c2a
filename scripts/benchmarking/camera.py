"""The PSNR of `qnfbs deblur` on photographs, given only the kernel. None took part in any training or fit."""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage import data as samples

import torch_qnfbs as qn
from torch_qnfbs import cli

from .photographs import Case, from_pixels, photograph, photographs, psnr, read, to_pixels

CAMERAS: dict[str, dict[str, Any]] = {
    "Blurred in linear light, PNG": {},
    "The same, JPEG 92": {"quality": 92},
    "The same, overexposed 2.5 times": {"exposure": 2.5},
    "Blurred as stored, PNG": {"in_light": False},
}
CORNERS = {"astronaut": (20, 120), "coffee": (100, 200), "chelsea": (20, 100), "rocket": (150, 200)}
WRONG_KERNELS = (
    ("disk:5", "disk:4.5"),
    ("disk:5", "disk:5.5"),
    ("motion:15,30", "motion:13,30"),
    ("motion:15,30", "motion:17,30"),
    ("motion:15,30", "motion:15,40"),
)


def colour_scenes(side: int) -> list[np.ndarray]:
    return [
        from_pixels(getattr(samples, name)()[top:, left:][:side, :side])
        for name, (top, left) in CORNERS.items()
    ]


def taken(scene: np.ndarray, true: np.ndarray, given: np.ndarray, **camera: Any) -> Case:
    blurred, sharp = photograph(scene, true, **camera)
    return Case(blurred, given, partial(psnr, truth=sharp))


def cameras(args: argparse.Namespace) -> Iterator[tuple[str, list[Case]]]:
    kernels = [np.load(args.data / f"levin09/kernels/kernel{number}.npy") for number in (2, 1, 6, 7)]
    for name, camera in CAMERAS.items():
        pairs = zip(colour_scenes(args.side), kernels, strict=True)
        yield name, [taken(scene, kernel, kernel, **camera) for scene, kernel in pairs]


def wrong(args: argparse.Namespace) -> Iterator[tuple[str, list[Case]]]:
    """JPEG 92. Every other picture is blurred in linear light."""
    for names in WRONG_KERNELS:
        true, given = (qn.read_kernel(name).pixels for name in names)
        scenes = enumerate(colour_scenes(args.side))
        cases = [taken(scene, true, given, quality=92, in_light=i % 2 == 0) for i, scene in scenes]
        yield "`{}` given as `{}`".format(*names), cases


def levin(args: argparse.Namespace) -> Iterator[tuple[str, list[Case]]]:
    yield "Levin's photographs", list(photographs(args.data))


def restored(cases: Sequence[Case]) -> np.ndarray:
    """The scores of the command's outputs."""
    with tempfile.TemporaryDirectory() as name:
        outputs = [Path(name, f"{i}_out.png") for i in range(len(cases))]
        for case, output in zip(cases, outputs, strict=True):
            source, kernel = output.with_suffix(".in.png"), output.with_suffix(".npy")
            Image.fromarray(to_pixels(case.blurred.reshape(-1, *case.blurred.shape[-2:]))).save(source)
            np.save(kernel, case.kernel)
            cli.main(["deblur", str(source), "-k", str(kernel), "-o", str(output), "--quiet"])
        return np.array([case.score(read(path).squeeze()) for case, path in zip(cases, outputs, strict=True)])


def speed(args: argparse.Namespace) -> None:
    """The warm command on a mosaic of the four scenes, repeated. Run it again with `--checkout`."""
    side, kernel = 36 if args.quick else 500, np.load(args.data / "levin09/kernels/kernel1.npy")
    scenes = (from_pixels(getattr(samples, name)()) for name in CORNERS)
    a, b, c, d = (np.pad(one, [(0, 0), (0, side), (0, side)], "symmetric")[:, :side, :side] for one in scenes)
    period = np.pad(np.block([[a, b], [c, d]]), [(0, 0), *[(len(kernel) // 2,) * 2] * 2], "wrap")
    blurred, sharp = photograph(period, kernel)
    print("| Pixels | CPU seconds | Seconds | PSNR |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as name:
        source, output, taps = (Path(name, file) for file in ("in.ppm", "out.ppm", "kernel.npy"))
        np.save(taps, kernel)
        for count in [0, *args.megapixels]:  # The first loads the kernels.
            rows = max(n for n in range(1, int(count**0.5) + 2) if count % n == 0)
            repeats = 1, rows, count // rows
            picture = np.tile(blurred, repeats) if count else blurred[:, :200, :200]
            Image.fromarray(to_pixels(picture)).save(source)
            cpu, wall = time.process_time(), time.perf_counter()
            cli.main(["deblur", str(source), "-k", str(taps), "-o", str(output), "--quiet", "--overwrite"])
            cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
            if count:
                x = read(output)
                score = psnr(x, np.tile(sharp, repeats))
                print(f"| {x.shape[1]} x {x.shape[2]} | {cpu:.1f} | {wall:.1f} | {score:.2f} |", flush=True)


PARTS = {"levin": levin, "cameras": cameras, "wrong": wrong}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, required=True, help="a folder with levin09/")
    parser.add_argument("--quick", action="store_true", help="one small picture for each row")
    parser.add_argument("--megapixels", type=int, nargs="+", help="time pictures of these sizes instead")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    if not (args.data / "levin09").is_dir():
        parser.error(f"{args.data} must hold levin09/")
    if args.megapixels:
        return speed(args)
    args.side = 72 if args.quick else 256
    columns = ["Pictures", "Input", "Restored", "Least gain"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for name, cases in (row for part in args.parts or PARTS for row in PARTS[part](args)):
        cases = cases[:1] if args.quick else cases
        before, after = np.array([case.score(case.blurred) for case in cases]), restored(cases)
        values = [before.mean(), after.mean(), (after - before).min()]
        print(f"| {name} | {' | '.join(f'{value:.2f}' for value in values)} |", flush=True)
