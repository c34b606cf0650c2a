"""The command heeds what a file says of its pixels, and its output is true of itself."""

import gzip
import json
import re
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

import torch_qnfbs as qn
from torch_qnfbs.io import read_images

QUICK = "--mu 0.001 --tol 0 --max-iter 10"
IDENTITY = "-k gaussian:0 --mu 0"


def noise(*shape, dtype="uint16"):
    return np.random.default_rng(0).integers(10, 250, shape).astype(dtype)


def pixels(name):
    return qn.read_image(name).pixels


@pytest.mark.parametrize(
    ("name", "dtype", "light"),
    [("bead.tif", "u2", 4e5), ("bead.png", "u2", 4e5), ("bead.fits", "i2", 2e5), ("bead.tif", "u1", 6000)],
)
def test_light_that_does_not_fit_is_counted(qnfbs, name, dtype, light):
    bead = ndimage.gaussian_filter(np.pad([[float(light)]], 16), 2)
    qn.write_image(name, qn.Picture(bead.round().astype(dtype), "YX"))
    line = f"deblur {name} -k gaussian:2 --mu 1e-7 --bounds 0 none --tol 0 --max-iter 300"
    warning = qnfbs(f"{line} -o a.tif --dtype same").err
    assert not qnfbs(f"{line} -o b.tif --dtype float32").err
    lost = 1 - pixels("a.tif").sum() / pixels("b.tif").sum()
    # Rounding to whole counts loses a little more, which is no fault of the type's range.
    said = float(re.search(r"(\d+)% of the light was lost", warning)[1]) / 100
    assert lost > 0.1 and said == pytest.approx(lost, abs=0.015) and "--dtype float32" in warning


def test_a_photographs_highlights_pass_without_a_warning(qnfbs):
    lamp = ndimage.gaussian_filter(np.pad(np.full((2, 2), 3000.0), 12), 2).clip(0, 255)
    Image.fromarray(np.uint8(lamp)).convert("RGB").save("a.png")
    assert not qnfbs("deblur a.png -k gaussian:2 --mu 1e-4 --bounds 0 none --tol 0 --max-iter 50").err


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_so_does_a_grey_photographs_white_paper(qnfbs, dtype):
    page = np.tile([1, 1, 1, 0.4], (24, 6)) * np.iinfo(dtype).max
    qn.write_image("a.png", qn.Picture(page.astype(dtype), "YX"))
    assert not qnfbs("deblur a.png -k gaussian:0.6 --mu 1e-4 --tol 0 --max-iter 50 --report").err
    assert json.loads(Path("a_deblurred.json").read_text())["files"][0]["clipped_values"] > page.size / 4


def test_a_larger_fits_image_keeps_its_place_on_the_sky(qnfbs):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 3, "CDELT1": -1e-3, "CDELT2": 1e-3}
    fits.writeto("a.fits", noise(20, 24), fits.Header(cards | {"DATASEC": "[1:24,1:20]"}), checksum=True)
    np.save("k.npy", np.ones((5, 4)))
    qnfbs(f"deblur a.fits -k k.npy --boundary valid -o b.fits {QUICK}")
    with fits.open("b.fits") as (new,):
        assert new.shape == (24, 27) and new.verify_checksum() == 1 and new.header["DATASEC"] == "[2:25,3:22]"
        assert "deblur --kernel k.npy --mu 0.001" in "".join(new.header["HISTORY"])
        expected = WCS(fits.getheader("a.fits")).pixel_to_world_values(5, 7)
        np.testing.assert_allclose(WCS(new.header).pixel_to_world_values(6, 9), expected, atol=1e-12)


def test_the_valid_boundary_moves_the_content_as_the_metadata_says(qnfbs):
    tie = (33922, 12, 6, (0, 0, 0, 500.0, 900.0, 0), True)
    tifffile.imwrite("a.tif", image := noise(20, 24, dtype="f4"), extratags=[tie])
    np.save("k.npy", np.pad([[1.0]], ((2, 2), (2, 1))))
    qnfbs("deblur a.tif -k k.npy --boundary valid -o b.tif --mu 1e-4 --tol 0 --max-iter 200")
    with tifffile.TiffFile("b.tif") as tiff:
        right, down = map(int, tiff.pages[0].tags[33922].value[:2])
        np.testing.assert_allclose(tiff.asarray()[down : down + 20, right : right + 24], image, atol=0.5)


def test_fits_units_are_chosen_and_the_others_kept_byte_for_byte(qnfbs):
    column = fits.Column("runs", "PJ()", array=np.array([[1], [2, 3]], object))
    units = [fits.ImageHDU(noise(9, 9) + n, name=name) for n, name in enumerate(["SCI", "ERR", "SCI"])]
    fits.HDUList([fits.PrimaryHDU(), *units, fits.BinTableHDU.from_columns([column])]).writeto("a.fits")

    def parts(name):
        with fits.open(name) as units:
            places = [unit.fileinfo() for unit in units]
        return [Path(name).read_bytes()[at["hdrLoc"] : at["datLoc"] + at["datSpan"]] for at in places]

    for flags, changed in {"": [1], "--image sci": [1, 3], "--hdu 2": [2], "--image all": [1, 2, 3]}.items():
        qnfbs(f"deblur a.fits -k disk:1 -o b.fits --overwrite {QUICK} {flags}")
        pairs = enumerate(zip(parts("a.fits"), parts("b.fits"), strict=True))
        assert [number for number, (old, new) in pairs if old != new] == changed
    qnfbs("deblur a.fits -k disk:1 --image 4", fails="only 1 (SCI), 2 (ERR), 3 (SCI)")


@pytest.mark.parametrize("dtype", ["int16", "uint16", "float32"])
def test_compressed_fits_stays_so(qnfbs, dtype):
    fits.writeto("a.fits.gz", image := noise(9, 9, dtype=dtype))
    fits.CompImageHDU(image, compression_type="GZIP_1", quantize_level=0).writeto("b.fits.fz")
    qnfbs(f"deblur a.fits.gz b.fits.fz {IDENTITY}")
    assert Path("a_deblurred.fits.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert b"ZIMAGE" in Path("b_deblurred.fits.fz").read_bytes()
    for name in ("a_deblurred.fits.gz", "b_deblurred.fits.fz"):
        np.testing.assert_array_equal(fits.getdata(name), image)


def test_pages_of_different_sizes_keep_their_order(qnfbs):
    pages = [noise(*shape, dtype="u1") for shape in [(64, 64), (32, 32), (64, 64), (9, 7, 3)]]
    first, *others = map(Image.fromarray, pages)
    first.save("a.tif", save_all=True, append_images=others)
    assert "4 images" in qnfbs(f"deblur a.tif -o b.tif {IDENTITY}").out
    with tifffile.TiffFile("b.tif") as tiff:
        assert [page.asarray().tolist() for page in tiff.pages] == [page.tolist() for page in pages]
    qnfbs(f"deblur a.tif -o b.png {IDENTITY}", fails="--image")
    assert "the other images" in qnfbs(f"deblur a.tif -o b.png {IDENTITY} --image 3").err


def write_cutout(name, under):
    """Grey 100, with `under` in a hole that each format marks in its own way."""
    hole = np.pad(np.ones((6, 6), bool), 7)
    grey = np.where(hole, under, 100).astype(np.uint8)
    if name == "nodata.tif":
        tifffile.imwrite(name, grey, extratags=[(42113, "s", 0, str(under), True)])
    elif name == "mask.tif":
        tifffile.imwrite(name, grey, metadata=None)
        tifffile.imwrite(name, ~hole, subfiletype=4, photometric="mask", append=True, metadata=None)
    elif name == "mask.fits":
        fits.HDUList([fits.PrimaryHDU(grey), fits.ImageHDU(np.uint8(hole), name="MASK")]).writeto(name)
    else:
        rgba = np.dstack([grey, np.full((20, 20, 2), 100), 255 * ~hole])
        Image.fromarray(np.uint8(rgba)).save(name, lossless=True, exact=True)


@pytest.mark.parametrize("name", ["a.png", "a.webp", "a.tif", "nodata.tif", "mask.tif", "mask.fits"])
def test_what_is_not_data_neither_spreads_nor_changes(qnfbs, name):
    write_cutout(name, 255)
    assert "36 pixels treated as missing" in qnfbs(f"deblur {name} -k gaussian:1 --mu 0.001 -o out/").out
    before, after = qn.read_image(name), qn.read_image(f"out/{name}")
    np.testing.assert_array_equal(after.pixels, before.pixels)
    np.testing.assert_array_equal(after.absent, before.absent)


@pytest.mark.parametrize(
    ("stored", "mark", "written"), [("f4", "-9999.9", "float64"), ("u2", "-9999", "same")]
)
def test_a_mark_for_no_data_counts_as_its_type_holds_it(qnfbs, stored, mark, written):
    image = noise(9, 9, dtype=stored)
    hole = (image > 200) & (stored == "f4")
    image = np.where(hole, float(mark), image).astype(stored)
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, mark, True)])
    warning = qnfbs(f"deblur a.tif -k disk:1 -o b.tif --dtype {written} {QUICK}").err
    absent = qn.read_image("b.tif").absent
    assert np.array_equal(absent, hole) if hole.any() else absent is None and "GDAL_NODATA" in warning


def test_a_fourth_band_is_not_opacity(qnfbs):
    bands = np.dstack([noise(9, 9, 3), np.zeros((9, 9), "u2")])
    tifffile.imwrite("a.tif", bands, photometric="rgb", extrasamples=["unspecified"])
    assert "missing" not in qnfbs(f"deblur a.tif -k disk:1 -o b.tif {QUICK}").out
    assert qn.read_image("b.tif").absent is None


@pytest.mark.parametrize("shape", [(48, 48), (47, 49)])
def test_a_colour_mosaic_keeps_its_colours_and_gets_sharper(qnfbs, shape):
    scene = np.pad(np.ones((20, 20)), 15)[: shape[0], : shape[1]] + 1
    filters = np.tile([[900, 500], [500, 100]], (25, 25))[: shape[0], : shape[1]]
    blurred = ndimage.gaussian_filter(scene, 2) * filters
    fits.writeto("a.fits", np.float32(blurred), fits.Header({"BAYERPAT": "RGGB"}))
    qnfbs("deblur a.fits -k gaussian:2 -o b.fits --mu 0.05 --tol 0 --max-iter 200")
    errors = [np.abs(image / filters - scene).mean() for image in (blurred, pixels("b.fits"))]
    assert errors[1] < 0.5 * errors[0] and qn.read_image("b.fits").mosaic == "RGGB"


@pytest.mark.parametrize(("axis", "meaning"), [("T", "time"), ("C", "channels"), ("R", "scenes")])
def test_a_volume_along_another_axis_is_warned_of(qnfbs, axis, meaning):
    qn.write_image("a.ome.tif", qn.Picture(noise(5, 9, 9), f"{axis}YX", name="well"))
    line = f"deblur a.ome.tif -k gaussian:0.5,1,1 {QUICK} --overwrite"
    assert f"stack is {meaning}" in (warning := qnfbs(line).err) and "--axes ZYX" in warning
    assert "stack is" not in qnfbs(f"{line} --axes ZYX").err
    assert qn.read_image("a_deblurred.ome.tif").axes == "ZYX"


@pytest.mark.parametrize(("kind", "meaning"), [("FREQ", "a spectrum"), ("TIME", "time")])
def test_so_is_one_along_a_fits_cubes_spectrum(qnfbs, kind, meaning):
    fits.writeto("a.fits", noise(5, 9, 9), fits.Header({"CTYPE3": kind}))
    assert not qnfbs(f"deblur a.fits -k disk:1 {QUICK}").err
    assert f"stack is {meaning}" in qnfbs(f"deblur a.fits -k gaussian:0.5,1,1 {QUICK} --overwrite").err


def test_an_xz_scan_is_deblurred_in_its_own_plane(qnfbs):
    qn.write_image("a.tif", qn.Picture(scan := noise(12, 1, 14, dtype="f8"), "ZYX"))
    qnfbs(f"deblur a.tif -k gaussian:1,2,0.5 -o b.tif {QUICK}")
    expected = qn.deblur(scan[:, 0], qn.gaussian_kernel((1, 0.5)), mu=0.001, tol=0, max_iter=10).x
    np.testing.assert_allclose(pixels("b.tif")[:, 0], expected, atol=0.01)


@pytest.mark.parametrize("name", ["timelapse.nd2", "s1.czi", "xz.lif", "toxo.dv"])
def test_a_microscopes_file_becomes_float_ome_tiff(qnfbs, shared_data, name):
    source = shared_data / "microscopy" / name
    qnfbs("deblur -k gaussian:0 --mu 0 --tol 0 --max-iter 1 -o out/", str(source))
    for old, new in zip(read_images(source), read_images(f"out/{source.stem}.ome.tif"), strict=True):
        assert (new.pixels.dtype, new.axes, new.voxel_size) == ("float32", old.axes, old.voxel_size)
        assert [(one.na, one.emission) for one in new.optics] == [
            (one.na, one.emission) for one in old.optics
        ]
        np.testing.assert_allclose(new.pixels, old.pixels, rtol=1e-5, atol=1e-3)


def test_a_raw_file_is_linear_in_a_tiff_and_srgb_in_8_bits(qnfbs):
    pytest.importorskip("rawpy")
    identity = [value for cell in np.eye(3, dtype=int).ravel() for value in (cell, 1)]
    tags = [(33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2)), (50706, 1, 4, (1, 4, 0, 0))]
    tags += [(271, 2, 0, "Maker"), (50717, 4, 1, 8000), (50721, 10, 9, identity), (50728, 5, 3, [1] * 6)]
    tifffile.imwrite("a.dng", np.full((32, 32), 1727, "u2"), photometric="cfa", extratags=tags, metadata=None)
    for name, transfer, level in [("a.tif", "linear", 1727 / 8000), ("a.jpg", "srgb", 128 / 255)]:
        qnfbs(f"deblur a.dng -k disk:1 {QUICK} -o {name}")
        picture = qn.read_image(name)
        assert picture.transfer == transfer
        np.testing.assert_allclose(picture.pixels / picture.scale, level, atol=0.005)


def test_a_zarr_store_is_one_image_and_is_never_written_into(qnfbs):
    qn.write_image("in/a.ome.zarr", qn.Picture(image := noise(3, 9, 9), "ZYX"))
    qnfbs(f"deblur in {IDENTITY} -o out --report")
    assert "1 skipped" in qnfbs(f"deblur in {IDENTITY} -o out --report --skip-existing").out
    qnfbs(f"deblur in/a.ome.zarr {IDENTITY} -o out/a.ome.zarr --overwrite")
    np.testing.assert_array_equal(pixels("out/a.ome.zarr"), image)
    np.save("out/a.ome.zarr/k.npy", np.ones((1, 1)))
    for flags in ("-o in/a.ome.zarr", "--report in/a.ome.zarr/zarr.json", "-o out/a.ome.zarr"):
        qnfbs(f"deblur in/a.ome.zarr -k out/a.ome.zarr/k.npy --overwrite {flags}", fails="never overwritten")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("photo.png -k gaussian:50,50,50", "too small"),
        ("photo.png -k disk:2048", "too small"),
        ("photo.png -k moffat:300", "too small"),
        ("photo.png -k open.txt", "open.txt"),
        ("huge.jpg -k disk:1", "cut short"),
        ("huge.fits.gz -k disk:1", "too large"),
        ("photo.png --overlap 5000 --tile 16", "overlap"),
        ("stack.npy -k disk:1 -o a.png", "cannot hold a stack"),
    ],
)
def test_refusals_take_little_work(qnfbs, sharp, arguments, cause):
    Image.new("L", (291, 291)).save("huge.jpg")
    Path("huge.jpg").write_bytes(
        Path("huge.jpg").read_bytes().replace((291).to_bytes(2), (20000).to_bytes(2))
    )
    Path("open.txt").write_text("[" + "; ".join([" ".join(["0.25"] * 101)] * 101) + " oops")
    np.lib.format.open_memmap("stack.npy", "w+", "u1", (100, 1000, 1000))
    header = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 60000, "NAXIS2": 60000})
    Path("huge.fits.gz").write_bytes(
        gzip.compress(header.tostring().encode()) + gzip.compress(bytes(2**20)) * 99
    )
    started = time.process_time()
    tracemalloc.start()
    qnfbs(f"deblur {arguments}", fails=cause)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25 and time.process_time() - started < 3
