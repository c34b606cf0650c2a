"""Write a kernel: the one that `restore` would use, or one that is measured on beads."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.devices import choose_device
from ..io import Picture, write_image
from ..io.errors import error_in
from ..io.formats import FITS, format_of, split_name
from ..io.picture import cast
from .calibrating import options_for
from .files import read_pictures
from .kernels.choice import check_kernel_source, choose_way, find_psf_or_beads, may_show_beads
from .kernels.found import is_volume
from .kernels.given import from_given
from .kernels.optics import from_optics
from .kernels.psf import Psf
from .options import Options
from .paths import Inputs, helper_files
from .sources import way_of
from .subject import subject_of

LOSSY = ("JPEG", "WebP", "AVIF")


def write_psf(source: Path | None, wanted: str | None, options: Options) -> tuple[Path, Psf]:
    """`wanted` is a file or a folder. Returns the file that was written."""
    inputs = Inputs([*helper_files(options), *filter(None, [source])])

    def output_with(suffix: str) -> Path:
        name = f"{split_name(source)[0]}_psf{suffix}" if source else f"psf{suffix}"
        output = Path(wanted) if wanted else (source.parent if source else Path()) / name
        if output.suffix.lower() != ".zarr" and (output.is_dir() or not output.suffix):
            output /= name
        if (format := format_of(output)).name in LOSSY:
            raise error_in(output, f"{format.name} would spoil a kernel; write a .png or a .tif")
        _ = format.codec  # which may need an extra
        inputs.check_writable(output, overwrite=options.overwrite)
        return output

    def check(outlines: list[Picture]) -> Path:
        outline = outlines[0]
        may_be_beads = may_show_beads(outline, options)
        check_kernel_source(outline, replace(options, kernel=("beads",)) if may_be_beads else options)
        is_fits = outline.metadata.get("format") == FITS.name
        is_photo = subject_of(outline, options) == "photo"
        output = output_with(".fits" if is_fits else ".png" if is_photo else ".tif")
        is_deep = choose_way(outline, options) in ("optics", "beads") and is_volume(outline, "beads", options)
        if is_deep and format_of(output).samples:
            raise error_in(output, f"{format_of(output).name} cannot hold a stack's PSF; write a .tif")
        return output

    if source:
        pictures = read_pictures(source, options, check)
        inputs.add(filter(None, (picture.metadata.get("companion") for picture in pictures)))
        output, picture = check(pictures), pictures[0]
        if len(pictures) > 1:
            which = f"the first of {len(pictures)} images; `image=` chooses one"
            warnings.warn(f"{source}: the PSF is that of {which}", stacklevel=1)
        psf = find_psf_or_beads(picture, options_for(picture, options), choose_device(options.device))
        if not psf.picture.pixel_size:  # it is on the picture's pixels
            psf = replace(psf, picture=replace(psf.picture, pixel_size=picture.pixel_size, unit=picture.unit))
    else:
        output, way = output_with(".tif"), way_of(options.kernel)
        if way not in (None, "optics") and not options.has_optics:
            raise ValueError(
                "psf needs a picture, or the optics: `na=`, `wavelength=`, `immersion=` and `spacing=`"
            )
        psf = from_optics(None, options) if way else from_given(None, options)
    write_image(output, _as_file(psf.picture, output), overwrite=options.overwrite)
    return output, psf


def _as_file(kernel: Picture, output: Path) -> Picture:
    """Floats that sum to 1, or whole numbers with the peak at white."""
    format, weights = format_of(output), kernel.pixels
    if format.samples:
        dtype = np.dtype(format.dtypes[-1])
        return Picture(cast(weights * (np.iinfo(dtype).max / weights.max()), dtype), kernel.axes)
    axes = "CZYX" if weights.ndim == 4 else "ZYX" if kernel.axes == "QYX" else kernel.axes.replace("S", "C")
    kernel = replace(kernel, pixels=weights.astype(np.float32), axes=axes)
    if "voxel_size" not in format.holds and (format.name, kernel.unit) != (FITS.name, "arcsec"):
        return Picture(kernel.pixels, axes)
    return kernel
