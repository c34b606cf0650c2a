"""Options that may be a number, one number per sample, or a map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import functional

from ..core.checks import as_real_tensor, as_tensor, require_finite
from ..operators.padding import pad
from ..operators.pairs import complex_dtype, to_pairs

ENLARGING = 1.5
"""An image that is this many times the data's size is taken to show the same field, and not a wider one."""


class Frames(NamedTuple):
    """The shapes of the image and of the data as the caller has them, and how the two lie."""

    image: Sequence[int]
    data: Sequence[int]
    cropped: bool
    """Whether the caller sees only the data's frame of the image."""
    is_complex: bool

    def read_image(self, value: Any, name: str, like: Tensor) -> Tensor:
        """One of the caller's images in the solver's frame and form."""
        x = as_tensor(value, name) if self.is_complex else as_real_tensor(value, name)
        require_finite(x, name)
        x = x.to(like.device, complex_dtype(like.dtype) if x.is_complex() else like.dtype)
        x = broadcastable(self._extended(x) if self.cropped else x, name, self.image).expand(self.image)
        return to_pairs(x) if self.is_complex else x

    def read_weight(
        self, value: Any, name: str, like: Tensor, coupled: bool, directions: bool = False
    ) -> Tensor:
        """A weight on the image. A map on the data's frame is extended or resized to fit."""
        weight = self._extended(tensor_like(value, name, like))
        shape = list(self.image)
        if directions and weight.ndim == len(shape) + 1:
            shape.insert(2, weight.shape[2])
        weight = broadcastable(weight, name, shape)
        if coupled and weight.shape[1] != 1:
            raise ValueError(f"{name} differs between channels, which needs couple_channels=False")
        return weight

    def _extended(self, value: Tensor) -> Tensor:
        size, frame = tuple(self.image[2:]), tuple(self.data[2:])
        on_frame = len(size) == len(frame) and tuple(value.shape[-len(size) :]) == frame
        if not on_frame or any(n < m for n, m in zip(size, frame, strict=True)):
            return value
        if self.cropped or all(n < ENLARGING * m for n, m in zip(size, frame, strict=True)):
            return pad(
                value,
                [((n - m) // 2, (n - m + 1) // 2) for n, m in zip(size, frame, strict=True)],
                "replicate",
            )
        planes = functional.interpolate(value.reshape(-1, 1, *frame), size, mode="nearest-exact")
        return planes.reshape(*value.shape[: -len(size)], *size)


def tensor_like(value: Any, name: str, like: Tensor) -> Tensor:
    if isinstance(value, int | float):
        return like.new_full((), value)
    return as_real_tensor(value, name).to(like)


def broadcastable(value: Tensor, name: str, shape: Sequence[int]) -> Tensor:
    """`value` with as many axes as `shape`. One axis alone runs over the samples."""
    new = (
        (value.numel(), *(1,) * (len(shape) - 1))
        if value.ndim <= 1
        else (1,) * (len(shape) - value.ndim) + tuple(value.shape)
    )
    if len(new) != len(shape) or any(n != 1 and n != m for n, m in zip(new, shape, strict=False)):
        raise ValueError(f"the shape of {name}, {tuple(value.shape)}, does not match {tuple(shape)}")
    return value.reshape(new)
