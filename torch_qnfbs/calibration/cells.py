"""Small squares of a picture, in which its level and its noise are measured."""

from torch import Tensor


def cut_cells(values: Tensor, side: int) -> Tensor:
    """The last two axes cut into squares: `(..., rows, columns, pixels)`. The rest is dropped."""
    rows, columns = (min(side, n) for n in values.shape[-2:])
    return values.unfold(-2, rows, rows).unfold(-2, columns, columns).flatten(-2)
