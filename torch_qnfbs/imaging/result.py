"""What a restoration returns."""

from dataclasses import dataclass, field

from torch import Tensor

from ..solvers.loop import Solution


@dataclass(frozen=True)
class Restoration(Solution):
    """What `deblur`, `denoise` and `reconstruct` return.

    `dual` is the regulariser's: for TV, of shape `(B, C, dims, *size)`. The smooth route has none.
    """

    mu: Tensor
    """For each sample; of a map, its mean."""
    gap: Tensor | None = None
    """From `denoise` with Gaussian noise and no missing pixels: an upper bound on the objective's error."""
    uncropped: Tensor | None = field(default=None, repr=False)
    """The whole minimum, with the pixels past the frame that `boundary="unknown"` solves for."""
    method: str | None = None
    """The short name of what ran. It is "qn", "iqn" or "rqn" only with a low-rank term."""
    metric: str | None = None
    """The base metric that it ran in: "spectral" or "scalar"."""
    kernel: Tensor | None = field(default=None, repr=False)
    """From `deblur`: the kernel that was given or found."""
    bad_pixels: Tensor | None = None
    """With `bad_pixels=True`: how many values of each sample were found to be bad, and left out."""
