"""Test problems, with an objective in NumPy and SciPy that shares no code with the solvers."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import color, data, util

import torch_qnfbs as qn

PADDING = {
    "circular": "wrap",
    "symmetric": "symmetric",
    "reflect": "reflect",
    "replicate": "edge",
    "zeros": "constant",
}


@dataclass(frozen=True)
class Case:
    name: str
    b: np.ndarray
    kernel: np.ndarray
    mu: float
    boundary: str
    bounds: tuple[float, float] | None = None

    def objective(self, x: Any) -> float:
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x, np.float64).squeeze()
        beyond = 0 if self.boundary == "circular" else -1
        differences = (np.diff(x, axis=axis, append=x.take([beyond], axis)) for axis in (0, 1))
        residual = blur(x, self.kernel, self.boundary) - self.b
        return float(0.5 * (residual**2).sum() + self.mu * np.hypot(*differences).sum())

    def solver(
        self, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> Callable[..., qn.Restoration]:
        b, kernel = (torch.tensor(array, dtype=dtype, device=device) for array in (self.b, self.kernel))
        return lambda boundary=self.boundary, **options: qn.deblur(
            b, kernel, self.mu, boundary, self.bounds, **options
        )

    def optimum(self, iterations: int) -> float:
        return self.objective(self.solver(torch.device("cpu"), torch.float64)(tol=0, max_iter=iterations).x)


def blur(x: np.ndarray, kernel: np.ndarray, boundary: str) -> np.ndarray:
    if boundary != "valid":
        x = np.pad(x, [((k - 1) // 2, k // 2) for k in kernel.shape], PADDING[boundary])  # type: ignore[call-overload]
    return signal.fftconvolve(x, kernel, "valid")


def picture(name: str, size: int) -> np.ndarray:
    """A grey square from one of scikit-image's samples, mirrored if that is too small."""
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else util.img_as_float(image)
    top, left = (max(n - size, 0) // 2 for n in image.shape)
    image = image[top : top + size, left : left + size]
    return np.pad(image, [(0, size - n) for n in image.shape], "symmetric")


def find_kernel(name: str, folder: Path | None) -> np.ndarray:
    """A shape such as "disk:4", or "shake:N": Levin's kernel N from `folder`, or else a random walk."""
    if name.startswith("motion:"):  # The GPU report does without the image codecs that read_kernel loads.
        return qn.motion_kernel(*map(float, name.removeprefix("motion:").split(","))).double().numpy()
    if not name.startswith("shake:"):
        return np.asarray(qn.read_kernel(name).pixels, np.float64).squeeze()
    number = int(name.removeprefix("shake:"))
    if folder is not None:
        return np.load(folder / "levin09" / "kernels" / f"kernel{number}.npy").astype(np.float64)
    path = np.random.default_rng(number).standard_normal((200, 2)).cumsum(0).cumsum(0)
    path -= path.mean(0)
    counts = np.histogram2d(*(8 * path / np.abs(path).max()).T, bins=19, range=[(-9.5, 9.5)] * 2)[0]  # type: ignore[call-overload]
    return ndimage.gaussian_filter(counts, 0.5) / counts.sum()


def make_case(
    name: str,
    kernel: str,
    mu: float,
    folder: Path | None,
    size: int = 512,
    boundary: str = "circular",
    noise: float = 0.01,
    scale: float = 1.0,
    bounded: bool = False,
) -> Case:
    """`size` is the data's. `mu` and `noise` are for pixels in [0, 1], and follow `scale`."""
    weights = find_kernel(kernel, folder).astype(np.float32).astype(np.float64)
    margin = np.subtract(weights.shape, 1) * (boundary == "valid")
    x = picture(name, size + margin.max())[: size + margin[0], : size + margin[1]]
    b = blur(x, weights, boundary) + noise * np.random.default_rng(0).standard_normal((size, size))
    bounds = tuple(np.quantile(x, [0.05, 0.95]) * scale) if bounded else None
    return Case(
        f"{name}, {kernel}, mu {mu:g}", (scale * b).astype(np.float32), weights, scale * mu, boundary, bounds
    )


def median_times(calls: dict[Any, Callable[[], object]], repeats: int) -> dict[Any, float]:
    """Seconds for each call when warm. The calls take turns, so that a slow spell touches all alike."""
    times: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            # The first of two lets the threads of the previous library fall asleep.
            for _ in range(2):
                start = time.perf_counter()
                call()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                seconds = time.perf_counter() - start
            times[name].append(seconds)
    return {name: statistics.median(values) for name, values in times.items()}
