"""PGM and PPM, binary or plain. Pillow would cut 16-bit colour to 8 bits and rescale other depths."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .errors import damaged
from .losses import with_extras
from .picture import Picture, plain_picture
from .stored import Stored, blank, native

COMMENT = rb"#[^\r\n]*+"
HEADER = re.compile(rb"\s*+P([2356])" + 3 * (rb"(?:\s|" + COMMENT + rb")++(\d{1,10})") + rb"\s")
PLAIN_VALUES = re.compile(rb"(?:[^#P]++|" + COMMENT + rb")*+")
ONE_BYTE_LEFT = re.compile(rb"(?s).(P|\Z)")  # before the next image or the end
PADDING = b"\0\x1a \t\r\n"


def read(path: Path, resources: ExitStack) -> list[Stored]:
    data, position, images = path.read_bytes(), 0, []
    while header := HEADER.match(data, position):
        kind, width, height, maximum = map(int, header.groups())
        if not 0 < maximum < 2**16:
            break
        shape, stored = (height, width, 3) if kind in (3, 6) else (height, width), np.min_scalar_type(maximum)
        start = header.end()
        position = start + math.prod(shape) * stored.itemsize
        if kind in (2, 3):
            position = PLAIN_VALUES.match(data, start).end()  # type: ignore[union-attr]
        elif data[start - 1 : start + 1] == b"\r\n" and ONE_BYTE_LEFT.match(data, position):
            start, position = start + 1, position + 1  # a header written with Windows line ends
        white = maximum if maximum < np.iinfo(stored).max else None
        outline = plain_picture(blank(shape, stored), maximum=white)
        outline = with_extras(outline, None, *["the comments"] * (b"#" in header[0]))
        images.append(Stored(outline, partial(_load, outline, memoryview(data)[start:position], kind < 4)))
    if not images:
        raise damaged("its header is senseless")
    if rest := len(data[position:].strip(PADDING)):
        raise damaged(f"{rest:,} bytes after image {len(images)} are no image")
    if len(data) - position > max(images[-1].outline.pixels.nbytes, 512):
        raise damaged("it ends in blanks where another image would lie")
    return images


def write(file: BinaryIO, *pictures: Picture) -> None:
    for picture in pictures:
        kind = 5 if picture.pixels.ndim == 2 else 6
        file.write(f"P{kind}\n{picture.size('X')} {picture.size('Y')}\n{picture.scale}\n".encode())
        file.write(picture.pixels.astype(np.min_scalar_type(picture.scale).newbyteorder(">")).tobytes())


def _load(outline: Picture, body: memoryview, is_plain: bool) -> Picture:
    stored, count = outline.pixels.dtype.newbyteorder(">"), outline.pixels.size
    if is_plain:
        words = re.sub(COMMENT, b"", body).rstrip(PADDING).split()
        if len(words) > count or not all(word.isdigit() and len(word) < 19 for word in words):
            raise damaged(f"it should hold just {count} whole numbers")
        values = np.array(words, dtype=np.int64)
    else:
        values = np.frombuffer(body, stored, len(body) // stored.itemsize)
    if values.size < count:
        raise damaged(f"it holds {values.size} of {count} values")
    if values.max() > outline.scale:
        raise damaged(f"it holds values outside its stated range of 0 to {outline.scale}")
    return replace(outline, pixels=native(values.astype(stored)).reshape(outline.pixels.shape))
