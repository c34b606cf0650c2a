"""`qnfbs psf`: write the kernel that `deblur` would use, or one that is measured on beads."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..devices import choose_device
from ..io import Picture, read_images, write_image
from ..io.formats import FITS, format_of, recognise, split_name
from ..io.picture import cast
from . import console
from .kernels import Psf, check_kernel, choose_way, find_kernel
from .kernels.found import is_volume, shows_points
from .kernels.given import fitted
from .kernels.optics import from_optics
from .kernels.psf import times
from .layout import channel_count, stack_axes
from .options import OPTICS
from .paths import Inputs
from .plan import helper_files
from .settings import picked
from .shared import Shared
from .sources import way_of
from .subject import has_pages, renamed, subject_of

LOSSY = ("JPEG", "WebP", "AVIF")


def run(settings: Namespace) -> bool:
    source = settings.input and Path(settings.input)
    inputs = Inputs([*helper_files(settings), *filter(None, [source])])
    shared = Shared(settings)
    if source:
        try:
            output, psf = _from_file(source, inputs, shared, settings)
        except ValueError as error:
            is_named = str(error).startswith((str(source), str(Path(settings.output or source))))
            raise ValueError(str(error) if is_named else f"{source}: {error}") from error
    else:
        output = _output(None, ".tif", inputs, settings)
        if (way := way_of(settings.kernel)) not in (None, "optics") and not _has_optics_flags(settings):
            raise ValueError(
                "psf needs a picture, or the optics: --na, --wavelength, --immersion and --spacing"
            )
        psf = from_optics(None, settings) if way else fitted(shared.kernels, None, settings)
    write_image(output, _as_file(psf.picture, output), overwrite=settings.overwrite)
    line = "; ".join(filter(None, [f"{output}: {times(psf.record['shape'], 'd')} pixels", psf.description]))
    if not settings.quiet:
        console.say(line)
    elif psf.is_none:
        console.warn(line)
    return True


def _from_file(source: Path, inputs: Inputs, shared: Shared, settings: Namespace) -> tuple[Path, Psf]:
    def check(outlines: list[Picture]) -> Path:
        outline, format = renamed(outlines[0], settings), recognise(source)
        subject = subject_of(outline, format, settings)
        way = choose_way(outline, subject, settings)
        if not _may_show_beads(outline, way, settings):
            check_kernel(outline, subject, shared, settings)
        suffix = ".fits" if format and format.name == FITS.name else ".png" if subject == "photo" else ".tif"
        output = _output(source, suffix, inputs, settings)
        if way in ("optics", "beads") and is_volume(outline, "beads", settings) and format_of(output).samples:
            raise ValueError(f"{output}: {format_of(output).name} cannot hold a stack's PSF; write a .tif")
        return output

    pictures = read_images(source, settings.image or (), check=None if settings.axes else check)
    inputs.add(filter(None, (picture.metadata.get("companion") for picture in pictures)))
    output, picture = check(pictures), renamed(pictures[0], settings)
    if len(pictures) > 1:
        console.warn(f"{source}: the PSF is that of the first of {len(pictures)} images; --image chooses one")
    subject = subject_of(picture, recognise(source), settings)
    settings, device = picked(settings, subject), choose_device(settings.device)
    way = choose_way(picture, subject, settings)
    with console.ProgressBar(source.name, shown=not settings.quiet) as bar, bar.busy("finding the blur"):
        if _may_show_beads(picture, way, settings):
            states_optics = any(one.na or one.emission for one in picture.optics)
            if has_pages(picture) and not states_optics:
                way = "beads"
            elif shows_points(picture):
                with suppress(ValueError):
                    return output, find_kernel(picture, "beads", shared, settings, device)
        return output, find_kernel(picture, way, shared, settings, device)


def _may_show_beads(picture: Picture, way: str | None, settings: Namespace) -> bool:
    """Whether beads come first, if there are any. A night photograph's lamps are no beads."""
    is_open = way_of(settings.kernel) == "auto" and way != "stars" and not _has_optics_flags(settings)
    return is_open and bool(channel_count(picture) == 1 or stack_axes(picture))


def _has_optics_flags(settings: Namespace) -> bool:
    return any(getattr(settings, name) is not None for name in OPTICS)


def _output(source: Path | None, suffix: str, inputs: Inputs, settings: Namespace) -> Path:
    name = f"{split_name(source)[0]}_psf{suffix}" if source else f"psf{suffix}"
    output = Path(settings.output) if settings.output else (source.parent if source else Path()) / name
    if output.suffix.lower() != ".zarr" and (output.is_dir() or not output.suffix):
        output /= name
    format = format_of(output)
    if format.name in LOSSY:
        raise ValueError(f"{output}: {format.name} would spoil a kernel; write a .png or a .tif")
    _ = format.codec  # which may need an extra
    inputs.check_writable(output, overwrite=settings.overwrite)
    return output


def _as_file(kernel: Picture, output: Path) -> Picture:
    """Floats that sum to 1, or whole numbers with the peak at white."""
    format, weights = format_of(output), kernel.pixels
    if format.samples:
        dtype = np.dtype(format.dtypes[-1])
        return Picture(cast(weights * (np.iinfo(dtype).max / weights.max()), dtype), kernel.axes)
    axes = "CZYX" if weights.ndim == 4 else "ZYX" if kernel.axes == "QYX" else kernel.axes.replace("S", "C")
    kernel = replace(kernel, pixels=weights.astype(np.float32), axes=axes)
    if "voxel_size" not in format.holds and kernel.unit != "arcsec":
        return Picture(kernel.pixels, axes)
    return kernel
