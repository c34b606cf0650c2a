"""The in-place spectral step for a sum, or for TGV. Terms other than TV step between its kernels."""

from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar, per_sample
from ..formulations.formulation import Tuning
from ..formulations.periodic import as_reals
from ..formulations.spectral import Spectral
from ..formulations.summed import Summed
from ..operators.padding import crop
from ..regularizers.terms import DualTerm
from ..regularizers.tgv import SECOND_STEP, Difference, GeneralisedVariation
from ..regularizers.tv import NoPrior, fusable_variation
from .backend import Backend, Launch, chain
from .in_place import FusedSpectralStep


class FusedSumStep(FusedSpectralStep):
    """`point` and `result` are the formulation's whole `z` and estimate. Call `tune` before stepping."""

    replays = False  # a term may be the caller's code

    def __init__(self, backend: Backend, whole: Spectral | Summed, z: Point) -> None:
        self.whole = whole
        form, terms = (whole.first, whole.term.parts) if isinstance(whole, Summed) else (whole, (whole.term,))
        count = len(z) - len(terms) + 1
        variation, dual = fusable_variation(terms[0]), z[1]
        if variation is None:
            # The kernels then run on a TV of weight zero.
            variation = NoPrior().term(form.problem.setting)
            dual = variation.zero_dual(form.problem.guess)
        self._inverse_step = z[0].new_empty(z[0].shape).flatten(2)
        self._unit_steps = z[0].new_zeros((len(z[0]), 4))
        self._blocks: dict[int, _Block] = {}
        super().__init__(backend, cast(Spectral, form), (z[0], dual, *z[2:count]), variation)
        for place, term in zip([1, *range(count, len(z))], terms, strict=True):
            if term is not variation:
                has_kernels = isinstance(term, GeneralisedVariation) and hasattr(backend, "add_differences")
                kind: type[_Block] = _TGVBlock if has_kernels else _Block
                self._blocks[place] = kind(backend, term, z[place], crop(self._image, self.size))
        blocks = self._blocks
        self.point = tuple(blocks[i].y if i in blocks else self.z[i] for i in range(len(z)))
        self.result = tuple(blocks[i].estimate if i in blocks else self.estimate[i] for i in range(len(z)))

    def tune(self, tuning: Tuning) -> None:
        splitting = self.whole.splitting(tuning)
        self.steps[:, :3] = torch.stack(self.form.steps(tuning), 1)
        self.scale_mu(tuning.mu)
        self._inverse_step.view(self.z[0].shape).copy_(cast(Tensor, splitting.tau).reciprocal())
        self._unit_steps[:, 0].fill_(1)
        self._unit_steps[:, 3] = self.steps[:, 3]
        for place, block in self._blocks.items():
            block.tune(tuning.mu, cast(Tensor, splitting.sigma[place - 1]), self.steps[0, 3])

    def _bind_forces(self) -> list[Launch]:
        def push() -> None:
            for block in self._blocks.values():
                block.push()

        return [push]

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
        def ascend() -> None:
            for block in self._blocks.values():
                block.ascend(record)

        return [ascend]


class _Block:
    """One term's dual variable. `push` adds its force to `image`, and `ascend` steps from that image."""

    def __init__(self, backend: Backend, term: DualTerm, y: Tensor, image: Tensor) -> None:
        self.term, self.image = term, image
        self.y, self.estimate = (y.clone(memory_format=torch.contiguous_format) for _ in range(2))

    def tune(self, factor: Scalar, sigma: Tensor, relaxation: Tensor) -> None:
        self.scaled, self.sigma, self.relaxation = self.term.scaled(factor), sigma, relaxation

    def push(self) -> None:
        self.image.add_(self.term.maps.adjoint(self.y))

    def ascend(self, record: bool) -> None:
        v = torch.addcmul(self.y, self.sigma, self.term.maps.forward(self.image))
        new = self.scaled.conjugate_prox(v, self.sigma)
        self.y.lerp_(new, self.relaxation)
        if record:
            self.estimate.copy_(new)


class _TGVBlock(_Block):
    """The step of `GeneralisedVariation.conjugate_prox`, on kernels. The estimate is their scratch."""

    def __init__(self, backend: Any, term: GeneralisedVariation, y: Tensor, image: Tensor) -> None:
        super().__init__(backend, term, y, image)
        dims, group = image.ndim - 2, term.group or image.shape[1]
        self._old, self._new = term.blocks(self.y), term.blocks(self.estimate)
        (first, second, w, _), image = self._old, image.unsqueeze(2)
        self._move, self._steps = w.new_zeros(w.shape), y.new_empty((len(y), 2))
        self._mu = term.mu.expand(*term.mu.shape[:-1], y.shape[-1]).clone(
            memory_format=torch.contiguous_format
        )

        def volume(field: Tensor) -> Tensor:
            return field.unsqueeze(-3) if dims == 2 else field

        def add(out: Tensor, field: Tensor, terms: Iterable[Difference], factor: float = 1) -> Launch:
            *places, weights = zip(*terms, strict=True)
            table = torch.tensor(places, device=y.device).T, factor * y.new_tensor(weights)
            return cast(Launch, backend.add_differences(volume(out), volume(field), *table))

        gradient = [
            Difference(i, 0, i - dims, 1, 1 / h) for i, h in enumerate(term.gradient.spacing_for(dims))
        ]
        fourier, planes = backend.fourier(term.fourier.grid, y), self._move.flatten(1, 2)
        spectrum, mu = fourier.forward(planes), self._mu.expand(len(y), y.shape[1] // group, *y.shape[3:])
        self._slope_step = as_reals(fourier.arrange(term.slope_step[None, None]))
        self._push = add(image, first, map(Difference.transposed, gradient))
        self._find_move = chain(
            [
                add(self._move, second, map(Difference.transposed, term.strain), -1),
                fourier.bind_forward(planes, spectrum),
                lambda: torch.view_as_real(spectrum).mul_(self._multiplier),
                fourier.bind_inverse(spectrum, planes),
            ]
        )
        orders = (map(volume, (*order, mu)) for order in zip(self._old, self._new, term.masks, strict=False))
        self._ascend = chain(
            [
                add(self._new[0], image, gradient),
                add(self._new[1], self._move, term.strain, SECOND_STEP),
                *(backend.update_lengths(*order, self._steps, group) for order in orders),
            ]
        )

    def tune(self, factor: Scalar, sigma: Tensor, relaxation: Tensor) -> None:
        super().tune(factor, sigma, relaxation)
        self._mu.copy_(self.scaled.mu)
        self._steps[:, 0], self._steps[:, 1] = sigma.flatten(), relaxation
        self._multiplier = self._slope_step / per_sample(sigma.flatten(), self._slope_step)

    def push(self) -> None:
        self._push()

    def ascend(self, record: bool) -> None:
        (first, _, w, copy), (new_first, new_second, new_w, new_copy) = self._old, self._new
        self._move.copy_(first)
        self._find_move()
        w.lerp_(torch.add(w, self._move, out=new_w), self.relaxation)
        torch.neg(self._move.add_(new_w), out=new_first)
        new_second.zero_()
        self._ascend()
        if record:
            copy.copy_(first)
            new_copy.copy_(new_first)
