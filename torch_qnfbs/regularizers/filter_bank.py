"""The learned prior."""

import functools
import io
import os
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..core.checks import concrete, require_images
from ..core.internals import without_dispatch_modes
from ..core.tensor_tuples import per_sample, sample_mean
from ..operators.fourier import Fourier
from ..operators.padding import fold, pad
from .base import Regularizer
from .patch_energy import REACH, PatchEnergy, opponent_colours
from .terms import Setting, SmoothTerm, Term, mix_channels

SHIPPED = Path(__file__).with_suffix(".npz")
FORMAT_VERSION = 1
LARGEST_FILE = 1 << 26
# The plain path holds a few hundred numbers for each pixel, so it takes a large picture in bands.
BAND_PIXELS = {"cpu": 1 << 13, "cuda": 1 << 17}


class FilterBank(Regularizer):
    """A smooth, trainable prior: `R(x) = sigma^2 * (the sum of the energies of all patches of x / sigma)`.

    In a solve, mu is the noise level, and `PatchEnergy.adapt` finds `sigma` and a factor on `R` from it. The
    data's scale and offset do not matter. `grey` and `colour` are the two networks that give a patch its
    energy. Each is sized by its filters for each plane, the pools that sum their squared responses, and its
    hidden units. The constructor's bank is untrained: see `load`.
    """

    mu_is_noise_level = ignores_offset = True

    def __init__(
        self, grey: Sequence[int] = (36, 18, 18), colour: Sequence[int] = (36, 12, 12, 24, 24)
    ) -> None:
        super().__init__()
        for name, sizes, planes in (("grey", grey, 1), ("colour", colour, 3)):
            counts = len(sizes) == planes + 2 and all(isinstance(n, int) and n > 0 for n in sizes)
            if not counts or any(n % 2 for n in sizes[:planes]):
                raise ValueError(
                    f"{name} must be {planes + 2} positive whole numbers: an even count of filters for each "
                    f"plane, then the pools and the units; got {sizes}"
                )
        self.grey = PatchEnergy(grey[:1], *grey[1:])
        self.colour = PatchEnergy(colour[:3], *colour[3:])

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None) -> Self:
        """The bank in a file from `save`, or the shipped one. Loading runs no code from the file."""
        path = Path(SHIPPED if path is None else path)
        with path.open("rb") as file:
            try:
                arrays = _read_arrays(file)
                if (version := int(arrays.pop("version"))) > FORMAT_VERSION:
                    raise ValueError(
                        f"it has format {version}, but this release reads up to {FORMAT_VERSION}"
                    )
                bank = cls(_sizes(arrays, "grey", 1), _sizes(arrays, "colour", 3))
                bank.load_state_dict(arrays)
            except Exception as error:
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                raise ValueError(f"{path}: cannot be read as a filter bank: {cause}") from error
        return bank

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as a NumPy `.npz` archive, in single precision. It replaces an older file."""
        arrays = {name: weight.float().numpy(force=True) for name, weight in self.state_dict().items()}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("the filter bank has weights that are not finite (NaN or infinity)")
        with tempfile.TemporaryDirectory(prefix=".qnfbs-", dir=Path(path).parent) as folder:
            np.savez(whole := Path(folder, "bank.npz"), version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
            whole.replace(path)

    def evaluate(
        self, x: Tensor, sigma: Tensor | float, circular: bool = False, coupled: bool = True
    ) -> tuple[Tensor, Tensor]:
        """`R(x)` for each sample, and its gradient.

        `x` is `(B, C, H, W)`, or `(B, C, D, H, W)` whose slices count one by one. Three `coupled` channels
        are red, green and blue; any others are grey. `sigma` is a number, one for each sample, or a map.
        """
        planes = Planes(self, x, coupled)
        return planes.evaluate(planes.energy, x, sigma, circular)

    def term(self, setting: Setting) -> Term:
        return BankTerm(mu=setting.mu, bank=self, setting=setting, passed=setting.noise_gain())

    def network(self, like: Tensor, coupled: bool = True) -> PatchEnergy:
        return self.colour if coupled and like.shape[1] == 3 else self.grey

    def basis(self, like: Tensor, coupled: bool = True) -> Tensor | None:
        """The orthonormal rows that mix red, green and blue into opponent colours. `None` for grey."""
        planes = Planes(self, like, coupled)
        return planes.colours if planes.energy is self.colour else None

    def curvature(self, fourier: Fourier, like: Tensor, coupled: bool = True) -> Tensor:
        """The Fourier multiplier that a metric should hold for `R`, for each channel of `basis`."""
        return self.network(like, coupled).curvature(fourier, like)


class Learned(Regularizer):
    """The shipped bank, frozen. It has no state of its own, so a layer does not store it."""

    mu_is_noise_level = ignores_offset = True

    def term(self, setting: Setting) -> Term:
        guess = setting.guess
        if concrete(guess):
            return _shipped(guess.device).term(setting)
        # Tensors made under a tracer or a transform must not outlive it.
        return _load_frozen().term(setting)


@functools.cache
def _shipped(device: torch.device) -> FilterBank:
    with torch.inference_mode(False), without_dispatch_modes():
        return _load_frozen().to(device)


def _load_frozen() -> FilterBank:
    with torch.inference_mode(False), torch.device("cpu"), without_dispatch_modes():
        bank = FilterBank.load()
        for weight in bank.parameters():
            weight.requires_grad = False  # `torch.func` refuses `requires_grad_`.
        return bank


@dataclass(frozen=True, kw_only=True)
class BankTerm(SmoothTerm):
    """The bank was trained beside least squares, so it is weighted by the data term's curvature.

    A volume gets the mean over its slicings along all three axes. One alone would leave that axis free.
    """

    bank: FilterBank
    setting: Setting
    passed: Tensor
    fused: Sequence[Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = ()
    """One for each slicing."""

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (weight, sigma), values, gradients = self._adapted(), [], []
        plain: Callable[..., tuple[Tensor, Tensor]] = functools.partial(
            self.bank.evaluate, circular=self.setting.circular, coupled=self.setting.coupled
        )
        for axis, evaluate in zip(self._axes, self.fused or [plain] * len(self._axes), strict=True):
            value, gradient = evaluate(x.movedim(axis, 2), sigma.movedim(axis, 2))
            values.append(value)
            gradients.append(gradient.movedim(2, axis))
        return weight * sum(values), per_sample(weight, x) * sum(gradients[1:], gradients[0])

    def symbol(self, fourier: Fourier, like: Tensor) -> Tensor:
        energy = self.bank.network(like, self.setting.coupled)
        first, *others = (energy.curvature(fourier, like, axis) for axis in self._axes)
        return per_sample(self._adapted()[0], first) * sum(others, first)

    def basis(self, like: Tensor) -> Tensor | None:
        return self.bank.basis(like, self.setting.coupled)

    def change_scale(self, variance: Tensor, steps: int) -> Tensor:
        """A change far below the noise cannot be seen, even on an empty sky.

        The picture drifts from one minimum to the next for ever, and gains nothing by it. So it is the
        speed that counts: the change in two steps.
        """
        return (variance + (3 * sample_mean(self.mu.detach())).square()) * (steps / 2) ** 2

    def on_kernels(self, backend: Any) -> SmoothTerm | None:
        arguments = self.bank, self.setting.circular, self.setting.coupled
        return replace(self, fused=[backend.FusedFilterBank(*arguments) for _ in self._axes])

    def needs_gradient(self) -> bool:
        return any(weight.requires_grad for weight in self.bank.parameters())

    @property
    def _axes(self) -> tuple[int, ...]:
        return (2, 3, 4) if self.setting.guess.ndim == 5 else (2,)

    def _adapted(self) -> tuple[Tensor, Tensor]:
        """Each sample's factor on each slicing, and the noise level that the bank is given."""
        energy = self.bank.network(self.setting.guess, self.setting.coupled)
        weight, level = energy.adapt(sample_mean(self.mu), self.passed)
        if torch.is_grad_enabled() and self.needs_gradient():
            # DistributedDataParallel waits for a gradient of every weight, the idle network's too.
            weight = weight + 0 * torch.cat([one.flatten() for one in self.bank.parameters()]).sum().to(
                weight
            )
        return weight * self.setting.curvature / len(self._axes), per_sample(level, self.mu) * self.mu


class Planes:
    """Images like `like`, seen as the batch of flat pictures that one of a bank's networks takes."""

    def __init__(self, bank: FilterBank, like: Tensor, coupled: bool) -> None:
        require_images(like, 3 if like.ndim > 4 else 2)
        self.like, self.energy = like, bank.network(like, coupled)
        self.count = len(self.energy.filters)
        self.colours = opponent_colours(self.count, like)

    def evaluate(
        self, energy: Callable[..., tuple[Tensor, Tensor]], x: Tensor, sigma: Tensor | float, circular: bool
    ) -> tuple[Tensor, Tensor]:
        """`FilterBank.evaluate`, band by band. `energy` is the network, or a kernel for it."""
        variance = self.variance(sigma)
        boundary = "circular" if circular else "replicate"
        padded = pad(mix_channels(self.colours, self.split(x)), [(REACH, REACH)] * 2, boundary)
        count, _, height, width = variance.shape
        rows = max(BAND_PIXELS.get(x.device.type, BAND_PIXELS["cuda"]) // (count * width), 8)
        values, gradients, places = [], [], []
        for top in range(0, height, rows):
            band = padded[:, :, top : top + rows + 2 * REACH]
            energies, gradient = energy(band, variance[:, :, top : top + rows].flatten(2))
            values.append(energies.flatten(1))
            gradients.append(gradient)
            places.append(torch.arange(top, top + band.shape[2], device=x.device))
        gradient = torch.zeros_like(padded).index_add(2, torch.cat(places), torch.cat(gradients, 2))
        gradient = mix_channels(self.colours.T, fold(gradient, [(REACH, REACH)] * 2, boundary))
        return torch.cat(values, 1).view(len(x), -1).sum(1), self.join(gradient)

    def split(self, x: Tensor) -> Tensor:
        """`(N, 1 or 3, H, W)`"""
        return (x.movedim(1, -3) if self.count == 3 else x).reshape(-1, self.count, *x.shape[-2:])

    def join(self, planes: Tensor) -> Tensor:
        if self.count == 1:
            return planes.reshape(self.like.shape)
        return planes.reshape(self.like.movedim(1, -3).shape).movedim(-3, 1)

    def variance(self, sigma: Tensor | float) -> Tensor:
        """`(N, 1, H, W)`. Colours share their mean, and zero becomes a number that is safe to divide by."""
        like = self.like
        sigma = sigma.to(like) if isinstance(sigma, Tensor) else like.new_full((), sigma)
        shape = sigma.shape
        sigma = sigma.view(*shape, *(1,) * (like.ndim - 1)) if sigma.ndim == 1 else sigma
        sizes = zip(sigma.shape[::-1], like.shape[::-1], strict=False)
        if sigma.ndim > like.ndim or any(n not in (1, m) for n, m in sizes):
            raise ValueError(
                f"a noise level of shape {tuple(shape)} does not fit images of {tuple(like.shape)}"
            )
        variance = sigma.square().clamp_min(torch.finfo(like.dtype).tiny ** 0.5)
        variance = variance[(None,) * (like.ndim - variance.ndim)]
        if self.count == 3:
            variance = variance.mean(1, keepdim=True)
        height, width = like.shape[-2:]
        variance = variance.expand(len(like), like.shape[1] // self.count, *like.shape[2:-2], -1, width)
        return variance.reshape(-1, 1, *variance.shape[-2:]).contiguous().expand(-1, -1, height, -1)


def _read_arrays(file: io.BufferedReader) -> dict[str, Tensor]:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > LARGEST_FILE:
            raise ValueError("it is far too large")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        arrays = {name: torch.from_numpy(stored[name].astype(np.float32)) for name in stored.files}
    if not all(array.isfinite().all() for array in arrays.values()):
        raise ValueError("it has weights that are not finite (NaN or infinity)")
    return arrays


def _sizes(arrays: dict[str, Tensor], name: str, planes: int) -> list[int]:
    filters = [2 * arrays[f"{name}.filters.{plane}"].shape[1] for plane in range(planes)]
    return [*filters, *arrays[f"{name}.mixing"].shape[::-1]]
