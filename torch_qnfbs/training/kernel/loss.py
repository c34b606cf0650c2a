"""The training loss. No part of it minds a shift of the kernel, which no picture can show."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, pad, smooth_l1_loss, softplus

from ...operators.fourier import fast_size
from ...psf.blind.canvas import power
from ...psf.blind.network import CELL, KernelNetwork, wiener

WEIGHTS = {"distance": 1.3, "draft": 0.6, "error": 0.6, "scene": 2, "harm": 0.3, "sharp": 0.5, "verdict": 0.3}
NOISE = 0.01
"""The variance of the noise over that of the scene's gradients, in `compare`."""
SUBPIXELS = 4


def losses(
    network: KernelNetwork, batch: list[Tensor], bfloat16: bool = False
) -> tuple[dict[str, Tensor], Tensor]:
    """Each part of the loss, summed over the batch, and the network's kernels."""
    start, truth, blurred, scene, unblurred = batch
    with torch.autocast(start.device.type, torch.bfloat16, bfloat16, cache_enabled=False):
        kernel, draft, seen = network(blurred, start)
    # Without a loss on the draft, the network learns to copy a good start, and not to read edges.
    draft = softplus(draft - 0.1, 50) + 1e-4 * start
    both = torch.cat([kernel, draft / draft.sum((2, 3), keepdim=True)])
    (distance, draft_distance), (error, _), _ = (x.chunk(2) for x in compare(both, truth.repeat(2, 1, 1, 1)))
    with torch.no_grad():
        start_distance, start_error, _ = compare(start, truth)
        # The restoration moves with the starting kernel, so the scene must too.
        moved = _shifted(scene, compare(start, truth, 1.2)[2])
        restored = wiener(blurred - 0.5, start)[0] + 0.5
        after, before = (
            _cell_means((x - y).square()) + 1e-4 for x, y in ((restored, moved), (blurred, scene))
        )
        unblurred = avg_pool2d(unblurred, CELL).maximum((truth.amax((2, 3), keepdim=True) > 0.7).float())
    misfit = (seen.scene.clamp(-0.1, 1.2) - moved)[..., 4:-4, 4:-4].square().mean((1, 2, 3))
    parts = {
        "distance": (distance + 0.02).log(),
        "draft": (draft_distance + 0.05).log(),
        "error": error,
        "scene": (misfit / (scene.var((1, 2, 3)) + 1e-3) + 0.005).log(),
        "harm": smooth_l1_loss(seen.harm, (after / before).log(), reduction="none", beta=0.5).mean((1, 2, 3)),
        "sharp": binary_cross_entropy_with_logits(seen.sharp, unblurred, reduction="none").mean((1, 2, 3)),
        "verdict": smooth_l1_loss(seen.error, start_error, reduction="none", beta=0.3)
        + 2 * binary_cross_entropy_with_logits(seen.distance, start_distance.clamp(0, 1), reduction="none"),
    }
    return {name: part.sum() for name, part in parts.items()}, kernel.detach()


def compare(kernel: Tensor, truth: Tensor, tolerance: float = 0.4) -> tuple[Tensor, Tensor, Tensor]:
    """How far `kernel` is from `truth` at the best shift: their distance, the error, and that shift.

    The distance lies in [0, 1]. It is the mean of a squared distance after a Gaussian of `tolerance` pixels,
    and of Hellinger's, which minds a lost faint tail. The error is the log of a Wiener filter's squared error
    under `kernel` over that under `truth`, on a typical scene's spectrum.
    """
    side = 2 * fast_size(kernel.shape[-1] * 3 // 4)
    found, true = (torch.fft.fft2(k[:, 0], (side, side)) for k in (kernel, truth))
    angles = 2 * math.pi * torch.fft.fftfreq(side, device=kernel.device)
    radius = angles[:, None].square() + angles.square()
    weight = (-(tolerance**2) * radius).exp()
    with torch.no_grad():
        lags = (
            torch.arange(-side // 4 * SUBPIXELS, side // 4 * SUBPIXELS + 1, device=kernel.device) / SUBPIXELS
        )
        waves = (1j * lags[:, None] * angles).exp()
        match = (waves @ (found.conj() * true * weight) @ waves.T).real
        # Of equally good shifts, take the least.
        best = (match * (1 - 1e-3 * (lags[:, None].square() + lags.square()).sqrt())).flatten(1).argmax(1)
        rows, columns = best // len(lags), best % len(lags)
        true = true * waves[rows, :, None] * waves[columns, None]
    gap, size = ((x * weight).sum((1, 2)) for x in (power(found - true), power(found) + power(true)))
    soft = torch.fft.irfft2((torch.stack([found, true]) * (-0.5 * radius).exp())[..., : side // 2 + 1])
    roots = (soft.clamp_min(0) + 0.01 / side**2).sqrt()
    distance = gap / size / 2 + (roots[0] - roots[1]).square().sum((1, 2)) / 4
    scene = (-0.15 * radius).exp() / (radius + 0.01)

    def error(blur: Tensor) -> Tensor:
        inverse = blur.conj() / (power(blur) + NOISE / scene)
        return ((power(1 - inverse * true) * scene + NOISE * power(inverse)).mean((1, 2)) + 0.03).log()

    return distance, error(found) - error(true), torch.stack([lags[rows], lags[columns]], 1)


def _shifted(pictures: Tensor, shifts: Tensor) -> Tensor:
    side, margin = pictures.shape[-1], 4 * math.ceil(pictures.shape[-1] / 32)
    wide = pad(pictures, [margin] * 4, "replicate")
    frequencies = torch.fft.fftfreq(wide.shape[-1], device=wide.device)
    down, across = (-2j * math.pi * shifts[..., None] * frequencies).exp().unbind(1)
    phase = down[:, None, :, None] * across[:, None, None, : wide.shape[-1] // 2 + 1]
    return torch.fft.irfft2(torch.fft.rfft2(wide) * phase)[
        ..., margin : margin + side, margin : margin + side
    ]


def _cell_means(x: Tensor) -> Tensor:
    return avg_pool2d(avg_pool2d(x, CELL // 2), 4, 2, 1, count_include_pad=False)
