"""The relaxed PDHG step in the spectral metric, as a chain of kernels on fixed buffers."""

import math
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from ..core.graphs import Repeated, may_replay
from ..core.tensor_tuples import Point
from ..formulations.periodic import as_reals
from ..formulations.spectral import Spectral
from ..functions.projections import clip
from ..operators.padding import PeriodicMargin, crop
from ..regularizers.tv import Variation
from .backend import Backend, Launch, chain
from .duals import FusedDuals
from .formulas import INTERVAL


class FusedSpectralStep(FusedDuals):
    """Steps the point `z` in place. Its blocks are the spectrum, the regulariser's dual, the data term's if
    that is in the dual, and the constraint's if there is one.
    """

    replays = True

    def __init__(self, backend: Backend, form: Spectral, z: Point, term: Variation | None = None) -> None:
        super().__init__(backend, term or cast(Variation, form.term), z[1])
        self.form = form
        self.z = tuple(block.contiguous() for block in z)
        self.estimate = tuple(torch.empty_like(block) for block in self.z)
        primal, dual = self.z[:2]
        self.data_in_dual = form.data_in_dual
        self.constrained = len(z) > 2 + self.data_in_dual

        spectrum = torch.view_as_complex(primal)
        self._image = primal.new_empty(
            (*dual.shape[:2], *(z[-1].shape[2:] if self.constrained else self.size))
        )
        self._image_spectrum = torch.empty_like(spectrum)
        self._data_spectrum = torch.empty_like(spectrum) if form.target is None else form.target.contiguous()
        self._prediction = torch.empty_like(self.z[2]) if self.data_in_dual else None
        self._step, self._recorded_step = self._bind()
        # An operator with no transfer function may be the caller's code, which a graph must not hold.
        is_ours = self.replays and (form.periodic.transfer is not None or not self.data_in_dual)
        if is_ours and may_replay(self.z[:1]):
            kind = self.dims, self.data_in_dual, self.constrained, form.margin is None
            self._step = self._recorded_step = Repeated(self._recorded_step, self.z + self.estimate, kind)

    def advance(self, count: int) -> None:
        """Take `count` steps, and leave the resolvent's last output in `estimate`."""
        for _ in range(count - 1):
            self._step()
        self._recorded_step()

    def image(self) -> Tensor:
        """The estimate's, in one of the step's own buffers."""
        self._image_spectrum.copy_(torch.view_as_complex(self.estimate[0]))
        self._to_image()
        return crop(self._image, self.size)

    def prediction(self) -> Tensor:
        """The image's convolution, if the data term is in the dual."""
        transfer = self.form.periodic.transfer
        assert transfer is not None and self._prediction is not None
        torch.mul(transfer, torch.view_as_complex(self.estimate[0]), out=self._data_spectrum)
        self._to_prediction()
        return self._prediction

    def _bind(self) -> list[Launch]:
        backend, form, fourier, volume = self.backend, self.form, self.form.fourier, self._volume
        image, y = volume(self._image), self._directions(self.z[1])
        extra = volume(self.z[-1]) if self.constrained else image
        before = [backend.divergence(image, y, extra, self._weights, self.constrained), *self._bind_forces()]
        self._to_image = fourier.bind_inverse(self._image_spectrum, self._image)
        between = [self._to_image]
        pointwise, transfer = [], form.periodic.transfer
        if self._prediction is not None:
            if transfer is None:
                before.append(self._back_project)
                between.append(self._predict)
            else:
                before.append(fourier.bind_forward(self.z[2], self._data_spectrum))
                self._to_prediction = fourier.bind_inverse(self._data_spectrum, self._prediction)
                between.append(self._to_prediction)
            buffers = map(self._data_volume, (self.z[2], self.estimate[2], self._prediction))
            pointwise.append((*buffers, *self._data_arguments(form.problem.fidelity)))
        before.append(fourier.bind_forward(self._image, self._image_spectrum))
        if transfer is None:
            # The kernel then uses it for the metric alone.
            root = form.periodic.power.sqrt()
            transfer = root.expand(*root.shape[:2], *self._image_spectrum.shape[2:]).to(
                self._image_spectrum.dtype
            )
        if self.constrained:
            low = self._rows(-math.inf if form.problem.low is None else form.problem.low, image.shape[-1])
            high = self._rows(math.inf if form.problem.high is None else form.problem.high, image.shape[-1])
            if form.margin is not None:
                low, high = (
                    end.expand(image.shape).clone(memory_format=torch.contiguous_format)
                    for end in (low, high)
                )
                before.insert(0, self._bind_margin_copy(image, extra))
                between.append(self._bind_ties(form.margin, image, extra, low, high))
            maps = (value.expand(image.shape) for value in (low, high, self._rows(1.0, image.shape[-1])))
            pointwise.append((extra, volume(self.estimate[-1]), image, *maps, self.steps, 2, INTERVAL))

        planes = (*self.z[0].shape[:2], -1)
        spectra = [self.z[0], self.estimate[0]]
        spectra += map(torch.view_as_real, (self._image_spectrum, self._data_spectrum, transfer.contiguous()))
        spectra = [spectrum.flatten(2).expand(planes) for spectrum in spectra]
        return [
            chain(
                [
                    *before,
                    self._bind_spectrum(spectra, record),
                    *between,
                    self._bind_regularizer(self.z[1], self.estimate[1], self._image, record),
                    *(backend.update_pointwise(*arguments, record) for arguments in pointwise),
                    *self._bind_ascents(record),
                ]
            )
            for record in (False, True)
        ]

    def _bind_forces(self) -> list[Launch]:
        """What further terms add to `K* y`, in the image's buffer."""
        return []

    def _bind_spectrum(self, spectra: list[Tensor], record: bool) -> Launch:
        return self.backend.update_spectrum(*spectra, self._laplacian, self.steps, self.data_in_dual, record)

    def _bind_ascents(self, record: bool) -> list[Launch]:
        """The dual steps of further terms, from the extrapolated image in that buffer."""
        return []

    @cached_property
    def _laplacian(self) -> Tensor:
        return as_reals(self.form.symbol.expand(self._image_spectrum.shape[2:])).flatten()

    def _back_project(self) -> None:
        """An operator with no transfer function acts on the image, and so adds nothing to the spectrum."""
        self._image.add_(self.form.periodic.maps.adjoint(self.z[2]))
        self._data_spectrum.zero_()

    def _predict(self) -> None:
        assert self._prediction is not None
        self._prediction.copy_(self.form.periodic.maps.forward(self._image))

    def _bind_margin_copy(self, image: Tensor, dual: Tensor) -> Launch:
        """`K* y` past the image, where only the constraint acts."""
        slabs: list[tuple[Any, ...]] = [
            (..., slice(n, None), *(slice(None),) * later) for later, n in enumerate(reversed(self.size))
        ]
        pairs = [(image[slab], dual[slab]) for slab in slabs]
        return lambda: [target.copy_(source) for target, source in pairs]

    def _bind_ties(
        self, margin: PeriodicMargin, image: Tensor, dual: Tensor, low: Tensor, high: Tensor
    ) -> Launch:
        """Narrow the interval of each copied pixel to one value, the projection of its copies' mean."""
        image, dual, low, high = (buffer.flatten(2) for buffer in (image, dual, low, high))
        places, groups, copies = margin.ties(image)
        if margin.zeros:
            low.index_fill_(2, places, 0)
            high.index_fill_(2, places, 0)
            return chain([])
        bounds = [
            None if end is None else end.flatten(2) for end in (self.form.problem.low, self.form.problem.high)
        ]
        sigma = self.steps[:, 2, None, None]
        places, groups = (index.expand(*image.shape[:2], -1) for index in (places, groups))

        def tie() -> None:
            values = torch.addcdiv(image.gather(2, places), dual.gather(2, places), sigma)
            means = values.new_zeros((*image.shape[:2], len(copies))).scatter_add_(2, groups, values) / copies
            values = clip(means, *bounds).gather(2, groups)
            low.scatter_(2, places, values)
            high.scatter_(2, places, values)

        return tie
