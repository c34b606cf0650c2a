"""Blur kernels from files and from descriptions such as `gaussian:2`."""

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import npy
from .errors import AnyPath, FileError, decoding
from .formats import BY_SUFFIX, reading, recognise
from .picture import Picture
from .reader import decode
from .shapes import SHAPES, Shape
from .table import parse_table
from .text import read_lines

MEMBER = re.compile(r"(.+\.[A-Za-z]\w*):([^:/\\]+)")  # an array, FITS unit or scene, as in blur.mat:f
MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical")
USUAL_NAMES = ("psf", "kernel")
NOISE_DEVIATIONS = 3.0
DEVIATIONS_PER_MEDIAN_ERROR = 1.4826


def read_kernel(source: AnyPath, *, background: float | str = 0.0) -> Picture:
    """A kernel from a file, or from a shape such as `gaussian:2`, `disk:4` or `motion:15,30`.

    Its `pixels` are float64 and sum to 1; any colours come first and each sum to 1. `background` is taken
    off before: a level in the file's own values, or `"auto"` to measure it along the kernel's border.
    """
    if (path := kernel_file(source)) is None:
        return as_kernel(Shape.parse(str(source)).build(), 0.0)
    with reading(path):
        member = None if path == Path(source) else str(source).rpartition(":")[2]
        return as_kernel(_from_file(path, member), background)


def kernel_file(source: AnyPath) -> Path | None:
    """The file that a kernel's description names, or None for a shape."""
    text = os.fspath(source)
    if os.path.exists(text):
        return Path(text)
    if member := MEMBER.fullmatch(text):
        return Path(member[1])
    is_shape = text.lower() in SHAPES or re.fullmatch(r"[A-Za-z]{2,}:[^/\\]*", text)
    return None if is_shape else Path(text)


def unit_sum(weights: np.ndarray, *, per_channel: bool) -> np.ndarray:
    """The kernel scaled to sum 1, as a whole or along all axes but the first."""
    axes = tuple(range(per_channel, weights.ndim))
    totals, sizes = weights.sum(axes, keepdims=True), np.abs(weights).sum(axes, keepdims=True)
    subject = "a channel of the kernel" if totals.size > 1 else "the kernel"
    if not sizes.all():
        raise ValueError(f"{subject} is all zero")
    if not (totals > 1e-9 * sizes).all():
        raise ValueError(f"{subject} sums to {totals.min():.3g}, but a blur's sum is positive")
    return weights / totals


def has_background(kernel: np.ndarray) -> bool:
    """Whether much of a kernel's weight is a level floor, as in a picture of a bead or a star."""
    floor = np.median(_border(kernel))
    is_level = min(kernel.shape[-2:]) >= 15 and np.median(kernel) < 1.1 * floor < kernel.max() / 2
    return bool(is_level and floor * kernel.size > 0.1 * kernel.sum())


def check_kernel_room(size: Sequence[int], room: Sequence[int]) -> None:
    """Refuse a `kernel_size` that is larger than the picture in which the kernel is to be found."""
    if any(side > n for side, n in zip(size, room, strict=True)):
        sides, picture = (" x ".join(map(str, one)) for one in (size, room))
        raise ValueError(f"a picture of {picture} is too small for a kernel of {sides}; lower `kernel_size=`")


def _check_size(shape: Sequence[int]) -> None:
    from ..psf.shapes import check_kernel_size

    if 0 in shape:
        raise FileError("the kernel is empty")
    try:
        check_kernel_size(shape)
    except ValueError as error:
        raise FileError(error) from None


def _from_file(path: Path, member: str | None) -> Picture:
    format, suffix = recognise(path), path.suffix.lower()
    if format.module == "npy" if format else suffix in (".npz", ".mat"):
        with decoding(path, "save the kernel as CSV or .npy"):
            array = _from_mat(path, member) if suffix == ".mat" and not format else _from_numpy(path, member)
        return Picture(array := np.atleast_2d(array), "YX".rjust(array.ndim, "Q"))
    if format or suffix in BY_SUFFIX:
        return decode(path, _check_size, member)
    if zipfile.is_zipfile(path):
        raise FileError("workbooks and pickled tensors are not read; save the kernel as CSV or .npy")
    if member:
        raise FileError(f"a table has no part {member!r}; leave that out")
    return Picture(parse_table(read_lines(path), _check_size, str(path)), "YX")


def _from_numpy(path: Path, member: str | None) -> np.ndarray:
    members = {"0": path} if recognise(path) else {one.stem: one for one in zipfile.Path(path).iterdir()}
    with members[_choose(list(members), member, path)].open("rb") as file:
        _check_size(npy.read_header(file)[0])
        return npy.read_values(file)


def _from_mat(path: Path, member: str | None) -> np.ndarray:
    import scipy.io

    try:
        variables = scipy.io.whosmat(path)
    except NotImplementedError:
        raise FileError("MATLAB's 7.3 format is not supported; save it with save(..., '-v7')") from None
    shapes = {name: shape for name, shape, kind in variables if MATLAB_NUMBERS.fullmatch(kind)}
    arrays = [name for name, shape in shapes.items() if np.prod(shape) > 1]
    name = _choose(list(shapes) if member else arrays or list(shapes), member, path)
    _check_size(shapes[name])
    array = scipy.io.loadmat(path, variable_names=[name])[name]
    # MATLAB keeps depth and colour last; only a square pair of last axes shows that they come first.
    if array.ndim == 3 and not array.shape[0] != array.shape[1] == array.shape[2]:
        return np.moveaxis(array, 2, 0)
    return array


def _choose(names: list[str], member: str | None, path: Path) -> str:
    if not names:
        raise FileError("the file holds no plain array of numbers")
    if member is not None and member not in names:
        raise FileError(f"there is no array {member!r}, only {', '.join(names)}")
    usual = [name for name in names if name.lower() in USUAL_NAMES]
    chosen = [member] if member else usual or names
    if len(chosen) > 1:
        raise FileError(f"it holds several arrays ({', '.join(names)}); name one, as in {path}:{names[0]}")
    return chosen[0]


def as_kernel(picture: Picture, background: float | str = 0.0) -> Picture:
    """The picture as `read_kernel` would return it."""
    weights, axes = picture.colour.astype(np.float64), picture.axes
    if (absent := picture.absent) is not None:
        weights[absent] = 0
    if not np.isfinite(weights).all():
        raise ValueError("the kernel has values that are not finite")
    if picture.alpha and picture.has_opacity and not picture.premultiplied:
        weights *= picture.pixels.take([-picture.alpha], axis=axes.index("S")) / picture.scale
    if "S" in axes and not np.ptp(weights, axis=axes.index("S")).any():
        weights = weights.take([0], axis=axes.index("S"))  # grey, saved as colour
    # Channels, then pages, then rows and columns; other axes of length 1 go.
    order = sorted(range(len(axes)), key=lambda i: {"S": 0, "C": 0, "Y": 2, "X": 3}.get(axes[i], 1))
    kept = [i for i in order if weights.shape[i] > 1 or axes[i] in "YX"]
    weights = weights.transpose(order).reshape([weights.shape[i] for i in kept])
    axes = "".join(axes[i] for i in kept)
    if len(axes) > 4:
        raise ValueError(f"a kernel has at most channels, depth, rows and columns, not {weights.shape}")
    if len(axes) == 4:
        axes = "CZYX"
    for channel in weights if axes[0] in "SC" else [weights]:
        _remove_background(channel, background)
        if background and not channel.any():
            raise ValueError("nothing is left of the kernel without its background")
    # Files often call a stack's planes channels, so only the image can tell what a lone C means.
    weights = unit_sum(weights, per_channel=axes[0] == "S" or len(axes) == 4)
    sizes = {name: getattr(picture, name) for name in ("voxel_size", "pixel_size", "unit")}
    return Picture(weights, axes, **sizes)


def _remove_background(weights: np.ndarray, background: float | str) -> None:
    if background == "auto":
        border = _border(weights)
        level = np.median(border)
        noise = DEVIATIONS_PER_MEDIAN_ERROR * np.median(np.abs(border - level))
        weights -= level
        # Clipping at zero alone would leave the upper half of the noise as a new floor.
        weights[weights <= NOISE_DEVIATIONS * noise] = 0
    elif background:
        np.clip(weights - float(background), 0, None, out=weights)


def _border(weights: np.ndarray) -> np.ndarray:
    return np.concatenate([weights[..., [0, -1], :].ravel(), weights[..., [0, -1]].ravel()])
