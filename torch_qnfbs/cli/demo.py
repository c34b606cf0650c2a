"""`qnfbs demo`: the whole job on a photograph that comes with scikit-image."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from skimage import data

from ..devices import choose_device
from ..io import Picture, write_image
from ..io.formats import format_of
from ..io.picture import cast
from ..operators import Blur
from ..psf.shapes import motion_kernel
from ..tiling.running import deblur_tiled
from . import console
from .compare import comparison
from .paths import Inputs
from .report import closing_line, summarise

NOISE = 0.005


def run(settings: Namespace) -> bool:
    output = Path(settings.output)
    if output.is_dir() or not output.suffix:
        output /= "qnfbs_demo.png"
    format_of(output)
    Inputs().check_writable(output, overwrite=settings.overwrite)
    device = choose_device(settings.device)
    sharp = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    kernel = motion_kernel(19, 30)
    noise = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    blurred = Blur(kernel)(sharp) + NOISE * noise

    started = time.perf_counter()
    with console.ProgressBar("demo", settings.tol, settings.max_iter, shown=True) as bar:
        solution = deblur_tiled(
            blurred,
            kernel,
            device=device,
            fused=settings.fused,
            progress=bar.on_tile,
            callback=bar.on_iteration,
        )
    record = {**summarise([solution]), "output": output, "seconds": time.perf_counter() - started}

    images = [image.clamp(0, 1) for image in (blurred, solution.x)]
    pictures = [Picture(cast(255 * image[0].numpy(), np.dtype(np.uint8)), "SYX") for image in images]
    write_image(output, comparison(pictures[0], pictures[1]), overwrite=settings.overwrite)
    before, after = (-10 * (image - sharp).square().mean().log10() for image in images)
    console.say(f"{closing_line(record, settings.tol)}, PSNR from {before:.1f} to {after:.1f} dB")
    return True
