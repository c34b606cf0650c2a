"""Sharp test pictures."""

import torch
from skimage import color, data, transform, util
from torch import Tensor

from ..core.checks import require_choice

PICTURES = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel", "rocket", "text")


def sample_picture(name: str, size: int) -> Tensor:
    """One of scikit-image's pictures as a grey square in [0, 1], of shape `(1, 1, size, size)`."""
    require_choice("picture", name, PICTURES)
    picture = util.img_as_float(getattr(data, name)())
    grey = color.rgb2gray(picture) if picture.ndim == 3 else picture
    side = min(grey.shape)
    return torch.from_numpy(transform.resize(grey[:side, :side], (size, size)))[None, None]
