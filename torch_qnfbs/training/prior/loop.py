"""Train the grey network, then the colour one."""

import math
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ...regularizers.filter_bank import FilterBank
from ...regularizers.patch_energy import PatchEnergy, opponent_colours
from ..data import read_images
from .config import PriorConfig
from .examples import Examples
from .optimizer import RotatedAdam
from .unrolled import backward

WARM_UP_STEPS = 30


def train_prior(config: PriorConfig, *, overwrite: bool = False) -> FilterBank:
    """Train on the CPU, and keep the newest weights in `config.output`."""
    output = Path(config.output)
    if output.is_dir():
        raise ValueError(f"{output} is a folder: the output is a file, such as {output / 'prior.npz'}")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists: pass --overwrite to replace it")
    bank, pictures = _first_bank(config), read_images(config.images, colour=True)
    for name, picture in pictures.items():
        if min(picture.shape[1:]) < config.patch:
            raise ValueError(f"{name}: too small for patches of {config.patch} pixels a side")
    output.parent.mkdir(parents=True, exist_ok=True)
    _train(bank, "grey", [picture.mean(0, keepdim=True) for picture in pictures.values()], config)
    if not config.start:
        _start_from_grey(bank.colour, bank.grey)
    _train(bank, "colour", list(pictures.values()), config)
    bank.save(output)
    return bank


def _first_bank(config: PriorConfig) -> FilterBank:
    if config.start:
        return FilterBank.load(None if config.start == "shipped" else config.start)
    filters = config.filters, config.chroma_filters, config.chroma_filters
    return FilterBank(
        grey=(config.filters, config.pools, config.units),
        colour=(*filters, config.pools + config.chroma_pools, config.units + config.chroma_units),
    )


def _train(bank: FilterBank, name: str, pictures: Sequence[Tensor], config: PriorConfig) -> None:
    energy, steps = getattr(bank, name), getattr(config, f"{name}_steps")
    examples = Examples(pictures, config.patch, (config.least_noise, config.most_noise), config.seed)
    optimizer, colours = RotatedAdam(energy.parameters()), opponent_colours(len(pictures[0]), pictures[0])
    norms: list[float] = []
    gains = []
    # A bar on a terminal, and in any case a line at each save.
    with tqdm(range(steps), name, unit="step", disable=None) as bar:
        for step in bar:
            batch = examples.batch(config.batch, colours)
            error = backward(energy, batch, config.iterations + step % (config.iterations + 1))
            limit = 2 * statistics.median(norms[-50:]) if norms else math.inf
            norms.append(float(torch.nn.utils.clip_grad_norm_(energy.parameters(), limit)))
            if not math.isfinite(norms[-1]):
                raise ValueError(f"the training diverged at step {step + 1}: try a lower learning rate")
            optimizer.step(config.learning_rate * min((step + 1) / WARM_UP_STEPS, 1 - step / steps))
            gains.append(10 * ((batch.blurred - batch.sharp).square().mean((1, 2, 3)) / error).log10())
            if (done := step + 1) % config.save_every == 0 or done == steps:
                bank.save(config.output)
                gain, gains = float(torch.cat(gains).mean()), []
                bar.write(f"{name}: step {done} of {steps}: {gain:+.2f} dB on training patches", sys.stderr)


@torch.no_grad()
def _start_from_grey(colour: PatchEnergy, grey: PatchEnergy) -> None:
    """Brightness starts as the grey network. The further pools take the chroma; the further units rest."""
    (pools, filters), units = grey.pooling_root.shape, len(grey.bias)
    further, chroma = colour.pooling_root[pools:, filters:].shape
    colour.filters[0].copy_(grey.filters[0])
    colour.powers.copy_(grey.powers)
    colour.pooling_root.fill_(0.03)
    colour.pooling_root[:pools, :filters] = grey.pooling_root
    colour.pooling_root[pools:, filters:] += 0.5 * (
        torch.arange(chroma) % further == torch.arange(further)[:, None]
    )
    colour.log_direct[:pools], colour.log_direct[pools:] = grey.log_direct, -2.0
    colour.mixing[:units] = 0
    colour.mixing[:units, :pools] = grey.mixing
    colour.bias[:units], colour.output[:units] = grey.bias, grey.output
    colour.log_stiffness[:filters], colour.log_stiffness[filters:] = grey.log_stiffness, -3.0
