"""A run of spectral TV steps as one operation of autograd, with a backward pass on a backend's kernels.

`Run.plain` says what it computes. Gradients of spectra are carried without Parseval's weights, so that each
direction of the FFT is the other's adjoint.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real

from ..core.internals import is_batched
from ..core.tensor_tuples import per_sample
from ..formulations.periodic import as_reals, as_spectrum
from ..formulations.spectral import Spectral
from ..operators.padding import crop, embed
from ..regularizers.tv import Variation
from .backend import Backend
from .duals import FusedDuals


class Inputs(NamedTuple):
    """Each is a tensor, or `None` if the problem has no such part. Spectra are pairs of reals."""

    x: Any = None
    """The image's spectrum."""
    y: Any = None
    """The regulariser's dual variable."""
    d: Any = None
    """The data term's, which goes with the complex `transfer`."""
    push: Any = None
    """The share of any other dual variables in `K* y`, for a run of one step."""
    stride: Any = None
    """-2 times the primal step."""
    transfer: Any = None
    power: Any = None
    target: Any = None
    """The primal gradient is `power * x - target`."""
    keep: Any = None
    gain: Any = None
    data: Any = None
    """The relaxed dual step of least squares is `keep * d + gain * (prediction - data)`."""
    sigma: Any = None
    mu: Any = None
    softness: Any = None


class Outputs(NamedTuple):
    x: Any
    y: Any
    estimate: Any
    """The last `x` before its relaxation."""
    image: Any
    """The last extrapolated image."""
    data: Any
    """The new `d`. Without a `gain`, the prediction from which the caller is to make it."""


class _Step(NamedTuple):
    """What the backward pass needs of one step."""

    x: Any
    y: Tensor
    d: Any
    force: Tensor
    images: Tensor
    """The extrapolated images, and after them any residuals of their predictions."""


class Run(FusedDuals):
    def __init__(self, backend: Backend, form: Spectral, term: Variation, sigma: Tensor) -> None:
        self.term, self.sigma, self.fourier, self.support = term, sigma, form.fourier, form.support
        with torch.no_grad():
            super().__init__(backend, term, term.zero_dual(form.problem.guess))
            self.steps[:, 0] = sigma.flatten()

    def __call__(self, given: Inputs, relaxation: float, count: int) -> Outputs:
        return Outputs(*_FusedRun.apply(self, relaxation, count, *given))

    def plain(self, given: Inputs, relaxation: float, count: int) -> Outputs:
        (x, y, d), fourier = given[:3], self.fourier
        term, sigma = replace(self.term, mu=given.mu, softness=given.softness), per_sample(given.sigma, y)
        for _ in range(count):
            descent = embed(term.gradient.adjoint(y), self.support)
            force = fourier.forward(descent if given.push is None else descent + given.push)
            force = view_as_real(force if d is None else force + given.transfer.conj() * fourier.forward(d))
            force = force if given.power is None else force + given.power * x
            ahead = x + given.stride * (force if given.target is None else force - given.target)
            x, estimate = x.lerp(ahead, relaxation / 2), x.lerp(ahead, 0.5)
            image = fourier.inverse(as_spectrum(ahead), self.support)
            y = y.lerp(
                term.conjugate_prox(y + sigma * term.gradient(crop(image, self.size)), sigma), relaxation
            )
            if d is not None:
                prediction = fourier.inverse(given.transfer * as_spectrum(ahead), d.shape[2:])
                d = (
                    prediction
                    if given.gain is None
                    else given.keep * d + given.gain * (prediction - given.data)
                )
        return Outputs(x, y, estimate, image, d)

    def forward(
        self, given: Inputs, relaxation: float, count: int, wanted: Inputs
    ) -> tuple[Outputs, list[_Step]]:
        self.steps[:, 3].fill_(relaxation)
        x, y, d, tape = given.x.contiguous(), given.y.contiguous(), given.d, []
        work = _Workspace(self, given, given.push)
        for _ in range(count):
            if d is not None:
                work.data.copy_(d)
            force = work.gather(y)[0]
            if given.power is not None:
                force.addcmul_(given.power, x)
            if given.target is not None:
                force.sub_(given.target)
            ahead = torch.addcmul(x, given.stride, force, out=work.spectrum)
            images = work.scatter()
            tape.append(_Step(x if wanted.transfer or wanted.power else None, y, d, force, images))
            image, prediction = work.split(images)
            last, x, y = x, x.lerp(ahead, relaxation / 2), y.clone()
            self._bind_regularizer(y, y, crop(image, self.size), False)()
            if given.gain is None:
                d = prediction
            else:
                d = (given.keep * d).addcmul_(given.gain, prediction.sub_(given.data))
        return Outputs(x, y, last.lerp(ahead, 0.5), image, d), tape

    def backward(
        self, g: Outputs, given: Inputs, relaxation: float, tape: list[_Step], wanted: Inputs
    ) -> Inputs:
        self.steps[:, 3].fill_(relaxation)
        work, weights, y = _Workspace(self, given, g.image), as_reals(self.fourier.weights()), given.y
        to_x = torch.zeros_like(work.spectrum) if g.x is None else (g.x / weights).contiguous()
        to_y = y.new_zeros(y.shape) if g.y is None else self.term.within_image(g.y)
        to_d, to_estimate = g.data, None if g.estimate is None else g.estimate / weights
        to_vectors, to_maps = torch.empty_like(to_y), y.new_zeros((3, *self._planes, *self.size))
        # The gradient of `K* y`, which each step hands to the one before it.
        to_image = y.new_zeros((*y.shape[:2], *self.size))
        to_data: Any = None
        sums = _Sums(wanted)
        for step in reversed(tape):
            image, residual = work.split(step.images)
            # Mostly, nothing but the estimate is used of the last step.
            idle = step is tape[-1] and g.y is None and g.image is None and g.data is None
            if not idle:
                self._reverse_regularizer(to_y, to_image, step.y, image, to_vectors, to_maps, wanted.softness)
            if given.gain is not None:
                if to_data is not None:
                    to_d = to_data if to_d is None else torch.addcmul(to_data, given.keep, to_d)
                if to_d is not None:
                    torch.mul(given.gain, to_d, out=work.data)
                    sums.add("keep", to_d, step.d)
                    sums.add("gain", to_d, residual)
                    sums.add("data", work.data, sign=-1)
            elif to_d is not None:
                work.data.copy_(to_d)
            to_ahead, to_prediction = (torch.zeros_like(to_x), None) if idle else work.gather(to_vectors)
            to_ahead.add_(to_x, alpha=relaxation / 2)
            to_x = torch.add(to_ahead, to_x, alpha=1 - relaxation / 2, out=to_x)
            if step is tape[-1] and to_estimate is not None:
                to_ahead.add_(to_estimate, alpha=0.5)
                to_x.add_(to_estimate)
            to_force = torch.mul(given.stride, to_ahead, out=work.spectrum)
            sums.add("stride", to_ahead, step.force)
            sums.add("target", to_force, sign=-1)
            sums.add("power", to_force, step.x)
            if given.power is not None:
                to_x.addcmul_(given.power, to_force)
            if wanted.transfer and to_prediction is not None:
                ahead = view_as_complex(torch.addcmul(step.x, given.stride, step.force))
                sums.add("transfer", to_prediction, ahead.conj())
            if wanted.transfer:
                sums.add("transfer", self.fourier.forward(step.d), view_as_complex(to_force).conj())
            to_image, to_data = work.split(work.scatter())

        found = {name: total * weights if name in _OF_SPECTRA else total for name, total in sums.items()}
        if wanted.x:
            found["x"] = to_x * weights
        if wanted.y:
            found["y"] = to_y + self.term.gradient(crop(to_image, self.size))
        if wanted.d:
            kept = given.gain is not None and to_d is not None
            found["d"] = torch.addcmul(to_data, given.keep, to_d) if kept else to_data
        if wanted.transfer:
            found["transfer"] = found["transfer"] * weights[..., 0]
        found |= dict(zip(("sigma", "mu", "softness", "push"), (*to_maps, to_image), strict=True))
        return Inputs(**{name: value for name, value in found.items() if getattr(wanted, name)})

    def _reverse_regularizer(
        self, to_y: Tensor, to_image: Tensor, y: Tensor, image: Tensor, out: Tensor, maps: Tensor, soft: bool
    ) -> None:
        vectors = map(self._directions, (y, to_y, out))
        images = (self._volume(crop(t, self.size)) for t in (image, to_image, *maps))
        options = self.steps, self._weights, self._group, self._circular, soft
        self.backend.reverse_regularizer(
            *vectors, *images, *map(self._spread, (self.mu, self._softness)), *options
        )()


_OF_SPECTRA = ("stride", "target", "power")


class _Workspace:
    """`K*` and `K` for both passes. The images and the data lie in one batch, which takes one FFT."""

    def __init__(self, run: Run, given: Inputs, push: Tensor | None) -> None:
        self.run, self.transfer, self.pushed = run, given.transfer, push is not None
        x, y, d = given[:3]
        self.batch, self.frame = len(x), None if d is None else d.shape[2:]
        count = self.batch if d is None else 2 * self.batch
        self.fields = y.new_zeros((count, y.shape[1], *run.fourier.grid))
        self.image, self.data = self.split(self.fields)
        if push is not None:
            self.image.copy_(push)
        self.spectra = view_as_complex(x.new_empty((count, *x.shape[1:])))
        self.spectrum = view_as_real(self.spectra[: self.batch])
        self.conjugate: Any = None if d is None else self.transfer.conj().resolve_conj()

    def split(self, fields: Tensor) -> tuple[Tensor, Any]:
        data = None if self.frame is None else crop(fields[self.batch :], self.frame)
        return crop(fields[: self.batch], self.run.support), data

    def gather(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The spectrum of `D* y + L* data` and of the push, and that of `data`."""
        run = self.run
        image = run._volume(crop(self.image, run.size))
        run.backend.divergence(image, run._directions(y), image, run._weights, self.pushed)()
        spectra = run.fourier.forward(self.fields).contiguous()
        first, second = spectra[: self.batch], spectra[self.batch :]
        return view_as_real(
            first if self.frame is None else torch.addcmul(first, self.conjugate, second)
        ), second

    def scatter(self) -> Tensor:
        """The images of `spectrum`, and after them their predictions."""
        if self.frame is not None:
            torch.mul(self.transfer, self.spectra[: self.batch], out=self.spectra[self.batch :])
        return self.run.fourier.inverse(self.spectra, self.run.fourier.grid).contiguous()


class _Sums(dict[str, Tensor]):
    """The gradients of the inputs that every step uses."""

    def __init__(self, wanted: Inputs) -> None:
        self.wanted = wanted

    def add(self, name: str, term: Tensor, factor: Tensor | None = None, sign: int = 1) -> None:
        if not getattr(self.wanted, name):
            return
        if name not in self:
            self[name] = term * (sign if factor is None else factor)
        elif factor is None:
            self[name].add_(term, alpha=sign)
        else:
            self[name].addcmul_(term, factor)


class _FusedRun(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, relaxation: float, count: int, *inputs: Any) -> tuple[Any, ...]:
        ctx.run, ctx.relaxation, ctx.count = run, relaxation, count
        outputs, tape = run.forward(Inputs(*inputs), relaxation, count, Inputs(*ctx.needs_input_grad[3:]))
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *(part for step in tape for part in step))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *g: Any) -> tuple[Any, ...]:
        saved, wanted, size = ctx.saved_tensors, Inputs(*ctx.needs_input_grad[3:]), len(_Step._fields)
        given, rest = Inputs(*saved[: len(wanted)]), saved[len(wanted) :]
        if torch.is_grad_enabled() or any(is_batched(part) for part in g if part is not None):
            return None, None, None, *_plain_backward(ctx, given, wanted, g)
        tape = [_Step(*rest[first : first + size]) for first in range(0, len(rest), size)]
        return None, None, None, *ctx.run.backward(Outputs(*g), given, ctx.relaxation, tape, wanted)


def _plain_backward(ctx: Any, given: Inputs, wanted: Inputs, g: tuple[Any, ...]) -> list[Any]:
    """For second derivatives, and for several gradients at once."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # As views, so that no input gets what belongs to another that was made from it.
        given = Inputs(*(None if value is None else value.view_as(value) for value in given))
        outputs = ctx.run.plain(given, ctx.relaxation, ctx.count)
    pairs = [
        (out, part) for out, part in zip(outputs, g, strict=True) if part is not None and out.requires_grad
    ]
    inputs = [value for value, want in zip(given, wanted, strict=True) if want]
    ends, cotangents = [out for out, _ in pairs], [part for _, part in pairs]
    found = iter(
        torch.autograd.grad(ends, inputs, cotangents, create_graph=differentiable, allow_unused=True)
    )
    return [next(found) if want else None for want in wanted]
