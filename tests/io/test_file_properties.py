"""Seeded properties: what is written comes back or is named, and damage never passes for a picture."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data

from torch_qnfbs.io import Optics, Picture, read_image, read_images, write_image
from torch_qnfbs.io.formats import format_of
from torch_qnfbs.io.losses import FIELDS

LOSSLESS = [".png", ".tif", ".ome.tif", ".webp", ".bmp", ".pgm", ".npy", ".fits", ".fits.gz", ".fits.fz"]
FACTS = [
    {"dpi": (254.0, 127.0)},
    {"xmp": b"<x:xmpmeta>\xc2\xb5</x:xmpmeta>"},
    {"iptc": b"\x1c\x02\x78\x00\x02ab"},
    {"transfer": "linear"},
    {"voxel_size": (0.5, 0.25, 0.125), "pixel_size": (0.25, 0.125), "unit": "um"},
    {"pixel_size": (1.5, 1.5), "unit": "arcsec"},
    {"interval": 0.5},
    {"nodata": 7.0},
    {"mosaic": "RGGB"},
    {"optics": (Optics(na=1.25, emission=0.5),)},
]


@st.composite
def pictures(draw, suffix):
    format = format_of("a" + suffix)
    stack = "" if format.samples else "".join(draw(st.permutations("TZC"))[: draw(st.integers(0, 3))])
    samples = draw(st.sampled_from(format.samples or (1, 3)))
    shape = [draw(st.integers(2, 4)) for _ in stack] + [draw(st.integers(1, 5)) for _ in "YX"]
    shape += [samples] * (samples > 1)
    pixels = np.random.default_rng(0).integers(1, 100, shape).astype(draw(st.sampled_from(format.dtypes)))
    facts = {}
    for more in draw(st.lists(st.sampled_from(FACTS), max_size=4)):
        if not facts.keys() & more.keys() and not ("mosaic" in more and len(shape) > 2):
            facts |= more
    if "optics" in facts and "C" in stack:
        facts["optics"] *= shape[stack.index("C")]
    return Picture(pixels, (stack + "YXS")[: len(shape)], alpha=int(samples in (2, 4)), **facts), facts


@pytest.mark.parametrize("suffix", LOSSLESS)
@given(st.data())
def test_a_picture_comes_back_or_one_warning_says_what_does_not(suffix, data):
    picture, facts = data.draw(pictures(suffix))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write_image(path := Path(folder, "a" + suffix), picture)
        again = read_image(path)
    (warning,) = [str(one.message) for one in caught] or [""]
    expected = (
        np.moveaxis(picture.pixels, -1, -3) if "fits" in suffix and "S" in picture.axes else picture.pixels
    )
    if suffix == ".webp" and picture.size("S") < 3:
        expected = np.atleast_3d(expected)[..., [0, 0, 0, -1][: 3 + picture.alpha]]
    np.testing.assert_array_equal(again.pixels, expected, strict=True)
    assert "axes" in warning or all(again.size(axis) == picture.size(axis) for axis in "TZC")
    names = FIELDS | {"transfer": "transfer curve", "pixel_size": "xel size", "unit": "xel size"}
    for field, value in facts.items():
        found = getattr(again, field)
        assert names[field] in warning or found == (pytest.approx(value) if field == "dpi" else value), field


def write_sample(path):
    """Each name stands for a way of storing a picture."""
    image = data.camera()[100:164, 200:264]
    stack = np.stack([np.roll(image, n, 0) for n in range(6)])
    options = {
        "plain.tif": {"metadata": None},
        "shaped.tif": {},
        "imagej.tif": {"imagej": True},
        "a.ome.tif": {},
        "deflate.tif": {"compression": "zlib", "metadata": None},
        "jpeg.tif": {"compression": "jpeg", "rowsperstrip": 16},
    }
    if path.name in options:
        tifffile.imwrite(path, stack, **options[path.name])
    elif path.name == "pillow.tif":
        Image.fromarray(image).save(path, save_all=True, append_images=list(map(Image.fromarray, stack)))
    elif path.name == "one.tif":
        Image.fromarray(image).convert("RGB").save(path, compression="jpeg")
    elif path.name == "progressive.jpg":
        Image.fromarray(image).save(path, progressive=True)
    elif path.name == "summed.fits":
        fits.writeto(path, image, checksum=True)
    else:
        write_image(path, Picture(image, "YX"))
    return read_images(path, ["all"])


def damaged(path, content):
    """The pictures in the file once it has this content, or None if it is refused by name."""
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_images(path, ["all"])
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
        return None


CHECKED = ["a.png", "a.jpg", "progressive.jpg", "deflate.tif", "jpeg.tif", "one.tif", "a.fits.gz"]
UNCHECKED = ["plain.tif", "shaped.tif", "imagej.tif", "a.ome.tif", "pillow.tif", "a.pgm", "a.npy", "a.bmp"]
UNCHECKED += ["a.fits", "a.fits.fz", "summed.fits"]
CHECKED += ["a.webp", "a.avif"]


@pytest.mark.parametrize("name", CHECKED + UNCHECKED)
def test_a_file_cut_anywhere_is_refused_or_whole(tmp_path, name):
    (whole,) = write_sample(path := tmp_path / name)
    content = path.read_bytes()
    for length in np.random.default_rng(0).integers(0, len(content), 25):
        if pictures := damaged(path, content[:length]):
            np.testing.assert_array_equal(pictures[0].pixels, whole.pixels, f"cut to {length}", strict=True)


@pytest.mark.parametrize("name", CHECKED + UNCHECKED)
@pytest.mark.parametrize("length", [512, None])
def test_a_file_zeroed_anywhere_is_refused_or_whole(tmp_path, name, length):
    """Where a format has no checksum, zeros among its values cannot be told from black."""
    (whole,) = write_sample(path := tmp_path / name)
    content = path.read_bytes()
    for start in np.random.default_rng(0).integers(0, len(content) - 256, 25):
        end = min(start + (length or len(content)), len(content))
        if pictures := damaged(path, content[:start] + bytes(end - start) + content[end:]):
            assert [one.pixels.shape[:2] for one in pictures] == [whole.pixels.shape[:2]], start
            assert name in UNCHECKED or np.array_equal(pictures[0].pixels, whole.pixels), start


def test_zeros_from_any_byte_of_a_stacks_tags_on_lose_no_page(tmp_path):
    (whole,) = write_sample(path := tmp_path / "plain.tif")
    content = path.read_bytes()
    for start in range(len(content) - 700, len(content) - 500):
        pictures = damaged(path, content[:start].ljust(len(content), b"\0"))
        assert pictures is None or pictures[0].pixels.shape == whole.pixels.shape


@pytest.mark.parametrize("suffix", [".pgm", ".npy", ".tif", ".fits"])
@pytest.mark.parametrize("end", [700, 1600])
def test_a_run_of_zeros_among_values_gets_a_warning(tmp_path, suffix, end):
    pixels = np.full((40, 40), 9, np.uint8)
    pixels[11 : end // 40] = 0
    write_image(tmp_path / f"band{suffix}", Picture(pixels, "YX"))
    write_image(tmp_path / f"turned{suffix}", Picture(np.uint8(np.tri(40, k=5)[::-1]), "YX"))
    pixels.flat[417:end] = 0
    write_image(tmp_path / f"wiped{suffix}", Picture(pixels, "YX"))
    with warnings.catch_warnings(action="error"):
        read_image(tmp_path / f"band{suffix}")
        read_image(tmp_path / f"turned{suffix}")
    with pytest.warns(UserWarning, match=f"{end - 417:,} values in a run are zeros"):
        read_image(tmp_path / f"wiped{suffix}")


def test_zeros_in_a_jpegs_header_do_not_lead_to_its_second_picture(tmp_path):
    first, second = Image.fromarray(data.camera()[100:164, 200:264]), Image.new("L", (8, 8))
    first.save(path := tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second], comment=b"x" * 99)
    content = path.read_bytes()
    for start in range(12, content.index(b"\xff\xda"), 5):
        pictures = damaged(path, content[:start] + bytes(460) + content[start + 460 :])
        assert pictures is None, start


def test_a_lossless_webp_that_codes_white_as_zeros_is_read(tmp_path):
    page = np.pad(data.astronaut()[:64, :64], [(0, 200), (0, 200), (0, 0)], constant_values=255)
    Image.fromarray(page).save(path := tmp_path / "a.webp", lossless=True, method=0)
    assert bytes(256) in path.read_bytes()
    np.testing.assert_array_equal(damaged(path, path.read_bytes())[0].pixels, page)
