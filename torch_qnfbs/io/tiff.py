"""TIFF through tifffile: single images, stacks, ImageJ hyperstacks and OME."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from . import microscopy
from .appearance import ORIENTATION_TAG, cmyk_to_rgb, upright
from .picture import Picture, SizeCheck, cast

LOSSLESS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD}
UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
# Make, Model, DateTime, Artist, Copyright, and the tags of GeoTIFF.
CARRIED_TAGS = (271, 272, 306, 315, 33432, 33550, 33922, 34264, 34735, 34736, 34737)
MAX_CLASSIC_BYTES = 2**32 - 2**25
SERIES_AXIS = "R"
SIGNS_OF_LOSS = re.compile(
    r"invalid (?:page offset|offset to)|corrupted (?:file|tag list)|missing \d+|expected \d+ segments"
)


def read(path: Path, check_size: SizeCheck) -> Picture:
    with _damage_as_error(), _open_alone(path) as tiff:
        series = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
        if not series:
            raise ValueError("the TIFF file holds no image")
        if len({(one.shape, one.dtype) for one in series}) > 1:
            raise ValueError(
                f"the file holds {len(series)} images of different size or type; save each alone"
            )
        page, axes, several = series[0].keyframe, series[0].axes, len(series) > 1
        check_size((len(series),) * several + series[0].shape)
        pixels = np.stack([one.asarray() for one in series]) if several else series[0].asarray()
        picture = _as_shown(pixels, SERIES_AXIS * several + axes, page, lookup_table=tiff.is_imagej)
        options = _write_options(page)
        voxel_size = None
        if tiff.is_ome:
            options["ome"], voxel_size = microscopy.read_ome(tiff.ome_metadata or "")
        elif tiff.is_imagej:
            options["imagej"], voxel_size = microscopy.read_imagej(
                tiff.imagej_metadata or {}, page.resolution
            )
            options["colormap"] = page.colormap if picture.pixels.dtype == np.uint8 else None
        else:
            notes = tiff.shaped_metadata[0] if tiff.is_shaped and tiff.shaped_metadata else {}
            options["notes"] = {
                key: value for key, value in notes.items() if key not in ("shape", "truncated")
            }
            if page.description and page.description != page.shaped_description:
                options["description"] = page.description.encode()
        picture = replace(picture, dpi=_dpi(page), voxel_size=voxel_size, metadata={"tiff": options})
        orientation = page.tags.valueof(ORIENTATION_TAG, 1)
    if orientation in (5, 6, 7, 8) and "resolution" in options:
        options["resolution"] = options["resolution"][::-1]
    return upright(picture, orientation)


def write(file: BinaryIO, picture: Picture) -> None:
    options = dict(picture.metadata.get("tiff", {"compression": COMPRESSION.NONE}))
    ome, imagej = options.pop("ome", None), options.pop("imagej", None)
    colormap, notes = options.pop("colormap", None), options.pop("notes", {})
    pixels, axes = _in_page_order(picture)
    if imagej is not None and not microscopy.fits_imagej(pixels, axes):
        imagej = None
    if imagej is not None and pixels.dtype == np.uint8:
        options["colormap"] = colormap
    if picture.dpi and "resolution" not in options:
        options |= {"resolution": picture.dpi, "resolutionunit": RESUNIT.INCH}
    options |= _sample_options(picture, axes)
    if options.get("colormap") is not None:
        options["photometric"] = PHOTOMETRIC.PALETTE
    big = pixels.nbytes > MAX_CLASSIC_BYTES and imagej is None
    with tifffile.TiffWriter(file, bigtiff=big, ome=ome is not None, imagej=imagej is not None) as tiff:
        if ome is not None:
            images = pixels if axes[0] == SERIES_AXIS else [pixels]
            for image, facts in zip(images, ome, strict=False):
                tiff.write(image, metadata={**facts, "axes": axes.removeprefix(SERIES_AXIS)}, **options)
        else:
            tiff.write(pixels, metadata={**(imagej or notes), "axes": axes}, **options)


@contextmanager
def _open_alone(path: Path) -> Iterator[Any]:
    """Open the file without the others that its metadata may name, so that a folder is done once."""
    with tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False) as tiff:
        if not (tiff.is_ome and microscopy.spans_files(tiff.ome_metadata or "")):
            yield tiff
            return
    with tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False, is_ome=False, is_imagej=False) as tiff:
        yield tiff


@contextmanager
def _damage_as_error() -> Iterator[None]:
    """tifffile only logs that pages are missing, and returns the rest."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        faults.extend(SIGNS_OF_LOSS.findall(record.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise ValueError(f"the TIFF file is damaged or cut short ({faults[0]})")


def _as_shown(pixels: np.ndarray, axes: str, page: Any, *, lookup_table: bool) -> Picture:
    """Resolve palettes, inks and inverted grey. ImageJ's palettes only tint intensities, so they stay."""
    photometric, bits = page.photometric, page.bitspersample
    if photometric == PHOTOMETRIC.PALETTE and not lookup_table:
        palette = page.colormap.T
        if palette.max() < 256:
            palette = palette.astype(np.uint8)
        elif np.all((palette % 257 == 0) | (palette % 256 == 0)):
            palette = (palette >> 8).astype(np.uint8)
        return Picture(palette[pixels.astype(np.uint16)], axes + "S", icc_profile=page.iccprofile)
    if photometric == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4:
        inks = np.moveaxis(pixels, axes.index("S"), -1)
        return Picture(cmyk_to_rgb(inks, page.iccprofile), axes.replace("S", "") + "S")
    decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    is_rgb = photometric == PHOTOMETRIC.RGB or decoded_to_rgb
    if not is_rgb and photometric not in (
        PHOTOMETRIC.MINISBLACK,
        PHOTOMETRIC.MINISWHITE,
        PHOTOMETRIC.PALETTE,
    ):
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"TIFF colours of kind {name} are not supported; save the file as RGB or grey")
    packed = pixels.dtype.kind in "bu" and isinstance(bits, int) and bits not in (8, 16, 32, 64)
    if packed and bits < 8:
        pixels, packed = cast(pixels * np.float32(255 / (2**bits - 1)), np.dtype(np.uint8)), False
    extras = page.extrasamples
    picture = Picture(
        pixels,
        axes,
        alpha=page.samplesperpixel - 3 if is_rgb else len(extras) * any(extras),
        premultiplied=EXTRASAMPLE.ASSOCALPHA in extras[:1],
        maximum=2**bits - 1 if packed else None,
        icc_profile=page.iccprofile,
    )
    if photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
        np.subtract(picture.scale, picture.colour, out=picture.colour)
    return picture


def _write_options(page: Any) -> dict[str, Any]:
    tags = (page.tags.get(code) for code in CARRIED_TAGS)
    options = {
        "compression": page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE,
        "extratags": [(*tag.astuple()[:4], True) for tag in tags if tag is not None],
    }
    x, y = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if x and y and all((*x, *y)):
        options |= {"resolution": (x, y), "resolutionunit": page.resolutionunit}
    if page.photometric == PHOTOMETRIC.MINISBLACK:
        options["photometric"] = PHOTOMETRIC.MINISBLACK  # three bands need not be red, green and blue
    elif page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "if":
        options["photometric"] = PHOTOMETRIC.MINISWHITE  # no white to subtract them from
    return options


def _dpi(page: Any) -> tuple[float, float] | None:
    if (
        page.resolutionunit not in UNITS_PER_INCH
        or "XResolution" not in page.tags
        or not all(page.resolution)
    ):
        return None
    x, y = (dots * UNITS_PER_INCH[page.resolutionunit] for dots in page.resolution)
    return x, y


def _in_page_order(picture: Picture) -> tuple[np.ndarray, str]:
    """TIFF pages end in YX, SYX or YXS."""
    axes, pixels = picture.axes, picture.pixels
    if picture.size("S") == 1 and "S" in axes:
        axes, pixels = axes.replace("S", ""), pixels.squeeze(axes.index("S"))
    page = "YX" if "S" not in axes else "SYX" if axes.endswith("SYX") else "YXS"
    order = [i for i, axis in enumerate(axes) if axis not in page] + [axes.index(axis) for axis in page]
    return pixels.transpose(order), "".join(axes[i] for i in order)


def _sample_options(picture: Picture, axes: str) -> dict[str, Any]:
    colours = picture.size("S") - picture.alpha
    photometric = picture.metadata.get("tiff", {}).get("photometric")
    if photometric is None:
        photometric = PHOTOMETRIC.RGB if colours in (3, 4) else PHOTOMETRIC.MINISBLACK
    options = {"photometric": photometric, "iccprofile": picture.icc_profile}
    if "S" in axes:
        extras = [EXTRASAMPLE.UNSPECIFIED] * (
            picture.size("S") - (3 if photometric == PHOTOMETRIC.RGB else 1)
        )
        if picture.alpha:
            extras[-picture.alpha] = (
                EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
            )
        options |= {
            "planarconfig": "contig" if axes[-1] == "S" else "separate",
            "extrasamples": extras or None,
        }
    return options
