"""Kernels that the command finds, builds or fits, and `qnfbs psf`."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.cli import main
from torch_qnfbs.io import Optics

FIXED = {"mu": 0.002, "tol": 0, "max_iter": 5}
FLAGS = "--mu 0.002 --tol 0 --max-iter 5 --overwrite"
SHARP = data.camera()[80:208, 170:298]
LENS = {"na": 1.2, "immersion": 1.333, "modality": "widefield"}
VOXEL = {"voxel_size": (0.4, 0.2, 0.2), "unit": "um"}


def pixels(name):
    return qn.read_image(name).pixels


def noise(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def defocused():
    blurred = ndimage.convolve(np.float64(SHARP), qn.disk_kernel(3))
    return np.uint8((blurred + np.random.default_rng(0).normal(0, 1, SHARP.shape)).round().clip(0, 255))


def points(shape, sigma):
    """Nine beads or stars on a background."""
    scene = np.zeros(shape)
    scene[(*[n // 2 for n in shape[:-2]], slice(20, None, 36), slice(20, None, 36))] = 2e5
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, sigma) + 100).astype(np.uint16)


def test_a_photograph_needs_no_kernel(qnfbs):
    Image.fromarray(blurred := defocused()).save("a.png")
    out = qnfbs("deblur a.png --report --compare").out
    kernel = json.loads(Path("a_deblurred.json").read_text())["files"][0]["kernel"]
    assert kernel["source"] == "picture" and kernel["description"] in out
    assert np.std(pixels("a_deblurred.png") - 1.0 * SHARP) < 0.75 * np.std(blurred - 1.0 * SHARP)
    spot = pixels("a_deblurred_compare.png")[30:222, -200:-8, 0]
    assert spot[:9, :9].max() < 100 and spot[75:105, 75:105].min() > 150

    assert kernel["description"] in qnfbs("psf a.png").out
    qnfbs("deblur a.png -k a_psf.png -o b.png")
    assert np.std(pixels("b.png") - 1.0 * pixels("a_deblurred.png")) < 0.5


def test_a_kind_and_a_region_steer_the_search(qnfbs, monkeypatch, capsys):
    Image.fromarray(np.hstack([SHARP, defocused()])).save("a.png")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not main(["psf", "a.png", "-k", "disk", "--region", "128", "0", "128", "128", "--gamma", "linear"])
    out, err = capsys.readouterr()
    assert float(re.search(r"radius ([\d.]+)", out)[1]) == pytest.approx(3, abs=0.3)
    assert "finding the blur" in err


def test_a_sharp_picture_is_written_unchanged(qnfbs):
    Image.fromarray(SHARP).save("a.jpg", quality=90)
    assert re.search("written unchanged.*no blur found: .", qnfbs("deblur a.jpg --report --compare").out)
    assert Path("a_deblurred.jpg").read_bytes() == Path("a.jpg").read_bytes()
    assert json.loads(Path("a_deblurred.json").read_text())["files"][0]["unchanged"]
    assert "no blur found" in qnfbs("deblur a.jpg -o b.png --dtype uint16 --quiet").err
    np.testing.assert_array_equal(pixels("b.png"), 257 * np.uint16(pixels("a.jpg")))


def test_each_channel_gets_the_psf_of_its_optics(qnfbs):
    optics = (Optics(**LENS, emission=0.45), Optics(**LENS, emission=0.6), Optics(modality="brightfield"))
    qn.write_image("a.ome.tif", qn.Picture(stack := noise(3, 5, 12, 12), "CZYX", optics=optics, **VOXEL))
    for flags, more in {"": {"na": 1.2}, "--na 1.1 --pinhole 1": {"na": 1.1, "pinhole": 1}}.items():
        if flags:
            qn.write_image(
                "a.ome.tif", qn.Picture(stack[:2], "CZYX", optics=optics[:2], **VOXEL), overwrite=True
            )
        assert "450 and 600 nm" in qnfbs(f"deblur a.ome.tif -o b.ome.tif {FLAGS} {flags}").out
        qnfbs(f"psf a.ome.tif -k optics -o k.tif --overwrite {flags}")
        for channel, wavelength in enumerate([0.45, 0.6]):
            kernel = qn.read_kernel("k.tif").pixels[channel]
            model = qn.microscope_psf(
                wavelength=wavelength, spacing=(0.4, 0.2, 0.2), immersion=1.333, shape=kernel.shape, **more
            )
            np.testing.assert_allclose(kernel, model, atol=0.02 * kernel.max())
            expected = qn.deblur(stack[channel], kernel, spacing=(2, 1, 1), **FIXED).x
            np.testing.assert_allclose(pixels("b.ome.tif")[channel], expected, atol=1e-3)
        assert flags or np.array_equal(pixels("b.ome.tif")[2], stack[2])


def test_missing_optics_are_named_and_flags_supply_them(qnfbs):
    qn.write_image("a.tif", qn.Picture(noise(5, 12, 12), "QYX"))
    qnfbs("deblur a.tif", fails="needs --na, --wavelength, --immersion and --spacing Z Y X")
    flags = "--na 1.2 --wavelength 520nm --spacing 0.4 0.2 0.2"
    qnfbs(f"deblur a.tif {flags}", fails="needs --immersion, which the file does not state; or give the PSF")
    qnfbs(f"deblur a.tif {flags} --immersion air", fails="must be below")
    assert "widefield PSF" in qnfbs(f"deblur a.tif {flags} --immersion water {FLAGS}").out
    qnfbs(f"psf {flags} --immersion water --pinhole 1")
    expected = qn.microscope_psf(1.2, 0.52, (0.4, 0.2, 0.2), 1.333, pinhole=1)
    np.testing.assert_allclose(pixels("psf.tif"), expected, atol=1e-7)
    assert qn.read_image("psf.tif").voxel_size == pytest.approx((0.4, 0.2, 0.2))


@pytest.mark.parametrize(("shape", "sigma"), [((112, 112), (1.5, 2)), ((21, 76, 76), (2, 1.2, 1.2))])
def test_beads_give_a_psf_and_its_widths(qnfbs, shape, sigma):
    sizes = {"pixel_size": (0.2, 0.2), "unit": "um"} | (VOXEL if len(shape) == 3 else {})
    qn.write_image("beads.tif", qn.Picture(points(shape, sigma), "ZYX"[-len(shape) :], **sizes))
    widths = re.search(r"beads, FWHM (.*) pixels \(.* um\)", qnfbs("psf beads.tif -o k.tif").out)[1]
    np.testing.assert_allclose(np.float64(widths.split(" x ")), 2.355 * np.array(sigma), rtol=0.06)
    assert qn.read_image("k.tif").pixel_size == pytest.approx((0.2, 0.2))


def test_a_frame_of_the_sky_uses_its_own_stars(qnfbs):
    fits.writeto("a.fits", frame := np.float32(points((112, 112), 1.5)))
    assert "a PSF from 9 stars" in qnfbs("deblur a.fits -o b.fits --max-iter 40 --compare").out
    assert pixels("b.fits").max() > 1.5 * frame.max()
    assert "9 stars" in "".join(fits.getheader("b.fits")["HISTORY"])
    fits.writeto("empty.fits", noise(40, 40))
    qnfbs("deblur empty.fits", fails="give the PSF with --kernel")


@pytest.mark.parametrize(
    ("flags", "sigma"),
    [
        ("", 1),
        ("--spacing 2 1 1", 1),
        ("--spacing 400 200 200", 1),
        ("--spacing 0.6 0.2 0.2", 2 / 3),
        ("--kernel-spacing 0.1 0.2 0.2", 0.5),
        ("--no-resample-kernel", 2),
    ],
)
def test_a_psf_file_is_brought_to_the_images_voxels(qnfbs, flags, sigma):
    fine = qn.gaussian_kernel((2, 1, 1)).numpy()
    qn.write_image("k.tif", qn.Picture(fine, "ZYX", voxel_size=(0.2, 0.2, 0.2), unit="um"))
    qn.write_image("a.tif", qn.Picture(noise(10, 12, 12), "ZYX", **VOXEL))
    assert ("resampled" in qnfbs(f"psf a.tif -k k.tif {flags}").out) == (sigma != 2)
    profile = pixels("a_psf.tif").sum((1, 2))
    assert profile[len(profile) // 2 + 1] / profile.max() == pytest.approx(np.exp(-0.5 / sigma**2), abs=0.01)


def test_a_psf_of_the_sky_is_resampled_and_a_false_size_is_not_believed(qnfbs):
    fits.writeto("a.fits", image := noise(20, 20), fits.Header({"PIXSCALE": 1.2}))
    fits.writeto("k.fits", qn.gaussian_kernel(4).numpy(), fits.Header({"PIXSCALE": 0.3}))
    assert "from 0.3 x 0.3 to 1.2 x 1.2 arcsec" in qnfbs(f"deblur a.fits -k k.fits -o b.fits {FLAGS}").out
    expected = qn.deblur(image, qn.gaussian_kernel((17.25 / 16) ** 0.5), **FIXED).x
    np.testing.assert_allclose(pixels("b.fits"), expected, atol=0.05)
    fits.writeto("false.fits", qn.gaussian_kernel(1).numpy(), fits.Header({"PIXSCALE": 3600}))
    assert "not resampled" in qnfbs(f"deblur a.fits -k false.fits -o b.fits {FLAGS}").err


@pytest.mark.parametrize("move", [(8, 0), (-1, -1), (16, 16)])
def test_a_kernel_off_its_centre_is_warned_of_and_can_be_centred(qnfbs, move):
    np.save("a.npy", image := noise(40, 40))
    np.save("k.npy", np.roll(np.pad(kernel := qn.gaussian_kernel(1), (12, 11)), move, (0, 1)))
    assert "--centre-kernel" in qnfbs(f"deblur a.npy -k k.npy -o b.npy {FLAGS}").err
    assert not qnfbs(f"deblur a.npy -k k.npy -o b.npy {FLAGS} --centre-kernel").err
    np.testing.assert_allclose(
        np.load("b.npy")[8:-8, 8:-8], qn.deblur(image, kernel, **FIXED).x[8:-8, 8:-8], atol=0.05
    )


def test_a_psf_file_larger_than_the_stack_is_cropped_but_a_shape_is_refused(qnfbs):
    np.save("a.npy", np.full((5, 8, 8), 0.5))
    np.save("k.npy", qn.gaussian_kernel((2, 2, 2)))
    assert "cropped to" in qnfbs(f"deblur a.npy -k k.npy -o b.npy {FLAGS}").out
    np.testing.assert_allclose(np.load("b.npy"), 0.5, atol=1e-4)
    qnfbs(f"deblur a.npy -k gaussian:2,2,2 -o b.npy {FLAGS}", fails="too small")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("photo.png -o nope/../photo.png --overwrite", "never overwritten"),
        ("photo.png --mask photos/a.png -o photos/a.png --overwrite", "never overwritten"),
        ("photo.png -o photos/a.png", "exists already"),
        ("photo.png -o k.jpg", "would spoil a kernel"),
        ("photo.png -k stars", "photo.png: found no"),
        ("stack.npy -o k.png", "write a .tif"),
        ("nothing.png", "nothing.png: No such file"),
        ("photos", "not a regular file"),
        ("", "needs a picture, or the optics"),
        ("--na 1.4", "needs --wavelength"),
    ],
)
def test_psf_fails_in_one_line_and_writes_nothing(qnfbs, sharp, arguments, cause):
    np.save("stack.npy", noise(6, 9, 9))
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    qnfbs(f"psf {arguments}", fails=cause)
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
