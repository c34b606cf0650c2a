"""`qnfbs demo`: the whole job, with no kernel given, on a photograph that comes with scikit-image."""

from pathlib import Path

import numpy as np
import torch
from skimage import data

from ..io import Picture, write_image
from ..io.formats import format_of
from ..io.picture import cast
from ..operators import Blur
from ..pictures.api import restore
from ..pictures.compare import comparison
from ..pictures.paths import Inputs
from ..psf.shapes import motion_kernel
from .arguments import Request
from .console import Console, ProgressBar
from .lines import closing_line

GAMMA, NOISE = 2.2, 0.004


def run(request: Request, console: Console) -> bool:
    output, options = Path(request.output or "."), request.options
    if output.is_dir() or not output.suffix:
        output /= "qnfbs_demo.png"
    format_of(output)
    Inputs().check_writable(output, overwrite=options.overwrite)
    before = _shaken(sharp := data.astronaut())
    with ProgressBar("demo", shown=True) as bar:
        bar.update(0, "finding the blur")
        done = restore(before, device=options.device, fused=options.fused, progress=bar.update)
    sheet = comparison(before, done.picture, done.calibration.options, done.outcomes[0])
    write_image(output, sheet, overwrite=options.overwrite)
    errors = (np.mean((one.pixels / 255 - sharp / 255) ** 2) for one in (before, done.picture))
    gain = "PSNR from {:.1f} to {:.1f} dB".format(*(-10 * np.log10(one) for one in errors))
    console.result(f"{closing_line(done.report() | {'output': output})}; {gain}")
    return True


def _shaken(sharp: np.ndarray) -> Picture:
    """The picture as a camera that moved would have taken it."""
    light = (torch.from_numpy(sharp).permute(2, 0, 1)[None] / 255) ** GAMMA
    noise = torch.randn(light.shape, generator=torch.Generator().manual_seed(0))
    values = Blur(motion_kernel(19, 30))(light).clamp_min(0) ** (1 / GAMMA) + NOISE * noise
    return Picture(cast(255 * values[0].permute(1, 2, 0).numpy(), sharp.dtype), "YXS", transfer=GAMMA)
