"""DeltaVision. Rows are taken in stored order."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import mrc

from ..picture import Optics, calibration, positive
from ..stored import Stored
from ..units import immersion_index
from . import scene


def read(path: Path, resources: ExitStack) -> list[Stored]:
    try:
        file: Any = resources.enter_context(mrc.DVFile(path))
    except ValueError as error:
        raise ValueError(f"the DeltaVision file is damaged or cut short ({error})") from error
    header = file.hdr
    z, y, x = (positive(f"{size:.7g}") for size in (header.dz, header.dy, header.dx))  # stored in 32 bits
    optics = tuple(_optics(file, channel) for channel in range(header.nc))
    return [scene("DeltaVision", file.sizes, file.dtype, file.asarray, optics=optics, **calibration(z, y, x))]


def _optics(file: Any, channel: int) -> Optics:
    """The header has only the lens's number, which the library turns into a name such as 100X/1.35."""
    lens = re.search(r"(\d+)X\S*?[ /](\d\.\d+)", file.lens or "", re.IGNORECASE)
    na = positive(lens and lens[2])
    medium = "water" if re.search(r"X ?W\b|\bW\b", file.lens or "") else "oil" if na and na > 1 else "air"
    return Optics(
        na=na,
        immersion=na and (immersion_index(file.lens) or immersion_index(medium)),
        modality="widefield",
        emission=positive(getattr(file.hdr, f"wave{channel + 1}", None), 1e-3),
        magnification=positive(lens and lens[1]),
    )
