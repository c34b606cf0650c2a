"""The trained model against the best scalar mu, on the images that were held out."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from ..io.atomic import atomic_write
from .model import AdaptiveTV

Pairs = Sequence[tuple[Tensor, Tensor]]
Restorer = Callable[[Tensor], Tensor]
MOST_ROWS, SHOWN_SIDE = 3, 160


@dataclass(frozen=True)
class Scores:
    """Mean PSNR in dB."""

    blurred: float
    scalar: float
    learned: float
    scalar_mu: float


def psnr(x: Tensor, sharp: Tensor) -> Tensor:
    """Each sample's PSNR in dB, for a white of 1."""
    return -10 * ((x - sharp).square().flatten(1).mean(1) + 1e-10).log10()


@torch.no_grad()
def evaluate(model: AdaptiveTV, pairs: Pairs, picture: Path) -> Scores:
    """The scalar mu is chosen on these very images, with the better of the trained and the default steps."""
    untrained = copy.deepcopy(model.layer)
    untrained.log_steps.zero_()
    searches = [(layer, *_best_mu(layer, pairs, float(layer.mu))) for layer in (model.layer, untrained)]
    layer, mu, score = max(searches, key=lambda search: search[2])
    _draw(model, partial(layer, mu=mu), pairs[:MOST_ROWS], picture)
    return Scores(_score(torch.clone, pairs), score, _score(model, pairs), mu)


def _score(restore: Restorer, pairs: Pairs) -> float:
    return float(torch.cat([psnr(restore(blurred), sharp) for blurred, sharp in pairs]).mean())


def _best_mu(layer: torch.nn.Module, pairs: Pairs, guess: float) -> tuple[float, float]:
    def loss(logarithm: float) -> float:
        return -_score(partial(layer, mu=guess * math.exp(logarithm)), pairs)

    best = minimize_scalar(loss, bounds=(-6, 6), method="bounded", options={"xatol": 0.03})
    return guess * math.exp(best.x), -float(best.fun)


def _draw(model: AdaptiveTV, scalar: Restorer, pairs: Pairs, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.2 * len(pairs)), layout="constrained")
    for row, (blurred, sharp) in zip(figure.subplots(len(pairs), 5, squeeze=False), pairs, strict=True):
        images = {"blurred": blurred, "best scalar mu": scalar(blurred), "learned map": model(blurred)}
        panels = {f"{name}, {float(psnr(x, sharp)):.2f} dB": x for name, x in images.items()}
        logarithm = model.mu_map(blurred).log()
        panels |= {
            "sharp": sharp,
            "log mu": (logarithm - logarithm.min()) / (logarithm.max() - logarithm.min()),
        }
        top, left = (max(n - SHOWN_SIDE, 0) // 2 for n in sharp.shape[2:])
        for axes, (title, x) in zip(row, panels.items(), strict=True):
            window = x[0, :, top : top + SHOWN_SIDE, left : left + SHOWN_SIDE].clamp(0, 1)
            axes.imshow(window.permute(1, 2, 0).cpu().numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    with atomic_write(path, overwrite=True) as file:
        figure.savefig(file, format="png", dpi=90)
