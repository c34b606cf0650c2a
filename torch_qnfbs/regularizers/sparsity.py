"""Sparsity in any linear transform."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_sum
from ..operators.fourier import Fourier
from ..operators.maps import Maps
from ..operators.pairs import from_pairs
from ..operators.probing import chirp, probe_symbol, recall
from .bands import as_one_tensor
from .base import Regularizer, require_fitting_mu
from .lengths import Lengths
from .terms import Estimate, Setting
from .tv import TV


class Sparsity(Regularizer):
    """`mu` times the sum over pixels of the length of `operator(x)`, as for wavelets or learned filters.

    The last axes of `operator(x)` are its pixels, as many as the image has. A length spans the axes before
    them, and the channels unless `couple_channels=False`. In a result with fewer axes, each entry is alone.
    The result may also be bands in lists, tuples or dicts. A length then spans only the channels.

    Args:
        operator: A `LinearOperator`, a pair `(forward, adjoint)`, or a linear module or function, whose
            adjoint then comes from autograd. It is given complex images as they are.
    """

    def __init__(self, operator: Any) -> None:
        if operator is None:
            raise TypeError(
                "Sparsity needs an operator; for the image's own pixels, pass torch.nn.Identity()"
            )
        super().__init__(operator)

    def term(self, setting: Setting) -> Lengths:
        operator, x, mu = self.operator, setting.guess, setting.mu
        image = from_pairs(x.detach()) if setting.is_complex else x.detach()
        bands = operator(image)
        maps = self.maps_for(
            setting, operator if isinstance(bands, Tensor) else as_one_tensor(operator, bands, image)
        )
        sample = maps.forward(x.detach())
        shape, group = sample.shape, setting.group
        if len(shape) < x.ndim:
            maps, group = _entry_by_entry(maps, shape, x.ndim), 2 if setting.is_complex else 1
            shape = torch.Size([*shape, *(1,) * (x.ndim - len(shape))])
        groups = shape[1] // (group or shape[1])
        require_fitting_mu(mu, (shape[0], groups, *shape[2 - mu.ndim :]))
        return _Transformed(mu=mu, maps=maps, group=group, owner=self, is_trained=sample.requires_grad)

    def automatic_mu(self, estimate: Estimate, setting: Setting) -> Tensor:
        """The weight at which it charges as much for white noise as TV does at its own."""
        noise = chirp(setting.guess).contiguous()
        ones = per_sample(torch.ones_like(sample_sum(noise)), noise)
        terms = (prior.term(replace(setting, mu=ones)) for prior in (TV(), self))
        for_tv, own = (term(term.maps.forward(noise)) for term in terms)
        return estimate.variation_weight * for_tv / own.clamp_min(1e-20)


@dataclass(frozen=True, kw_only=True)
class _Transformed(Lengths):
    owner: Sparsity
    is_trained: bool

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        def probe() -> Tensor:
            return probe_symbol(self.maps, like, fourier.plain()).power

        return fourier.arrange(
            recall(self.owner, f"symbol on {fourier.grid}", self.maps.forward, like, probe)
        )

    def needs_gradient(self) -> bool:
        return self.is_trained


def _entry_by_entry(maps: Maps, shape: torch.Size, ndim: int) -> Maps:
    padded = (*shape, *(1,) * (ndim - len(shape)))
    return Maps(lambda x: maps.forward(x).reshape(padded), lambda p: maps.adjoint(p.reshape(shape)))
