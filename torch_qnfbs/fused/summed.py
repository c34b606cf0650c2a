"""The in-place spectral step for a sum, or for TGV. Terms without kernels step between them."""

from typing import cast

import torch
from torch import Tensor

from ..core.tensor_tuples import Point
from ..formulations.formulation import Tuning
from ..formulations.spectral import Spectral
from ..formulations.summed import Summed
from ..operators.padding import crop
from ..regularizers.tv import NoPrior, fusable_variation
from ..solvers.splitting import PrimalDual
from .backend import Backend, Launch, chain
from .in_place import FusedSpectralStep


class FusedSumStep(FusedSpectralStep):
    """`point` and `result` are the formulation's whole `z` and estimate. Call `tune` before stepping."""

    replays = False  # a term may be the caller's code
    _splitting: PrimalDual

    def __init__(self, backend: Backend, whole: Spectral | Summed, z: Point) -> None:
        self.whole = whole
        form, terms = (whole.first, whole.term.parts) if isinstance(whole, Summed) else (whole, (whole.term,))
        count = len(z) - len(terms) + 1
        places = [1, *range(count, len(z))]
        variation, dual = fusable_variation(terms[0]), z[1]
        if variation is None:
            # The kernels then run on a TV of weight zero.
            variation = NoPrior().term(form.problem.setting)
            dual = variation.zero_dual(form.problem.guess)
        self._plain = {
            place: term for place, term in zip(places, terms, strict=True) if term is not variation
        }
        self._inverse_step = z[0].new_empty(z[0].shape).flatten(2)
        self._unit_steps = z[0].new_zeros((len(z[0]), 4))
        super().__init__(backend, cast(Spectral, form), (z[0], dual, *z[2:count]), variation)

        def joined(fused: Point) -> Point:
            return tuple(
                z[i].clone(memory_format=torch.contiguous_format) if i in self._plain else fused[i]
                for i in range(len(z))
            )

        self.point, self.result = joined(self.z), joined(self.estimate)

    def tune(self, tuning: Tuning) -> None:
        self._splitting = self.whole.splitting(tuning)
        self.steps[:, :3] = torch.stack(self.form.steps(tuning), 1)
        self.scale_mu(tuning.mu)
        inverse = cast(Tensor, self._splitting.tau).reciprocal()
        self._inverse_step.view(self.z[0].shape).copy_(inverse)
        self._unit_steps[:, 0].fill_(1)
        self._unit_steps[:, 3] = self.steps[:, 3]

    def _bind_forces(self) -> list[Launch]:
        image = crop(self._image, self.size)

        def add() -> None:
            for place, term in self._plain.items():
                image.add_(term.maps.adjoint(self.point[place]))

        return [add]

    def _bind_spectrum(self, spectra: list[Tensor], record: bool) -> Launch:
        """The kernel takes one Laplacian for all planes, so each gets its own call, with its whole metric."""
        batch, channels, _ = self._inverse_step.shape
        return chain(
            [
                self.backend.update_spectrum(
                    *(spectrum[b : b + 1, c : c + 1] for spectrum in spectra),
                    self._inverse_step[b, c],
                    self._unit_steps[b : b + 1],
                    self.data_in_dual,
                    record,
                )
                for b in range(batch)
                for c in range(channels)
            ]
        )

    def _bind_ascents(self, record: bool) -> list[Launch]:
        image, relaxation = crop(self._image, self.size), self.steps[0, 3]

        def ascend() -> None:
            for place, term in self._plain.items():
                y, sigma = self.point[place], cast(Tensor, self._splitting.sigma[place - 1])
                new = self._splitting.prox_f[place - 1](
                    torch.addcmul(y, sigma, term.maps.forward(image)), sigma
                )
                y.lerp_(new, relaxation)
                if record:
                    self.result[place].copy_(new)

        return [ascend]
