"""Time, peak memory and seams of the command line on large files, and its start-up time.

    python scripts/benchmark_large.py [photo] [stack] [scaling] [startup] [--keep FOLDER] [-- FLAGS]

Each job runs `qnfbs deblur` in a process of its own, with its defaults and any FLAGS. Needs Linux or macOS.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal
from skimage import data

import torch_qnfbs as qn

NOISE = 0.01
PHOTO_KERNEL, STACK_KERNEL = "motion:15,30", "gaussian:3,1.5,1.5"
SEAM_WINDOWS = {"YXS": 1200, "ZYX": 320}
# A small process in between, as a child's peak memory starts from that of its parent.
MEASURE = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)"""


def photograph(height: int, width: int) -> np.ndarray:
    """One picture mirrored again and again, so that every size holds the same kind of detail."""
    picture = data.coffee().astype(np.float32) / 255
    return np.pad(picture, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]


def volume(shape: tuple[int, int, int]) -> np.ndarray:
    """Bright, tangled structures on a dim ground."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape, np.float32), 5)
    return np.where(field > field.std(), np.float32(0.7), np.float32(0.1))


def observe(path: Path, sharp: np.ndarray, axes: str, kernel: str, dtype: type) -> None:
    weights = qn.read_kernel(kernel).pixels.astype(np.float32)
    weights = weights[..., None] if "S" in axes else weights
    padded = np.pad(sharp, [(n // 2, n // 2) for n in weights.shape], "symmetric")
    blurred = signal.oaconvolve(padded, weights, "valid")
    blurred += NOISE * np.random.default_rng(1).standard_normal(blurred.shape, np.float32)
    stored = np.rint(blurred.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    qn.write_image(path, qn.Picture(stored, axes), overwrite=True)


def measure(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak GiB of a Python process."""
    started = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)])
    return time.perf_counter() - started, int(peak) / 2**30


def run(source: Path, kernel: str, flags: list[str]) -> dict[str, Any]:
    output = source.with_stem(source.stem + "_deblurred")
    command = ["deblur", source, "--kernel", kernel, "-o", output, "--overwrite", "--report", *flags]
    wall, peak = measure("-m", "torch_qnfbs", *command)
    return json.loads(output.with_suffix(".json").read_text())["files"][0] | {"wall": wall, "peak": peak}


def large_job(path: Path, sharp: np.ndarray, axes: str, kernel: str, dtype: type, flags: list[str]) -> None:
    observe(path, sharp, axes, kernel, dtype)
    record = run(path, kernel, flags)
    blurred, restored = qn.read_image(path), qn.read_image(record["output"])
    before, after = (
        psnr(picture.pixels / np.float32(picture.scale), sharp) for picture in (blurred, restored)
    )
    print(
        f"{' x '.join(map(str, sharp.shape))}: {record['wall']:.1f} s, peak {record['peak']:.2f} GiB, "
        f"{record['tiles']} tiles, at most {record['iterations']} iterations, {before:.1f} to {after:.1f} dB"
    )
    # A central window, wide enough to hold seams, is solved again in one piece.
    side = SEAM_WINDOWS[axes]
    lengths = zip(axes, sharp.shape, strict=True)
    window = tuple(
        slice((n - side) // 2, (n + side) // 2) if axis in "YX" else slice(n) for axis, n in lengths
    )
    part = path.with_stem("window")
    qn.write_image(part, qn.Picture(blurred.pixels[window], axes), overwrite=True)
    whole = run(part, kernel, [*flags, "--mu", str(record["mu"]), "--tile", "100000"])
    difference = np.float32(restored.pixels[window]) - qn.read_image(whole["output"]).pixels
    inner = tuple(slice(64, -64) if axis in "YX" else slice(None) for axis in axes)
    levels = np.abs(difference[inner]) * 255 / restored.scale
    typical = np.sqrt(np.mean(levels**2))
    print(f"  against one piece, in 8-bit levels: {typical:.2f} rms, {levels.max():.1f} at most")


def psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    return -10 * np.log10(np.mean((image - sharp) ** 2, dtype=np.float64))


def photo(folder: Path, flags: list[str]) -> None:
    large_job(folder / "photo.png", photograph(4000, 6000), "YXS", PHOTO_KERNEL, np.uint8, flags)


def stack(folder: Path, flags: list[str]) -> None:
    large_job(folder / "stack.tif", volume((64, 512, 512)), "ZYX", STACK_KERNEL, np.uint16, flags)


def scaling(folder: Path, flags: list[str]) -> None:
    """Grey files of 0.24, 2.4 and 24 megapixels in one process, after a first one that loads the kernels."""
    sizes = [(400, 600), (400, 600), (1200, 2000), (4000, 6000)]
    paths = [folder / f"grey{number}.png" for number in range(len(sizes))]
    for path, size in zip(paths, sizes, strict=True):
        observe(path, photograph(*size)[..., 1], "YX", PHOTO_KERNEL, np.uint8)
    options = ["--kernel", PHOTO_KERNEL, "-o", folder / "out", "--overwrite", "--report", *flags]
    measure("-m", "torch_qnfbs", "deblur", *paths, *options)
    records = json.loads((folder / "out" / "report.json").read_text())["files"]
    for earlier, record in itertools.pairwise(records):
        ratio = f", {record['seconds'] / earlier['seconds']:.1f} times the last" * (earlier is not records[0])
        print(f"{record['shape'][0]} x {record['shape'][1]}: {record['seconds']:.2f} s{ratio}")


def startup(folder: Path, flags: list[str]) -> None:
    observe(path := folder / "small.png", data.camera() / np.float32(255), "YX", PHOTO_KERNEL, np.uint8)
    run(path, PHOTO_KERNEL, flags)
    pairs = [(run(path, PHOTO_KERNEL, flags)["wall"], measure("-c", "import torch")[0]) for _ in range(5)]
    ours, torch_alone = np.median(pairs, axis=0)
    print(f"512 x 512: {ours:.2f} s, which is {ours - torch_alone:.2f} s beyond `import torch`")


def main() -> None:
    jobs = {job.__name__: job for job in (photo, stack, scaling, startup)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(jobs)}; by default all")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the files here, to look at them")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    arguments = parser.parse_args(sys.argv[1:split])
    if unknown := set(arguments.jobs) - set(jobs):
        parser.error(f"unknown job {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.jobs or jobs:
            jobs[name](arguments.keep or Path(scratch), sys.argv[split + 1 :])


if __name__ == "__main__":
    main()
