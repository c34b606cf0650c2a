"""`kernel="auto"`: find each sample's kernel, and leave the samples without one alone."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..formulations.measurement import with_missing_as_nan
from ..functions.transfer import usual_power
from ..points import per_sample
from ..solvers.loop import Status
from .exposure import is_encoded
from .result import Restoration


def find_kernels(word: str, batch: Tensor, model: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The kernels, as `(h, w)` for a single sample, and the samples in which no blur was found."""
    from ..psf.blind import estimate_kernel

    if word != "auto":
        raise ValueError(
            f"the kernel must be 'auto' or hold numbers, not {word!r}; read_kernel opens files and shapes"
        )
    if model.get("spacing") is not None and len(model["spacing"]) == 3:
        raise ValueError(
            "a volume's kernel cannot be found from it: pass one, from microscope_psf or measure_psf"
        )
    kernels = estimate_kernel(with_missing_as_nan(batch.detach(), model), gamma=_power(model))
    return kernels[0, 0] if len(kernels) == 1 else kernels, (kernels != 0).flatten(1).sum(1) == 1


def _power(model: dict[str, Any]) -> float:
    """As in the command, a camera whose curve is left open is tried as sRGB and as linear."""
    if not is_encoded(model):
        return 1.0
    curve = model.get("gamma", "auto")
    return usual_power("srgb" if isinstance(curve, str) and curve == "auto" else curve)


def keeping_sharp(result: Restoration, batch: Tensor, sharp: Tensor) -> Restoration:
    """Sharp samples get their own pixels back, but for those that were missing."""
    if result.x.shape != batch.shape:
        return result
    x = torch.where(per_sample(sharp, batch) & batch.isfinite(), batch, result.x)
    return replace(result, x=x, status=result.status.masked_fill(sharp, Status.CONVERGED))
