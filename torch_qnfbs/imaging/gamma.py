"""`estimate_gamma`."""

from functools import partial
from typing import Any

from ..calibration.exposure import estimate_curve, estimate_white
from ..calibration.windows import take
from ..core.checks import as_real_tensor
from ..core.options import Model
from .deblurring import as_batch, read_blur


def estimate_gamma(b: Any, kernel: Any, white: Any = "auto") -> str | list[str]:
    """Whether a picture was blurred in linear light and then encoded, "srgb", or blurred as stored, "linear".

    It is what `gamma="auto"` chooses. The arguments are those of `deblur`. A batch gets a list.
    """
    data = as_real_tensor(b, "the image")
    blur, _ = read_blur(kernel, "unknown", data.device)
    batch = as_batch(data, blur.kernel_size)
    Model(noise="camera", white=white)  # which checks it
    whites = estimate_white(batch).tolist() if isinstance(white, str) else [white] * len(batch)
    kernels = blur.kernel_for(batch)
    curves = [
        estimate_curve(partial(take, one), batch.shape[2:], kernels[i % len(kernels)], whites[i], fused=True)
        for i, one in enumerate(batch)
    ]
    return curves if batch.ndim == data.ndim else curves[0]
