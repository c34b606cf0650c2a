"""PGM and PPM, binary or plain. Pillow would cut 16-bit colour to 8 bits and rescale other depths."""

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Picture, SizeCheck, plain_picture

COMMENT = rb"#[^\r\n]*+"
HEADER = re.compile(rb"P([2356])" + 3 * (rb"(?:\s|" + COMMENT + rb")++(\d+)") + rb"\s")
MAX_HEADER_BYTES = 2**16


def read(path: Path, check_size: SizeCheck) -> Picture:
    with open(path, "rb") as file:
        header = HEADER.match(file.read(MAX_HEADER_BYTES))
        if header is None or not 0 < int(header[4]) < 2**16:
            raise ValueError("the PGM or PPM header is damaged")
        kind, width, height, maximum = map(int, header.groups())
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        check_size(shape)
        file.seek(header.end())
        data = file.read()
    stored, count = _stored_type(maximum), math.prod(shape)
    if kind in (2, 3):
        values = np.array(re.sub(COMMENT, b"", data).split()[:count], dtype=np.int64)
    else:
        if len(data) == count * stored.itemsize + 1 and header[0].endswith(b"\r"):
            data = data.removeprefix(b"\n")  # a header written with Windows line ends
        values = np.frombuffer(data, stored, min(count, len(data) // stored.itemsize))
    if values.size < count:
        raise ValueError(f"the file is cut short: it holds {values.size} of {count} values")
    if values.min() < 0 or values.max() > maximum:
        raise ValueError(f"the file holds values outside its stated range of 0 to {maximum}")
    pixels = values.astype(stored.newbyteorder("=")).reshape(shape)
    return plain_picture(pixels, maximum=maximum if maximum < np.iinfo(stored).max else None)


def write(file: BinaryIO, picture: Picture) -> None:
    kind = 5 if picture.pixels.ndim == 2 else 6
    file.write(f"P{kind}\n{picture.size('X')} {picture.size('Y')}\n{picture.scale}\n".encode())
    file.write(picture.pixels.astype(_stored_type(picture.scale)).tobytes())


def _stored_type(maximum: int) -> np.dtype:
    return np.dtype("u1" if maximum < 256 else ">u2")
