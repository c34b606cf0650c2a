"""What the command does for microscopes and telescopes: types, presets, PSFs and comparisons."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy import ndimage, signal

import torch_qnfbs as qn
from torch_qnfbs.io import Optics
from torch_qnfbs.pictures.views import residual

FEW = "--tol 0 --max-iter 3"


def record(name="b.json"):
    return json.loads(Path(name).read_text())["files"][0]


def stars(sigma, flux=2e5):
    scene = np.zeros((76, 76))
    scene[20::36, 20::36] = flux
    return np.float32(np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, sigma) + 100))


@pytest.mark.parametrize("output", ["b.fits", "b.tif", "b.zarr"])
def test_a_result_that_does_not_fit_becomes_floats(qnfbs, output):
    line = (
        f"deblur a.fits -k gaussian:2 --mu 1e-7 --bounds 0 none --tol 0 --max-iter 40 -o {output} --overwrite"
    )
    for flux, dtype in ((1e6, "float32"), (1e4, "uint16")):
        fits.writeto("a.fits", np.uint16(stars(2, flux)), overwrite=True)
        assert ("is float32, as the input's type" in qnfbs(line).out) == (dtype == "float32")
        x = qn.read_image(output).pixels
        qnfbs(f"{line} --dtype float32")
        assert x.dtype == dtype
        np.testing.assert_allclose(x, qn.read_image(output).pixels, atol=0.501)


def test_a_stack_of_floats_with_a_3d_kernel_gets_the_microscopy_preset(qnfbs):
    np.save("a.npy", np.float32(np.random.default_rng(0).poisson(50, (8, 16, 16))))
    line = f"deblur a.npy {FEW} --overwrite -k gaussian:"
    assert "picked the microscopy preset" in qnfbs(f"{line}1,1,1").out
    assert "preset" not in qnfbs(f"{line}1").out + qnfbs(f"{line}1,1,1 --regularizer tv").out


@pytest.mark.parametrize(
    ("flags", "preset"), [("", "astronomy"), ("--config astronomy", "astronomy"), ("--mu 1", None)]
)
def test_another_prior_for_light_keeps_the_preset(qnfbs, flags, preset):
    fits.writeto("a.fits", stars(1.5))
    qnfbs(f"deblur a.fits -k gaussian:1.5 {flags} --regularizer roughness {FEW} -o b.fits --report")
    made, noise = record()["calibration"], qn.preset(preset).get("noise") if preset else None
    assert (made["preset"], made["regularizer"], made["noise"]) == (preset, "roughness", noise or "gaussian")


def test_a_microscopes_plane_without_optics_is_pointed_to_them(qnfbs):
    qn.write_image("a.tif", qn.Picture(stars(1)[:40, :40], "YX", pixel_size=(0.05, 0.05), unit="um"))
    assert "give --na, --wavelength and --immersion" in qnfbs(f"deblur a.tif {FEW}").out


@pytest.mark.parametrize(("sigmas", "cards"), [((1.2, 1.6, 2), {}), ((1.2, 2), {"CTYPE3": "WAVE"})])
def test_each_colour_plane_and_band_gets_the_psf_of_its_own_stars(qnfbs, sigmas, cards):
    fits.writeto("a.fits", np.stack([stars(sigma) for sigma in sigmas]), fits.Header(cards))
    qnfbs(f"deblur a.fits --mu 1 {FEW} -o b.fits --report --compare")
    np.testing.assert_allclose(
        np.mean(record()["kernel"]["fwhm_pixels"], 1), 2.355 * np.array(sigmas), rtol=0.06
    )
    qnfbs("psf a.fits -o k.fits")
    qnfbs(f"deblur a.fits -k k.fits --mu 1 {FEW} -o c.fits")
    np.testing.assert_allclose(fits.getdata("c.fits"), fits.getdata("b.fits"), rtol=1e-3, atol=0.5)


def test_a_band_without_stars_borrows_the_nearest_psf(qnfbs):
    fits.writeto("a.fits", np.stack([stars(1.2), stars(2), stars(2, 0)]), fits.Header({"CTYPE3": "WAVE"}))
    assert "channel 2 shows no stars" in qnfbs(f"deblur a.fits --mu 1 {FEW} -o b.fits --report").err
    widths = record()["kernel"]["fwhm_pixels"]
    assert widths[0] != widths[1] == widths[2]


def test_a_colour_camera_gets_a_psf_for_each_colour(qnfbs):
    qn.write_image("a.png", qn.Picture(np.full((24, 24, 3), 99, np.uint8), "YXS"))
    qnfbs("psf a.png --na 0.9 --immersion air --spacing 0.1 0.1 -o k.tif")
    red, green, blue = qn.read_kernel("k.tif").pixels.max((1, 2))
    assert red < 0.9 * green and green < 0.9 * blue


@pytest.mark.parametrize("taps", [(3, 5, 3), (4, 2, 6)])
def test_the_residual_is_what_the_blurred_result_leaves_of_the_data(taps):
    rng = np.random.default_rng(0)
    x, noise, kernel = *rng.random((2, 7, 12, 13)), rng.random(taps)
    b = qn.Blur(kernel, "replicate")(torch.from_numpy(x)[None, None])[0, 0].numpy() + noise
    for plane in (0, 3):
        rest = residual(b[..., None], x[..., None], kernel[None], plane)[..., 0]
        np.testing.assert_allclose(rest, noise[plane] - np.median(noise[plane]), atol=1e-4)


@pytest.mark.parametrize(
    ("factor", "recorded_flux", "is_forgiven"),
    [(0.6, True, True), (0.6, False, False), (0.3, True, False), (5, True, False), (-1, True, False)],
)
def test_the_residual_forgives_only_the_light_that_missed_the_stack(factor, recorded_flux, is_forgiven):
    rng = np.random.default_rng(0)
    x, kernel = rng.random((4, 12, 13)), rng.random((7, 3, 3))
    b = qn.Blur(kernel, "replicate")(torch.from_numpy(x)[None, None])[0, 0].numpy()
    rest = residual(b[..., None], factor * x[..., None], kernel[None], 2, recorded_flux=recorded_flux)
    assert (rest.std() < 1e-3 * b[2].std()) == is_forgiven


def test_the_check_passes_a_widefield_result_and_the_plain_minimum_needs_no_allowance(qnfbs):
    scene = np.zeros((8, 40, 40))
    scene[4, 20, 20] = 1e6
    kernel = qn.microscope_psf(1.45, 0.46, (0.3, 0.13, 0.13), image_shape=scene.shape).numpy()
    b = np.random.default_rng(0).poisson(100 + signal.fftconvolve(scene, kernel, "same"))
    np.save("a.npy", np.float32(b))
    np.save("k.npy", kernel)
    line = "deblur a.npy --axes ZYX -k k.npy --config microscopy --check --overwrite"
    for flags, light in ("", (b - 100).sum()), ("--bounds none 1e9", 1e6):
        assert "like noise" in qnfbs(f"{line} {flags}").out
        assert (np.load("a_deblurred.npy") - 100).sum() == pytest.approx(light, rel=0.05)


def test_a_comparison_shows_sections_and_the_residual(qnfbs):
    volume = np.zeros((8, 32, 32), np.float32)
    volume[2, 5, 8:24], volume[6, 20, 4] = 1000, 1000
    qn.write_image("a.tif", qn.Picture(volume, "ZYX"))
    qnfbs("denoise a.tif --mu 100 --compare seen.png")
    sheet, zoom = qn.read_image("seen.png").pixels[..., 0], 16
    tops = np.cumsum([30, *(30 + zoom * rows for rows in (32, 8, 32, 8))])
    top, _, plane, row, rest = (sheet[start::zoom, 8::zoom] for start in tops)
    assert (top[5, 9], top[20, 4], plane[5, 9], plane[20, 4], row[2, 9], row[6, 4]) == (
        255,
        255,
        255,
        0,
        255,
        0,
    )
    assert rest[5, 9] > 200 and 120 < rest[25, 25] < 135  # the line has lost light


def test_the_target_and_the_threshold_are_heeded_and_stated(qnfbs):
    fits.writeto("a.fits", stars(2))
    line = "deblur a.fits -k gaussian:2 -o b.fits --report --overwrite"
    qnfbs(line)
    usual = record()["threshold"]
    assert "to a FWHM of 3 pixels" in qnfbs(f"{line} --target-fwhm 3 --smoothing 2").out
    header, star = fits.getheader("b.fits"), fits.getdata("b.fits")[20, 20] - 100
    assert (record()["target_fwhm"], record()["threshold"]) == ([3], 2 * usual)
    assert (header["TARGFWHM"], header["THRESH"]) == (3, 2 * usual)
    assert star == pytest.approx(2e5 / (2 * np.pi * (3 / 2.355) ** 2), rel=0.1)
    assert "no effect without --regularizer clean" in qnfbs(f"{line} --target-fwhm 3 --mu 1 {FEW}").err


def test_bad_pixels_are_counted_and_an_empty_border_is_not_the_background(qnfbs):
    frame = stars(2)
    frame[40, 5], frame[5, 40] = 1e6, -1e4
    fits.writeto("a.fits", frame)
    assert "2 bad pixels found" in qnfbs("deblur a.fits -o b.fits --report").out and not record()["advice"]
    assert record()["bad_pixels"] == 2 and abs(fits.getdata("b.fits")[40, 5] - 100) < 50
    fits.writeto("padded.fits", np.pad(stars(2) - 80, 24))
    qnfbs("deblur padded.fits -k gaussian:2 --background auto -o c.fits --report")
    assert record("c.json")["measured"]["background"] == pytest.approx([20], abs=3)


@pytest.mark.parametrize("kernel", ["stars", "moffat:3"])
def test_a_frames_psf_keeps_its_pixel_size(qnfbs, kernel):
    fits.writeto("a.fits", stars(1.5), fits.Header({"PIXSCALE": 0.4}))
    assert not qnfbs(f"psf a.fits -k {kernel}").err + qnfbs(f"psf a.fits -k {kernel} -o k.npy").err
    assert qn.read_kernel("a_psf.fits").pixel_size == pytest.approx((0.4, 0.4))


def test_the_size_of_a_psf_from_the_optics_is_heeded(qnfbs):
    qn.write_image("a.tif", qn.Picture(np.ones((6, 40, 40), np.uint16), "ZYX"))
    optics = "--na 1.2 --wavelength 520 --immersion water --spacing 0.3 0.1 0.1 --overwrite --kernel-size"
    assert "11 x 31 x 31 pixels" in qnfbs(f"psf a.tif {optics} 31").out
    assert "15 x 15 x 15 pixels" in qnfbs(f"psf {optics} 16").out
    qnfbs(f"psf a.tif {optics} 40000", fails="past the limit")


@pytest.mark.parametrize("preset", ["microscopy", "astronomy"])
def test_the_check_tells_a_right_psf_from_a_wrong_one_and_changes_nothing(qnfbs, preset):
    qn.write_image("a.tif", qn.Picture(np.stack([stars(1.5), stars(1.5)]), "CYX"))
    line = f"deblur a.tif --config {preset} -k gaussian:1.5 -k gaussian:3.5 --background auto"
    assert "channel 1: two halves of the noise agree" in qnfbs(f"{line} -o b.tif --check --report").out
    right, wrong = record()["check"]
    assert right["is_like_noise"] and not wrong["is_like_noise"] and wrong["residual"] > 2
    assert "halves" not in qnfbs("deblur a.tif --calibration b.json -o c.tif").out
    assert Path("b.tif").read_bytes() == Path("c.tif").read_bytes()


def test_a_two_photon_psf_is_the_square_of_the_lasers(qnfbs):
    optics = Optics(na=1.0, immersion=1.333, modality="multiphoton", emission=0.52, excitation=0.92)
    sizes = {"pixel_size": (0.04, 0.04), "unit": "um"}
    qn.write_image("a.ome.tif", qn.Picture(stars(1), "YX", optics=(optics,), **sizes))
    assert "two-photon" in qnfbs("psf a.ome.tif -k optics --kernel-size 41 -o k.tif").out
    laser = qn.microscope_psf(1.0, 0.92, (0.04, 0.04), 1.333, (41, 41)).numpy() ** 2
    np.testing.assert_allclose(
        qn.read_kernel("k.tif").pixels, laser / laser.sum(), atol=0.01 * laser.max() / laser.sum()
    )


@pytest.mark.parametrize("shift", [0, 2])
def test_the_residual_of_a_frame_with_a_target_psf_shows_no_stars(qnfbs, shift):
    fits.writeto("a.fits", stars(2, 2e4))
    np.save("k.npy", np.roll(np.pad(qn.gaussian_kernel(2), 2), shift, 0))
    said = qnfbs("deblur a.fits -k k.npy --target-fwhm 3 --compare seen.png --check")
    assert "like noise" in said.out and not said.err
    rest = qn.read_image("seen.png").pixels[60 + 4 * 76 :: 4, 8::4, 0][:76, :76] - 127.5
    assert rest[:12].std() > 0.6 * rest.std() > 10


@pytest.mark.parametrize("preset", ["astronomy", "microscopy"])
def test_the_check_leaves_out_bad_and_clipped_pixels(qnfbs, preset):
    b = stars(2, 2e4).clip(max=800)
    b[:, :7], b[40, 40] = 0, 700
    np.save("a.npy", b)
    line = f"deblur a.npy -k gaussian:2 --config {preset} --clipped-at 800 --background 90 --check"
    assert "like noise" in qnfbs(line).out


def test_single_photons_are_not_rounded_away(qnfbs):
    b = np.uint16(np.random.default_rng(0).poisson(0.2, (48, 48)))
    qn.write_image("a.tif", qn.Picture(b, "YX"))
    assert "float32" in qnfbs("deblur a.tif -k gaussian:1.2 -o b.tif").out
    x = qn.read_image("b.tif").pixels
    assert x.round().sum() < 0.5 * b.sum() and x.sum() == pytest.approx(b.sum(), rel=0.01)


def test_amplified_photons_get_the_advice_that_keeps_their_light(qnfbs):
    rng = np.random.default_rng(0)
    b = np.float32(rng.gamma(rng.poisson(0.03, (48, 56)), 300) + 10 * rng.normal(size=(48, 56)))
    np.save("a.npy", b + 500)
    line = "deblur a.npy -k gaussian:1.2 --config microscopy --background 500"
    assert "give --no-bad-pixels" in qnfbs(line).out
    assert "bad" not in qnfbs(f"{line} --no-bad-pixels -o b.npy").out
    assert np.load("b.npy").sum() == pytest.approx(b.sum(), rel=0.03)
