"""Train the `KernelNetwork` for a given time, with checkpoints that resume."""

from collections import Counter
from pathlib import Path
from time import monotonic, process_time

import numpy as np
import torch
from torch import Tensor

from ...io.atomic import atomic_write
from ...psf.blind.network import KernelNetwork, stored_weights
from ..prior.optimizer import RotatedAdam
from .config import KernelConfig
from .examples import FORMATS, Pool
from .loss import WEIGHTS, losses
from .scenes import Scenes

WARM_UP_STEPS, DECAY_SHARE = 60, 0.75
MOMENTS = ("mean", "square", "covariances", "bases")
"""What the optimiser knows of each parameter."""


def train_kernel(config: KernelConfig) -> KernelNetwork:
    """Train, or go on from the checkpoint in the output folder. Settings and simulation may have changed."""
    if not config.images:
        raise ValueError("images must name a folder of sharp photographs")
    folder = Path(config.output)
    torch.manual_seed(config.seed)
    network = KernelNetwork()
    if config.start:
        network.load_state_dict(stored_weights(config.start))
    matrices = [_matrices(parameter.data) for parameter in network.parameters()]
    optimizer = RotatedAdam(matrices)
    seconds = _resume(folder / "checkpoint.pt", network, optimizer)
    scenes = Scenes(config.images, config.drawings, np.random.default_rng([config.seed, optimizer.count]))
    pools = [Pool(scenes, form, config.pool) for form in FORMATS]
    folder.mkdir(parents=True, exist_ok=True)
    began, totals = monotonic() - seconds, Counter[str]()
    while (left := 1 - (monotonic() - began) / (60 * config.minutes)) > 0:
        network.zero_grad()
        for pool in pools:
            parts, kernels = losses(network, pool.draw())
            torch.stack([WEIGHTS[name] * part for name, part in parts.items()]).sum().backward()
            pool.give_back(kernels)
            totals.update({name: part.item() for name, part in parts.items()}, examples=len(kernels))
        if not torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            continue
        for matrix, parameter in zip(matrices, network.parameters(), strict=True):
            assert parameter.grad is not None
            matrix.grad = _matrices(parameter.grad)
        optimizer.step(
            config.learning_rate * min((optimizer.count + 1) / WARM_UP_STEPS, left / DECAY_SHARE, 1)
        )
        if optimizer.count % config.save_every == 0:
            _save(folder, network, optimizer, monotonic() - began)
            means = ", ".join(f"{name} {totals[name] / totals['examples']:.3f}" for name in WEIGHTS)
            print(f"step {optimizer.count}, {1 - left:.0%}, {process_time():.0f} CPU s: {means}", flush=True)
            totals.clear()
    _save(folder, network, optimizer, monotonic() - began)
    return network.eval()


def _matrices(parameter: Tensor) -> Tensor:
    """A filter bank as one matrix, or as one for each row of taps if that would be slow to diagonalise."""
    if parameter.ndim < 4:
        return parameter
    rows = parameter.permute(0, 2, 3, 1).view(len(parameter), parameter.shape[2], -1)
    return rows.flatten(1) if rows[0].numel() <= 256 else rows.transpose(0, 1)


def _save(folder: Path, network: KernelNetwork, optimizer: RotatedAdam, seconds: float) -> None:
    moments = [{name: getattr(state, name) for name in MOMENTS} for state in optimizer.states]
    with atomic_write(folder / "checkpoint.pt", overwrite=True) as file:
        torch.save(
            {"model": network.state_dict(), "moments": moments, "step": optimizer.count, "seconds": seconds},
            file,
        )
    with atomic_write(folder / "network.npz", overwrite=True) as file:
        weights = {name: value.half().contiguous().numpy() for name, value in network.state_dict().items()}
        np.savez_compressed(file, **weights)


def _resume(path: Path, network: KernelNetwork, optimizer: RotatedAdam) -> float:
    """Load the checkpoint, if there is one, and return the seconds that it has trained for."""
    if not path.exists():
        return 0.0
    stored = torch.load(path, weights_only=True)
    network.load_state_dict(stored["model"])
    optimizer.count = stored["step"]
    for state, moments in zip(optimizer.states, stored["moments"], strict=True):
        vars(state).update(moments)
    return stored["seconds"]
