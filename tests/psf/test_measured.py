import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from torch_qnfbs.psf.measured import measure_point_sources, measure_psf
from torch_qnfbs.psf.optics import microscope_psf
from torch_qnfbs.psf.preparation import resample_psf


def moffat(shape, centre, widths):
    y, x = ((np.arange(n) - c) / w for n, c, w in zip(shape, centre, widths, strict=True))
    light = (1 + 4 * (2 ** (1 / 3.5) - 1) * (y[:, None] ** 2 + x**2)) ** -3.5
    return light / light.sum()


def star_field(widths, count, rng, shape=(200, 240)):
    places = rng.uniform(0, 1, (count, 2)) * shape
    fluxes = 10 ** rng.uniform(3, 5.3, count)
    return sum(f * moffat(shape, p, widths) for f, p in zip(fluxes, places, strict=True)), places


def difference(kernel, truth):
    return np.abs(np.asarray(kernel) - truth).sum() / 2


@pytest.mark.parametrize(("widths", "count"), [((3, 4), 30), ((2, 2), 60), ((6, 6), 12), ((3, 3), 200)])
def test_stars_give_their_psf(widths, count):
    rng = np.random.default_rng(1)
    stars, places = star_field(widths, count, rng)
    found = measure_point_sources(rng.poisson(stars + np.linspace(100, 160, 240)))
    shape = found.kernel.shape
    assert difference(found.kernel, moffat(shape, [n // 2 for n in shape], widths)) < 0.04
    assert found.widths == pytest.approx(widths, rel=0.08)
    assert found.count >= 3
    assert torch.cdist(found.positions, torch.from_numpy(places)).amin(1).max() < 0.2


def test_hot_pixels_galaxies_gaps_and_saturated_stars_are_left_out():
    rng = np.random.default_rng(2)
    image, _ = star_field((3, 3), 25, rng)
    for place in rng.uniform(20, 180, (4, 2)):
        image += 1e6 * moffat(image.shape, place, (7, 9)) + 3e6 * moffat(image.shape, place[::-1], (3, 3))
    image = np.minimum(rng.poisson(image + 100), 30000).astype(float)
    image[rng.integers(200, size=40), rng.integers(240, size=40)] = 25000
    image[:, 100:104] = np.nan
    assert difference(measure_psf(image, (20, 21)), moffat((20, 21), (10, 10), (3, 3))) < 0.06


@pytest.mark.parametrize(("optics", "beads"), [({}, 4), ({"pinhole": 1}, 4), ({}, 1)])
def test_beads_give_their_psf(optics, beads):
    psf = microscope_psf(spacing=(0.2, 0.08, 0.08), shape=(41, 61, 61), **optics).numpy()
    scene = np.zeros((25, 110, 110))
    for place in [(12, 28, 28), (11, 30, 82), (13, 80, 26), (12, 83, 80)][:beads]:
        scene[place] = 2e6
    image = np.random.default_rng(0).poisson(signal.fftconvolve(scene, psf, "same").clip(0) + 100)
    found = measure_point_sources(image.astype(np.uint32))
    assert found.count == beads
    truth = microscope_psf(shape=found.kernel.shape, **optics).numpy()
    assert difference(found.kernel, truth) < 0.07


def test_a_clean_star_between_pixels():
    kernel = measure_psf(moffat((60, 60), (30.5, 29.5), (3, 3)), (15, 15))
    assert difference(kernel, moffat((15, 15), (7, 7), (3, 3))) < 0.02


def test_spitzers_stars_look_like_its_published_psf(shared_data):
    fits = pytest.importorskip("astropy.io.fits")
    frame, fine = (
        fits.getdata(shared_data / "astronomy" / f"{n}.fits") for n in ("spitzer", "irac_ch2_flight")
    )
    published = resample_psf(fine, (0.303, 0.303), (1.2, 1.2))
    assert difference(measure_psf(frame, published.shape), (published / published.sum()).numpy()) < 0.2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.random.default_rng(0).poisson(50, (100, 100)), "no beads or stars"),
        (np.zeros((40, 40)), "no beads or stars"),
        (np.full((40, 40), np.nan), "no measured pixels"),
        (np.zeros((2, 9, 9, 9)), "expected"),
    ],
)
def test_an_image_without_sources_is_refused(image, message):
    with pytest.raises(ValueError, match=message):
        measure_psf(image)


@pytest.mark.parametrize("clipped", [0, 5])
def test_one_bead_is_its_own_psf_even_with_a_few_clipped_voxels(clipped):
    psf = microscope_psf(spacing=(0.2, 0.08, 0.08), shape=(25, 61, 61)).numpy()
    image = np.random.default_rng(0).poisson(6e4 * psf / psf.max() + 100)
    top = np.sort(image, None)[-clipped] if clipped else np.inf
    found = measure_point_sources(image.clip(None, top), saturation=top)
    assert found.positions.round().tolist() == [[12, 30, 30]]
    assert difference(found.kernel, microscope_psf(shape=found.kernel.shape).numpy()) < 0.07


def stars_on_a_nebula(level, grain):
    rng, shape = np.random.default_rng(0), (200, 200)
    mottle = ndimage.gaussian_filter(rng.normal(size=shape), grain)
    stars = sum(6e4 * moffat(shape, place, (3, 3)) for place in ((50, 50), (60, 140), (150, 40), (140, 150)))
    return rng.poisson(stars + level * np.exp(0.6 * mottle / mottle.std()))


@pytest.mark.parametrize("grain", [3, 8])
def test_a_faint_nebula_stays_out_of_the_psf_and_a_bright_one_is_refused(grain):
    kernel = measure_psf(stars_on_a_nebula(100, grain), (27, 27))
    assert difference(kernel, moffat((27, 27), (13, 13), (3, 3))) < 0.08
    with pytest.raises(ValueError, match="too mottled"):
        measure_psf(stars_on_a_nebula(1000, grain), (27, 27))
