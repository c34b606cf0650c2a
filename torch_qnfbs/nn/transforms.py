"""Training pairs for torchvision's pipelines."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms import v2

from ..core.checks import require_choice
from ..core.options import BOUNDARIES
from ..operators import Blur
from ..operators.padding import crop


class BlurredPair(v2.Transform):
    """Turns an image into `(blurred, sharp)`. Put it last. Integer images are scaled to [0, 1].

    Args:
        kernel: A kernel, or a function with no arguments that draws one for each call.
        noise_level: The standard deviation of Gaussian noise, or a range to draw it from.
        gain: If given, Poisson noise with this much intensity per photon comes first.
        boundary: As for the layer. With "unknown" both images lose the kernel's size less one, so that light
            from outside the frame is in the blur, as in a photograph.
        return_kernel: Whether to return `(blurred, sharp, kernel)`.

    Further inputs, such as a label, follow unchanged.
    """

    def __init__(
        self,
        kernel: Any,
        noise_level: float | Sequence[float] = 0.01,
        *,
        gain: float | None = None,
        boundary: str = "unknown",
        return_kernel: bool = False,
    ) -> None:
        super().__init__()
        require_choice("boundary", boundary, ("unknown", *BOUNDARIES))
        levels = tuple(noise_level) if isinstance(noise_level, Sequence) else (noise_level, noise_level)
        if len(levels) != 2 or not 0 <= levels[0] <= levels[1] < math.inf:
            raise ValueError(f"noise_level must be a number or a rising pair, from 0 on, not {noise_level}")
        if gain is not None and not 0 < gain < math.inf:
            raise ValueError(f"gain must be positive and finite, not {gain}")
        self.kernel = kernel if callable(kernel) else Blur(kernel).kernel.detach()
        self.noise_level, self.gain, self.boundary, self.return_kernel = levels, gain, boundary, return_kernel

    def forward(self, image: Any, *others: Any) -> tuple[Any, ...]:
        if isinstance(image, tuple | list):
            image, others = image[0], (*image[1:], *others)
        sharp = (image if isinstance(image, Tensor) else v2.functional.to_image(image)).as_subclass(Tensor)
        if not sharp.is_floating_point():
            sharp = sharp.float() / (1 if sharp.dtype == torch.bool else torch.iinfo(sharp.dtype).max)
        kernel = self.kernel() if callable(self.kernel) else self.kernel
        blur = Blur(kernel, "valid" if self.boundary == "unknown" else self.boundary)
        added = max(len(blur.kernel_size) + 2 - sharp.ndim, 0)
        blurred = self._add_noise(blur(sharp[(None,) * added])[(0,) * added])
        if self.boundary == "unknown":
            taps = blur.kernel_size
            sharp = crop(sharp, blurred.shape[-len(taps) :], [(k - 1) // 2 for k in taps])
        # With a channel axis, so that a loader stacks kernels to the (B, C, *size) that the layer takes.
        stackable = blur.kernel[0] if blur.kernel.ndim > 3 else blur.kernel[None]
        return blurred, sharp, *([stackable] if self.return_kernel else []), *others

    def _add_noise(self, x: Tensor) -> Tensor:
        if self.gain is not None:
            x = self.gain * torch.poisson(x.clamp_min(0) / self.gain)
        low, high = self.noise_level
        return x + (low + (high - low) * torch.rand(())) * torch.randn_like(x)
