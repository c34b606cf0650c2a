"""`estimate_gamma`."""

from typing import Any

from ..checks import as_real_tensor
from .exposure import find_exposures
from .restore import as_batch, read_blur


def estimate_gamma(b: Any, kernel: Any, white: Any = "auto") -> str | list[str]:
    """Whether a picture was blurred in linear light and then encoded, "srgb", or blurred as stored, "linear".

    It is what `gamma="auto"` chooses. The arguments are those of `deblur`. A batch gets a list.
    """
    data = as_real_tensor(b, "the image")
    blur, _ = read_blur(kernel, "unknown", data.device)
    batch = as_batch(data, blur.kernel_size)
    exposures = find_exposures(batch, blur.kernel_for(batch), {"noise": "camera", "white": white})
    curves = [exposure["gamma"] for exposure in exposures]
    return curves if batch.ndim == data.ndim else curves[0]
