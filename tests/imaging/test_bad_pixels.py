"""Bad pixels are found and left out, and sources are not taken for them."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_qnfbs as qn
from torch_qnfbs.calibration.bad_pixels import find_empty_borders, find_spikes

SHAPE, PSF = (48, 56), qn.gaussian_kernel(1.2)
Y, X = np.mgrid[: SHAPE[0], : SHAPE[1]]
both_presets = pytest.mark.parametrize("preset", ["astronomy", "microscopy"])


def counts(light):
    return np.float32(np.random.default_rng(0).poisson(np.broadcast_to(light, SHAPE)))


def spot(y, x, sigma, peak):
    return peak * np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * sigma**2))


def spikes(b, kernel=PSF):
    return find_spikes(torch.tensor(b)[None, None], kernel[None, None])[0, 0].numpy()


def borders(b):
    return find_empty_borders(torch.tensor(np.float32(b))[None, None])[0, 0].numpy()


@pytest.mark.parametrize(
    "place",
    [
        np.s_[20, 30],
        np.s_[0, 0],
        np.s_[47, 9],
        np.s_[20:22, 30:32],
        np.s_[:, 30],
        (range(9, 19), range(30, 40)),
    ],
    ids=["pixel", "corner", "edge", "clump", "column", "track"],
)
@pytest.mark.parametrize("value", [0, 5000, 1e30, -1e6])
def test_faults_are_found(place, value):
    b, expected = counts(2000 + spot(35, 12, 1.2, 1e5)), np.zeros(SHAPE, bool)
    b[place], expected[place] = value, True
    if np.abs(value) > 1e20 and expected.sum() > 4:
        b[place] = 1e7
    np.testing.assert_array_equal(spikes(b), expected)


@pytest.mark.parametrize(("place", "factor"), [((24, 28), 0), ((24, 24), 0), ((24, 24), 2), ((24, 32), 0.5)])
def test_a_fault_on_a_bright_cell_is_found(place, factor):
    b = counts(300 + spot(24, 28, 4, 2e4))
    b[place] *= factor
    assert np.argwhere(spikes(b)).tolist() == [list(place)]


def test_a_fault_beside_a_gap_is_found():
    b = counts(100)
    b[20, 30], b[20, 31], b[5:10, 5:10] = 1000, np.nan, np.nan
    assert np.argwhere(spikes(b)).tolist() == [[20, 30]]


@pytest.mark.parametrize(("true", "stated"), [(0.3, 0.3), (0.5, 0.5), (0.8, 0.8), (0.8, 1.1), (1.2, 2.0)])
@pytest.mark.parametrize("sky", [0, 100])
def test_an_unresolved_source_or_line_is_no_fault(true, stated, sky):
    places = [(8, 8, 1e7), (8.5, 24.5, 1e7), (24, 8.5, 1e4), (24.3, 24.2, 300), (38, 10, 1e5), (38, 13, 1e5)]
    light = (
        sky
        + sum(spot(y, x, true, peak) for y, x, peak in places)
        + 1e4 * np.exp(-((X - 44) ** 2) / (2 * true**2))
    )
    assert not spikes(counts(light), qn.gaussian_kernel(stated)).any()


@pytest.mark.parametrize("light", [0.01, 0.3, 2, 5, 700, spot(24, 28, 2, 1000), spot(24, 28, 5, 30)])
def test_photons_are_no_faults_and_darkness_is_no_border(light):
    assert not spikes(counts(light)).any() and not borders(counts(light)).any()


@both_presets
@pytest.mark.parametrize("rows", [16, 128])
def test_many_hot_pixels_are_all_found_in_one_piece_and_in_tiles(preset, rows):
    rng = np.random.default_rng(0)
    b, hot = np.float32(rng.poisson(100, (128, 128))), rng.random((128, 128)) < 0.008
    hot[rows:] = False
    b[hot], b[64, 64] = b[hot] + rng.uniform(500, 3000, hot.sum()), 0
    options = qn.preset(preset)
    for result in qn.deblur(b, PSF, **options), qn.deblur_tiled(b, PSF, tile=64, **options):
        assert result.bad_pixels == hot.sum() + 1 and np.abs(result.x - 100).max() < 50


@pytest.mark.parametrize("sky", [1000, 0.25])
@pytest.mark.parametrize("empty", [X < 1, (X < 6) | (Y > 40), X + 4 * Y < 50, np.hypot(X - 28, Y - 24) > 22])
def test_empty_borders_are_found(sky, empty):
    np.testing.assert_array_equal(borders((counts(1000) - 1000 + sky) * ~empty), empty)


@both_presets
@pytest.mark.parametrize("value", [0, 65000, -1e9])
def test_one_bad_pixel_changes_only_its_neighbours(preset, value):
    b = counts(1000 + spot(35, 12, 1.2, 1e4) + spot(14, 40, 4, 500))
    sound = qn.deblur(b, PSF, **qn.preset(preset))
    b[20, 24] = value
    faulty = qn.deblur(b, PSF, **qn.preset(preset))
    assert (sound.bad_pixels, faulty.bad_pixels) == (0, 1)
    change = np.abs(faulty.x - sound.x) / np.sqrt(sound.x.clip(1000))
    assert change[np.hypot(Y - 20, X - 24) > 3].max() < 0.5 and change.max() < 4


@both_presets
def test_an_empty_border_stays_empty_and_makes_no_stripes(preset):
    empty = X + 2 * Y < 40
    result = qn.deblur(counts(1000) * ~empty, PSF, **qn.preset(preset))
    assert result.bad_pixels == empty.sum() and not result.x[empty].any()
    assert np.abs(result.x[~empty] - 1000).max() < 150


def test_a_stated_model_looks_for_none():
    b = counts(100)
    b[20, 30] = 1e4
    result = qn.deblur(b, PSF, 1.0, tol=0, max_iter=5)
    assert result.bad_pixels is None and result.x[20, 30] > 1000


def test_a_real_hot_pixel(shared_data):
    b = np.float32(qn.read_image(shared_data / "microscopy" / "hot_pixel.tif").pixels)
    np.testing.assert_array_equal(spikes(b), b == b.max())
    assert ndimage.median_filter(b, 3).max() < b.max() / 100
