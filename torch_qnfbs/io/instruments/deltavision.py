"""DeltaVision. Rows are taken in stored order."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import mrc
from mrc.lenses import D as LENSES

from ..errors import Unsupported
from ..picture import Optics, positive, size_fields
from ..stored import Stored
from ..units import immersion_index
from . import scene


def read(path: Path, resources: ExitStack) -> list[Stored]:
    try:
        file: Any = resources.enter_context(mrc.DVFile(path))
    except KeyError as error:
        raise Unsupported(f"DeltaVision's pixel type {error}") from error
    header, lens = file.hdr, LENSES.get(file.hdr.lens_num, {})
    z, y, x = (positive(f"{size:.7g}") for size in (header.dz, header.dy, header.dx))  # stored in 32 bits
    na, immersion = positive(lens.get("lensNA")), immersion_index(lens.get("immersion"))
    common = Optics(None, na, immersion, "widefield", magnification=positive(lens.get("magnification")))
    waves = (getattr(header, f"wave{channel + 1}", None) for channel in range(header.nc))
    optics = tuple(replace(common, emission=positive(wave, 1e-3)) for wave in waves)
    return [scene(file.sizes, file.dtype, file.asarray, optics=optics, **size_fields(z, y, x))]
