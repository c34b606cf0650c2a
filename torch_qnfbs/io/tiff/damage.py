"""Finding damage in a TIFF. tifffile only logs it, if that, and returns what is left."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tifffile import COMPRESSION, PHOTOMETRIC

from ..picture import check_image_size

SIGNS_OF_LOSS = re.compile(
    r"invalid (?:page offset|offset to|circular)|corrupted (?:file|tag list)|expected \d+ segments"
    r"|suspicious number|failed to reshape|missing data offset|TiffTag \d{1,3} @\d+> invalid \w+ \w+"
)
LONG_PADDING = 96
TAG_BYTES = 12


@contextmanager
def as_error() -> Iterator[None]:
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
        raise _damaged(faults[0])


def whole_pages(tiff: Any) -> list[Any]:
    """All the pages, once each is seen to have its tags and its data within the file."""
    pages = [tiff.pages[number] for number in range(len(tiff.pages))]
    for number, page in enumerate(pages, 1):
        if not page.shape or not page.dataoffsets:
            raise _damaged(f"page {number} is blank")
        segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if any(start + count > tiff.filehandle.size for start, count in segments):
            raise _damaged(f"page {number} runs past the end")
        may_be_sparse = tiff.is_geotiff or tiff.is_philips or tiff.is_svs or "GDAL_NODATA" in pages[0].tags
        if not may_be_sparse and not all(start and count for start, count in segments):
            raise _damaged(f"part of page {number} has no data")
        key = page.keyframe
        if key.photometric == PHOTOMETRIC.RGB and key.samplesperpixel < 3:
            raise _damaged(f"page {number} is in colour, but lacks a sample for each colour")
        if key.compression == COMPRESSION.NONE and not may_be_sparse and key.size > 8 * tiff.filehandle.size:
            check_image_size(key.shape)
            raise _damaged(f"page {number} is larger than the file")
    if pages and (tag := pages[0].tags.get("ImageDescription")):
        tiff.filehandle.seek(tag.valueoffset)
        text = tiff.filehandle.read(tag.count)
        kept = text.rstrip(b"\0")
        is_wiped = len(text) - len(kept) > LONG_PADDING and kept[:1] in b"<" and b"</" not in kept
        if is_wiped or (b"<OME " in text and b"OME>" not in text):
            raise _damaged("its description is incomplete")
    if len(pages) > 1 and not (tiff.is_ome or tiff.is_imagej) and _ends_too_soon(tiff.filehandle, pages):
        raise _damaged(f"it holds zeros where page {len(pages) + 1} would lie")
    return pages


def _ends_too_soon(file: Any, pages: list[Any]) -> bool:
    """Zeros end a list of pages too. Then they also cover the next page, whose pixels no page claims."""
    unclaimed = file.size - sum(
        sum(page.databytecounts) + TAG_BYTES * len(page.keyframe.tags) for page in pages
    )
    if unclaimed < sum(pages[-1].databytecounts):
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


def check_jpeg(tiff: Any, pages: list[Any]) -> None:
    from ..jpeg import check_intact

    for page in pages:
        if page.keyframe.compression == COMPRESSION.JPEG and not tiff.is_ndpi:
            for data, _ in tiff.filehandle.read_segments(page.dataoffsets, page.databytecounts):
                if data:
                    check_intact(data, page.keyframe.jpegtables)


def _damaged(sign: str) -> ValueError:
    return ValueError(f"the TIFF file is damaged or cut short ({sign})")
