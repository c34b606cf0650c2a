"""The weight of TV beside a data term whose slope is bounded, as L1's and Huber's are.

Noise and outliers push on the image through that slope, so mu follows its size and not the noise's. A short
solve shows it, along with the noise between the outliers.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_mean, sample_sum, sample_variance
from ..formulations.observation import Observation
from ..functions.fit import Fit
from ..regularizers.tv import TV
from ..stepping.minimise import SolverOptions, minimise

TABLE: Mapping[str, float] = {
    "constant": -1.04,
    "passed": 0.55,
    "channels": 0.28,
    "noise": 0.11,
    "outliers": 1.94,
    "force": -0.49,
    "noise, passed": 0.07,
    "outliers, passed": -0.09,
}
"""The factor on each term of the logarithm of mu over the force: see scripts/fit_constants.py."""
TRIAL_STEPS, TRIAL_WEIGHT = 40, 0.7
"""The short solve's mu is this share of the largest force that gets through the operator."""


def has_bounded_slope(fit: Fit) -> Tensor:
    """For each sample: whether errors of either sign pull little harder at four spreads than at one."""
    near, far, below = (sample_mean(fit.gradient(fit.data + error)) for error in (1.0, 4.0, -1.0))
    return (far < 2 * near) & ((near + below).abs() < 0.1 * near)


def weigh_robust(observation: Observation, fused: bool, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """TV's mu, and the level of Gaussian noise that pushes as hard, in the problem's units."""
    force, noise, terms = robust_evidence(observation, fused, noise)
    logarithm = torch.stack([TABLE.get(name, 0.0) * term for name, term in terms.items()]).sum(0)
    return force * logarithm.exp(), (force * noise).sqrt()


def robust_evidence(
    observation: Observation, fused: bool, noise: Tensor | None
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """The data term's typical slope, the noise's level without the outliers, and the terms of `TABLE`."""
    fit, guess, operator = observation.fidelity, observation.guess, observation.operator
    setting, ones = observation.setting(guess.new_zeros(())), guess.new_ones(len(guess))
    shares = fit.weighted(torch.ones_like(fit.data))

    def average(values: Tensor) -> Tensor:
        return sample_sum(values * shares) / sample_sum(shares)

    passed, channels = operator.noise_gain() * sample_mean(shares), setting.group or guess.shape[1]
    steepest = average(fit.pixel_gradients(fit.data + 1))
    mu = TRIAL_WEIGHT * setting.pitch * steepest * (passed * channels).sqrt()
    # The trial has TV and no anchor, whatever the problem has.
    model = observation.model.stating(anchor=None)
    trial = replace(observation, prior=TV(), model=model).problem(0.0)
    trial = replace(trial, regularizer=TV().term(replace(setting, mu=per_sample(mu, guess))))
    x = minimise(trial, SolverOptions(tol=0, max_iter=TRIAL_STEPS, fused=fused))[0].point[0]

    z = operator.maps().forward(x)
    errors, force = (z - fit.data).abs(), average(fit.pixel_gradients(z).square()).sqrt() + 1e-3 * steepest
    if noise is None:
        noise = 0.1 * ones
        for _ in range(5):  # Huber's scale: the mean error, with each limited to 1.5 times the scale
            noise = 1.35 * average(errors.minimum(1.5 * per_sample(noise, errors))) + 1e-3
    contrast = sample_variance(x).sqrt() + noise
    outliers = average((errors / per_sample(0.5 * contrast + 3 * noise, errors)).clamp_max(1).square())
    terms = {
        "constant": ones,
        "passed": passed.log(),
        "channels": (channels * ones).log(),
        "noise": (noise / contrast).log(),
        "outliers": outliers.sqrt(),
        "force": (force / steepest).log(),
    }
    terms |= {f"{name}, passed": terms[name] * terms["passed"] for name in ("noise", "outliers")}
    return force * setting.pitch, noise, terms
