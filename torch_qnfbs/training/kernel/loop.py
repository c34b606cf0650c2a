"""Train the `KernelNetwork` for a given time, with checkpoints that resume."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from time import monotonic
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ...core.devices import choose_device
from ...io.atomic import atomic_write
from ...psf.blind.network import KernelNetwork, stored_weights
from ..prior.optimizer import RotatedAdam
from .config import KernelConfig
from .examples import Examples, Pool
from .loss import WEIGHTS, losses

T = TypeVar("T")

WARM_UP_STEPS, DECAY_SHARE = 60, 0.75
MOMENTS = ("mean", "square", "covariances", "bases")
"""What the optimiser knows of each parameter."""


def train_kernel(config: KernelConfig) -> KernelNetwork:
    """Train, or go on from the checkpoint in the output folder. Settings and simulation may have changed."""
    if not config.images:
        raise ValueError("images must name a folder of sharp photographs")
    folder, device = Path(config.output), choose_device(config.device)
    torch.manual_seed(config.seed)
    network = KernelNetwork().to(device)
    if config.start:
        network.load_state_dict(stored_weights(config.start))
    optimizer = RotatedAdam(_matrices(parameter.data) for parameter in network.parameters())
    seconds = _resume(folder / "checkpoint.pt", network, optimizer)
    if seconds >= 60 * config.minutes:
        raise ValueError(f"the run in {folder} has had its minutes: give it more, or choose another output")
    examples = Examples(config, count := int(optimizer.count))
    fresh = iter(DataLoader(examples, None, num_workers=config.workers, pin_memory=device.type == "cuda"))
    pools = [Pool(list(batches), device) for batches in zip(*islice(fresh, config.pool), strict=True)]
    rate, totals = torch.zeros((), device=device), torch.zeros(len(WEIGHTS), device=device)

    parameters = list(network.parameters())
    streams = [torch.cuda.Stream(device) if device.type == "cuda" else None for _ in pools]

    def learn(pool: Pool) -> tuple[Tensor, ...]:
        parts, kernels = losses(network, pool.draw(), config.bfloat16)
        pool.give_back(kernels)
        gradients = torch.autograd.grad([WEIGHTS[name] * parts[name] for name in WEIGHTS], parameters)
        return torch.stack([parts[name].detach() for name in WEIGHTS]), *gradients

    def step() -> None:
        parts, *gradients = (
            sum(x[1:], x[0]) for x in zip(*_side_by_side(learn, pools, streams), strict=True)
        )
        totals.add_(parts)
        length = torch.nn.utils.get_total_norm(gradients)
        for state, gradient in zip(optimizer.states, gradients, strict=True):
            state.parameter.grad = _matrices((gradient / length).nan_to_num_(0, 0, 0))
        optimizer.move(rate)

    run = _as_graph(step, device) if device.type == "cuda" else step
    folder.mkdir(parents=True, exist_ok=True)
    began = monotonic() - seconds
    while (left := 1 - (monotonic() - began) / (60 * config.minutes)) > 0:
        count += 1
        rate.fill_(config.learning_rate * min(count / WARM_UP_STEPS, left / DECAY_SHARE, 1))
        run()
        if count % config.views == 0:
            for pool, batch in zip(pools, next(fresh), strict=True):
                pool.replace_oldest(batch)
        if count % config.refresh_every == 0:
            optimizer.refresh()
        if count % config.save_every == 0:
            _save(folder, network, optimizer, monotonic() - began)
            means = totals / (config.save_every * sum(pool.size for pool in pools))
            text = ", ".join(f"{name} {mean:.3f}" for name, mean in zip(WEIGHTS, means, strict=True))
            print(f"step {count}, {1 - left:.0%}: {text}", flush=True)
            totals.zero_()
    _save(folder, network, optimizer, monotonic() - began)
    return network.eval()


def _side_by_side(
    work: Callable[[Pool], T], pools: list[Pool], streams: list[torch.cuda.Stream | None]
) -> Iterator[T]:
    """One pool's operations are too small to fill a GPU, so each has a stream."""
    for stream in filter(None, streams):
        stream.wait_stream(torch.cuda.current_stream())
    for pool, own in zip(pools, streams, strict=True):
        with torch.cuda.stream(own):
            result = work(pool)
        yield result
    for stream in filter(None, streams):
        torch.cuda.current_stream().wait_stream(stream)


def _as_graph(step: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """A step's thousands of small operations take longer to launch than to run."""
    torch.cuda.set_device(device)
    torch.backends.cudnn.benchmark = True
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        step()  # It makes the plans. The learning rate is still 0.
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        step()
    return graph.replay


def _matrices(parameter: Tensor) -> Tensor:
    """A filter bank as one matrix, or as one for each row of taps if that would be slow to diagonalise."""
    if parameter.ndim < 4:
        return parameter
    rows = parameter.permute(0, 2, 3, 1).reshape(len(parameter), parameter.shape[2], -1)
    return rows.flatten(1) if rows[0].numel() <= 256 else rows.transpose(0, 1)


def _save(folder: Path, network: KernelNetwork, optimizer: RotatedAdam, seconds: float) -> None:
    moments = [{name: getattr(state, name) for name in MOMENTS} for state in optimizer.states]
    with atomic_write(folder / "checkpoint.pt", overwrite=True) as file:
        torch.save(
            {"model": network.state_dict(), "moments": moments, "step": optimizer.count, "seconds": seconds},
            file,
        )
    with atomic_write(folder / "network.npz", overwrite=True) as file:
        weights = {
            name: value.half().cpu().contiguous().numpy() for name, value in network.state_dict().items()
        }
        np.savez_compressed(file, **weights)


def _resume(path: Path, network: KernelNetwork, optimizer: RotatedAdam) -> float:
    """Load the checkpoint, if there is one, and return the seconds that it has trained for."""
    if not path.exists():
        return 0.0
    stored = torch.load(path, optimizer.count.device, weights_only=True)
    network.load_state_dict(stored["model"])
    optimizer.count = stored["step"]
    for state, moments in zip(optimizer.states, stored["moments"], strict=True):
        vars(state).update(moments)
    return stored["seconds"]
