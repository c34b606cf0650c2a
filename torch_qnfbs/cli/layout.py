"""From a file's axes to the solver's (B, C, D, H, W), and back."""

import math
from dataclasses import dataclass

import numpy as np

from ..io import Picture
from ..io.kernel import unit_sum


@dataclass(frozen=True)
class Layout:
    """The roles of a picture's axes, by their positions."""

    pages: tuple[int, ...]
    channels: tuple[int, ...]
    space: tuple[int, ...]
    shape: tuple[int, ...]
    coupled: bool
    """If not, each channel is a sample of its own, with its own mu."""

    @property
    def channel_count(self) -> int:
        return math.prod(self.shape[i] for i in self.channels)

    def to_batch(self, array: np.ndarray) -> np.ndarray:
        array = array.transpose(self.pages + self.channels + self.space)
        size = array.shape[-len(self.space) :]
        return array.reshape(-1, self.channel_count if self.coupled else 1, *size)

    def from_batch(self, batch: np.ndarray) -> np.ndarray:
        array = batch.reshape(*(self.shape[i] for i in self.pages + self.channels), *batch.shape[2:])
        return array.transpose(np.argsort(self.pages + self.channels + self.space))

    def kernel_batch(self, kernel: np.ndarray) -> np.ndarray:
        """Kernels of shape (1 or C, *size), with the batch and channel axes that go with `to_batch`."""
        if self.coupled or len(kernel) == 1:
            return kernel[None]
        return np.concatenate([kernel] * math.prod(self.shape[i] for i in self.pages))[:, None]

    def map_batch(self, array: np.ndarray, name: str) -> np.ndarray:
        """A map with the shape of the picture, of one of its volumes or of one of its planes."""
        if _lengths(array.shape) == _lengths(self.shape):
            return self.to_batch(array.reshape(self.shape))
        size = tuple(self.shape[i] for i in self.space)
        if array.shape in (size, size[-2:]):
            return array
        raise ValueError(
            f"the {name} is {_text(array.shape)}, which does not match the image's {_text(self.shape)}"
        )


def arrange(
    picture: Picture, kernel: Picture | None, *, volume: bool | None, coupled: bool | None
) -> tuple[Layout, np.ndarray]:
    """The picture's layout, and the kernel with the shape (1 or C, *size) that goes with it."""
    axes, shape = picture.axes, picture.colour.shape
    stacks = [i for i, axis in enumerate(axes) if axis not in "YXS" and shape[i] > 1]
    channels = tuple(i for i, axis in enumerate(axes) if axis in "CS")
    if kernel is None:
        weights = np.ones((1, 1, 1))
        volume = picture.size("Z") > 1 if volume is None else volume
    else:
        weights = kernel.pixels
        unnamed = [i for i in stacks if axes[i] == "Q"]
        if weights.ndim == 4 and not channels and len(unnamed) > 1:
            channels = (unnamed[-2],)
        count = math.prod(shape[i] for i in channels)
        weights = unit_sum(_channels_first(kernel, picture, count, volume), per_channel=True)
        if weights.ndim == 4 and volume is False:
            raise ValueError(f"the kernel is 3-D ({_text(weights.shape[1:])}), which --no-volume rules out")
        volume = volume or weights.ndim == 4
    depth = _depth_axis(axes, stacks) if volume else ()
    if weights.ndim == 4 and not depth:
        raise ValueError(
            f"the kernel is a stack ({_text(weights.shape[1:])}), but the image ({_text(shape)}) is not"
        )
    if depth and weights.ndim == 3:
        weights = weights[:, None]
    channels = tuple(i for i in channels if i not in depth)
    space = (*depth, axes.index("Y"), axes.index("X"))
    pages = tuple(i for i in range(len(axes)) if i not in channels + space)
    if coupled is None:
        coupled = all(axes[i] == "S" or shape[i] == 1 for i in channels)
    layout = Layout(pages, channels, space, shape, coupled)
    if len(weights) not in (1, layout.channel_count):
        raise ValueError(
            f"the kernel has {len(weights)} different channels, but the image has {layout.channel_count}; "
            "if the image's axes are misnamed, give --axes"
        )
    return layout, weights


def _channels_first(kernel: Picture, picture: Picture, channels: int, volume: bool | None) -> np.ndarray:
    """The kernel as (1 or C, *size). Whether a third axis is depth or channels may depend on the picture."""
    weights, first = kernel.pixels, kernel.axes[0]
    if weights.ndim == 4 or first == "S":
        return weights
    if weights.ndim == 2 or first == "Z" or volume:
        return weights[None]
    lengths = zip(picture.axes, picture.pixels.shape, strict=True)
    has_pages = any(axis not in "YXSC" and n > 1 for axis, n in lengths)
    if len(weights) == channels and (first == "C" or not has_pages):
        return weights
    if weights.shape[-1] == channels and picture.axes[-1] == "S" and not has_pages:
        return np.moveaxis(weights, -1, 0)
    return weights[None]


def _depth_axis(axes: str, stacks: list[int]) -> tuple[int, ...]:
    """Z, or else the only stack, as files often misname it, or else the last one without a meaning."""
    named = [i for i in stacks if axes[i] == "Z"]
    unnamed = [i for i in stacks if axes[i] not in "TC"]
    if len(stacks) > 1 and not unnamed:
        raise ValueError(f"the image's axes are {axes}, with no depth; name it with --axes")
    return tuple((named or unnamed or stacks)[-1:])


def _lengths(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


def _text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))
