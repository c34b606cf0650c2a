"""Fit a model of a power spectrum by Whittle's likelihood.

The model is `gain * scene + white + grain`. The gain is the kernel's, and the white noise is known. The scene
is a power law that may vary with the direction and fall off a little. Grain is the noise that demosaicing,
resizing and JPEG have smoothed: flat at first, then falling.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

TAIL = 6.0
"""The degrees of freedom of the likelihood's tail. Stripes make peaks that no kernel should be paid for."""
MOST_GRAIN = 0.15
"""Of the picture's spread. With more, a sharp picture's detail could pass for noise."""
STEPS = 7
PRIORS = {
    "grain's level": (-9.0, 1e-5, -math.inf, 2 * math.log(MOST_GRAIN)),
    "grain's fall": (2.0, 0.001, 0.0, 6.0),
    "scene's level": (0.0, 1e-6, -math.inf, math.inf),
    "scene's slope": (-0.3, 0.01, -math.inf, math.inf),
    "scene's fall": (0.5, 0.005, -math.inf, math.inf),
    "a wave with the direction": (0.0, 0.01, -math.inf, math.inf),
}
"""For each number of the model's logarithm: its usual value, how firmly it is held there, and its limits."""


class Fit(NamedTuple):
    cost: Tensor
    """`-log p` for each pixel, up to a constant."""
    scene: Tensor
    noise: Tensor
    clear: Tensor
    """The share of the frequencies at which the blurred scene stands above the noise."""
    grain: Tensor
    """Its two numbers, for `grain_power`."""


@dataclass(frozen=True)
class Powers:
    """The power of a picture's gradients, at a flat list of frequencies."""

    observed: Tensor
    laplacian: Tensor
    weights: Tensor
    radius: Tensor
    """In cycles a pixel."""
    waves: list[Tensor]
    """Functions of the direction."""
    white: float

    def cost(self, model: Tensor) -> Tensor:
        return (model.log() + (TAIL + 1) * (self.observed / (TAIL * model)).log1p()) @ self.weights / 2

    def fit(self, gains: Tensor) -> Fit:
        """By Fisher scoring, for each row of `gains`."""
        observed, weights, white = self.observed, self.weights, self.white * self.laplacian
        level, fall = torch.ones_like(self.radius), -10 * self.radius.square()
        basis = torch.stack([level, fall, level, (self.radius / 0.05 + 0.05).log(), fall, *self.waves])
        *priors, wave = PRIORS.values()
        usual, firmness, least, most = basis.new_tensor([*priors, *[wave] * len(self.waves)]).T
        # The priors weigh against the frequencies that stand above the noise, however few those are.
        clear = weights * (1 - 2 * white / (observed + white)).clamp_min(0).square() + 1e-12
        firmness = firmness * clear.sum()
        numbers = usual.repeat(len(gains), 1)
        numbers[:, 0] = math.log(min(self.white, MOST_GRAIN**2))
        first = clear * gains
        numbers[:, 2] = (first * (((observed + 1e-12) / gains).log() - usual[2:] @ basis[2:])).sum(
            1
        ) / first.sum(1)

        def parts() -> tuple[Tensor, Tensor]:
            return (numbers[:, 2:] @ basis[2:]).exp(), (numbers[:, :2] @ basis[:2]).exp() * self.laplacian

        for _ in range(STEPS):
            scene, grain = parts()
            model = gains * scene + grain + white
            slopes = torch.cat(
                [basis[:2] * (grain / model)[:, None], basis[2:] * (gains * scene / model)[:, None]], 1
            )
            excess = (TAIL + 1) * observed / (TAIL * model + observed) - 1
            weighted = slopes * weights
            force = (weighted @ excess[..., None])[..., 0] - 2 * firmness * (numbers - usual)
            matrix = weighted @ slopes.mT + (2 * firmness + 1e-4 * clear.sum()).diag()
            # A number that presses on its limit stays out of the step. Else the others swing to and fro.
            held = ((numbers <= least) & (force < 0)) | ((numbers >= most) & (force > 0))
            step = torch.linalg.solve(matrix + torch.diag_embed(1e6 * held.to(force)), force).clamp(-1.5, 1.5)
            numbers = (numbers + step).clamp(least, most)
        scene, grain = parts()
        model = gains * scene + grain + white
        cost = self.cost(model) + (numbers - usual).square() @ firmness / 2
        share = gains * scene / model
        return Fit(cost, scene, grain + white, share.square() @ weights, numbers[:, :2])


def grain_power(numbers: Tensor, radius: Tensor) -> Tensor:
    """The grain's power in the picture itself."""
    return (numbers[0] - 10 * numbers[1] * radius.square()).exp()
