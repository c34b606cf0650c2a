"""An experiment's plots and pictures."""

import numpy as np
from matplotlib.figure import Figure

from .experiment import Curve, Experiment

ADDED = {"tuned FBS": {"color": "0.5", "linestyle": "--"}, "deblur defaults": {"color": "black"}}


def plot_gaps(experiment: Experiment, curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(experiment.config.title, parse_math=False)
    by_iteration, by_time = figure.subplots(1, 2, sharey=True)
    floor = 1e-13 * max(max(curve.values) for curve in curves.values())
    for name, curve in curves.items():
        gaps = np.where(np.array(curve.values) > floor, curve.values, np.nan)
        by_iteration.semilogy(curve.iterations, gaps, label=name, **ADDED.get(name, {}))
        by_time.semilogy(curve.seconds, gaps, **ADDED.get(name, {}))
    by_iteration.set(xlabel="iterations", ylabel="primal-dual gap" if experiment.has_gap else "primal gap")
    by_time.set(xlabel="seconds")
    for axes in (by_iteration, by_time):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def show_images(experiment: Experiment, curves: dict[str, Curve]) -> Figure:
    images = {"original": experiment.sharp, "data": experiment.b} | {n: c.image for n, c in curves.items()}
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    grid = figure.subplots(2, (len(images) + 1) // 2).ravel()
    for axes in grid:
        axes.set_axis_off()
    peak = experiment.config.peak
    for axes, (name, image) in zip(grid, images.items(), strict=False):
        error = (image - experiment.sharp).square().mean()
        axes.imshow(image[0, 0].numpy(), cmap="gray", vmin=0, vmax=peak)
        axes.set_title(f"{name}, {10 * (peak**2 / error).log10():.1f} dB" if error else name, fontsize=9)
    return figure
