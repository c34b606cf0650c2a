"""From a TIFF's pages to pictures."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from .. import records
from ..appearance import INKS, cmyk_to_rgb, upright
from ..errors import Unsupported, warn
from ..jpeg import check_intact
from ..losses import with_extras
from ..ome import sets
from ..ome.facts import as_text, child, facts_of, parse, remove
from ..ome.writing import page_layout
from ..picture import Picture, cast, positive, size_fields
from ..stored import Stored, blank
from . import damage, imagej, pieces, tags

LOSSLESS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD}
UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
# These would follow the file's metadata into other files.
ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
SUSPECT_RATIO = 100
AS_STORED = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
NOTED_FIELDS = ("voxel_size", "pixel_size", "unit", "interval")


def read(path: Path, resources: ExitStack) -> list[Stored]:
    def opened(**options: Any) -> Any:
        return resources.enter_context(tifffile.TiffFile(path, **ALONE, **options))

    pages, unread = damage.whole_pages(tiff := opened()), []
    metadata: dict[str, Any] = {}
    series, facts = [], []
    if tiff.is_ome and (root := _own_record(path, tiff, pages, metadata)) is not None:
        xml, images = as_text(root), root.findall("Image")
        tiff = opened(omexml=xml, is_shaped=False)
        if [one.kind for one in tiff.series] == ["ome"] * len(images):
            series, facts = tiff.series, [facts_of(root, image) for image in images]
            for i, own in enumerate(facts):
                own["metadata"] |= metadata | {"ome": (xml, i)}
    if not series:
        if tiff.is_ome or not damage.record_fits(tiff, pages):
            unread.append(record := "the OME record" if tiff.is_ome else "the record of the stack")
            warn(path, f"{record} does not describe its pages; give `axes=` to name them")
            pages = damage.whole_pages(tiff := opened(is_ome=False, is_imagej=False, is_shaped=False))
        series = _series(tiff, pages)
        facts = [_facts(tiff, one) for one in series]
    unread += _unread_pages(series, pages)
    masks = [page for page in pages if page.keyframe.is_mask and not page.keyframe.is_reduced]

    def stored(one: Any, own: dict[str, Any]) -> Stored:
        parts = path, one, (outline := with_extras(_outline(one, own), None, *unread)), masks
        load, view = partial(_load, *parts), partial(_view, *parts)
        return Stored(upright(outline, _orientation(one)), load, view=view)

    return list(map(stored, series, facts))


def _own_record(path: Path, tiff: Any, pages: list[Any], metadata: dict[str, Any]) -> Element | None:
    """The OME record of this file alone. The file that lends it, if any, is noted in `metadata`."""
    root = parse(tiff.ome_metadata)
    if companion := sets.companion_of(root, path):
        if not companion.is_file():
            return None
        root, metadata["companion"] = sets.read_companion(companion, root.get("UUID")), companion
    for pixels in root.iterfind("Image/Pixels"):  # what some writers leave out
        samples = str(pages[0].samplesperpixel)
        if pixels.get("SizeC") == samples != "1" and pixels.find("Channel[@SamplesPerPixel]") is None:
            remove(pixels, "Channel")
            pixels.insert(0, Element("Channel", ID="Channel:0", SamplesPerPixel=samples))
    if len(root.findall("Image")) == 1 and root.find(".//TiffData") is None:
        child(root, "Image/Pixels").append(Element("TiffData"))
    notes = pages[0].tags.valueof("MicroManagerMetadata")
    sets.keep_own_planes(root, path, len(pages), notes.get("FileName") if isinstance(notes, dict) else None)
    return root if root.find("Image") is not None else None


def _series(tiff: Any, pages: list[Any]) -> list[Any]:
    """The file's images. Without a record, pages that differ stay apart; tifffile would regroup them."""
    full = list(filter(_is_picture, pages))
    has_record = tiff.flags - {"uniform", "geotiff", "gdal", "tiled", "multipage"}
    kinds = {(page.hash, _orientation(page)) for page in full}
    if len(kinds) > 1 and (not has_record or tiff.series[0].kind in ("generic", "uniform")):
        return [tifffile.TiffPageSeries([page], parent=tiff, kind="generic") for page in full]
    return [one for one in tiff.series if _is_picture(one)] or tiff.series


def _is_picture(pages: Any) -> bool:
    return not (pages.keyframe.is_reduced or pages.keyframe.is_mask)


def _unread_pages(series: list[Any], pages: list[Any]) -> list[str]:
    listed = (page for one in series for page in one.pages) if len(pages) > 1 else pages
    read = {page.offset for page in listed if page is not None}
    others = [page.keyframe for page in pages if page.offset not in read]
    names = ["the other pages"] * any(map(_is_picture, others))
    if any(one.is_pyramidal or one.keyframe.subifds for one in series) or any(p.is_reduced for p in others):
        names = ["the pyramid's smaller levels or previews"]
    firsts = {one.keyframe.offset for one in series}
    later = [one for one in pages if one.offset not in firsts and one.keyframe is one and not one.is_reduced]
    if any(page.description not in ("", pages[0].description) for page in later):
        names.append("the descriptions of single pages")
    if any(tags.own_notes(page) - tags.own_notes(pages[0]) for page in later):
        names.append("the tags of single pages")
    return names


def _facts(tiff: Any, series: Any) -> dict[str, Any]:
    """The fields of the picture, from any record but OME's."""
    page = series.keyframe
    options: dict[str, Any] = {}
    facts: dict[str, Any] = {}
    if tiff.is_imagej:
        options["imagej"], facts = imagej.read(tiff.imagej_metadata or {}, page.resolution)
        channels = dict(zip(series.axes, series.shape, strict=True)).get("C", 1)
        facts["optics"] = imagej.optics(str(options["imagej"].get("Info", "")), channels)
        options["colormap"] = page.colormap if page.dtype == np.uint8 else None
    else:
        notes = tiff.shaped_metadata[tiff.series.index(series)] if series.kind == "shaped" else {}
        options["notes"] = {key: notes[key] for key in notes if key not in ("shape", "truncated", "axes")}
        if isinstance(noted := options["notes"].pop("qnfbs", None), dict):
            facts = {name: tuple(v) if isinstance(v := noted.get(name), list) else v for name in NOTED_FIELDS}
        if page.description and page.description != page.shaped_description and not page.is_ome:
            options["description"] = page.description.encode()
    if tiff.is_lsm:
        with suppress(KeyError, TypeError):
            z, y, x = (positive(tiff.lsm_metadata[f"VoxelSize{axis}"], 1e6) for axis in "ZYX")
            facts = size_fields(z, y, x)
    return facts | {"metadata": {"tiff": options}}


def _outline(series: Any, facts: dict[str, Any]) -> Picture:
    page = series.keyframe
    damage.check_supported(page, series.parent.filehandle.size)
    is_mapped = _colours(page) == PHOTOMETRIC.PALETTE or page.dtype == bool
    pixels = blank(series.shape, np.uint8 if is_mapped else series.dtype)
    samples = min(page.samplesperpixel, 3) if page.photometric == PHOTOMETRIC.SEPARATED else None
    pixels = pixels[tuple(slice(samples if axis == "S" else None) for axis in series.axes)]
    outline = Picture(pixels, series.axes, nodata=tags.nodata(page), **facts)
    if "ome" in outline.metadata:
        outline.metadata["ome"] += (page_layout(outline),)
    return outline


def _view(path: Path, series: Any, outline: Picture, masks: list[Any]) -> Picture | None:
    pixels = pieces.view(path, series) if _colours(series.keyframe) in AS_STORED else None
    return None if pixels is None else _load(path, series, outline, masks, pixels)


def _colours(page: Any) -> Any:
    """What the decoded values mean. A microscope's palette only tints intensities."""
    tiff, stated = page.parent, page.photometric
    if tiff.is_lsm and "S" not in tiff.series[0].axes:
        return PHOTOMETRIC.MINISBLACK
    if stated == PHOTOMETRIC.PALETTE:
        is_short = np.size(page.colormap) < 3 * 2**page.bitspersample and page.bitspersample > 8
        return PHOTOMETRIC.MINISBLACK if tiff.is_imagej or tiff.is_ome or tiff.is_stk or is_short else stated
    if stated == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return PHOTOMETRIC.RGB
    is_inks = stated == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4
    if not (is_inks or stated in (*AS_STORED, PHOTOMETRIC.MINISWHITE)):
        raise Unsupported(f"TIFF's colour model {getattr(stated, 'name', stated)}")
    return stated


def _load(path: Path, series: Any, outline: Picture, masks: list[Any], pixels: Any = None) -> Picture:
    page, tiff = series.keyframe, series.parent
    is_jpeg = page.compression == COMPRESSION.JPEG and not tiff.is_ndpi
    for one in (one for one in series.pages if one is not None) if is_jpeg else ():
        for data, _ in tiff.filehandle.read_segments(one.dataoffsets, one.databytecounts):
            if data:
                check_intact(data, one.jpegtables or page.jpegtables)
    if series.nbytes > SUSPECT_RATIO * tiff.filehandle.size and pixels is None:
        next(page.segments(maxworkers=1))  # try a piece before the memory is taken
    shown = _as_shown(series.asarray() if pixels is None else pixels, series.axes, page)
    valid = _valid(series, shown, masks)
    found, orientation = tags.photo_records(path, page), _orientation(page)
    options = _write_options(page) | outline.metadata.get("tiff", {})
    if orientation in (5, 6, 7, 8) and "resolution" in options:
        options["resolution"] = options["resolution"][::-1]
    metadata = shown.metadata | outline.metadata | found.pop("metadata") | {"tiff": options}
    metadata["extras"] = shown.metadata.get("extras", {}) | outline.metadata.get("extras", {})
    facts = {name: getattr(outline, name) for name in (*NOTED_FIELDS, "name", "optics", "nodata")}
    per_inch = "resolution" in options and UNITS_PER_INCH.get(options["resolutionunit"])
    dpi = (page.resolution[0] * per_inch, page.resolution[1] * per_inch) if per_inch else None
    picture = replace(shown, dpi=dpi, valid=valid, metadata=metadata, **facts, **found)
    own = {
        "the OME record": "ome" in metadata,
        imagej.NAME: options.get("imagej", {}).keys() - imagej.ORDINARY,
        "the description": options.get("description") or options.get("notes"),
        "the TIFF tags": any(tag[0] not in tags.CAMERA or not picture.exif for tag in options["extratags"]),
    }
    picture = with_extras(picture, "tiff", *(name for name, is_there in own.items() if is_there))
    unread = tags.unread(page) + [imagej.NAME] * ("ome" in metadata and "IJMetadata" in page.tags)
    is_tinted = page.photometric == PHOTOMETRIC.PALETTE != _colours(page)
    unread += ["the lookup table"] * (is_tinted and not tiff.is_imagej)
    return records.apply_records(with_extras(picture, None, *unread), orientation)


def _valid(series: Any, picture: Picture, masks: list[Any]) -> np.ndarray | None:
    """The valid pixels, by the pages that an OME record lacks, or by a page that is a mask."""
    lengths = list(zip(picture.axes, picture.pixels.shape, strict=True))
    if series.kind == "ome" and not all(present := [page is not None for page in series.pages]):
        return np.reshape(present, [1 if axis in "YXS" else n for axis, n in lengths])
    later = [mask for mask in masks if mask.index > series.keyframe.index] or masks
    if later and later[0].shape == (picture.size("Y"), picture.size("X")):
        return later[0].asarray().astype(bool).reshape([n if axis in "YX" else 1 for axis, n in lengths])
    return None


def _as_shown(pixels: np.ndarray, axes: str, page: Any) -> Picture:
    """Resolve palettes, inks and inverted grey."""
    photometric, bits = _colours(page), page.bitspersample
    if photometric == PHOTOMETRIC.PALETTE:
        palette = page.colormap.T
        if palette.max() < 256:
            palette = palette.astype(np.uint8)
        elif np.all((palette % 257 == 0) | (palette % 256 == 0)):
            palette = (palette >> 8).astype(np.uint8)
        return Picture(palette[pixels.astype(np.uint16)], axes + "S", icc_profile=page.iccprofile)
    if photometric == PHOTOMETRIC.SEPARATED:
        rgb = cmyk_to_rgb(np.moveaxis(pixels, axes.index("S"), -1), page.iccprofile)
        return with_extras(Picture(rgb, axes.replace("S", "") + "S"), None, INKS)
    packed = pixels.dtype.kind in "bu" and isinstance(bits, int) and bits not in (8, 16, 32, 64)
    if packed and bits < 8:
        pixels, packed = cast(pixels * np.float32(255 / (2**bits - 1)), np.dtype(np.uint8)), False
    extras, is_rgb = page.extrasamples if "S" in axes else (), photometric == PHOTOMETRIC.RGB
    alpha = page.samplesperpixel - 3 if is_rgb else len(extras) * any(extras)
    facts: Any = {"has_opacity": EXTRASAMPLE.UNSPECIFIED not in extras[:1], "icc_profile": page.iccprofile}
    facts |= {"premultiplied": EXTRASAMPLE.ASSOCALPHA in extras[:1], "alpha": alpha}
    picture = Picture(pixels, axes, maximum=2**bits - 1 if packed else None, **facts)
    if photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
        np.subtract(picture.scale, picture.colour, out=picture.colour)
    return picture


def _write_options(page: Any) -> dict[str, Any]:
    compression = page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    options = {"compression": compression, "extratags": tags.carried(page)}
    x, y = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (x, y)):
        unit = page.resolutionunit if page.resolutionunit in list(RESUNIT) else RESUNIT.NONE
        options |= {"resolution": (x, y), "resolutionunit": unit}
    # Three bands need not be red, green and blue, and signed values have no white to be subtracted from.
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "if"
    if is_inverted or page.photometric == PHOTOMETRIC.MINISBLACK:
        options["photometric"] = page.photometric
    if page.software and page.software != "tifffile.py":
        options["software"] = page.software.encode()
    return options


def _orientation(pages: Any) -> int:
    return int(pages.keyframe.tags.valueof("Orientation", 1))
