"""Training, in one process or in all that `torchrun` started."""

import math
import sys
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..core.devices import choose_device
from ..core.process_group import ProcessGroup, join_process_group
from ..io import read_kernel
from .checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from .config import Config
from .data import Pairs
from .evaluation import Scores, evaluate, psnr
from .model import AdaptiveTV

WARM_UP_STEPS = 30
LOSS_SCALE, LARGEST_GRADIENT = 1000.0, 5.0
FREE_ON_RESUMING = {"steps", "batch", "learning_rate", "save_every", "output", "device", "backward", "images"}


def train(config: Config, *, resume: bool = False, overwrite: bool = False) -> Scores | None:
    """Write `checkpoint.pt` and `result.png` into the output folder. Only rank 0 writes, and has scores."""
    device, path = choose_device(config.device), Path(config.output) / "checkpoint.pt"
    if path.exists() and not (resume or overwrite):
        raise ValueError(f"{path} exists: pass --resume to go on from it, or --overwrite to start again")
    stored = load_checkpoint(path) if resume and path.exists() else None
    if stored is not None:
        _check_same_run(config, stored.config, path)
    kernel = _read_kernel(config) if stored is None else stored.model["layer.operator.kernel"]
    pairs = Pairs(config, kernel)
    torch.manual_seed(config.seed)
    model = AdaptiveTV(config, kernel).to(device)
    optimizer = torch.optim.Adam(model.parameters())
    if stored is not None:
        model.load_state_dict(stored.model)
        optimizer.load_state_dict(stored.optimizer)
    first = 0 if stored is None else stored.step

    with join_process_group(device) as processes, processes.together():
        rank, ranks = processes.rank, processes.size
        if config.batch < ranks:
            raise ValueError(f"a batch of {config.batch} is too small to share among {ranks} processes")
        path.parent.mkdir(parents=True, exist_ok=True)
        steps = range(first, config.steps)
        # A bar on a terminal, and in any case a line at each checkpoint.
        with tqdm(steps, total=config.steps, initial=first, unit="step", disable=rank > 0 or None) as bar:
            gains = []
            for step in bar:
                numbers = range(step * config.batch, (step + 1) * config.batch)[rank::ranks]
                blurred, sharp = (x.to(device) for x in pairs.batch(numbers))
                restored = model(blurred)
                errors = (restored - sharp).square().flatten(1).mean(1)
                (LOSS_SCALE * errors.sum() / config.batch).backward()
                _sum_gradients(model, processes)
                _update(model, optimizer, _learning_rate(config, step))
                if rank > 0:
                    continue
                gains.append((psnr(restored.detach(), sharp) - psnr(blurred, sharp)).mean())
                if (done := step + 1) % config.save_every == 0 or done == config.steps:
                    _check_finite(model)
                    states = model.state_dict(), optimizer.state_dict()
                    save_checkpoint(path, Checkpoint(done, config, *states))
                    gain, gains = f"{float(torch.stack(gains).mean()):+.2f} dB", []
                    bar.write(f"step {done} of {config.steps}: {gain} on training patches", sys.stderr)
    if rank > 0:
        return None
    held_out = [(blurred.to(device), sharp.to(device)) for blurred, sharp in pairs.held_out()]
    return evaluate(model.eval(), held_out, path.with_name("result.png"))


def _sum_gradients(model: nn.Module, processes: ProcessGroup) -> None:
    """`DistributedDataParallel` would wait within the backward pass, where no rank can say that it failed."""
    if processes.size > 1:
        gradients = [parameter.grad for parameter in model.parameters() if parameter.grad is not None]
        total = torch.cat([gradient.flatten() for gradient in gradients])
        processes.gather()
        torch.distributed.all_reduce(total)
        for gradient, part in zip(gradients, total.split([one.numel() for one in gradients]), strict=True):
            gradient.copy_(part.view_as(gradient))


def _update(model: nn.Module, optimizer: torch.optim.Optimizer, learning_rate: float) -> None:
    nn.utils.clip_grad_norm_(model.parameters(), LARGEST_GRADIENT)
    optimizer.param_groups[0]["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()


def _learning_rate(config: Config, step: int) -> float:
    rise, fall = min((step + 1) / WARM_UP_STEPS, 1), 0.5 + 0.5 * math.cos(math.pi * step / config.steps)
    return config.learning_rate * rise * fall


def _read_kernel(config: Config) -> Tensor:
    picture = read_kernel(config.kernel)
    if "Z" in picture.axes:
        raise ValueError(f"{config.kernel}: training needs a 2-D kernel")
    return torch.tensor(picture.pixels, dtype=torch.float32).reshape(1, -1, *picture.pixels.shape[-2:])


def _check_same_run(config: Config, stored: Config, path: Path) -> None:
    for name, old in asdict(stored).items():
        if name not in FREE_ON_RESUMING and getattr(config, name) != old:
            raise ValueError(f"{path} was trained with {name} = {old!r}, not {getattr(config, name)!r}")


def _check_finite(model: nn.Module) -> None:
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise ValueError("training diverged, and the last checkpoint is kept: lower learning_rate")
