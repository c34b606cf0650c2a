"""Fit the judge of `psf/blind` to the candidates that the search finds in simulated photographs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ...psf.blind.candidates import Candidate, candidates
from ...psf.blind.estimate import largest_size
from ...psf.blind.judge import Tables, features, judged
from ...psf.blind.picture import grey
from ...psf.blind.taps import framed, similarity
from .camera import photograph, pick, plain_photograph
from .loss import compare
from .scenes import Scenes, log_uniform

BLURS = {"none": 0.26, "shake": 0.40, "motion": 0.10, "disk": 0.11, "gaussian": 0.13}
PLAIN_SHARE = 0.45
ZOOMS = (1, 1, 2)
"""Many files were shrunk after they were taken, which misleads the polish."""
HARM = 2.0
"""Making a picture worse costs this many times as much again as failing to make it better."""
SPOILING = 1.0
"""What it costs besides to change a picture that has no blur at all."""
SHARP_ERROR, RIGHT_SIMILARITY = 0.25, 0.8
"""No blur is right up to this error. A kernel is right from this similarity on, if it also beats no blur."""
RIDGE = 0.5
"""The penalty on the coefficients, chosen by cross-validation."""


class Trial(NamedTuple):
    """One picture's candidates, no blur first, and the truth about each."""

    candidates: list[Candidate]
    errors: Tensor
    """The logarithm of the squared error after restoring, over that with the true kernel."""
    right: Tensor


def trials(scenes: Scenes, count: int) -> Iterator[Trial]:
    rng = scenes.rng
    for _ in range(count):
        side = 16 * int(rng.integers(8, 14))
        reach = log_uniform(rng, 3, side / 8)
        size, kind = 2 * int(reach) + 7, pick(rng, BLURS)
        if rng.random() < PLAIN_SHARE:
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
        right = torch.tensor([similarity(k, truth) > RIGHT_SIMILARITY for k in kernels]) & (
            errors < errors[0]
        )
        right[0] = errors[0] < SHARP_ERROR
        yield Trial(found, errors, right)


def fit(trials: list[Trial]) -> Tables:
    """The merit, whose largest value picks a candidate, and the log odds that a candidate is right."""
    rows = [[features(one) for one in trial.candidates] for trial in trials]
    names = sorted({name for row in rows[0] for name in row})
    x = torch.tensor([[[row.get(name, 0.0) for name in names] for row in one] for one in rows]).float()
    errors, right = torch.stack([t.errors for t in trials]), torch.stack([t.right for t in trials]).float()
    regret = errors - errors.amin(1, keepdim=True) + HARM * (errors - errors[:, :1]).relu()
    regret[:, 1:] += (errors[:, :1] < 0.01) * SPOILING
    scale = x.square().sum((0, 1)).div(x.count_nonzero((0, 1)).clamp_min(1)).sqrt() + 1e-3
    weights = torch.zeros(len(names), 2, requires_grad=True)
    optimizer = torch.optim.Adam([weights], 0.1)
    for _ in range(400):
        merit, odds = (x / scale @ weights).unbind(2)
        # A convex bound on the regret of the candidate with the most merit.
        best = merit.gather(1, regret.argmin(1, keepdim=True))
        loss = (regret * (merit - best).clamp_max(30).exp()).sum(1).log1p().mean()
        loss = (
            loss
            + binary_cross_entropy_with_logits(odds, right) / 2
            + RIDGE * weights.square().sum() / len(trials)
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    columns = np.round((weights.detach() / scale[:, None]).T.double().numpy(), 4).tolist()
    return {
        table: dict(zip(names, column, strict=True))
        for table, column in zip(("merit", "odds"), columns, strict=True)
    }


def as_toml(tables: Tables) -> str:
    lines = ["# Written by scripts/fit_judge.py. The names are those of `features` in judge.py."]
    for table, values in tables.items():
        lines += ["", f"[{table}]", *(f"{name} = {value}" for name, value in values.items())]
    return "\n".join([*lines, ""])


def summary(trials: list[Trial], folds: int) -> str:
    """How the judge does on pictures that it was not fitted to, by cross-validation."""
    rows = []
    for fold in range(folds):
        tables = fit([trial for i, trial in enumerate(trials) if i % folds != fold])
        for found, errors, right in trials[fold::folds]:
            chosen = judged(found, False, tables)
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
