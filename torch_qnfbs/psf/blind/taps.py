"""Small operations on kernels. A kernel here has odd sides, sums to 1 and stays on the CPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn.functional import pad


def identity() -> Tensor:
    return torch.ones(1, 1, dtype=torch.float32)


def offsets(length: int) -> Tensor:
    return torch.arange(length, dtype=torch.float32) - length // 2


def framed(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """Padded or cut to `shape` about its centre."""
    rows, columns = (new - old for new, old in zip(shape, kernel.shape, strict=True))
    return pad(kernel, (columns // 2, columns - columns // 2, rows // 2, rows - rows // 2))


def stacked(kernels: Sequence[Tensor], room: int = 0) -> Tensor:
    """`(count, 1, h, w)`, in one frame that leaves `room` on every side."""
    frame = [max(sides) + 2 * room for sides in zip(*(kernel.shape for kernel in kernels), strict=True)]
    return torch.stack([framed(kernel, frame) for kernel in kernels])[:, None]


def centred(kernel: Tensor) -> Tensor:
    """Moved by whole pixels to its centre of mass, in the smallest frame that holds it."""
    places = kernel.nonzero()
    weights = kernel[kernel != 0]
    places = places - (weights @ places.float()).round().long()
    reach = places.abs().amax(0)
    result = kernel.new_zeros((2 * reach + 1).tolist())
    result[tuple((places + reach).T)] = weights
    return result


def with_room(kernel: Tensor, room: int, size: int, least: int = 1) -> Tensor:
    """Centred, with `room` zeros on every side, as far as a side from `least` to `size` allows."""
    kernel = centred(kernel)
    cut = framed(kernel, [min(max(n + 2 * room, least), size) for n in kernel.shape])
    return cut / cut.sum() if cut.any() else framed(identity(), cut.shape)


def rescaled(kernel: Tensor, factor: float) -> Tensor:
    """The kernel of a picture that is `factor` times as large, by linear interpolation."""
    if factor == 1:
        return kernel

    def weights(length: int) -> Tensor:
        new = offsets(2 * math.ceil((length // 2 + 0.5) * factor) + 1)
        return (1 - (new[:, None] - factor * offsets(length)).abs() / max(factor, 1)).clamp_min(0)

    kernel = weights(kernel.shape[0]) @ kernel @ weights(kernel.shape[1]).T
    return kernel / kernel.sum()


def pruned(kernel: Tensor, faintest: float, smallest: float = 0.02) -> Tensor:
    """Without the taps under `faintest` of the peak, and the separate parts under `smallest` of the mass."""
    kernel = kernel * (kernel > faintest * kernel.max())
    parts, _ = ndimage.label(kernel.numpy(), np.ones((3, 3)))
    masses = np.bincount(parts.ravel(), kernel.numpy().ravel())
    kept = masses >= min(smallest * masses.sum(), masses.max())
    kernel = kernel * torch.from_numpy(kept[parts])
    return kernel / kernel.sum()


def anchored(kernel: Tensor, coarse: Tensor) -> Tensor:
    """`kernel`'s fine path, with its mass spread along it as that of `coarse`, which has the same frame."""

    def smooth(taps: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(taps, width, mode="constant") + 1e-7

    new, old, width = kernel.numpy(), coarse.numpy(), 0.4 * spread(coarse)
    match = signal.correlate(smooth(new), smooth(old), "same", "fft")
    old = ndimage.shift(old, np.unravel_index(match.argmax(), old.shape) - np.array(old.shape) // 2, order=0)
    new, wanted = new + 0.1 * old, smooth(old)
    for _ in range(3):
        new = new * np.sqrt(wanted / smooth(new))
    return torch.from_numpy(new / new.sum())


def covariance(kernel: Tensor) -> Tensor:
    """The 2 x 2 matrix of second moments about the centre of mass, for rows and columns."""
    places = torch.cartesian_prod(*map(offsets, kernel.shape))
    places = places - kernel.flatten() @ places
    return places.T @ (kernel.reshape(-1, 1) * places)


def spread(kernel: Tensor, axis: int = 1) -> float:
    """The standard deviation along the kernel's longest direction, or for axis 0 its shortest."""
    return float(torch.linalg.eigvalsh(covariance(kernel))[axis].clamp_min(0).sqrt())


def is_slight(kernel: Tensor) -> bool:
    """Whether the kernel blurs no more than the lens of a sharp picture does, or is a spike with echoes."""
    return spread(kernel) < 0.8 or float(kernel.square().sum()) > 0.25


def similarity(first: Tensor, second: Tensor) -> float:
    """The normalised correlation at the best shift, after a Gaussian of one pixel."""
    a, b = (ndimage.gaussian_filter(np.pad(kernel.numpy(), 4), 1.0) for kernel in (first, second))
    return float(signal.correlate(a, b, method="fft").max() / np.linalg.norm(a) / np.linalg.norm(b))


def odd(length: float) -> int:
    """The largest odd number up to `length`."""
    return (int(length) - 1) // 2 * 2 + 1
