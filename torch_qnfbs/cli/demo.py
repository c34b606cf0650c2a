"""`qnfbs demo`: the whole job, with no kernel given, on a photograph that comes with scikit-image."""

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
from ..team import Team
from . import console
from .compare import comparison
from .kernels import find_kernel
from .paths import Inputs
from .report import closing_line, summarise
from .restore import Running, restore
from .settings import picked
from .shared import Shared

GAMMA, NOISE = 2.2, 0.004


def run(settings: Namespace) -> bool:
    output = Path(settings.output)
    if output.is_dir() or not output.suffix:
        output /= "qnfbs_demo.png"
    format_of(output)
    Inputs().check_writable(output, overwrite=settings.overwrite)
    device, sharp = choose_device(settings.device), data.astronaut()
    before, settings, shared = _shaken(sharp), picked(settings, "photo"), Shared(settings)

    started = time.perf_counter()
    with console.ProgressBar("demo", settings.tol, settings.max_iter, shown=True) as bar:
        with bar.busy("finding the blur"):
            psf = find_kernel(before, "auto", shared, settings, device)
        running = Running(Team(device), bar.on_tile, bar.on_iteration, None)
        result = restore(before, psf, shared, settings, sharp.dtype, running)
    record = summarise([result])
    record.update(output=output, seconds=time.perf_counter() - started)

    write_image(
        output, comparison(before, result.picture, settings, psf.picture), overwrite=settings.overwrite
    )
    errors = (np.mean((one.pixels / 255 - sharp / 255) ** 2) for one in (before, result.picture))
    record["notes"].append("PSNR from {:.1f} to {:.1f} dB".format(*(-10 * np.log10(one) for one in errors)))
    console.say(closing_line(record))
    return True


def _shaken(sharp: np.ndarray) -> Picture:
    """As a camera that moved would have taken it."""
    light = (torch.from_numpy(sharp).permute(2, 0, 1)[None] / 255) ** GAMMA
    noise = torch.randn(light.shape, generator=torch.Generator().manual_seed(0))
    values = Blur(motion_kernel(19, 30))(light).clamp_min(0) ** (1 / GAMMA) + NOISE * noise
    return Picture(cast(255 * values[0].permute(1, 2, 0).numpy(), sharp.dtype), "YXS", transfer=GAMMA)
