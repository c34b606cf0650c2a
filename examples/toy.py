"""What the examples share, and what you would replace: a few pictures, a small CNN and a training loop."""

import argparse
import time
from collections.abc import Callable

import skimage
import torch
from torch import Tensor, nn

TRAINING, HELD_OUT = ("astronaut", "coffee", "chelsea", "rocket", "brick", "text"), ("camera", "coins")
BATCH = 4

Simulate = Callable[[Tensor], tuple[Tensor, tuple[Tensor, ...]]]
"""From grey patches, makes the true images and the network's arguments."""


class Denoiser(nn.Module):
    """A residual CNN that starts as the identity. It sees `hints` more channels than it changes."""

    def __init__(self, channels: int = 1, hints: int = 0, width: int = 24) -> None:
        super().__init__()
        last = nn.Conv2d(width, channels, 3, padding=1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        first, middle = nn.Conv2d(channels + hints, width, 3, padding=1), nn.Conv2d(width, width, 3, 1, 2, 2)
        self.body = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)

    def forward(self, x: Tensor, *hints: Tensor) -> Tensor:
        return x + self.body(torch.cat([x, *(hint.expand_as(x[:, :1]) for hint in hints)], 1))


def load(names: tuple[str, ...]) -> list[Tensor]:
    pictures = [skimage.util.img_as_float32(getattr(skimage.data, name)()) for name in names]
    grey = [torch.tensor(skimage.color.rgb2gray(p) if p.ndim == 3 else p) for p in pictures]
    return [nn.functional.avg_pool2d(picture[None], 2) for picture in grey]


def draw(pictures: list[Tensor], count: int, side: int) -> Tensor:
    patches = []
    for index in torch.randint(len(pictures), (count,)):
        top, left = (int(torch.randint(n - side + 1, ())) for n in pictures[index].shape[1:])
        patches.append(pictures[index][:, top : top + side, left : left + side])
    return torch.stack(patches)


def train(
    network: nn.Module,
    simulate: Simulate,
    seconds: float,
    side: int,
    clock: Callable[[], float] = time.perf_counter,
) -> int:
    """Returns the number of steps. The learning rate falls to zero as the time runs out."""
    pictures, optimizer, steps = load(TRAINING), torch.optim.Adam(network.parameters()), 0
    start = clock()
    while (spent := clock() - start) < seconds or not steps:
        optimizer.param_groups[0]["lr"] = 4e-3 * max(1 - spent / seconds, 0.01)
        truth, arguments = simulate(draw(pictures, BATCH, side))
        optimizer.zero_grad()
        (network(*arguments) - truth).abs().mean().backward()
        optimizer.step()
        steps += 1
    return steps


@torch.no_grad()
def evaluate(network: nn.Module, simulate: Simulate, side: int) -> float:
    """The mean PSNR on patches of pictures that are not trained on, always the same ones."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        truth, arguments = simulate(draw(load(HELD_OUT), 16, side))
    return float(-10 * (network(*arguments) - truth).abs().square().flatten(1).mean(1).log10().mean())


def main(build: Callable[[], nn.Module], simulate: Simulate, side: int) -> None:
    parser = argparse.ArgumentParser(description=build.__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="how long to train")
    seconds = parser.parse_args().seconds
    if not 0 < seconds < float("inf"):
        parser.error("--seconds must be positive and finite")
    torch.manual_seed(0)
    network = build()
    print(f"untrained: {evaluate(network, simulate, side):.2f} dB")
    steps = train(network, simulate, seconds, side)
    print(f"after {steps} steps: {evaluate(network, simulate, side):.2f} dB")
