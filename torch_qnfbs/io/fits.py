"""FITS, through astropy. The first image is the picture; the header and the other units are kept."""

import copy
import io
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .picture import Picture, SizeCheck

try:
    from astropy.io import fits
except ImportError as error:
    raise ValueError('FITS files need astropy: install the "fits" extra, or pip install astropy') from error

# These describe the stored values, so they no longer hold once the values change.
STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def read(path: Path, check_size: SizeCheck) -> Picture:
    with open(path, "rb") as file, fits.open(file, memmap=False) as units:
        images = []
        for index, unit in enumerate(units):
            if unit.is_image and len(unit.shape) >= 2:
                check_size(unit.shape)
                images.append(index)
        if not images:
            raise ValueError("the FITS file holds no image")
        data, header = units[images[0]].data, units[images[0]].header.copy()
        others = [None if index == images[0] else unit.copy() for index, unit in enumerate(units)]
    pixels = data.astype(data.dtype.newbyteorder("="), copy=False)
    if pixels.dtype.kind == "u" and "BLANK" in header:  # astropy marks blanks in the other types only
        blank = pixels == header["BLANK"] + header.get("BZERO", 0)
        if blank.any():
            pixels = np.where(blank, np.nan, pixels.astype(np.promote_types(pixels.dtype, np.float32)))
    return Picture(pixels, "YX".rjust(pixels.ndim, "Q"), metadata={"fits": (header, others)})


def write(file: BinaryIO, picture: Picture) -> None:
    header, others = copy.deepcopy(picture.metadata.get("fits", (fits.Header(), [None])))
    for card in STALE_CARDS:
        header.remove(card, ignore_missing=True)
    pixels = picture.pixels
    if "S" in picture.axes:
        pixels = np.moveaxis(pixels, picture.axes.index("S"), -3)
    image = (fits.PrimaryHDU if others[0] is None else fits.ImageHDU)(pixels, header)
    units = fits.HDUList([image if unit is None else unit for unit in others])
    units.writeto(encoded := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(encoded.getbuffer())
