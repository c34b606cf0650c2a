"""Sharp images, and the blurred pairs made from them."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..io import Picture, read_image
from ..io.formats import named_format
from ..io.picture import plain_picture
from ..nn.transforms import BlurredPair
from ..operators.padding import crop
from .config import Config

# These ship in scikit-image's wheel. Every fourth, from the first, is held out by default.
SAMPLES = (
    *("camera", "astronaut", "brick", "cell"),
    *("coffee", "chelsea", "grass", "gravel"),
    *("coins", "rocket", "text", "hubble_deep_field"),
)
HELD_OUT_SIDE = 384
MOST_REDUCTION = 3


class Pairs:
    """Blurred and sharp images. Each follows from the seed and its own number alone, so that a resumed run
    and any number of processes see the same data."""

    def __init__(self, config: Config, kernel: Tensor) -> None:
        self.seed, self.transform = config.seed, BlurredPair(kernel, config.noise_level)
        self.side = config.patch + max(kernel.shape[-2:]) - 1
        images = read_images(config.images, config.colour)
        for name, image in images.items():
            if min(image.shape[1:]) < self.side:
                raise ValueError(
                    f"{name}: too small: the patch and the kernel need {self.side} pixels a side"
                )
        count = min(max(round(config.held_out * len(images)), 1), len(images) - 1)
        names = [list(images)[i * len(images) // count] for i in range(count)]
        self.held_out_images = {name: images.pop(name) for name in names}
        self.training_images = list(images.values())

    def batch(self, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
        blurred, sharp = zip(*map(self._patch, numbers), strict=True)
        return torch.stack(blurred), torch.stack(sharp)

    def held_out(self) -> list[tuple[Tensor, Tensor]]:
        """The middle of each image that is kept out of training, as a batch of one."""
        pairs = []
        with _seeded(self.seed, 0):
            for image in self.held_out_images.values():
                size = [min(n, max(HELD_OUT_SIDE, self.side)) for n in image.shape[1:]]
                start = [(n - m) // 2 for n, m in zip(image.shape[1:], size, strict=True)]
                pairs.append(self.transform(crop(image, size, start)[None]))
        return pairs

    def _patch(self, number: int) -> tuple[Tensor, Tensor]:
        with _seeded(self.seed, number + 1):
            image = self.training_images[_below(len(self.training_images))]
            # Reduced, turned and mirrored at random, as a few images hold too few sharp edges.
            image = image.transpose(1, 2) if _below(2) else image
            reduction = 1 + _below(min(min(image.shape[1:]) // self.side, MOST_REDUCTION))
            side = self.side * reduction
            patch = crop(image, [side, side], [_below(n - side + 1) for n in image.shape[1:]])
            patch = torch.nn.functional.avg_pool2d(patch, reduction)
            return self.transform(patch.flip([axis for axis in (1, 2) if _below(2)]))


def read_images(folder: str, colour: bool) -> dict[str, Tensor]:
    """The images in a folder and below it, or scikit-image's samples if it is empty text."""
    return {name: _as_tensor(name, picture, colour) for name, picture in _pictures(folder)}


def _pictures(folder: str) -> list[tuple[str, Picture]]:
    if not folder:
        from skimage import data

        return [(name, plain_picture(getattr(data, name)())) for name in SAMPLES]
    if not Path(folder).is_dir():
        raise ValueError(f"{folder}: no such folder")
    paths = sorted(p for p in Path(folder).rglob("[!.]*") if named_format(p) and p.is_file())
    if len(paths) < 2:
        raise ValueError(f"{folder}: found {len(paths)} images, but need one to train on and one to hold out")
    return [(str(path), read_image(path)) for path in paths]


def _as_tensor(name: str, picture: Picture, colour: bool) -> Tensor:
    """`(3, H, W)` or `(1, H, W)`, with white at 1."""
    if set(picture.axes) - set("YXS"):
        raise ValueError(f"{name}: training takes single grey or colour images, not axes {picture.axes}")
    pixels = picture.colour.transpose([picture.axes.index(axis) for axis in "SYX" if axis in picture.axes])
    image = torch.from_numpy(pixels.astype(np.float32).reshape(-1, *pixels.shape[-2:])) / picture.scale
    if not image.isfinite().all():
        raise ValueError(f"{name}: has values that are not finite (NaN or infinity)")
    return image if colour and len(image) == 3 else image.mean(0).expand(3 if colour else 1, -1, -1)


@contextlib.contextmanager
def _seeded(*numbers: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(numbers).generate_state(1)[0]))
        yield


def _below(limit: int) -> int:
    return int(torch.randint(limit, ()))
