"""Fit the judge of `psf/blind` to the candidates that the search finds in simulated photographs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ...psf.blind.candidates import Candidate, candidates
from ...psf.blind.estimate import largest_size
from ...psf.blind.judge import Weights, features, judged, scores
from ...psf.blind.picture import grey
from ...psf.blind.taps import framed, similarity
from .camera import photograph, pick, plain_photograph
from .loss import compare
from .paths import log_uniform
from .scenes import Scenes

BLURS = {"none": 0.26, "shake": 0.40, "motion": 0.10, "disk": 0.11, "gaussian": 0.13}
PLAIN_SHARE = 0.38
PLAIN_FACTOR = 3
"""On a plain picture, a kernel's fault adds this many times the squared error that `compare` expects."""
ZOOMS = (1, 1, 2)
"""Many files were shrunk after they were taken, which misleads the polish."""
HARM = 1.0
"""Making a picture worse costs this many times as much again as failing to make it better."""
SPOILING = 2.0
"""What it costs besides to change a picture that has no blur at all."""
SHARP_ERROR, RIGHT_SIMILARITY = 0.25, 0.8
"""No blur is right up to this error. A kernel is right from this similarity on, unless no blur beats it."""
NETWORKS, UNITS, RIDGE = 6, 12, 3.0
"""The networks' number, hidden units and penalty on the weights, chosen by cross-validation."""


class Trial(NamedTuple):
    """One picture's candidates, no blur first, and the truth about each."""

    candidates: list[Candidate]
    errors: Tensor
    """The logarithm of the squared error after restoring, over that with the true kernel."""
    right: Tensor


def trials(scenes: Scenes, count: int) -> Iterator[Trial]:
    rng = scenes.rng
    for _ in range(count):
        side = 16 * int(rng.integers(8, 14) if rng.random() < 0.85 else rng.integers(16, 22))
        reach = (log_uniform(rng, 3, side / 7.5) + rng.uniform(3, side / 7.5)) / 2
        size, kind = 2 * int(reach) + 7, pick(rng, BLURS)
        if is_plain := rng.random() < PLAIN_SHARE:
            shot = plain_photograph(scenes, side, size, reach, kind)
        else:
            shot = photograph(scenes, side, size, reach, int(rng.choice(ZOOMS)), kind)
        truth = torch.from_numpy(shot.kernel)
        with torch.no_grad():
            found = candidates(
                grey(torch.from_numpy(shot.blurred)[None], True), 2.2, None, largest_size(side)
            )
        kernels = [one.found.kernel for one in found]
        frame = [max(max(kernel.shape) for kernel in (*kernels, truth))] * 2
        errors = compare(
            torch.stack([framed(k, frame) for k in kernels])[:, None], framed(truth, frame)[None, None]
        )[1]
        is_alike = torch.tensor([similarity(k, truth) > RIGHT_SIMILARITY for k in kernels])
        right = is_alike & (errors < errors[0] + 0.02)
        right[0] = errors[0] < SHARP_ERROR
        yield Trial(found, (PLAIN_FACTOR * errors.relu().expm1()).log1p() if is_plain else errors, right)


def fit(trials: list[Trial]) -> Weights:
    """The weights of `scores`. Each network gives the trials other random weights, as in bagging."""
    rows = torch.cat([features(trial.candidates) for trial in trials])
    errors, right = torch.stack([t.errors for t in trials]), torch.stack([t.right for t in trials]).float()
    regret = errors - errors.amin(1, keepdim=True) + HARM * (errors - errors[:, :1]).relu()
    regret[:, 1:] += (errors[:, :1] < 0.01) * SPOILING
    generator, count = torch.Generator().manual_seed(0), rows.shape[1]
    shapes = {
        "linear": (count, 2),
        "inner": (count, UNITS),
        "outer": (UNITS, 2),
        "bias": (1, UNITS),
        "offset": (1, 2),
    }
    free = {
        name: (0.1 * torch.randn(NETWORKS, *shape, generator=generator)).requires_grad_()
        for name, shape in shapes.items()
    }
    weights = free | {"mean": rows.mean(0), "scale": rows.std(0) + 1e-3}
    shares = 2 * torch.rand(NETWORKS, len(trials), generator=generator)
    optimizer = torch.optim.Adam(free.values(), 0.04)
    for _ in range(400):
        merit, odds = scores(rows, weights).unflatten(1, errors.shape).unbind(3)
        # The expected regret is the aim. A convex bound on it keeps the fit out of poor minima.
        lead = merit - merit.take_along_dim(regret.argmin(1)[None, :, None], 2)
        bound = (regret * lead.clamp_max(30).exp()).sum(2).log1p()
        misses = binary_cross_entropy_with_logits(odds, right.expand_as(odds), reduction="none").mean(2)
        losses = (regret * merit.softmax(2)).sum(2) + (bound + misses) / 2
        penalty = sum(free[name].square().sum() for name in ("linear", "inner", "outer"))
        optimizer.zero_grad()
        (((shares * losses).sum() + RIDGE * penalty) / len(trials)).backward()
        optimizer.step()
    return {name: value.detach() for name, value in weights.items()}


def summary(trials: list[Trial], folds: int) -> str:
    """How the judge does on pictures that it was not fitted to, by cross-validation."""
    rows = []
    for fold in range(folds):
        weights = fit([trial for i, trial in enumerate(trials) if i % folds != fold])
        for found, errors, right in trials[fold::folds]:
            chosen = judged(found, None, weights)
            i = [one.found.kernel is chosen.kernel for one in found].index(True)
            rows.append([errors[0], errors.min(), errors[i], right[i], right[0], chosen.confidence])
    before, best, after, is_right, is_sharp, confidence = np.array(rows, float).T
    decibels = 10 / np.log(10)
    harmed = decibels * (after - before) > 0.5
    lines = [
        f"Mean dB behind the true kernel: unrestored {decibels * before.mean():.2f}, "
        f"the judge's choice {decibels * after.mean():.2f}, the best candidate {decibels * best.mean():.2f}",
        f"Worse by 0.5 dB: {harmed @ is_sharp:.0f} of {is_sharp.sum():.0f} sharp pictures, "
        f"{harmed @ (1 - is_sharp):.0f} of {(1 - is_sharp).sum():.0f} blurred ones",
    ]
    for low, high in ((0, 0.5), (0.5, 0.8), (0.8, 1)):
        these = is_right[(low < confidence) & (confidence <= high)]
        lines.append(f"Confidence {low} to {high}: right on {these.sum():.0f} of {len(these)}")
    return "\n".join(lines)
