"""What the fused steps of both metrics share: the dual kernels' arguments, in the layout that they take."""

import torch
from torch import Tensor

from ..functions.data import DataTerm, Poisson
from ..functions.regularizer import Regularizer
from ..operators import Gradient
from ..points import Scalar, per_sample
from .backend import Backend, Launch
from .formulas import GAUSSIAN, POISSON


class FusedDuals:
    """For a regulariser whose dual variable is like `dual`.

    Write each sample's three dual steps and its relaxation into `steps` before stepping.
    """

    def __init__(self, backend: Backend, gradient: Gradient, regularizer: Regularizer, dual: Tensor) -> None:
        self.backend, self._planes = backend, dual.shape[:2]
        self.dims, self.size = dual.shape[2], dual.shape[3:]
        self.steps = dual.new_zeros((dual.shape[0], 4))
        self._given_mu = self._rows(regularizer.mu)
        self.mu = self._given_mu.clone()
        self._weights = dual.new_zeros(3)
        for axis, h in enumerate(gradient.spacing_for(self.dims), 3 - self.dims):
            self._weights[axis].fill_(1 / h)
        self._softness = self._rows(0.0 if regularizer.softness is None else regularizer.softness)
        self._group = dual.shape[1] if regularizer.coupled else 1
        self._circular = gradient.boundary == "circular"

    def scale_mu(self, factor: Scalar) -> None:
        """Use this multiple of the regulariser's mu from now on."""
        factor = per_sample(factor, self.mu) if isinstance(factor, Tensor) else factor
        torch.mul(self._given_mu, factor, out=self.mu)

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

    def _data_arguments(self, term: DataTerm) -> tuple[object, ...]:
        """Those of `update_pointwise` between its three buffers and `record`."""
        kind, background = (POISSON, term.background) if isinstance(term, Poisson) else (GAUSSIAN, 0.0)
        shape = self._volume(term.data).shape
        values = term.data, background, 1.0 if term.mask is None else term.mask
        return *(self._rows(value, shape[-1]).expand(shape) for value in values), self.steps, 1, kind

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
