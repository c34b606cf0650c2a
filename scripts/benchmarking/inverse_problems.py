"""Seven inverse problems, each as a physics of deepinv and as what a user would hand to `reconstruct`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from skimage import data, transform, util
from torch import Tensor

import torch_qnfbs as qn

NAMES = ("MRI", "8 coils", "CT", "Downsampling", "Inpainting", "Demosaicing", "Varying blur")
WEIGHTS = {"8 coils": 0.002, "CT": 1e-4, "Downsampling": 0.001, "Varying blur": 0.001}


@dataclass
class InverseProblem:
    """All tensors are in deepinv's form, in which a complex image has two channels."""

    name: str
    physics: Any
    operator: Any
    x: Tensor
    y: Tensor
    noise: float
    mu: float

    @cached_property
    def squared_norm(self) -> float:
        """The peers are given it for free."""
        return 1.02 * float(self.physics.compute_sqnorm(self.x, verbose=False))

    def objective(self, x: Tensor) -> float:
        x = x.detach()
        fit = 0.5 * (self.physics.A(x) - self.y).double().square().sum()
        return float(fit + self.mu * differences(x.double()).norm(dim=-1).sum())

    def psnr(self, x: Tensor) -> float:
        return float(-10 * (x.detach() - self.x).square().mean().log10())

    def solve(self, **options: Any) -> qn.Restoration:
        return qn.reconstruct(self.y, self.operator, **{"mu": self.mu, **options})


def differences(x: Tensor) -> Tensor:
    """`(B, H, W, 2 C)`, with the last ones zero."""
    down, right = x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])
    return torch.cat([down, right], 1).movedim(1, -1)


def divergence(p: Tensor) -> Tensor:
    """The adjoint of `differences`, for a `p` whose last ones are zero."""
    down, right = p.movedim(-1, 1).chunk(2, 1)
    return down.roll(1, 2) - down + right.roll(1, 3) - right


def as_picture(image: np.ndarray, size: int) -> Tensor:
    """`(1, 3, size, size)`, from the largest central square."""
    image = util.img_as_float(image)
    side = min(image.shape[:2])
    top, left = ((n - side) // 2 for n in image.shape[:2])
    square = transform.resize(image[top : top + side, left : left + side], (size, size), anti_aliasing=True)
    return torch.tensor(np.atleast_3d(square), dtype=torch.float32).permute(2, 0, 1).expand(3, -1, -1)[None]


def make_problem(
    name: str, size: int, image: np.ndarray | None = None, noise: float = 0.01
) -> InverseProblem:
    """By default on the Shepp-Logan phantom for CT, the astronaut for demosaicing, and the cameraman."""
    from deepinv import physics as known

    generator = torch.Generator().manual_seed(0)
    samples: dict[str, Callable[[], np.ndarray]] = {
        "CT": data.shepp_logan_phantom,
        "Demosaicing": data.astronaut,
    }
    colour = as_picture(samples.get(name, data.camera)() if image is None else image, size)
    x, shape = colour.mean(1, keepdim=True), (1, size, size)
    line = torch.linspace(-1, 1, size)
    physics: Any
    operator: Any = None
    if name in ("MRI", "8 coils"):
        phase = 1.5 * line + line[:, None].square()
        x = torch.cat([x * phase.cos(), x * phase.sin()], 1)
        mask = _columns(size, generator)
        physics = known.MRI(mask) if name == "MRI" else known.MultiCoilMRI(mask, _coils(line))
    elif name == "CT":
        physics, noise = known.Tomography(20, size, normalize=True), noise / 5
        operator = qn.LinearMap(physics.A, physics.A_adjoint)
    elif name == "Downsampling":
        physics = known.Downsampling(shape, "bicubic", 2)
    elif name == "Inpainting":
        physics = known.Inpainting(shape, (torch.rand(shape, generator=generator) < 0.3).float())
    elif name == "Demosaicing":
        x, physics = colour.contiguous(), known.Demosaicing((3, size, size))
    else:
        kernels = torch.stack([_framed(qn.motion_kernel(7, angle)) for angle in (0, 45, 90, 135)])
        ramps = torch.stack([1 - line, 1 + line]) / 2
        shares = (ramps[:, None, :, None] * ramps[None, :, None, :]).flatten(0, 1)
        physics = known.SpaceVaryingBlur(kernels[None, None], shares[None, None], "reflect", mask_first=False)
        operator = qn.VaryingBlur(kernels.unflatten(0, (2, 2)), "reflect")
    y = physics.A(x)
    y = y + noise * torch.randn(y.shape, generator=generator) * (
        physics.A(x + torch.rand(x.shape, generator=generator)) != 0
    )
    return InverseProblem(name, physics, operator or physics, x, y, noise, WEIGHTS.get(name, 0.004))


def _columns(size: int, generator: torch.Generator) -> Tensor:
    """A quarter of them, the central tenth among them."""
    scores = torch.rand(size, generator=generator)
    scores[size // 2 - size // 20 : size // 2 + size // 20 + 1] = -1
    return (scores.argsort().argsort() < size // 4).float().expand(size, size).contiguous()


def _coils(line: Tensor) -> Tensor:
    angles = torch.arange(8)[:, None, None] * torch.pi / 4
    across, down = line - 1.3 * angles.cos(), line[:, None] - 1.3 * angles.sin()
    coils = torch.polar((across.square() + down.square()).rsqrt(), torch.atan2(down, across) - angles)
    return (coils / coils.norm(dim=0))[None]


def _framed(kernel: Tensor) -> Tensor:
    return torch.nn.functional.pad(kernel, [(7 - n) // 2 for n in kernel.shape[::-1] for _ in range(2)])
