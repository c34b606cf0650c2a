"""`kernel="auto"`: find each sample's kernel."""

from torch import Tensor

from ..core.options import Model
from ..formulations.measurement import with_missing_as_nan
from ..functions import as_data_term
from ..functions.transfer import usual_power


def find_kernels(word: str, batch: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    """The kernels, as `(h, w)` for a single sample, and the samples in which no blur was found."""
    from ..psf.blind import estimate_kernel

    if word != "auto":
        raise ValueError(
            f"the kernel must be 'auto' or hold numbers, not {word!r}; read_kernel opens files and shapes"
        )
    if model.spacing is not None and len(model.spacing) == 3:
        raise ValueError(
            "a volume's kernel cannot be found from it: pass one, from microscope_psf or measure_psf"
        )
    # A camera whose curve is left open is tried as sRGB and as linear.
    power = usual_power("srgb" if model.gamma == "auto" else model.gamma)
    power = power if as_data_term(model.noise).is_encoded else 1.0
    kernels = estimate_kernel(with_missing_as_nan(batch.detach(), model), gamma=power)
    return kernels[0, 0] if len(kernels) == 1 else kernels, (kernels != 0).flatten(1).sum(1) == 1
