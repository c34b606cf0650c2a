"""Recover a blur kernel from a sharp and a blurred picture, by gradient descent through QNPDHGLayer."""

import argparse
from pathlib import Path

import skimage
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_qnfbs as qn
from torch_qnfbs.io.atomic import atomic_write

SIDE = 11


def recover(sharp: Tensor, blurred: Tensor, steps: int) -> Tensor:
    """The kernel with which the layer turns `blurred` into `sharp`. A softmax keeps it a blur.

    That loss alone has false minima. A falling mu steers past them, and so does blurring `sharp` again.
    """
    layer = qn.QNPDHGLayer(iterations=8, learn=())
    inside = blurred[..., SIDE // 2 : -(SIDE // 2), SIDE // 2 : -(SIDE // 2)]
    logits = torch.zeros(SIDE * SIDE, requires_grad=True)
    optimizer = torch.optim.Adam([logits], lr=0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for mu in torch.logspace(-1.7, -3.7, steps):
        kernel = logits.softmax(0).view(SIDE, SIDE)
        restored, reblurred = layer(blurred, mu, operator=kernel), qn.Blur(kernel, "valid")(sharp)
        optimizer.zero_grad()
        ((restored - sharp).square().sum() + 30 * (reblurred - inside).square().sum()).backward()
        optimizer.step()
        schedule.step()
    return logits.detach().softmax(0).view(SIDE, SIDE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("runs/kernel.png"), help="a PNG of the result")
    flags = parser.parse_args()

    torch.manual_seed(0)
    motion = qn.motion_kernel(9, 30)
    true = torch.nn.functional.pad(motion, [(SIDE - n) // 2 for n in motion.shape[::-1] for _ in range(2)])
    picture = torch.tensor(skimage.data.camera()[100:220, 200:320])[None, None]
    blurred, sharp = qn.BlurredPair(true, 0.005)(picture)
    found = recover(sharp, blurred, flags.steps)

    figure = Figure(figsize=(8, 2.3), layout="constrained")
    panels = {"sharp": sharp[0, 0], "blurred": blurred[0, 0], "true kernel": true, "recovered": found}
    for axes, (title, x) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(x.numpy(), cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    with atomic_write(flags.output, overwrite=True) as file:
        figure.savefig(file, format="png", dpi=80)
    print(
        f"Relative error of the kernel: {float((found - true).norm() / true.norm()):.3f}. See {flags.output}"
    )


if __name__ == "__main__":
    main()
