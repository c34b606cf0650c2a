"""From a file's axes to the solver's (B, C, D, H, W), and back."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..io import Picture
from ..io.kernel import unit_sum
from .values import times

HALVING = np.array([16, 9, 0, -1, 0]) / 16  # by distance: cubic weights, which do not widen a kernel


@dataclass(frozen=True)
class Layout:
    """The roles of a picture's axes, by their positions. Lazy arrays stay lazy, but under a mosaic."""

    pages: tuple[int, ...]
    channels: tuple[int, ...]
    space: tuple[int, ...]
    shape: tuple[int, ...]
    coupled: bool
    """Whether the channels are solved together. If not, each is a sample of its own, with its own mu."""

    filters: ClassVar[int] = 1
    """The batch holds all pages once for each colour filter."""

    @property
    def channel_count(self) -> int:
        return math.prod(self.shape[i] for i in self.channels)

    @property
    def groups(self) -> list[slice]:
        """The samples of a batch that share their settings: each channel's, or all if they are coupled."""
        count = 1 if self.coupled else self.channel_count
        return [slice(first, None, count) for first in range(count)]

    def series(self, axes: str) -> np.ndarray:
        """A number for each page, which those that differ only in time or depth share."""
        lengths = [self.shape[i] for i in self.pages]
        apart = [1 if axes[i] in "TZ" else self.shape[i] for i in self.pages]
        return np.broadcast_to(np.arange(math.prod(apart)).reshape(apart), lengths).reshape(-1)

    def to_batch(self, array: Any) -> Any:
        array = array.transpose(self.pages + self.channels + self.space)
        size = array.shape[-len(self.space) :]
        return array.reshape(-1, self.channel_count if self.coupled else 1, *size)

    def from_batch(self, batch: Any) -> Any:
        array = batch.reshape(*(self.shape[i] for i in self.pages + self.channels), *batch.shape[2:])
        return array.transpose(np.argsort(self.pages + self.channels + self.space))

    def kernel_batch(self, kernel: np.ndarray) -> np.ndarray:
        """Kernels of shape (1 or C, *size), with the batch and channel axes that go with `to_batch`."""
        if self.coupled or len(kernel) == 1:
            return kernel[None]
        return np.concatenate([kernel] * math.prod(self.shape[i] for i in self.pages))[:, None]

    def aligned(self, array: np.ndarray, name: str) -> np.ndarray:
        """A map with the picture's axes, so that it broadcasts.

        It has the shape of the picture, or of one volume or plane, with or without its channels.
        """
        if _lengths(array.shape) == _lengths(self.shape):
            return array.reshape(self.shape)
        size = tuple(self.shape[i] for i in self.space)
        if array.shape in (size, size[-2:]):
            array = array.reshape((1,) * (len(self.shape) - array.ndim) + array.shape)
            return array.transpose(np.argsort(self.pages + self.channels + self.space))
        for kept in (self.channels + self.space, self.channels + self.space[-2:]):
            lengths = [n if i in kept else 1 for i, n in enumerate(self.shape)]
            if _lengths(array.shape) == _lengths(tuple(lengths)):
                return array.reshape(lengths)
        raise ValueError(
            f"the {name} is {times(array.shape)}, which does not match the image's {times(self.shape)}"
        )

    def map_batch(self, array: np.ndarray, name: str) -> np.ndarray:
        return self.to_batch(np.broadcast_to(self.aligned(array, name), self.shape))

    def map_group(self, array: np.ndarray, name: str, group: slice) -> np.ndarray:
        """What falls on one group of a map. It broadcasts against that group."""
        array = self.aligned(array, name)
        batch = replace(self, shape=array.shape).to_batch(array)
        return batch[group] if len(batch) > 1 else batch


@dataclass(frozen=True)
class MosaicLayout(Layout):
    """Under a 2 x 2 colour mosaic, each filter's pixels are a page of half the size, so colours never mix."""

    filters = 4

    def to_batch(self, array: Any) -> Any:
        batch = super().to_batch(array)
        odd = [(0, 0)] * (batch.ndim - 2) + [(0, n % 2) for n in batch.shape[-2:]]
        batch = np.pad(batch, odd, mode="reflect")  # which repeats a pixel of the right colour
        return np.concatenate([batch[..., y::2, x::2] for y, x in np.ndindex(2, 2)])

    def from_batch(self, batch: Any) -> Any:
        filters, (height, width) = np.split(np.asarray(batch), 4), batch.shape[-2:]
        whole = np.empty((*filters[0].shape[:-2], 2 * height, 2 * width), batch.dtype)
        for (y, x), pixels in zip(np.ndindex(2, 2), filters, strict=True):
            whole[..., y::2, x::2] = pixels
        odd_y, odd_x = (self.shape[i] % 2 for i in self.space[-2:])
        return super().from_batch(whole[..., : 2 * height - odd_y, : 2 * width - odd_x])

    def kernel_batch(self, kernel: np.ndarray) -> np.ndarray:
        for axis in (-2, -1):
            taps = np.arange(kernel.shape[axis]) - kernel.shape[axis] // 2
            reach = (np.abs(taps).max() + 3) // 2
            distance = np.abs(taps[:, None] - 2 * np.arange(-reach, reach + 1))
            kernel = np.moveaxis(np.moveaxis(kernel, axis, -1) @ HALVING[distance.clip(max=4)], -1, axis)
        kernel = super().kernel_batch(unit_sum(kernel.clip(min=0), per_channel=True))
        return kernel if len(kernel) == 1 else np.concatenate([kernel] * 4)

    def series(self, axes: str) -> np.ndarray:
        return np.tile(super().series(axes), 4)

    def map_group(self, array: np.ndarray, name: str, group: slice) -> np.ndarray:
        return self.map_batch(array, name)[group]


def arrange(
    picture: Picture, kernel: Picture | None, *, volume: bool | None, coupled: bool | None
) -> tuple[Layout, np.ndarray]:
    """The picture's layout, and the kernel with the shape (1 or C, *size) that goes with it."""
    shape, volume = picture.colour.shape, None if is_section(picture) else volume
    if kernel is None:
        weights = np.ones((1, 1, 1))
        volume = picture.size("Z") > 1 if volume is None else volume
    else:
        picture = _with_channel_axis(picture) if kernel.pixels.ndim == 4 else picture
        weights = unit_sum(channels_first(kernel, picture, volume), per_channel=True)
        if weights.ndim == 4 and is_section(picture):
            weights = weights.sum(2)
        if weights.ndim == 4 and volume is False:
            raise ValueError(
                f"the kernel is 3-D ({times(weights.shape[1:])}), which `volume=False` rules out"
            )
        volume = volume or weights.ndim == 4
    plain = plain_layout(picture, volume=volume)
    if weights.ndim == 4 and len(plain.space) == 2:
        raise ValueError(
            f"the kernel is a stack ({times(weights.shape[1:])}), but the image ({times(shape)}) is not"
        )
    if weights.ndim == 3 and len(plain.space) == 3:
        weights = weights[:, None]
    if coupled is None:
        coupled = all(picture.axes[i] == "S" or shape[i] == 1 for i in plain.channels)
    if picture.mosaic and len(picture.mosaic) != 4:
        raise ValueError(
            f"the colour mosaic {picture.mosaic} does not repeat every 2 pixels; demosaic it first"
        )
    layout = (MosaicLayout if picture.mosaic else Layout)(
        plain.pages, plain.channels, plain.space, shape, coupled
    )
    if len(weights) not in (1, layout.channel_count):
        raise ValueError(
            f"the kernel has {len(weights)} different channels, but the image has {layout.channel_count}; "
            "if the image's axes are misnamed, give `axes=`"
        )
    return layout, weights


def plain_layout(picture: Picture, *, volume: bool) -> Layout:
    """The layout with coupled channels and no mosaic, so that each page holds all channels."""
    axes, shape = picture.axes, picture.colour.shape
    if is_section(picture):
        axes, volume = axes.translate(str.maketrans("YZ", "ZY")), False
    stacks = [i for i, axis in enumerate(axes) if axis not in "YXS" and shape[i] > 1]
    space = (*(_depth_axis(axes, stacks) if volume else ()), axes.index("Y"), axes.index("X"))
    channels = tuple(i for i, axis in enumerate(axes) if axis in channel_axes(picture) and i not in space)
    pages = tuple(i for i in range(len(axes)) if i not in channels + space)
    return Layout(pages, channels, space, shape, coupled=True)


def is_section(picture: Picture) -> bool:
    """Whether the picture is an XZ scan: one row at several depths. It is solved as a plane."""
    return picture.size("Y") == 1 < picture.size("Z")


def stack_axes(picture: Picture) -> str:
    """The axes along which there are several images."""
    lengths = zip(picture.axes, picture.pixels.shape, strict=True)
    return "".join(axis for axis, n in lengths if axis not in "YXS" and n > 1)


def channel_axes(picture: Picture) -> str:
    """The axes of channels, colours and spectral bands. A FITS cube's three nameless planes are colours."""
    is_colour = picture.metadata.get("format") == "FITS" and picture.pixels.shape[:-2] == (3,)
    return "CSE" + "Q" * (is_colour and not picture.mosaic)


def channel_count(picture: Picture) -> int:
    lengths = zip(picture.axes, picture.colour.shape, strict=True)
    return math.prod(n for axis, n in lengths if axis in channel_axes(picture))


def room_for(picture: Picture, dims: int) -> list[int]:
    """The picture's size along the axes of a kernel."""
    if is_section(picture):
        return [picture.size(axis) for axis in ("ZYX" if dims == 3 else "ZX")]
    layout = plain_layout(picture, volume=dims == 3)
    return [1, *(layout.shape[i] for i in layout.space)][-dims:]


def channels_first(kernel: Picture, picture: Picture | None, volume: bool | None) -> np.ndarray:
    """The kernel as (1 or C, *size). Whether a third axis is depth or channels may depend on the picture."""
    weights, first = kernel.pixels, kernel.axes[0]
    if weights.ndim == 4 or first == "S":
        return weights
    if weights.ndim == 2 or first == "Z" or volume or picture is None:
        return weights[None]
    channels, has_pages = channel_count(picture), bool(set(stack_axes(picture)) - set(channel_axes(picture)))
    if len(weights) == channels and (first in "CE" or not has_pages):
        return weights
    if weights.shape[-1] == channels and picture.axes[-1] == "S" and not has_pages:
        return np.moveaxis(weights, -1, 0)
    return weights[None]


def _with_channel_axis(picture: Picture) -> Picture:
    """The picture with its last two nameless axes taken for channels and depth, if it names no channels."""
    axes = list(picture.axes)
    unnamed = [i for i, n in enumerate(picture.pixels.shape) if axes[i] == "Q" and n > 1]
    if len(unnamed) > 1 and not set(axes) & set(channel_axes(picture)):
        axes[unnamed[-2]] = "C"
    return replace(picture, axes="".join(axes))


def _depth_axis(axes: str, stacks: list[int]) -> tuple[int, ...]:
    """The axis of depth: Z, or else the last stack without a meaning, or else the only stack."""
    named = [i for i in stacks if axes[i] == "Z"]
    unnamed = [i for i in stacks if axes[i] not in "TCR"]
    if len(stacks) > 1 and not unnamed:
        raise ValueError(f"the image's axes are {axes}, with no depth; name it with `axes=`")
    return tuple((named or unnamed or stacks)[-1:])


def warn_of_false_depth(picture: Picture, layout: Layout) -> None:
    """Warn if the file gives the depth axis another meaning. A plain TIFF's scenes are just pages."""
    meanings = {"T": "time", "C": "channels", "E": "a spectrum"}
    meanings |= {"R": "scenes"} if picture.name or picture.unit else {}
    if len(layout.space) == 3 and (axis := picture.axes[layout.space[0]]) in meanings:
        warnings.warn(
            f"the file says that its stack is {meanings[axis]}, but it is restored as one volume; "
            f"if that is meant, say so with `axes={picture.axes.replace(axis, 'Z')!r}`",
            stacklevel=1,
        )


def _lengths(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]
