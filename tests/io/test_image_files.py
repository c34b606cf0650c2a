import dataclasses
import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, ImageSequence

from torch_qnfbs.io import Picture, read_image, write_image
from torch_qnfbs.io.picture import cast

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(shape, dtype):
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return (1000 * random.standard_normal(shape)).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def copy(source, suffix=None):
    target = source.with_name("copy" + (suffix or "".join(source.suffixes)))
    write_image(target, read_image(source))
    return target


def chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


@pytest.mark.parametrize(
    ("suffix", "shape", "dtype"),
    [
        *[(".png", (5, 7, *s), t) for s in [(), (2,), (3,), (4,)] for t in ("uint8", "uint16")],
        *[
            (".tif", (5, 7, *s), t)
            for s in [(), (3,)]
            for t in ("uint16", "int16", "int64", "f2", "f4", "f8")
        ],
        *[
            (suffix, (5, 7, *s), t)
            for suffix, s in [(".pgm", ()), (".ppm", (3,))]
            for t in ("uint8", "uint16")
        ],
        *[(".fits", (5, 7), t) for t in ("uint8", "int16", "uint16", "int32", "f4", "f8")],
        (".npy", (5, 7, 3), "int8"),
        (".webp", (5, 7, 4), "uint8"),
        (".BMP", (5, 7, 3), "uint8"),
    ],
)
def test_lossless_formats_give_the_values_back(tmp_path, suffix, shape, dtype):
    pixels = noise(shape, dtype)
    write_image(tmp_path / f"a{suffix}", Picture(pixels, "YXS"[: len(shape)]))
    assert_same(read_image(tmp_path / f"a{suffix}").pixels, pixels)


def decode_png_by_hand(data):
    """RGBA from 0 to 1, straight from the specification."""
    chunks, position = {}, 8
    while position < len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        chunks[name] = chunks.get(name, b"") + data[position + 8 : position + 8 + length]
        position += length + 12
    width, height, depth, kind, _, _, interlaced = struct.unpack(">IIBBBBB", chunks[b"IHDR"])
    samples = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}[kind]
    stream, step = io.BytesIO(zlib.decompress(chunks[b"IDAT"])), max(samples * depth // 8, 1)
    values = np.zeros((height, width, samples), int)
    adam7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]
    for y, x, dy, dx in adam7 if interlaced else [(0, 0, 1, 1)]:
        above = [0] * (step + width * step)
        for row in values[y::dy, x::dx] if x < width else ():
            method, line = stream.read(1)[0], [0] * step + list(stream.read(-(-row.size * depth // 8)))
            for i in range(step, len(line)):
                a, b, c = line[i - step], above[i], above[i - step]
                paeth = min((a, b, c), key=lambda v: abs(a + b - c - v))
                line[i] = (line[i] + (0, a, b, (a + b) // 2, paeth)[method]) % 256
            bits = np.unpackbits(np.uint8(line[step:]))[: row.size * depth].reshape(*row.shape, depth)
            row[:], above = bits @ 2 ** np.arange(depth)[::-1], line
    if kind == 3:
        palette = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)
        alpha = np.frombuffer(chunks.get(b"tRNS", b"").ljust(len(palette), b"\xff"), np.uint8)
        return np.column_stack([palette, alpha])[values[..., 0]] / 255
    opaque = (values != np.frombuffer(chunks[b"tRNS"], ">u2")).any(-1) if b"tRNS" in chunks else 1
    return as_rgba(values / (2**depth - 1), opaque)


def as_rgba(values, opaque=1):
    values = np.atleast_3d(values)
    rgba = np.empty((*values.shape[:2], 4))
    rgba[..., :3] = values[..., : 3 if values.shape[-1] > 2 else 1]
    rgba[..., 3] = values[..., -1] if values.shape[-1] in (2, 4) else opaque
    return rgba


def test_pngsuite(shared_data, tmp_path):
    paths = sorted((shared_data / "pngsuite").glob("*.png"))
    assert len(paths) == 161
    for path in paths:
        picture = read_image(path)
        expected = decode_png_by_hand(path.read_bytes())
        np.testing.assert_allclose(as_rgba(picture.pixels / picture.scale), expected, err_msg=path.name)
        write_image(tmp_path / path.name, picture)
        assert_same(imagecodecs.imread(tmp_path / path.name), picture.pixels)


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif"])
def test_profile_and_resolution_are_kept(tmp_path, source, target):
    Image.new("RGB", (8, 8), "red").save(tmp_path / f"a{source}", icc_profile=PROFILE, dpi=(300, 150))
    with Image.open(copy(tmp_path / f"a{source}", target)) as image:
        assert image.info["icc_profile"] == PROFILE
        assert np.array(image.info["dpi"], float) == pytest.approx([300, 150], abs=0.02)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(noise((8, 16, 3), "uint8")).save(path := tmp_path / f"a{suffix}", exif=exif)
    with Image.open(path) as image:
        shown = np.array(ImageOps.exif_transpose(image))
    assert_same(read_image(path).pixels, shown)
    with Image.open(copy(path)) as image:
        assert (image.size[::-1], image.getexif().get(274, 1)) == (shown.shape[:2], 1)
        assert image.getexif()[271] == "Maker"


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("CMYK", ".jpg"), ("CMYK", ".tif"), ("P", ".tif"), ("P", ".bmp"), ("P", ".png"), ("1", ".tif")],
)
def test_colours_are_those_a_viewer_shows(tmp_path, mode, suffix):
    Image.fromarray(noise((8, 16, 3), "uint8")).convert(mode).save(path := tmp_path / f"a{suffix}")
    with Image.open(path) as image:
        shown = np.array(image.convert("L" if mode == "1" else "RGB"))
    np.testing.assert_allclose(read_image(copy(path, ".png")).pixels, shown, atol=1)


def test_png_keeps_gamma_text_and_aspect(tmp_path):
    extra = chunk(b"gAMA", struct.pack(">I", 100000)) + chunk(b"tEXt", b"Title\0Moon")
    extra += chunk(b"pHYs", struct.pack(">IIB", 1, 4, 0))
    plain = imagecodecs.png_encode(noise((4, 4), "uint16"))
    (path := tmp_path / "a.png").write_bytes(plain[:33] + extra + plain[33:])
    with Image.open(copy(path)) as image:
        assert image.info == {"gamma": 1.0, "Title": "Moon", "aspect": (1, 4)}


@pytest.mark.parametrize(
    ("shape", "options", "axes", "alpha"),
    [
        ((3, 6, 7), {"photometric": "minisblack", "metadata": None}, "IYX", 0),
        ((3, 6, 7), {"photometric": "minisblack"}, "QYX", 0),
        ((3, 6, 7), {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"}, "SYX", 0),
        ((6, 7, 4), {"photometric": "rgb", "extrasamples": ["assocalpha"], "byteorder": ">"}, "YXS", 1),
        ((6, 7, 2), {"photometric": "minisblack", "extrasamples": ["unassalpha"]}, "YXS", 1),
        ((6, 7, 3), {"photometric": "minisblack", "planarconfig": "contig"}, "YXS", 0),
        ((40, 40), {"tile": (16, 16), "compression": "zlib", "predictor": True, "bigtiff": True}, "YX", 0),
        ((2, 3, 4, 6, 7), {"imagej": True, "metadata": {"axes": "TZCYX"}}, "TZCYX", 0),
        ((2, 3, 6, 7), {"ome": True, "photometric": "minisblack", "metadata": {"axes": "CZYX"}}, "CZYX", 0),
        ((2, 6, 7, 3), {"ome": True, "photometric": "rgb", "metadata": {"axes": "ZYXS"}}, "ZYXS", 0),
    ],
)
def test_tiff_layouts(tmp_path, shape, options, axes, alpha):
    pixels = noise(shape, "uint16")
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, **options)
    picture = read_image(path)
    assert (picture.axes, picture.alpha) == (axes, alpha)
    assert_same(picture.pixels, pixels)
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(copy(path)) as new:
        assert_same(new.asarray(), pixels)
        assert (new.series[0].axes, new.is_imagej, new.is_ome) == (axes, old.is_imagej, old.is_ome)
        for name in ("photometric", "planarconfig", "extrasamples", "compression"):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16", "I;16B", "I", "F"])
def test_pages_that_pillow_wrote(tmp_path, mode):
    pages = [Image.fromarray(page).convert(mode) for page in noise((3, 6, 7), "uint8")]
    pages[0].save(path := tmp_path / "a.tif", save_all=True, append_images=pages[1:], artist="Zoë")
    with Image.open(copy(path)) as image:
        np.testing.assert_array_equal([np.array(page) for page in ImageSequence.Iterator(image)], pages)


def test_min_is_white_tiff(tmp_path):
    pixels = noise((6, 7), "uint16")
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, photometric="miniswhite")
    assert_same(read_image(copy(path)).pixels, 65535 - pixels)


def test_premultiplied_colours_are_straight_in_a_png(tmp_path):
    pixels = np.tile(np.uint8([10, 20, 40, 51]), (4, 4, 1))
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, photometric="rgb", extrasamples=["assocalpha"])
    assert read_image(copy(path, ".png")).pixels[0, 0].tolist() == [50, 100, 200, 51]


@pytest.mark.parametrize("ome", [False, True])
def test_pages_written_one_by_one_are_all_read(tmp_path, ome):
    pages = noise((3, 6, 7), "uint8")
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=ome) as tiff:
        for page in pages:
            tiff.write(page)
    assert_same(read_image(copy(path)).pixels, pages)


def test_imagej_calibration_and_lookup_table_are_kept(tmp_path):
    pixels, table = noise((4, 6, 7), "uint8"), noise((3, 256), "uint16")
    facts = {"spacing": 0.5, "unit": "um", "Labels": list("abcd"), "Info": "x = 1"}
    options = {"imagej": True, "resolution": (10, 10), "colormap": table}
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, metadata={"axes": "ZYX", **facts}, **options)
    assert read_image(path).voxel_size == pytest.approx((0.5, 0.1, 0.1))
    with tifffile.TiffFile(copy(path)) as tiff:
        assert facts.items() <= tiff.imagej_metadata.items()
        assert tiff.pages[0].resolution == (10, 10)
        assert_same(tiff.pages[0].colormap, table)
        assert_same(tiff.asarray(), pixels)


def test_a_type_that_imagej_lacks_is_written_as_plain_tiff(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", noise((2, 6, 7, 3), "uint8"), imagej=True)
    picture = dataclasses.replace(read_image(path), pixels=noise((2, 6, 7, 3), "float32"))
    write_image(path, picture, overwrite=True)
    assert_same(tifffile.imread(path), picture.pixels)


def test_ome_sizes_and_channels_are_kept(tmp_path):
    names = ["DAPI", "GFP <&> µ"]
    facts = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"}
    metadata = {"axes": "ZCYX", "Channel": {"Name": names}, **facts}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noise((5, 2, 6, 7), "f4"), metadata=metadata)
    assert read_image(path).voxel_size == pytest.approx((0.3, 0.1, 0.1))
    with tifffile.TiffFile(copy(path)) as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert facts.items() <= pixels.items()
    assert [channel["Name"] for channel in pixels["Channel"]] == names


def test_tiff_description_is_kept(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", noise((6, 7), "uint8"), description="Slide 4", metadata={"um": 2}
    )
    with tifffile.TiffFile(copy(path)) as tiff:
        assert tiff.shaped_metadata[0]["um"] == 2
        assert tiff.pages[0].description == "Slide 4"


@pytest.mark.parametrize(
    "content",
    [
        b"P2\n# a comment\n3 1\n1023\n0 512\n1023\n",
        b"P5 3 1 1023\n\0\0\2\0\3\xff",
        b"P5\r\n3 1\r\n1023\r\n\0\0\2\0\3\xff",
    ],
)
def test_ten_bit_pgm(tmp_path, content):
    (path := tmp_path / "a.pgm").write_bytes(content)
    assert copy(path).read_bytes() == b"P5\n3 1\n1023\n\0\0\2\0\3\xff"
    assert read_image(copy(path, ".tif")).pixels.tolist() == [[0, 512, 1023]]
    assert read_image(copy(path, ".png")).pixels.tolist() == [[0, 32800, 65535]]


def test_fits_keeps_its_header_and_other_units(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    pixels = noise((6, 7), "uint16")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    science = fits.ImageHDU(pixels, fits.Header({"CDELT1": 0.25}), name="SCI")
    units = [
        fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31"})),
        science,
        table,
        fits.ImageHDU(pixels // 2),
    ]
    fits.HDUList(units).writeto(path := tmp_path / "a.fits", checksum=True)
    with fits.open(copy(path)) as new:
        assert (new[0].header["OBJECT"], new["SCI"].header["CDELT1"], new[2].data["flux"][0]) == (
            "M31",
            0.25,
            1.5,
        )
        assert_same(new["SCI"].data, pixels)
        assert_same(new[3].data, pixels // 2)


@pytest.mark.parametrize(
    ("cards", "expected"), [({"BSCALE": 0.5, "BZERO": 10}, [10.5, 11]), ({"BLANK": 1}, [np.nan, 2])]
)
def test_fits_gives_physical_values(tmp_path, cards, expected):
    fits = pytest.importorskip("astropy.io.fits")
    unit = fits.PrimaryHDU(np.int16([[1, 2]]))
    unit.header.update(cards)
    unit.writeto(path := tmp_path / "a.fits")
    np.testing.assert_array_equal(fits.getdata(copy(path)), [expected])


def test_the_content_decides_the_format(tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(imagecodecs.png_encode(noise((4, 4), "uint16")))
    assert_same(read_image(path).pixels, noise((4, 4), "uint16"))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".pgm", ".npy", ".bmp", ".webp", ".fits"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
@pytest.mark.filterwarnings("ignore")
def test_a_file_cut_short_is_refused_by_name(tmp_path, suffix, kept):
    write_image(path := tmp_path / f"cut{suffix}", Picture(noise((90, 90), "uint8"), "YX"))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut{suffix}: "):
        read_image(path)


@pytest.mark.parametrize(
    "options", [{"metadata": None}, {"imagej": True}, {"ome": True}, {"compression": "lzw"}]
)
def test_a_stack_cut_short_does_not_lose_pages_silently(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", noise((8, 30, 30), "uint8"), **options)
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match="damaged"):
        read_image(path)


def huge_file(suffix):
    stream = io.BytesIO()
    if suffix == ".png":
        return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0))
    if suffix == ".pgm":
        return b"P5 60000 60000 255\n"
    if suffix == ".npy":
        header = {"descr": "<f4", "fortran_order": False, "shape": (60000, 60000)}
        np.lib.format.write_array_header_1_0(stream, header)
        return stream.getvalue()
    if suffix == ".fits":
        cards = {"SIMPLE": "T", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 60000, "NAXIS2": 60000}
        lines = [f"{key:8}= {value:>20}" for key, value in cards.items()] + ["END"]
        return "".join(line.ljust(80) for line in lines).ljust(2880).encode()
    Image.new("L", (291, 291)).save(stream, Image.registered_extensions()[suffix])
    order = ">H" if suffix == ".jpg" else "<H"
    return stream.getvalue().replace(struct.pack(order, 291), struct.pack(order, 60000))


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".pgm", ".npy", ".fits"])
@pytest.mark.filterwarnings("ignore")
def test_a_huge_image_is_refused_from_its_header(tmp_path, suffix):
    (path := tmp_path / f"a{suffix}").write_bytes(huge_file(suffix))
    with pytest.raises(ValueError, match="60000 x 60000 is past the limit"):
        read_image(path)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, {}]), "never loaded"),
        (np.zeros((0, 4)), "empty"),
        (np.zeros(4), "two axes"),
        (np.zeros((4, 4), complex), "complex128"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_animations_are_refused(tmp_path, suffix):
    first, second = (Image.new("RGB", (4, 4), colour) for colour in ("red", "blue"))
    first.save(tmp_path / f"a{suffix}", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="animations"):
        read_image(tmp_path / f"a{suffix}")


@pytest.mark.parametrize(
    ("name", "picture", "cause"),
    [
        ("a.png", Picture(np.zeros((4, 4), "f4"), "YX"), "float32"),
        ("a.png", Picture(np.zeros((3, 4, 4), "u1"), "ZYX"), "stack of 3"),
        ("a.jpg", Picture(np.zeros((4, 4, 4), "u1"), "YXS", alpha=1), "alpha"),
        ("a.xyz", Picture(np.zeros((4, 4), "u1"), "YX"), "unknown image format"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, picture, cause):
    with pytest.raises(ValueError, match=cause):
        write_image(tmp_path / name, picture)
    assert not list(tmp_path.iterdir())


@given(st.floats(allow_nan=False), st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]))
def test_cast_rounds_and_never_wraps(value, dtype):
    limits = np.iinfo(dtype)
    expected = round(min(max(value, limits.min), limits.max))
    assert int(cast(np.array([value]), np.dtype(dtype))[0]) == pytest.approx(expected, rel=1e-15)
