"""One experiment: its problem, and a curve for each method."""

import itertools
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..functions import Box, L2Ball
from ..imaging.deblurring import deblur
from ..operators import Blur, Gradient
from ..psf.shapes import gaussian_kernel
from ..regularizers.tv import find_edge_weights, variation
from ..solvers import Method, SaddlePoint, solve
from .config import Config
from .pictures import sample_picture

LOOKS = 100
DUAL_STEPS = (1, 4, 16, 64, 256)
"""The grid for tuned FBS, in units of `mu / peak`."""
SLACKS = (0.51, 1.0)
"""The grid of primal slacks, over the Lipschitz constant. With a blur, the first is always best."""


class Curve(NamedTuple):
    iterations: list[int]
    seconds: list[float]
    values: list[float]
    """The objective, or for denoising the primal-dual gap."""
    image: Tensor


class Experiment:
    """`min 0.5 ||Lx - b||^2 + R(Dx)` within bounds, as the paper's saddle-point problem."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.sharp = config.peak * sample_picture(config.picture, config.size)
        self.blur = Blur(
            gaussian_kernel(config.blur).double() if config.blur else np.ones((1, 1)), "symmetric"
        )
        noise = np.random.default_rng(0).standard_normal(tuple(self.sharp.shape))
        self.b = self.blur(self.sharp) + config.noise * torch.from_numpy(noise)
        self.weights = find_edge_weights(self.b) if config.regularizer == "infconv" else None
        softness = None if self.weights is None else self.weights**-2
        self.gradient, self.box = Gradient(), Box(*config.bounds or (None, None))
        self.regularizer = replace(
            variation(self.b.new_full((1, 1, 1, 1), config.mu), self.gradient), softness=softness
        )
        self.problem = SaddlePoint(
            self.gradient,
            prox_g=self.box if config.bounds else None,
            prox_f=L2Ball(config.mu),
            grad_G=lambda x: self.blur.adjoint(self.blur(x) - self.b),
            grad_F=None if softness is None else lambda y: softness.unsqueeze(2) * y,
            lipschitz_G=self.blur.norm_bound(self.b.shape) ** 2,
            lipschitz_F=None if softness is None else softness.max(),
            tau=config.tau,
            sigma=config.sigma,
            affine=True,
        )

    @property
    def has_gap(self) -> bool:
        return not self.config.blur

    def value(self, x: Tensor, y: Tensor) -> float:
        objective = 0.5 * (self.blur(x) - self.b).square().sum() + self.regularizer(self.gradient(x))
        if not self.has_gap:
            return float(objective)
        force = self.gradient.adjoint(y)
        best = self.box(self.b - force)
        dual = (0.5 * (best - self.b).square() + force * best).sum() - self.regularizer.conjugate(y)
        return float(objective - dual)

    def curves(self) -> dict[str, Curve]:
        methods, iterations = self.config.methods(), self.config.iterations
        curves = {name: self.run(self.problem, method, iterations) for name, method in methods.items()}
        return curves | {"tuned FBS": self.tuned(), "deblur defaults": self.default()}

    def run(self, problem: SaddlePoint, method: Method | str, iterations: int, looks: int = LOOKS) -> Curve:
        result = solve(
            problem,
            torch.full_like(self.b, self.config.start),
            method=method,
            tol=0,
            max_iter=iterations,
            callback=lambda iterate: self.value(iterate.x, iterate.dual),
            history=True,
            check_every=max(1, iterations // looks),
        )
        assert result.history is not None
        return Curve(result.history.iterations, result.history.seconds, result.history.values, result.x)

    def tuned(self) -> Curve:
        """FBS at the steps of a grid that are best after a fifth of the run."""
        softness, config = self.regularizer.softness, self.config
        half_curvature = 0.0 if softness is None else float(softness.max()) / 2
        problems = []
        for factor, slack in itertools.product(DUAL_STEPS, SLACKS if self.has_gap else SLACKS[:1]):
            sigma = factor * config.mu / config.peak
            tau = 1 / (slack * float(self.problem.lipschitz_G) + 8 * sigma)
            problems.append(replace(self.problem, tau=tau, sigma=1 / (1 / sigma + half_curvature)))
        best = min(
            problems, key=lambda problem: self.run(problem, "fbs", config.iterations // 5 + 1, 1).values[-1]
        )
        return self.run(best, "fbs", config.iterations)

    def default(self) -> Curve:
        """Whole calls of `deblur`, set-up included, which start from the data."""
        self.restore(1)
        counts = sorted({int(n) for n in np.geomspace(1, self.config.iterations, 14).round()})
        seconds, values = [], []
        for count in counts:
            began = time.perf_counter()
            x, y = self.restore(count)
            seconds.append(time.perf_counter() - began)
            values.append(self.value(x, y))
        return Curve(counts, seconds, values, x)

    def restore(self, iterations: int) -> tuple[Tensor, Tensor]:
        config = self.config
        result = deblur(
            self.b,
            self.blur.kernel,
            config.mu,
            "symmetric",
            config.bounds,
            tol=0,
            max_iter=iterations,
            regularizer=config.regularizer,
            edge_weights=self.weights,
        )
        return result.x, result.dual

    def gaps(self, curves: dict[str, Curve]) -> dict[str, Curve]:
        """The curves less the optimum: the lowest value of any, or of a longer run of `deblur`."""
        if self.has_gap:
            return curves
        longer = self.value(*self.restore(3 * self.config.iterations))
        optimum = min(longer, *(min(curve.values) for curve in curves.values()))
        return {
            name: c._replace(values=[value - optimum for value in c.values]) for name, c in curves.items()
        }
