"""The preset invents nothing. `scripts/benchmark.py counts` has larger versions of these."""

import numpy as np
import pytest
import torch
from benchmarking import counts, specimens
from scipy import ndimage, signal

import torch_qnfbs as qn
from torch_qnfbs.calibration.noise_draw import draw_noise
from torch_qnfbs.imaging.check import check_restoration, ring_correlation

PLANE = qn.gaussian_kernel(1.2).numpy()
WIDEFIELD = qn.microscope_psf(1.2, 0.52, (0.3, 0.1, 0.1), 1.33, (7, 15, 15)).numpy()
both = pytest.mark.parametrize(("kernel", "shape"), [(PLANE, (64, 64)), (WIDEFIELD, (8, 48, 48))])


def restore(b, kernel=PLANE, **options):
    return qn.deblur(np.float32(b), kernel, **qn.preset("microscopy") | options)


def blur(scene, kernel=PLANE):
    return signal.fftconvolve(
        np.pad(scene, [(k // 2, k // 2) for k in kernel.shape], "edge"), kernel, "valid"
    )


def noise(shape, grain=0.0, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain)
    return field / field.std()


def record(scene, kernel=PLANE, grain=0.0, seed=0):
    light = blur(scene, kernel).clip(0)
    return light + np.sqrt(light) * noise(scene.shape, grain, seed)


def bead(shape, photons, place=(4, 10, 10)):
    scene = np.zeros(shape)
    scene[place[-len(shape) :]] = photons
    return scene


def threads(peak, shape=(64, 64)):
    return peak * (np.exp(-((4 * noise(shape, 4, seed=5)) ** 2)) + 0.05)


@both
@pytest.mark.parametrize("grain", [0, 1])
@pytest.mark.parametrize("photons", [0, 1e7])
def test_noise_does_not_grow(kernel, shape, grain, photons):
    b = record(700 + bead(shape, photons), kernel, grain)
    x, far = restore(b, kernel).x, np.s_[..., 26:, 26:]
    assert x[far].std() < b[far].std()
    assert x[far].max() < 700 + 5 * 700**0.5
    assert x.min() > 700 - 5 * 700**0.5
    assert x.sum() == pytest.approx(b.sum(), rel=0.03)


def test_two_halves_agree_better_than_before():
    halves = [np.random.default_rng(seed).poisson(blur(threads(4))).astype(np.float32) for seed in (1, 2)]
    before, after = (
        ring_correlation(*map(torch.from_numpy, pair), torch.tensor([0.05, 0.1]))
        for pair in (halves, [restore(half).x for half in halves])
    )
    assert after > before - 0.01


def test_points_elsewhere_do_not_spoil_a_smooth_cell():
    cell = 10 + 2000 * np.exp(-0.5 * (np.hypot(*np.mgrid[-80:48, -80:48]) / 14) ** 2)
    points = sum(bead(cell.shape, 6e5, place) for place in ((6, 8), (8, 30), (7, 52), (30, 7), (50, 9)))
    rng = np.random.default_rng(1)
    b = rng.poisson(blur(cell))
    pictures = b, restore(b).x, restore(b + rng.poisson(blur(points).clip(0))).x
    before, alone, beside = (np.sqrt(np.mean((x - cell)[24:, 24:] ** 2)) for x in pictures)
    assert max(alone, beside) < 0.5 * before
    assert beside == pytest.approx(alone, rel=0.1)


def test_points_elsewhere_hardly_move_the_weight_of_a_dim_widefield_cell():
    z, y, x = np.ogrid[-8:8, -42:22, -42:22]
    cell = 10 + 50 * np.exp(-0.5 * ((z / 5) ** 2 + (y / 8) ** 2 + (x / 8) ** 2))
    points = sum(bead(cell.shape, 15e3, (8, *at)) for at in ((6, 8), (8, 30), (7, 52), (30, 7), (50, 9)))
    kernel, rng = qn.microscope_psf(1.2, 0.52, (0.3, 0.1, 0.1), 1.33, (15, 25, 25)), np.random.default_rng(3)
    b, more = (rng.poisson(blur(scene, kernel).clip(0)) for scene in (cell, points))
    alone, beside = (float(restore(one, kernel, tol=0, max_iter=1).mu) for one in (b, b + more))
    assert beside == pytest.approx(alone, rel=0.3)


@pytest.mark.parametrize("value", [0, 1e9])
def test_one_bad_pixel_changes_only_its_neighbours(value):
    b = record(1000 + bead((48, 56), 1e5))
    expected = restore(b).x
    b[30, 30] = value
    change = np.abs(restore(b).x - expected) / np.sqrt(expected)
    change[26:35, 26:35] = 0
    assert change.max() < 0.5


@pytest.mark.parametrize("sky", [-3000, -30, 0, 100, 30000])
def test_a_source_keeps_its_flux_on_any_sky(sky):
    b = sky + blur(bead((64, 64), 5e4, (30, 30))) + 10 * noise((64, 64))
    x = restore(b).x - sky
    assert x[22:39, 22:39].sum() == pytest.approx(5e4, rel=0.03)
    assert x.max() > 2 * (b.max() - sky)
    assert x.min() > -50
    assert x[:16].mean() == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize("light", [0.02, 0.2])
def test_single_photons_are_all_kept(light):
    b = np.random.default_rng(0).poisson(light, (64, 64))
    assert restore(b).x.sum() == pytest.approx(b.sum(), rel=0.01)


@pytest.mark.parametrize("sky", [0, 1000])
def test_widefield_beads_keep_the_light_that_was_recorded_and_pass_the_check(sky):
    shape = (8, 40, 40)
    kernel = qn.microscope_psf(1.45, 0.46, (0.3, 0.13, 0.13), image_shape=shape).numpy()
    lights = [blur(bead(shape, 1e6, place), kernel).clip(0) for place in ((4, 20, 20), (2, 6, 33))]
    b = np.float32(np.random.default_rng(0).poisson(sky + sum(lights)))
    result = restore(b, kernel)
    x = result.x - sky
    assert x.sum() == pytest.approx((b - sky).sum(), rel=0.01)
    assert x[:, 15:26, 15:26].sum() == pytest.approx(lights[0].sum(), rel=0.03)
    assert x[:, :12, 28:].sum() == pytest.approx(lights[1].sum(), rel=0.03)
    assert float((result.uncropped - sky)[..., 23:34, 23:34].sum()) == pytest.approx(1e6, rel=0.05)
    good, *wrong = (
        check_restoration(b, kernel, lambda _, f=factor: f * result.x, recorded_flux=True).residual
        for factor in (1, 5, 0.5, -1)
    )
    assert good < 1.25 < min(wrong)
    assert check_restoration(b, kernel, lambda _: result.x).residual > 1.25


def test_light_from_outside_stays_where_it_was_recorded():
    scene = 100 + bead((48, 56), 1e6, (24, 6)) + bead((48, 56), 2e4, (24, 16))
    b = record(scene)[:, 8:]
    x = restore(b).x - 100
    assert x.sum() == pytest.approx((b - 100).sum(), rel=0.01)
    assert x[20:29, 4:13].sum() == pytest.approx(2e4, rel=0.05)


def test_a_specimen_that_goes_on_past_the_frame_gets_no_rim():
    scene = np.where(np.arange(64) < 24, 100.0, 5000) + np.zeros((8, 48, 1))
    x = restore(record(scene, WIDEFIELD), WIDEFIELD).x
    np.testing.assert_allclose(x[..., 40:].mean((1, 2)), 5000, rtol=0.05)


@pytest.mark.parametrize("offset", [-1000, 2000])
def test_what_is_darker_than_its_surroundings_is_kept(offset):
    """As air in a CT scan, or a negative stain."""
    scene = offset + 1000.0 * (np.hypot(*np.mgrid[-32:32, -32:32]) > 4)
    b = blur(scene) + 10 * noise(scene.shape)
    x = restore(b).x
    assert np.mean((x - scene) ** 2) < np.mean((b - scene) ** 2)
    assert x.mean() == pytest.approx(b.mean(), abs=3)


@pytest.mark.parametrize("peak", [30, 3000])
def test_the_weight_is_nearly_the_best(peak):
    b = record(truth := threads(peak))
    errors = [np.mean((restore(b, smoothing=factor).x - truth) ** 2) for factor in (1, 0.25, 4)]
    assert errors[0] < 1.2 * min(errors)
    assert errors[0] < 0.7 * np.mean((b - truth) ** 2)


def test_stating_the_background_does_not_double_the_weight():
    b = record(np.full((64, 64), 700.0))
    stated = restore(b, background=700)
    assert stated.mu < 2 * restore(b).mu and stated.x.std() < 0.2 * b.std()


def test_a_widefield_nucleus_is_not_left_on_a_plateau():
    z, y, x = np.mgrid[-8:8, -20:20, -20:20]
    scene = 3000.0 * ((z / 4) ** 2 + (y / 13) ** 2 + (x / 11) ** 2 < 1)
    kernel = qn.microscope_psf(1.45, 0.46, (0.3, 0.13, 0.13), image_shape=scene.shape).numpy()
    b = record(100 + scene, kernel)
    stopped = restore(b, kernel)
    settled = restore(b, kernel, mu=float(stopped.mu), tol=0, max_iter=80)
    assert np.std(stopped.x - settled.x) < 0.1 * np.std(settled.x)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_haze_round_a_tightly_cropped_nucleus_does_not_keep_the_weight_high(seed):
    nucleus = specimens.widefield_nucleus((16, 48, 48), counts.DAPI, seed)
    x = restore(nucleus.data, nucleus.kernel, spacing=counts.DAPI["spacing"]).x
    assert np.corrcoef(x.ravel(), nucleus.truth.ravel())[0, 1] > 0.95
    assert check_restoration(nucleus.data, nucleus.kernel, lambda _: x, recorded_flux=True).is_like_noise


def test_the_result_depends_on_the_picture_alone():
    b = record(threads(300))
    alone = restore(b)
    torch.manual_seed(1)
    batch = restore(np.stack([record(threads(30)), b])[:, None])
    tiled = qn.deblur_tiled(np.float32(b), PLANE, tile=48, **qn.preset("microscopy"))
    for mu in (batch.mu[1], restore(b, weights=np.ones_like(b)).mu, restore(b / 64).mu * 64**0.75, tiled.mu):
        assert float(mu) == pytest.approx(float(alone.mu), rel=1e-3)
    for x in (batch.x[1, 0], restore(b, mu=float(alone.mu)).x, tiled.x):
        assert np.abs(x - alone.x).max() < 0.03 * alone.x.max()


def test_a_darker_frame_keeps_its_light_under_another_frames_calibration():
    bright, dark = (qn.Picture(np.float32(record(sky + bead((48, 48), 1e5))), "YX") for sky in (900, 100))
    calibration = qn.restore(bright, kernel=PLANE, preset="microscopy").calibration
    x = qn.restore(dark, calibration=calibration).picture.pixels
    assert x.sum() == pytest.approx(dark.pixels.sum(), rel=0.03)


@pytest.mark.parametrize("shape", [(96, 96), (12, 40, 40)])
@pytest.mark.parametrize(("peak", "grain"), [(0, 0), (0, 0.5), (0, 1), (300, 1), (3e4, 0)])
def test_the_noise_is_drawn_as_strong_and_as_correlated_as_it_is(shape, peak, grain):
    kernel, scene = qn.gaussian_kernel((1.2,) * len(shape)), 100 + threads(peak, shape)
    b = record(scene, kernel.numpy(), grain)
    drawn = draw_noise(torch.from_numpy(b)[None], kernel[None]).draw[0].numpy()
    for width in (0, 1.2):
        found, true = (
            ndimage.gaussian_filter(e, width).std() for e in (drawn, b - blur(scene, kernel.numpy()))
        )
        assert found == pytest.approx(true, rel=0.3)


def test_the_check_tells_a_good_result_from_a_wrong_one():
    b = np.float32(record(threads(3000)))
    mu = float(restore(b).mu)

    def check(kernel, **options):
        return check_restoration(b, kernel, lambda window: restore(window.numpy(), kernel, **options).x)

    good = check(PLANE, mu=mu)
    assert good.is_like_noise and 2 <= good.period <= good.input_period < 8
    assert "like noise" in str(good)
    assert check(qn.gaussian_kernel(3.0).numpy(), mu=mu).residual > 1.5
    assert check_restoration(700 + 26 * noise((64, 64)), PLANE, lambda window: window).period is None


@pytest.mark.parametrize("recorded_flux", [False, True])
@pytest.mark.parametrize("factor", [1, 5, 0.5, -1])
def test_the_check_refuses_a_result_that_is_scaled(factor, recorded_flux):
    b = np.float32(record(threads(3000)))
    x = factor * restore(b).x
    check = check_restoration(b, PLANE, lambda _: x, recorded_flux=recorded_flux)
    assert check.is_like_noise == (factor == 1)
