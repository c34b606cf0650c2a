"""The gradient, with respect to the prior's weights, of the error of the picture that it restores.

At a minimiser `x` of `E(x) = 0.5 ||k * x - b||^2 + R(x)`, that is the derivative of `-<grad R(x), v>`, where
`Hessian(E) v` is the error's gradient in `x`. Finding `x` and `v` takes only fused gradients.
"""

import torch
from torch import Tensor

from ...fused.cpu.filters import FusedEnergy
from ...operators.fourier import Fourier
from ...operators.padding import pad
from ...regularizers.patch_energy import REACH, PatchEnergy, whole_filters
from .examples import Batch

MEMORY = 4
START = 0.1  # The first picture is Wiener's, with this weight on the squared gradient.
# The error is log(MSE + FLOOR * noise level). Without a floor, patches of empty sky would count the most.
FLOOR = 0.05
DAMPING = 0.02
PROBE = 0.02  # The length of a finite difference, in noise levels.


class Objective:
    """`E` in units of the noise level, as a function of `u`: the spectrum, scaled so that the metric is 1."""

    def __init__(self, energy: PatchEnergy, batch: Batch) -> None:
        blurred = batch.blurred / batch.noise_level
        self.fourier = Fourier(blurred.shape[2:], blurred)
        self.prior = FusedEnergy(energy, blurred, torch.eye(blurred.shape[1]), circular=True)
        self.variance = torch.ones_like(blurred[:, 0])
        power, weights = batch.transfer.abs().square(), self.fourier.weights()
        metric = power + energy.curvature(self.fourier, blurred) + 1e-4
        self.to_spectrum, self.from_gradient = (metric * weights).rsqrt(), (weights / metric).sqrt()
        data = self.fourier.forward(blurred)
        smooth = power + START * self.fourier.laplacian((1, 1))
        self.start = _flat(batch.transfer.conj() * data / smooth / self.to_spectrum)
        # The data term is 0.5 u . (diagonal u) - u . target, up to a constant.
        self.diagonal = _flat((power / metric) * (1 + 1j))
        self.target = _flat(batch.transfer.conj() * data * self.from_gradient)

    def picture(self, u: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(u.view(*self.to_spectrum.shape, 2))
        return self.fourier.inverse(spectrum * self.to_spectrum, self.fourier.grid)

    def pull_back(self, gradient: Tensor) -> Tensor:
        return _flat(self.fourier.forward(gradient) * self.from_gradient)

    def minimise(self, iterations: int) -> Tensor:
        """L-BFGS. A sample whose step would raise its objective stays, and tries a shorter one next."""
        u, length = self.start, torch.ones(len(self.start), 1)
        value, gradient, data_gradient = self._evaluate(u)
        pairs: list[tuple[Tensor, Tensor, Tensor]] = []
        for _ in range(iterations):
            move = -length * _two_loops(gradient, pairs)
            new_value, new_gradient, new_data_gradient = self._evaluate(u + move)
            better = new_value - value + 0.5 * _dot(move, data_gradient + new_data_gradient) < 0
            change = new_gradient - gradient
            bend = _dot(move, change)
            pairs = [
                *pairs[1 - MEMORY :],
                (move, change, torch.where(bend > 1e-2 * _dot(move, move), 1 / bend, 0)),
            ]
            taken = better.float()
            u, value = u + taken * move, value.lerp(new_value, taken)
            gradient, data_gradient = gradient + taken * change, data_gradient.lerp(new_data_gradient, taken)
            length = torch.where(better, 1, length / 2)
        return u

    def divide_by_hessian(self, x: Tensor, right: Tensor, iterations: int) -> Tensor:
        """Conjugate gradients on pictures. A sample stops where the Hessian at `x` is not positive."""
        base = self.prior(x, self.variance)[1]
        residual = direction = self.pull_back(right)
        v, square, going = torch.zeros_like(residual), _dot(residual, residual), torch.tensor(True)
        for _ in range(iterations):
            probe = self.picture(direction)
            step = PROBE / probe.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-20)
            bent = self.pull_back((self.prior(x + step * probe, self.variance)[1] - base) / step)
            bent += (self.diagonal + DAMPING) * direction
            bend = _dot(direction, bent)
            going = going & (bend > DAMPING * _dot(direction, direction))
            length = torch.where(going, square / bend, 0)
            v, residual = v + length * direction, residual - length * bent
            square, previous = _dot(residual, residual), square
            direction = residual + square / previous.clamp_min(1e-30) * direction
        return self.picture(v)

    def _evaluate(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The prior's value, the whole gradient, and the data term's."""
        value, gradient = self.prior(self.picture(u), self.variance)
        data_gradient = self.diagonal * u - self.target
        return value[:, None], data_gradient + self.pull_back(gradient), data_gradient


def backward(energy: PatchEnergy, batch: Batch, iterations: int, softening: float) -> Tensor:
    """Add the loss's gradient to the weights' `grad`, update `stiffness`, and return each patch's MSE.

    The loss is the error, plus `softening` times the logarithm of each plane's mean curvature. Without that,
    the prior grows so stiff in flat parts that a solver needs several times the steps.
    """
    with torch.no_grad():
        objective = Objective(energy, batch)
        x = objective.picture(objective.minimise(iterations))
        error = x * batch.noise_level - batch.sharp
        mse = error.square().mean((1, 2, 3), keepdim=True)
        pull = error * batch.noise_level / (mse + FLOOR * batch.noise_level)
        v = objective.divide_by_hessian(x, pull, (iterations + 1) // 2)
        # A nearly singular Hessian must not outweigh the other patches.
        sizes = (v * batch.noise_level.sqrt()).square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-20)
        v *= (3 * sizes.median() / sizes).clamp_max(1) / v.numel()
    slopes = []
    for patch, weight in zip(
        *(pad(t, [(REACH, REACH)] * 2, "circular").split(2) for t in (x, v)), strict=True
    ):
        _, gradient, slope = energy(patch, torch.ones(()))
        slope = slope.abs().mean((0, 2))
        norms = [whole_filters(bank).square().sum(1) for bank in energy.filters]
        parts = zip(slope.split([len(norm) for norm in norms]), norms, strict=True)
        curvature = torch.stack([part @ norm for part, norm in parts]).log().mean()
        (softening * len(patch) / len(x) * curvature - (gradient * weight).sum()).backward()
        slopes.append(slope.detach())
    energy.stiffness.lerp_(torch.stack(slopes).mean(0), 0.03)
    return mse.flatten()


def _two_loops(gradient: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    shares = []
    for move, change, inverse in reversed(pairs):
        shares.append(inverse * _dot(move, gradient))
        gradient = gradient.addcmul(shares[-1], change, value=-1)
    for move, change, inverse in pairs:
        gradient = gradient.addcmul(shares.pop() - inverse * _dot(change, gradient), move)
    return gradient


def _flat(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[:, None]
