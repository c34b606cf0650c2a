"""The detector's options, values for each channel, series, and how measurements are compared."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn

KERNEL = qn.gaussian_kernel(1)
FEW = {"tol": 0, "max_iter": 5}
RUN = "-k gaussian:1 --tol 0 --max-iter 5 -o b.tif --dtype float32 --report --overwrite"


def result():
    return qn.read_image("b.tif").pixels


def record():
    return json.loads(Path("b.json").read_text())["files"][0]


def noise(*shape):
    return 10 + 90 * np.random.default_rng(0).random(shape, np.float32)


@pytest.mark.parametrize(("axes", "flags"), [("TCYX", ""), ("TSYX", "--config photo --regularizer tv")])
def test_each_channel_gets_its_own_values(qnfbs, axes, flags):
    qn.write_image("a.tif", qn.Picture(image := noise(2, 3, 12, 12), axes))
    values = {"mu": [1, 0.1, 0.5], "background": [2, 5, 0], "gain": [1, 2, 3], "read_noise": [0, 4, 1]}
    flags += "".join(f" --{name.replace('_', '-')} {one}" for name, row in values.items() for one in row)
    qnfbs(f"deblur a.tif {RUN} --noise poisson {flags}")
    for channel in range(3):
        own = {name: float(row[channel]) for name, row in values.items()}
        expected = qn.deblur(image[:, [channel]], KERNEL, noise="poisson", **own, **FEW).x
        np.testing.assert_allclose(result()[:, [channel]], expected, rtol=1e-3, atol=1e-2)
    assert record()["mu_by_page"] == pytest.approx(2 * values["mu"])
    qnfbs(f"deblur a.tif {RUN} {flags} --couple-channels", fails="--no-couple-channels")


def test_coupled_colours_get_their_own_backgrounds(qnfbs):
    qn.write_image("a.tif", qn.Picture(image := noise(3, 12, 12), "SYX"))
    np.save("map.npy", level := noise(12, 12) / 20)
    qnfbs(f"deblur a.tif {RUN} --mu 1 --background 3 --background map.npy --background 0")
    expected = qn.deblur(image, KERNEL, 1, background=np.stack([0 * level + 3, level, 0 * level]), **FEW).x
    np.testing.assert_allclose(result(), expected, atol=1e-3)


def test_the_background_and_the_gain_are_measured_for_each_channel(qnfbs):
    light = 20 + ndimage.gaussian_filter(np.pad(np.full((40, 40), 400.0), 28), 6)
    counts = np.random.default_rng(0).poisson([light, light + 30]) * np.array([2, 5])[:, None, None]
    qn.write_image("a.tif", qn.Picture(np.uint16(counts), "CYX"))
    assert "measured background" in qnfbs(f"deblur a.tif {RUN} --background auto --gain auto").out
    assert record()["measured"]["background"] == pytest.approx([40, 250], rel=0.05)
    assert record()["measured"]["gain"] == pytest.approx([2, 5], rel=0.15)
    assert result()[:, :8].mean() < 15


def test_a_sloping_sky_is_taken_off(qnfbs):
    sky = 100 + np.arange(192) + np.random.default_rng(0).normal(0, 1, (64, 192))
    fits.writeto("a.fits", np.float32(sky))
    qnfbs(f"deblur a.fits {RUN} --mu 1 --background map")
    assert np.abs(result().mean(0)).max() < 2


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_a_variance_map_in_the_same_file(qnfbs, kind):
    image, variance = noise(12, 12), noise(12, 12).T.copy()
    variance[3, 4] = np.inf
    fits.HDUList([fits.PrimaryHDU(image), fits.ImageHDU(variance, name="VAR")]).writeto("a.fits")
    assert "1 pixel treated" in qnfbs(f"deblur a.fits {RUN} --mu 1 --noise {kind} --variance a.fits:VAR").out
    mask = np.isfinite(variance)
    variance[3, 4] = np.median(variance[mask])
    own = {"weights": variance[3, 4] / variance} if kind == "gaussian" else {"read_noise": variance**0.5}
    expected = qn.deblur(image, KERNEL, 1, noise=kind, mask=mask, **own, **FEW).x
    np.testing.assert_allclose(result(), expected, rtol=1e-3, atol=1e-2)


def test_a_negative_count_gets_a_result_and_a_note(qnfbs):
    counts = np.int16(noise(20, 20))
    counts[3, 3] = -1
    fits.writeto("a.fits", counts)
    assert "1 negative count" in qnfbs(f"deblur a.fits {RUN} --noise poisson").out
    assert result().mean() == pytest.approx(counts.mean(), rel=0.05)


@pytest.mark.parametrize("flags", ["", "--noise poisson", "--gain auto --background auto"])
def test_an_empty_channel_is_zero_at_once(qnfbs, flags):
    counts = np.random.default_rng(0).poisson([np.full((24, 24), 50), np.zeros((24, 24))])
    qn.write_image("a.tif", qn.Picture(np.uint16(counts), "CYX"))
    qnfbs(f"deblur a.tif -k gaussian:1 -o b.tif --report --tol 0.01 {flags}")
    assert not result()[1].any() and record()["converged"] and record()["iterations"] < 200


@pytest.mark.parametrize(("axes", "weights"), [("TCYX", 2), ("ZCYX", 2), ("QCYX", 6)])
def test_a_series_gets_one_weight_for_each_channel(qnfbs, axes, weights):
    scene = ndimage.gaussian_filter(np.float32(data.camera()[100:132, 200:232]), 1)
    levels = np.array([[1, 8], [2, 12], [3, 20]])[..., None, None]
    frames = scene + levels * np.random.default_rng(0).normal(size=(3, 2, 32, 32))
    qn.write_image("a.tif", qn.Picture(np.float32(frames), axes))
    qnfbs(f"deblur a.tif {RUN} --regularizer tv")
    assert len(set(record()["mu_by_page"])) == weights
    assert record()["mu_by_page"][2] == pytest.approx(
        qn.deblur(frames[1, 0], KERNEL, **FEW).mu.item(), rel=0.03
    )


def test_a_volume_is_shown_from_the_top_and_the_side_with_faint_parts_lifted(qnfbs):
    volume = np.zeros((8, 32, 32), np.float32)
    volume[1:3, 4:8, 20:24], volume[6, 16:28, 2:14] = 1000, 10
    qn.write_image("a.tif", qn.Picture(volume, "ZYX", voxel_size=(0.2, 0.1, 0.1), unit="um"))
    qnfbs("denoise a.tif --mu 0 --compare seen.png")
    sheet, zoom = qn.read_image("seen.png").pixels[..., 0], 16
    top, side = sheet[30 : 30 + 32 * zoom : zoom, 8::zoom], sheet[60 + 32 * zoom :: 2 * zoom, 8::zoom]
    assert (top[5, 21], side[1, 21], top[0, 0], side[4, 21]) == (255, 255, 0, 0)
    assert top[20, 5] == side[6, 5] > 50


def test_empty_tiles_are_zero_at_once(qnfbs):
    counts = np.zeros((32, 256), np.uint16)
    counts[:, :16] = np.random.default_rng(0).poisson(50, (32, 16))
    qn.write_image("a.tif", qn.Picture(counts, "YX"))
    qnfbs("deblur a.tif -k gaussian:1 -o b.tif --report --config microscopy --tile 64")
    assert record()["tiles"] > 3 and record()["converged"] and record()["iterations"] < 200
    assert result()[:, :12].mean() == pytest.approx(50, rel=0.05) and not result()[:, 64:].any()


@pytest.mark.parametrize("kernel", ["", "-k moffat:2.7", "-k star.npy"])
def test_the_sky_gets_no_rings_and_no_checkerboard_from_an_inexact_psf(qnfbs, kernel):
    rng, sky, psf = np.random.default_rng(0), 40, qn.moffat_kernel(2.5).numpy()
    scene, places = np.zeros((112, 112)), [(y, x) for y in (20, 56, 92) for x in (20, 56, 92)]
    fluxes = np.geomspace(3e4, 1e6, len(places))
    for (y, x), flux in zip(places, fluxes, strict=True):
        scene[y, x] = flux
    frame = rng.poisson(ndimage.convolve(scene, psf) + sky)
    fits.writeto("a.fits", np.float32(frame))
    np.save("star.npy", (frame[46:67, 46:67] - sky).clip(0))
    qnfbs(f"deblur a.fits -o b.fits --config astronomy {kernel}")
    x = qn.read_image("b.fits").pixels
    assert x[12:-12, 12:-12].min() > sky - 5 * sky**0.5 and x.max() > 3 * frame.max()
    assert x[34:42].std() < 2 * sky**0.5  # beside such bright stars the sky keeps its grain
    kept = [(x[y - 10 : y + 11, z - 10 : z + 11] - sky).sum() for y, z in places]
    np.testing.assert_allclose(kept, fluxes, rtol=0.02 if not kernel.endswith("2.7") else 0.05)
