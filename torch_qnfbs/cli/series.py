"""One weight for the frames of a time lapse, or the planes of a stack, so that they do not flicker."""

from typing import Any

import numpy as np

from ..tiling.running import deblur_tiled

PROBES = 5
ONLY_CHOOSING: dict[str, Any] = {"tol": 0, "max_iter": 1, "callback": None}


def choose_mu(b: np.ndarray, kernel: np.ndarray, series: np.ndarray, options: dict[str, Any]) -> Any:
    """For each sample, the median choice on a few of its series. "auto" if each sample stands alone."""
    if len(numbers := np.unique(series)) == len(b):
        return "auto"
    mu = np.zeros(len(b))
    for number in numbers:
        members = np.flatnonzero(series == number).tolist()
        telling = [i for i in members if np.fmax.reduce(b[i], None) > np.fmin.reduce(b[i], None)] or members
        chosen = sorted({telling[int((i + 0.5) / PROBES * len(telling))] for i in range(PROBES)})
        own = {name: _of_samples(value, chosen, b) for name, value in options.items()}
        probe = deblur_tiled(b[chosen], _of_samples(kernel, chosen, b), **own | ONLY_CHOOSING)
        mu[members] = probe.mu.median().item()
    return mu


def _of_samples(value: Any, chosen: list[int], b: np.ndarray) -> Any:
    is_batch = isinstance(value, np.ndarray) and value.ndim == b.ndim and len(value) > 1
    return value[chosen] if is_batch else value
