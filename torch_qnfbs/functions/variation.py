"""Total variation."""

from collections.abc import Sequence

from torch import Tensor

from ..core.tensor_tuples import safe_sqrt, sample_sum
from ..operators import Gradient
from .algebra import Summand


class TotalVariation(Summand):
    """Isotropic total variation: the sum over pixels of the gradient's length, one value per sample.

    It is also a `regularizer`, alone or in a sum.

    Args:
        boundary: "neumann" or "circular", as for `Gradient`.
        spacing: The distance between pixels along each axis.
        couple_channels: Whether a pixel's channels share one length, which keeps their edges in line.
    """

    def __init__(
        self,
        boundary: str = "neumann",
        *,
        spacing: Sequence[float] | None = None,
        couple_channels: bool = True,
    ) -> None:
        super().__init__()
        self.gradient = Gradient(boundary, spacing=spacing)
        self.dim = (1, 2) if couple_channels else (2,)

    def forward(self, x: Tensor) -> Tensor:
        return sample_sum(safe_sqrt(self.gradient(x).square().sum(self.dim)))
