"""What all the tiles of a sample, and all the frames of a series, must share. A few windows tell it."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import torch

from ..regularizers import as_regularizer
from ..team import Team
from .geometry import Tile, sample_windows
from .parts import Part, Whole

WINDOWS, WINDOWS_OF_A_FRAME, FRAMES = 7, 3, 5
ONLY_CHOOSING: dict[str, Any] = {"boundary": "unknown", "tol": 0, "max_iter": 1, "callback": None}


class Look(NamedTuple):
    """At one window."""

    tile: Tile
    share: float
    """Of its values that were measured."""
    detail: float
    mean: float
    variance: float


def with_shared_choices(whole: Whole, tiles: list[Tile], series: Sequence[int], team: Team) -> Whole:
    """The problem with one model for a sample's tiles, and one mu for each number in `series`."""
    is_cut, samples = len(tiles) > 1, range(len(whole.b))
    prior = as_regularizer(whole.options.get("regularizer", "tv"))
    # The weight's rules look at patches of twice the kernel. Most priors also lose its reach at each end.
    least = [k * (2 if prior.margins else 4) for k in whole.taps]
    windows = sample_windows(whole.size, least, tiles[0]) if is_cut else tiles

    @cache
    def looks(sample: int) -> list[Look]:
        seen = [_look(whole, Part(sample, window)) for window in windows]
        if is_cut and not any(look.detail for look in seen):  # the picture may lie between the windows
            seen = [_look(whole, Part(sample, tile)) for tile in tiles]
        return [look for look in seen if look.share]

    def on_all_ranks(function: Any, arguments: Sequence[Any]) -> list[Any]:
        results = team.gather([function(one) for one in arguments[team.rank :: team.size]])
        return [results[i % team.size][i // team.size] for i in range(len(arguments))]

    if is_cut and prior.degree != 1:  # then its shape, and not just its weight, follows the data's spread
        spreads = on_all_ranks(lambda sample: _spread(looks(sample)), samples)
        whole = replace(whole, own=[own | {"spread": s} for own, s in zip(whole.own, spreads, strict=True)])
    if not isinstance(whole.options["mu"], str) or (not is_cut and len(set(series)) == len(series)):
        return whole

    members = defaultdict(list)
    for sample in samples:
        members[series[sample]].append(sample)

    def probe(run: list[int]) -> tuple[bool, float] | None:
        """Whether any of these frames shows something, and the choice on the one nearest their middle."""
        order = sorted(run, key=lambda sample: abs(sample - run[len(run) // 2]))
        telling = next((i for i in order if any(look.detail for look in looks(i))), None)
        sample = next((i for i in order if looks(i)), None) if telling is None else telling
        if sample is None:
            return None
        count = WINDOWS if len(members[series[sample]]) == 1 else WINDOWS_OF_A_FRAME
        return telling is not None, _choose_mu(whole, sample, looks(sample), count)

    runs = [run for frames in members.values() for run in _runs(frames)]
    choices: dict[int, list[tuple[bool, float]]] = defaultdict(list)
    for run, choice in zip(runs, on_all_ranks(probe, runs), strict=True):
        choices[series[run[0]]] += [choice] if choice else []
    mus = {}
    for number, found in choices.items():
        mus[number] = statistics.median_low(
            [mu for tells, mu in found if tells] or [mu for _, mu in found] or [0]
        )
    mu = torch.tensor([mus[number] for number in series], dtype=torch.float64)
    return replace(whole, options=whole.options | {"mu": mu, "smoothing": 1.0})


def _runs(frames: list[int]) -> list[list[int]]:
    count = min(len(frames), FRAMES)
    return [frames[len(frames) * i // count : len(frames) * (i + 1) // count] for i in range(count)]


def _look(whole: Whole, part: Part) -> Look:
    b = whole.read(part)[0]
    measured = b[b.isfinite()].cpu().double()
    detail = float(b.diff(dim=-1 if b.shape[-1] > 1 else -2).abs().nanmean().nan_to_num())
    mean = measured.mean()
    return Look(
        part.tile, len(measured) / b.numel(), detail, float(mean), float((measured - mean).square().mean())
    )


def _spread(looks: list[Look]) -> float | None:
    if not looks:
        return None
    shares = [look.share for look in looks]
    mean = statistics.fmean([look.mean for look in looks], shares)
    variance = statistics.fmean([look.variance + (look.mean - mean) ** 2 for look in looks], shares)
    # Rounded, so that the order of a sum, which changes with the threads, leaves no trace.
    return float(f"{math.hypot(math.sqrt(variance), 1e-3 * mean):.4g}")


def _choose_mu(whole: Whole, sample: int, looks: list[Look], count: int) -> float:
    """A mean of the choices on a few windows that range from plain to busy."""
    looks = [look for look in looks if look.detail] or looks
    fullest = max(look.share for look in looks)
    usable = sorted((look for look in looks if look.share >= fullest / 2), key=lambda look: look.detail)
    chosen = [usable[i] for i in sorted({int((i + 0.5) / count * len(usable)) for i in range(count)})]
    probing = replace(
        whole, options=whole.options | ONLY_CHOOSING | {"x0": None, "anchor": None, "edge_weights": None}
    )
    mus = [float(probing.deblur([probing.cut(Part(sample, look.tile))]).mu) for look in chosen]
    # Too large a mu loses most where there is most detail.
    weights = [(look.detail / usable[-1].detail) ** 2 if look.detail else 1 for look in chosen]
    return statistics.fmean(map(math.sqrt, mus), weights) ** 2
