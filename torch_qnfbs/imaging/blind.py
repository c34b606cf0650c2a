"""`kernel="auto"`: find each sample's kernel, and leave the samples without one alone."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..formulations.measurement import measured_pixels
from ..functions import as_data_term
from ..functions.transfer import usual_power
from ..options import read_model
from ..points import per_sample
from ..solvers.loop import Status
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
    measured = measured_pixels(batch, model.get("mask"), model.get("saturation"), model.get("weights"))
    kernels = estimate_kernel(torch.where(measured, batch.detach(), torch.nan), gamma=_power(model))
    return kernels[0, 0] if len(kernels) == 1 else kernels, (kernels != 0).flatten(1).sum(1) == 1


def _power(model: dict[str, Any]) -> float:
    """As in the command, a camera whose curve is left open is tried as sRGB and as linear."""
    if not as_data_term(read_model({"noise": model.get("noise", "gaussian")}).noise).is_encoded:
        return 1.0
    curve = model.get("gamma", "auto")
    return usual_power("srgb" if isinstance(curve, str) and curve == "auto" else curve)


def keeping_sharp(result: Restoration, batch: Tensor, sharp: Tensor) -> Restoration:
    """Sharp samples get their own pixels back, but for those that were missing."""
    if result.x.shape != batch.shape:
        return result
    x = torch.where(per_sample(sharp, batch) & batch.isfinite(), batch, result.x)
    return replace(result, x=x, status=result.status.masked_fill(sharp, Status.CONVERGED))
