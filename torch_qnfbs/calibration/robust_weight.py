"""The weight of TV beside a data term whose slope is bounded, as L1's and Huber's are.

Noise and outliers push on the image through that slope, so mu follows its size and not the noise's. A short
solve shows it, along with the noise between the outliers.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ..core.tensor_tuples import per_sample, sample_mean, sample_sum, sample_variance
from ..formulations.observation import Observation
from ..functions.fit import Fit
from ..regularizers.tv import TV
from ..stepping.minimise import SolverOptions, minimise

TABLE: Mapping[str, float] = {
    "constant": -0.81,
    "passed": 0.53,
    "channels": 0.27,
    "noise": 0.09,
    "outliers": 0.2,
    "force": -0.61,
    "noise, passed": 0.05,
    "outliers, passed": 0.17,
    "lone": 1.64,
    "lone, passed": -0.38,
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
    far = per_sample(0.5 * contrast + 3 * noise, errors)
    outliers = average((errors / far).clamp_max(1).square())
    # Detail that the trial has smoothed away leaves large errors too, but those have neighbours like them.
    lone = average((_beyond_neighbours((z - fit.data) * shares.sign()) / far).clamp_max(1) ** 4)
    terms = {
        "constant": ones,
        "passed": passed.log(),
        "channels": (channels * ones).log(),
        "noise": (noise / contrast).log(),
        "outliers": outliers.sqrt(),
        "force": (force / steepest).log(),
        "lone": lone.sqrt(),
    }
    terms |= {f"{name}, passed": terms[name] * terms["passed"] for name in ("noise", "outliers", "lone")}
    return force * setting.pitch, noise, terms


def _beyond_neighbours(values: Tensor) -> Tensor:
    """How far each value lies outside the range of the ones beside it."""
    axes = [axis for axis in range(2, values.ndim) if values.shape[axis] > 1] or [-1]
    beside = [values.roll(step, axis) for axis in axes for step in (1, -1)]
    return (values - values.clamp(reduce(torch.minimum, beside), reduce(torch.maximum, beside))).abs()
