"""Blur kernels of common shapes. Each is a centred float32 tensor of odd size that sums to 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

__all__ = ["airy_kernel", "disk_kernel", "gaussian_kernel", "moffat_kernel", "motion_kernel"]

MAX_KERNEL_SIDE = 4097
MAX_KERNEL_VALUES = 2**26
GAUSSIAN_REACH = 4.0  # standard deviations, as in scipy.ndimage.gaussian_filter
MOFFAT_REACH = 5.0  # full widths at half maximum
AIRY_RINGS = 8


def gaussian_kernel(sigma: float | Sequence[float]) -> Tensor:
    """A Gaussian of standard deviation `sigma`, in pixels.

    One number gives a round 2-D kernel; `(y, x)` or `(z, y, x)` gives one deviation per axis.
    A deviation of 0 leaves that axis unblurred.
    """
    sigmas = torch.as_tensor(sigma, dtype=torch.float64)
    if sigmas.ndim == 0:
        sigmas = sigmas.expand(2)
    if sigmas.shape not in ((2,), (3,)):
        raise ValueError(f"sigma must be one number, (y, x) or (z, y, x); got {sigma}")
    deviations = [_size("sigma", s) for s in sigmas.tolist()]
    axes = _offsets(*(int(GAUSSIAN_REACH * s + 0.5) for s in deviations))
    exponent = sum((axis / s) ** 2 if s else axis for axis, s in zip(axes, deviations, strict=True))
    return _unit_sum(torch.as_tensor(-0.5 * exponent).exp())


def disk_kernel(radius: float) -> Tensor:
    """Defocus: a uniform disk of `radius` pixels. Each weight is the pixel's exact area inside the disk."""
    radius = max(_size("radius", radius), 0.5)  # any smaller disk lies within one pixel too
    reach = math.ceil(radius - 0.5)
    y, x = _offsets(reach, reach)

    def area_under_arc(t: Tensor) -> Tensor:
        angle = (t / radius).clamp(max=1).asin()
        return radius**2 * (angle + angle.sin() * angle.cos()) / 2

    def area_to_corner(y: Tensor, x: Tensor) -> Tensor:
        full_height = torch.minimum(x.abs(), (radius**2 - y**2).clamp(min=0).sqrt())
        area = full_height * y.abs() + area_under_arc(x.abs()) - area_under_arc(full_height)
        return y.sign() * x.sign() * area

    def column(x: Tensor) -> Tensor:
        return area_to_corner(y + 0.5, x) - area_to_corner(y - 0.5, x)

    touched = torch.hypot((y.abs() - 0.5).clamp(min=0), (x.abs() - 0.5).clamp(min=0)) < radius
    return _unit_sum((column(x + 0.5) - column(x - 0.5)).clamp(min=0) * touched)


def motion_kernel(length: float, angle: float = 0.0) -> Tensor:
    """Steady motion over `length` pixels, at `angle` degrees anticlockwise from the horizontal."""
    half = max(_size("length", length) - 1, 0) / 2
    if not math.isfinite(angle):
        raise ValueError(f"angle must be finite; got {angle}")
    # Rounding makes right angles exact. Rows count downwards.
    dy, dx = round(-math.sin(math.radians(angle)), 12), round(math.cos(math.radians(angle)), 12)
    y, x = _offsets(math.ceil(half * abs(dy)), math.ceil(half * abs(dx)))
    along = (y * dy + x * dx).clamp(-half, half)
    return _unit_sum((1 - torch.hypot(y - along * dy, x - along * dx)).clamp(min=0))


def moffat_kernel(fwhm: float, beta: float = 3.0) -> Tensor:
    """A star seen through the air: `(1 + (r / a)^2)^-beta`, `fwhm` pixels wide at half its maximum.

    A smaller `beta` gives brighter wings.
    """
    if not 1 < beta < math.inf:
        raise ValueError(f"beta must be finite and above 1; got {beta}")
    fwhm = _size("fwhm", fwhm)
    y, x = _offsets(*[math.ceil(MOFFAT_REACH * fwhm)] * 2)
    squares = (2 * torch.hypot(y, x) / max(fwhm, 1e-6)) ** 2
    return _unit_sum((-beta * (math.expm1(math.log(2) / beta) * squares).log1p()).exp())


def airy_kernel(radius: float) -> Tensor:
    """A perfect round aperture: Airy's pattern, with its first dark ring at `radius` pixels."""
    from scipy import special

    radius = _size("radius", radius)
    y, x = _offsets(*[math.ceil(AIRY_RINGS * radius)] * 2)
    phase = special.jn_zeros(1, 1)[0] * torch.hypot(y, x).numpy() / max(radius, 1e-6) + 1e-12
    return _unit_sum(torch.from_numpy(special.j1(phase) / phase).square())


def check_kernel_size(shape: Sequence[int]) -> None:
    """Refuse a kernel too large for any real use, before memory is spent on it."""
    if max(shape, default=0) > MAX_KERNEL_SIDE or math.prod(shape) > MAX_KERNEL_VALUES:
        raise ValueError(
            f"a kernel of {' x '.join(map(str, shape))} is past the limit of "
            f"{MAX_KERNEL_SIDE} a side and {MAX_KERNEL_VALUES:,} values"
        )


def _size(name: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative; got {value}")
    if value > MAX_KERNEL_SIDE:
        raise ValueError(f"{name} {value:g} is past the limit of {MAX_KERNEL_SIDE} pixels a side")
    return float(value)


def _offsets(*reaches: int) -> list[Tensor]:
    """Each axis's offsets from the centre, shaped to broadcast against the others."""
    check_kernel_size([2 * reach + 1 for reach in reaches])
    return [
        torch.arange(-reach, reach + 1, dtype=torch.float64).view(-1, *[1] * (len(reaches) - 1 - axis))
        for axis, reach in enumerate(reaches)
    ]


def _unit_sum(weights: Tensor) -> Tensor:
    return (weights / weights.sum()).float()
