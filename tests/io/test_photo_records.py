"""EXIF, XMP, IPTC and colour reach every output that can hold them, and are true of it."""

import dataclasses
import io
import struct
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps, IptcImagePlugin, PngImagePlugin
from PIL.TiffImagePlugin import IFDRational

from torch_qnfbs.io import DroppedWarning, Picture, read_image, read_images, write_image

PHOTO, GPS = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = '<rdf:Description tiff:Orientation="6" exif:PixelXDimension="48">{}</rdf:Description>'
CAPTION = "<dc:title>Größe</dc:title><exif:PixelYDimension>32</exif:PixelYDimension>"
IPTC = b"\x1c\x02\x78\x00\x06A lake"
TARGETS = [".jpg", ".png", ".tif", ".webp", ".avif"]


def segment(marker, body):
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body


def jpeg(image, **options):
    image.save(encoded := io.BytesIO(), "JPEG", quality=95, **options)
    return encoded.getvalue()


def write_photograph(path, order="<", xmp=CAPTION, trailer=b""):
    """48 x 32 as stored and to be turned clockwise, with a white spot that EXIF calls the subject."""
    exif = Image.Exif()
    exif.endian = order
    exif.update({271: "Maker", 274: 6, GPS: {1: "N"}})
    exif[PHOTO] = {33434: 0.25, 37396: (10, 4, 6, 2), 37500: b"a maker's note", 40962: 48, 40963: 32}
    record = bytearray(exif.tobytes()[6:])
    preview = jpeg(Image.new("RGB", (12, 8), "red"))
    struct.pack_into(order + "I", record, 10 + 12 * len(exif), len(record))
    record += (
        struct.pack(order + "HHHIIHHIII", 2, 513, 4, 1, len(record) + 30, 514, 4, 1, len(preview), 0)
        + preview
    )
    image = Image.new("RGB", (48, 32))
    image.putpixel((10, 4), (255, 255, 255))
    data = jpeg(image, icc_profile=PROFILE, exif=b"Exif\0\0" + record, xmp=XMP.format(xmp).encode())
    resource = b"Photoshop 3.0\08BIM\x04\x04\0\0" + len(IPTC).to_bytes(4) + IPTC + b"\0"
    path.write_bytes(data[:2] + segment(0xED, resource) + data[2:] + trailer)
    return path


def written(path, picture):
    """The text of the one warning, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DroppedWarning)
        write_image(path, picture)
    assert len(caught) <= 1
    return "".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("through", [None, ".png", ".tif"])
@pytest.mark.parametrize("target", TARGETS)
def test_records_arrive_and_describe_the_upright_picture(tmp_path, order, through, target):
    picture = read_image(write_photograph(tmp_path / "a.jpg", order))
    if through:
        assert not written(tmp_path / f"b{through}", picture)
        picture = read_image(tmp_path / f"b{through}")
    warning = written(path := tmp_path / f"c{target}", picture)
    assert ("IPTC" in warning) == (target in (".webp", ".avif")) == (read_image(path).iptc != IPTC)
    with Image.open(path) as image:
        exif, photo = image.getexif(), image.getexif().get_ifd(PHOTO)
        assert (exif[271], exif.get(274, 1), exif.get_ifd(GPS)[1]) == ("Maker", 1, "N")
        assert (photo[33434], photo[37500], photo[40962], photo[40963]) == (0.25, b"a maker's note", 32, 48)
        assert image.info["icc_profile"] == PROFILE
        expected = XMP.format(CAPTION.replace("32", "48")).replace('"6"', '"1"').replace('"48"', '"32"')
        assert image.info["xmp"].decode() == expected
        if target in (".jpg", ".tif"):
            assert IptcImagePlugin.getiptcinfo(image)[2, 120] == b"A lake"
        y, x = np.unravel_index(np.argmax(image.convert("L")), (48, 32))
        assert photo[37396] == (x, y, 2, 6)


def test_the_thumbnail_shows_the_new_picture(tmp_path):
    picture = read_image(write_photograph(tmp_path / "a.jpg"))
    green = np.tile(np.uint8([0, 255, 0]), (50, 36, 1))
    write_image(tmp_path / "b.jpg", dataclasses.replace(picture, pixels=green, origin=(1, 2, 0)))
    with Image.open(tmp_path / "b.jpg") as image:
        start = image.getexif().get_ifd(ExifTags.IFD.IFD1)[513]
        preview = Image.open(io.BytesIO(image.info["exif"][6 + start :]))
        assert image.info["exif"].count(b"\xff\xd8\xff") == 1
        assert image.getexif().get_ifd(PHOTO)[37396][:2] == (29, 11)
    np.testing.assert_allclose(preview, green, atol=3)


def test_one_warning_names_all_that_is_dropped(tmp_path):
    xmp = "<mwg-rs:Regions>a face</mwg-rs:Regions><Container:Directory>two</Container:Directory>"
    gain_map = jpeg(Image.new("L", (8, 8)), xmp=b'hdrgm:Version="1.0"')
    picture = read_image(write_photograph(tmp_path / "a.jpg", xmp=xmp, trailer=gain_map))
    warning = written(tmp_path / "b.jpg", picture)
    assert all(name in warning for name in ("gain map", "regions", "embedded files"))
    packet = read_image(tmp_path / "b.jpg").xmp
    assert b"face" not in packet and b"two" not in packet
    warning = written(tmp_path / "b.ppm", picture)
    assert all(name in warning for name in ("EXIF", "XMP", "IPTC", "colour profile"))


@pytest.mark.parametrize(
    ("chunks", "transfer"),
    [
        ({}, None),
        ({b"sRGB": b"\0", b"gAMA": (45455).to_bytes(4)}, "srgb"),
        ({b"gAMA": (45455).to_bytes(4)}, 2.2),
        ({b"gAMA": (100000).to_bytes(4)}, "linear"),
        ({b"cICP": bytes([1, 8, 0, 1]), b"sRGB": b"\0"}, "linear"),
        ({b"cICP": bytes([9, 16, 0, 1])}, None),
    ],
)
def test_a_png_states_its_curve(tmp_path, chunks, transfer):
    info = PngImagePlugin.PngInfo()
    for name, body in chunks.items():
        info.add(name, body)
    Image.new("RGB", (4, 4)).save(tmp_path / "a.png", pnginfo=info)
    assert read_image(tmp_path / "a.png").transfer == transfer


@pytest.mark.parametrize("transfer", ["srgb", "linear", 1.8, 2.2])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("shape", [(8, 8), (8, 8, 3)])
def test_the_curve_is_true_of_the_output(tmp_path, transfer, target, shape):
    picture = Picture(np.full(shape, 128, np.uint8), "YXS"[: len(shape)], transfer=transfer)
    path = tmp_path / f"a{target}"
    assert not written(path, picture)
    assert read_image(path).transfer == transfer
    with Image.open(path) as image:  # as a viewer that manages colour shows it
        profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
        shown = ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    light = {"srgb": 0.2159, "linear": 128 / 255}.get(transfer) or (128 / 255) ** transfer
    np.testing.assert_allclose(shown, 255 * (1.055 * light ** (1 / 2.4) - 0.055), atol=2)


@pytest.mark.parametrize(
    ("tags", "transfer"), [({40961: 1}, "srgb"), ({40961: 65535}, None), ({42240: IFDRational(5, 2)}, 2.5)]
)
def test_exif_states_the_curve(tmp_path, tags, transfer):
    exif = Image.Exif()
    exif[PHOTO] = tags
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg", exif=exif)
    picture = read_image(tmp_path / "a.jpg")
    assert picture.transfer == transfer
    write_image(tmp_path / "b.jpg", dataclasses.replace(picture, transfer="linear"))
    assert read_image(tmp_path / "b.jpg").transfer == "linear"


def test_a_grey_profile_is_not_put_on_rgb_pixels(tmp_path):
    grey = bytes(imagecodecs.cms_profile("gray", gamma=1.8))
    warning = written(tmp_path / "a.webp", Picture(np.zeros((4, 4), "u1"), "YX", icc_profile=grey))
    picture = read_image(tmp_path / "a.webp")
    assert "colour profile" in warning and (picture.icc_profile[16:20], picture.transfer) == (b"RGB ", 1.8)


@pytest.mark.parametrize("shape", [(16, 24), (16, 24, 3), (16, 24, 4)])
def test_avif_keeps_its_ten_bits(tmp_path, shape):
    levels = np.random.default_rng(0).integers(1, 1024, shape, np.uint16)
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(levels, level=100, bitspersample=10, speed=10))
    pixels = np.atleast_3d(read_image(tmp_path / "a.avif").pixels)
    np.testing.assert_allclose(
        pixels * (1023 / 65535), np.broadcast_to(np.atleast_3d(levels), pixels.shape), atol=1.5
    )


def test_a_raw_file_is_linear_and_upright(tmp_path):
    pytest.importorskip("rawpy")
    counts = np.repeat(np.uint16([[1000, 2000, 4000]]), 40, 1).repeat(64, 0)
    identity = [value for cell in np.eye(3, dtype=int).ravel() for value in (cell, 1)]
    tags = [(271, 2, 0, "Maker"), (274, 3, 1, 6), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
    tags += [
        (50706, 1, 4, (1, 4, 0, 0)),
        (50717, 4, 1, 8000),
        (50721, 10, 9, identity),
        (50728, 5, 3, [1] * 6),
    ]
    tifffile.imwrite(tmp_path / "a.dng", counts, photometric="cfa", extratags=tags, metadata=None)
    picture = read_image(tmp_path / "a.dng")
    np.testing.assert_allclose(
        picture.pixels[20::40, 32] / 65535, np.outer([1, 2, 4], [0.125] * 3), rtol=0.01
    )
    write_image(tmp_path / "a.tif", picture)
    assert read_image(tmp_path / "a.tif").transfer == "linear"
    assert Image.open(tmp_path / "a.tif").getexif()[271] == "Maker"
    with pytest.raises(ValueError, match=r"write a \.tif"):
        write_image(tmp_path / "b.dng", picture)


def test_a_phones_heic(shared_data, tmp_path):
    picture = read_image(shared_data / "camera/IMG_5195.HEIC")
    assert (picture.pixels.shape, picture.transfer) == ((3313, 2566, 3), "srgb")
    assert not written(tmp_path / "a.jpg", picture)
    with Image.open(tmp_path / "a.jpg") as image:
        assert image.getexif()[271] == "Apple" and image.getexif().get_ifd(PHOTO)[40962] == 2566
        assert image.info["icc_profile"] == picture.icc_profile


@pytest.mark.parametrize("suffix", [".jpg", ".webp"])
def test_an_orientation_that_only_xmp_states_is_heeded(tmp_path, suffix):
    image = Image.fromarray(np.uint8(np.tri(8, 16) * 255)).convert("RGB")
    image.save(path := tmp_path / f"a{suffix}", xmp=XMP.format("").encode())
    write_image(tmp_path / "b.png", read_image(path))
    shown = [ImageOps.exif_transpose(Image.open(one)) for one in (path, tmp_path / "b.png")]
    assert shown[0].size == (8, 16) and np.array_equal(*shown)


@pytest.mark.parametrize("caption", [None, "A lake"])
def test_a_tiffs_caption_is_the_photographs_own(tmp_path, caption):
    exif = Image.Exif()
    exif.update({270: caption} if caption else {271: "Maker"})
    Image.new("RGB", (8, 8)).save(tmp_path / "a.jpg", exif=exif)
    write_image(tmp_path / "a.tif", read_image(tmp_path / "a.jpg"))
    assert Image.open(tmp_path / "a.tif").getexif().get(270) == caption


@pytest.mark.parametrize("suffix", TARGETS)
def test_the_checks_before_decoding_see_the_upright_size(tmp_path, suffix):
    exif, seen = Image.Exif(), []
    exif[274] = 6
    Image.new("RGB", (16, 8)).save(path := tmp_path / f"a{suffix}", exif=exif)
    (picture,) = read_images(path, check=seen.extend)
    assert seen[0].pixels.shape == picture.pixels.shape == (16, 8, 3)
