"""What the fused steps of both metrics share: the dual kernels' arguments, in the layout that they take."""

import torch
from torch import Tensor

from ..core.devices import constant
from ..core.tensor_tuples import Scalar, per_sample
from ..functions.fit import Fit
from ..regularizers.tv import Variation
from .backend import Backend, Launch
from .formulas import KINDS


class FusedDuals:
    """For a regulariser whose dual variable is like `dual`.

    Write each sample's three dual steps and its relaxation into `steps` before stepping.
    """

    def __init__(self, backend: Backend, regularizer: Variation, dual: Tensor) -> None:
        self.backend, gradient = backend, regularizer.gradient
        self.dims, self.size = dual.shape[2], dual.shape[3:]
        self.steps = dual.new_zeros((dual.shape[0], 4))
        self._given_mu = self._rows(regularizer.mu)
        self.mu = self._given_mu.clone()
        self._factor: float | None = 1.0
        self._weights = _inverse_spacing(dual, gradient.spacing_for(self.dims))
        self._softness = self._rows(0.0 if regularizer.softness is None else regularizer.softness)
        self._group = regularizer.group or dual.shape[1]
        self._planes = dual.shape[0], dual.shape[1] // self._group
        self._circular = gradient.boundary == "circular"

    def scale_mu(self, factor: Scalar) -> None:
        """Use this multiple of the regulariser's mu from now on."""
        if isinstance(factor, Tensor):
            torch.mul(self._given_mu, per_sample(factor, self.mu), out=self.mu)
        elif factor != self._factor:
            torch.mul(self._given_mu, factor, out=self.mu)
        self._factor = None if isinstance(factor, Tensor) else factor

    def measure_regularizer(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The regulariser at the image `x`, and its Fenchel-Young gap with the dual variable `y`."""
        sums = x.new_empty((2, x.numel() // x.shape[-1] // self._group))
        maps = self._spread(self.mu), self._spread(self._softness)
        fields = self._directions(y.contiguous()), self._volume(x.contiguous()), sums, *maps
        self.backend.measure_regularizer(*fields, self._weights, self._group, self._circular)()
        value, gap = sums.view(2, x.shape[0], -1).sum(2)
        return value, gap

    def _bind_regularizer(self, y: Tensor, estimate: Tensor, x: Tensor, record: bool) -> Launch:
        maps = self._spread(self.mu), self._spread(self._softness)
        fields = self._directions(y), self._directions(estimate), self._volume(x), *maps
        return self.backend.update_regularizer(
            *fields, self.steps, self._weights, self._group, self._circular, record
        )

    def _data_arguments(self, fit: Fit) -> tuple[object, ...]:
        """The arguments of `update_pointwise` between its three buffers and `record`."""
        formula, data = fit.formula(), fit.data
        assert formula is not None
        values = data, formula.second, 1.0 if fit.mask is None else fit.mask
        if self._is_image(data):
            maps = [self._rows(value, data.shape[-1]).expand(self._volume(data).shape) for value in values]
        else:
            maps = [self._data_volume((torch.ones_like(data) * value).contiguous()) for value in values]
        return *maps, self.steps, 1, KINDS[formula.kind]

    def _data_volume(self, data: Tensor) -> Tensor:
        """Data of any shape as a volume. The kernels see it pixel by pixel."""
        if self._is_image(data):
            return self._volume(data)
        return data.view(len(data), 1, 1, -1, 256 if data[0].numel() % 256 == 0 else data[0].numel())

    def _is_image(self, data: Tensor) -> bool:
        return data.ndim == self.dims + 2 and data.shape[-1] > 2

    def _volume(self, x: Tensor) -> Tensor:
        return x.unsqueeze(2) if self.dims == 2 else x

    def _directions(self, y: Tensor) -> Tensor:
        return y.unsqueeze(3) if self.dims == 2 else y

    def _rows(self, value: Scalar, width: int | None = None) -> Tensor:
        """A number or a map as a volume whose rows are written out, since kernels load whole vectors."""
        if not isinstance(value, Tensor):
            value = self.steps.new_full((1,) * (self.dims + 2), value)
        return self._volume(value.expand(*value.shape[:-1], width or self.size[-1]).contiguous())

    def _spread(self, rows: Tensor) -> Tensor:
        return rows.expand(*self._planes, *(1, *self.size)[-3:])


@constant
def _inverse_spacing(like: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """For depth, height and width."""
    weights = like.new_zeros(3)
    for axis, h in enumerate(spacing, 3 - len(spacing)):
        weights[axis].fill_(1 / h)
    return weights
