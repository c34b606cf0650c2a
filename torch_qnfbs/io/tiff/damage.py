"""Finding damage in a TIFF from its structure. tifffile only logs it, if that, and returns what is left."""

import struct
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, TIFF

from ..errors import Unsupported, damaged
from ..picture import check_image_size

LONG_PADDING = 96
TAG_BYTES = 12
BEST_RATIOS = {1: 1, 5: 2560, 8: 1032, 32773: 64, 32946: 1032}  # none, LZW, deflate, PackBits, old deflate
LAST_LAYOUT_TAG = 999
SPARE_BYTES = 1024  # what a sound file may hold besides its pages' tags and pixels


def whole_pages(tiff: Any) -> list[Any]:
    """All the pages, once each is seen to have its tags and its data within the file."""
    pages = [tiff.pages[number] for number in range(len(tiff.pages))]
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if not pages or tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise damaged(f"its list of pages breaks off after {len(pages)}")
    for number, page in enumerate(pages, 1):
        if not page.shape or not page.dataoffsets or (page.keyframe is page and _lost_tags(tiff, page)):
            raise damaged(f"page {number} has lost tags")
        segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if any(start + count > tiff.filehandle.size for start, count in segments):
            raise damaged(f"page {number} runs past the end")
        may_be_sparse = tiff.is_geotiff or tiff.is_philips or tiff.is_svs or "GDAL_NODATA" in pages[0].tags
        key = page.keyframe
        if key.photometric == PHOTOMETRIC.RGB and key.samplesperpixel < 3 and not tiff.is_lsm:
            raise damaged(f"page {number} is in colour, but lacks a sample for each colour")
        room = max(tiff.filehandle.size, sum(page.databytecounts)) * BEST_RATIOS.get(key.compression, np.inf)
        has_room = key.is_subsampled or key.size * np.min(key.bitspersample) / 8 <= room
        is_whole = may_be_sparse or (has_room and all(map(all, segments)))
        if len(segments) < np.prod(key.chunked, dtype=float) or not is_whole:
            check_image_size(key.shape)
            raise damaged(f"part of page {number} has no data")
    if tag := pages[0].tags.get("ImageDescription"):
        tiff.filehandle.seek(tag.valueoffset)
        text = tiff.filehandle.read(tag.count)
        kept = text.rstrip(b"\0")
        is_wiped = len(text) - len(kept) > LONG_PADDING and kept[:1] in b"<" and b"</" not in kept
        if is_wiped or (b"<OME " in text and b"OME>" not in text):
            raise damaged("its description is incomplete")
    if len(pages) > 1 and not (tiff.is_ome or tiff.is_imagej) and _ends_too_soon(tiff.filehandle, pages):
        raise damaged(f"it holds zeros where page {len(pages) + 1} would lie")
    return pages


def record_fits(tiff: Any, pages: list[Any]) -> bool:
    """Whether all the pages that a stack's record lists are there. Editors leave old records in place."""
    is_short = tiff.is_imagej and tiff.series[0].kind != "imagej" and tiff.imagej_metadata
    is_short = is_short and tiff.imagej_metadata.get("images", 1) > len(pages)
    for one in (one for one in tiff.series if one.kind in ("imagej", "shaped")):
        if one.dataoffset is None:
            is_short = is_short or min(len(one.pages), len(pages)) * one.keyframe.size < one.size
        else:
            is_short = is_short or one.dataoffset + one.nbytes > tiff.filehandle.size
    if is_short and _unclaimed(tiff.filehandle, pages) > SPARE_BYTES:
        raise damaged("it lacks pages that its record lists")
    return not is_short


def check_supported(page: Any, file_size: int) -> None:
    if page.compression not in TIFF.DECOMPRESSORS:
        raise Unsupported(f"TIFF's compression {getattr(page.compression, 'name', page.compression)}")
    if page.dtype is None or page.predictor not in TIFF.UNPREDICTORS:
        raise Unsupported(f"this TIFF's way of storing {page.bitspersample}-bit values")
    check_image_size(page.chunks, file_size=file_size)


def _lost_tags(tiff: Any, page: Any) -> bool:
    """Whether tifffile has passed over a tag that says how the pixels are stored."""
    layout, file = tiff.tiff, tiff.filehandle
    file.seek(page.offset)
    entries = file.read(layout.tagsize * struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))[0])
    codes = struct.iter_unpack(f"{layout.byteorder}H{layout.tagsize - 2}x", entries)
    return any(code <= LAST_LAYOUT_TAG and code not in page.tags for (code,) in codes)


def _unclaimed(file: Any, pages: list[Any]) -> int:
    return file.size - sum(sum(page.databytecounts) + TAG_BYTES * len(page.keyframe.tags) for page in pages)


def _ends_too_soon(file: Any, pages: list[Any]) -> bool:
    """Zeros end a list of pages too. Then they also cover the next page, whose pixels no page claims."""
    if _unclaimed(file, pages) < sum(pages[-1].databytecounts):
        return False
    spans = [span for page in pages for span in zip(page.dataoffsets, page.databytecounts, strict=False)]
    last = pages[-1].offset
    # The next page's tags would lie one stride on, or straight after the last one's.
    for following in (2 * last - pages[-2].offset, last + 2 + TAG_BYTES * len(pages[-1].keyframe.tags)):
        if last < following < file.size and not any(0 <= following - start < count for start, count in spans):
            file.seek(following)
            if file.read(LONG_PADDING) == bytes(LONG_PADDING):
                return True
    return False
