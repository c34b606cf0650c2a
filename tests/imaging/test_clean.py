"""CLEAN sharpens what stands above the noise, and invents nothing."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import dense
from scipy import ndimage, signal

import torch_qnfbs as qn
from torch_qnfbs.calibration.sky import measure_sky
from torch_qnfbs.imaging.clean import Components, Frame
from torch_qnfbs.regularizers.clean import FWHM, Core, Filters, Sky

SIDE, PSF = 80, qn.moffat_kernel(3.5).numpy()
Y, X = np.mgrid[:SIDE, :SIDE]
AWAY = np.s_[4:44, 4:44]
"""Out of reach of the star."""
NEAR = np.s_[48:, 48:]


def restore(b, kernel=PSF, **options):
    return qn.deblur(np.float32(b), kernel, **qn.preset("astronomy") | options)


def blurred(scene, kernel=PSF):
    wide = np.pad(scene, [(k // 2, k // 2) for k in kernel.shape], "edge")
    return signal.fftconvolve(wide, np.float64(kernel), "valid").clip(0)


def record(scene, kernel=PSF, seed=0):
    return np.float32(np.random.default_rng(seed).poisson(blurred(scene, kernel)))


def star(photons, y=64, x=64):
    return photons * (np.hypot(Y - y, X - x) == 0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("grain", [0, 1, 2])
@pytest.mark.parametrize("photons", [0, 1e7])
def test_noise_stays_as_it_was(grain, photons):
    noise = ndimage.gaussian_filter(np.random.default_rng(grain).normal(size=(SIDE, SIDE)), grain)
    noise /= noise.std()
    x = (restore(700 + 20 * noise + record(star(photons))).x[AWAY] - 700) / 20
    assert x.std() < 1.05 * noise[AWAY].std() and np.abs(x - noise[AWAY]).max() < 0.7


@pytest.mark.parametrize(("sky", "peak"), [(100, 1000), (0, 50), (1, 10000)])
def test_a_smooth_galaxy_improves_and_a_star_elsewhere_does_not_matter(sky, peak):
    truth = sky + peak * np.exp(-0.5 * (((X - 24) / 4) ** 2 + ((Y - 24) / 6) ** 2))
    b = record(truth)
    alone, beside = (restore(frame).x[AWAY] for frame in (b, b + record(star(1e6))))
    error = rms(alone - truth[AWAY])
    assert error < 0.85 * rms((b - truth)[AWAY]) and rms(alone - beside) < 0.15 * error


@pytest.mark.parametrize(("photons", "taken"), [(0, 0), (100, 100), (100, 130), (3000, 0)])
@pytest.mark.parametrize("width", [3.5, 3.0, 4.0])
def test_flux_is_kept_and_no_pit_is_dug_on_any_sky_and_with_a_wrong_psf(photons, taken, width):
    b, sky = record(photons + star(1e6, 40, 40)) - taken, photons - taken
    x = restore(b, qn.moffat_kernel(width)).x
    assert (x - sky)[20:61, 20:61].sum() == pytest.approx(1e6, rel=0.01)
    assert x.min() > sky - 5 * max(photons, 1) ** 0.5 and x.max() > 2 * b.max()


@pytest.mark.parametrize("fwhm", [None, 2.0, 3.0])
def test_a_star_of_an_oval_psf_takes_the_round_target(fwhm):
    kernel = qn.gaussian_kernel((1.6, 2.5)).numpy()
    light = (restore(record(100 + star(1e6, 40, 40), kernel), kernel, target_fwhm=fwhm, tol=1e-8).x - 100)[
        30:51, 30:51
    ]
    widths = [FWHM * np.sqrt(light.sum(axis) @ np.arange(-10, 11) ** 2 / light.sum()) for axis in (0, 1)]
    np.testing.assert_allclose(widths, fwhm or FWHM, rtol=0.12)


def test_a_star_stays_where_it_was_seen_with_a_psf_off_its_centre():
    kernel = np.pad(qn.gaussian_kernel(2.0).numpy(), (0, 3))
    b = (
        100
        + 1e4 * np.exp(-((X - 40) ** 2 + (Y - 40) ** 2) / 8)
        + np.random.default_rng(0).normal(size=X.shape)
    )
    x = restore(b, kernel).x - 100
    assert x.max() > 2e4
    np.testing.assert_allclose(ndimage.center_of_mass(x[32:49, 32:49]), 8, atol=0.02)


def test_mu_is_the_threshold_in_sigmas_and_smoothing_scales_it():
    b = record(1000 + star(4000))  # about 17 sigma
    usual, strict = restore(b), restore(b, smoothing=5)
    assert usual.mu == 5 and strict.mu == 25 and usual.converged
    assert usual.x[NEAR].max() - 1000 > 1.7 * (b[NEAR].max() - 1000)
    np.testing.assert_allclose(strict.x, b, atol=1)
    np.testing.assert_array_equal(restore(b, mu=25).x, strict.x)
    np.testing.assert_allclose(restore(b, mu=np.where(X > 40, 25.0, 5.0)).x[NEAR], b[NEAR], atol=3)
    np.testing.assert_allclose(restore(b, noise_level=500).x, b, atol=1)


def test_the_scale_of_the_data_the_kernel_and_the_weights_is_free():
    b = record(100 + star(1e5))
    x = restore(b).x
    for other in (
        restore(b * 1e-12).x * 1e12,
        restore(b * 1e12).x * 1e-12,
        restore(b, 4 * PSF).x * 4,
        restore(b, weights=np.full(b.shape, 1e-6)).x,
        restore(b + X, background=X).x,
    ):
        np.testing.assert_allclose(other, x, rtol=2e-3, atol=0.3)


@pytest.mark.parametrize("option", ["weights", "read_noise"])
def test_a_star_is_left_alone_where_the_noise_is_said_to_hide_it(option):
    sigma = np.where(X < 50, 1.0, 40.0)
    b = sigma * np.random.default_rng(0).normal(size=X.shape) + blurred(star(400, 40, 20) + star(400, 40, 66))
    x = restore(b, **{option: sigma**-2 if option == "weights" else sigma}).x
    assert np.abs(x - b)[:, 56:].max() < 2 and x[40, 20] > 2 * b[40, 20]


def test_gaps_are_filled_and_hold_no_star():
    b = record(100 + star(1e5))
    whole = restore(b).x
    b[10:30, 10:30] = b[64, 63] = np.nan
    x = restore(b).x
    assert np.abs(x[10:30, 10:30] - 100).max() < 5
    assert x[NEAR].max() == pytest.approx(whole.max(), rel=0.05)


def test_a_clipped_star_gets_its_flux_from_its_wings():
    b = record(100 + star(1e6, 40, 40)).clip(max=16383)
    usual, long = (restore(b, clipped_at=16383, **stop).x - 100 for stop in ({}, {"tol": 0, "max_iter": 200}))
    assert (b - 100).sum() < 7.5e5 and usual.sum() > 8.5e5 and usual.min() > -50
    assert long.sum() == pytest.approx(1e6, rel=0.03)


@pytest.mark.parametrize("scene", [star(3e7, 40, 40), 3e4 * np.exp(-((X - 40) ** 2 + (Y - 40) ** 2) / 200)])
def test_a_wide_clipped_core_gets_no_rings(scene):
    x = restore(record(100 + scene).clip(max=16383), clipped_at=16383).x
    assert x[40, 40] > 25000 and np.diff(x[40, 40:]).max() < 0.01 * x.max()


def test_tiles_give_the_result_of_the_whole():
    b = np.tile(record(100 + X / 8 + star(1e5) + star(1e4, 20, 39)), (1, 2))
    b[30, 70], b[:, :3] = 5000, 0
    whole, tiled = restore(b), qn.deblur_tiled(b, PSF, tile=80, **qn.preset("astronomy"))
    assert whole.bad_pixels == tiled.bad_pixels == 1 + 3 * SIDE
    np.testing.assert_allclose(tiled.x, whole.x, rtol=0.01, atol=2)


def test_each_sample_and_channel_gets_what_it_gets_alone():
    kernels = np.stack([qn.gaussian_kernel((2.0, 2.0)).numpy() ** power for power in (1, 2)])
    kernels /= kernels.sum((1, 2), keepdims=True)
    b = np.array([[record(sky + star(1e5), k)[40:, 40:] for k in kernels] for sky in (5, 5000)])
    x = restore(b, kernels[None]).x
    for i, c in np.ndindex(2, 2):
        np.testing.assert_array_equal(x[i, c], restore(b[i, c], kernels[c]).x)


def test_a_volume():
    kernel, scene = qn.gaussian_kernel((2.0, 1.3, 1.3)).numpy(), np.full((20, 24, 24), 50.0)
    scene[10, 12, 12] += 1e5
    b = record(scene, kernel)
    x = restore(b, kernel).x
    assert x.max() > 4 * b.max() and (x - b).sum() == pytest.approx(0, abs=1000)
    assert np.abs(x - b)[:, :4].max() < 3


@pytest.mark.parametrize("boundary", ["circular", "symmetric", "valid"])
def test_other_boundaries(boundary):
    b = record(100 + star(1e5, 30, 40))
    x, rim = restore(b, boundary=boundary).x, len(PSF) // 2 * (boundary == "valid")
    np.testing.assert_allclose(x[rim : rim + SIDE, rim : rim + SIDE], restore(b).x, rtol=0.02, atol=3)


@pytest.mark.parametrize("b", [np.zeros((20, 20)), np.full((20, 20), -3.0), np.full((1, 40), 7.0)])
def test_a_flat_frame_stays_flat(b):
    np.testing.assert_allclose(restore(b, qn.gaussian_kernel(1.0)).x, b, atol=1e-4)


def test_a_frame_without_noise():
    b = blurred(star(1.0, 40, 40))
    x = restore(b).x
    assert x.max() > 2 * b.max() and x.min() > -1e-4 * x.max() and x.sum() == pytest.approx(1, rel=0.01)


def test_gradients_reach_the_data():
    b = torch.tensor(record(100 + star(1e4))[NEAR], requires_grad=True)
    (slope,) = torch.autograd.grad(qn.deblur(b, PSF[5:-5, 5:-5], regularizer="clean").x.sum(), b)
    assert slope[8:-8, 8:-8].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_fwhm": 0}, "target_fwhm must be positive"),
        ({"target_fwhm": 2, "regularizer": "tv"}, "target_fwhm needs regularizer='clean'"),
        ({"target_fwhm": 1e6}, "target_fwhm must not exceed"),
        ({"anchor": 0.0}, "takes no anchor"),
        ({"kernel": -PSF}, "needs a PSF"),
        ({"mu": -1}, "mu must be finite and not negative"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        restore(np.ones((40, 40)), **options)


def test_another_operator_gets_starlight():
    blur, b = qn.VaryingBlur(qn.gaussian_kernel(1.0).expand(2, 2, -1, -1)), record(10 + star(1e3))[NEAR]
    settings = qn.preset("astronomy") | {"tol": 0, "max_iter": 3, "mu": 0.1}
    with pytest.warns(UserWarning, match="starlight"):
        x = qn.reconstruct(b, blur, **settings).x
    np.testing.assert_array_equal(x, qn.reconstruct(b, blur, **settings | {"regularizer": "starlight"}).x)


def test_the_steps_reach_the_minimum_that_cvxpy_finds():
    kernel, size = qn.gaussian_kernel(1.0).double(), (10, 12)
    scene = 20 + np.zeros(size)
    scene[3, 4], scene[6:8, 7:10] = 2000, 100
    b = torch.tensor(record(scene, kernel.numpy())).double().clamp_max(200)[None, None]
    ones = torch.ones_like(b)
    problem = Components(
        Frame(b, ones, b >= 200, 0 * ones, 3 * ones), Sky(20, 4.5, 4.5, 1), Filters(kernel, size, True), None
    )
    ours = problem.advance(problem.start(), 1500).amplitudes.numpy().ravel()

    blurs = [np.fft.irfft2(transfer.numpy(), size) for transfer in problem.templates[0]]
    matrix = np.hstack([dense(qn.Blur(np.fft.fftshift(k), "circular"), size) for k in blurs])
    data, weights, clipped, threshold = (
        x.numpy().ravel() for x in (problem.data, problem.weights, problem.clipped, problem.threshold)
    )
    a = cp.Variable(len(ours), nonneg=True)
    short = data - matrix @ a
    fit = weights[~clipped] @ cp.square(short[~clipped]) + weights[clipped] @ cp.square(
        cp.pos(short[clipped])
    )
    objective = fit / 2 + threshold @ a
    least = cp.Problem(cp.Minimize(objective)).solve()
    a.value = ours
    assert clipped.any() and objective.value == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("sigma", [(0.7, 0.7), (1.0, 4.0), (3.0, 1.5, 1.5)])
def test_the_core_of_a_gaussian_is_that_gaussian(sigma):
    core = Core.of(qn.gaussian_kernel(sigma))
    np.testing.assert_allclose(core.sigma, (*sigma[:-2], *[np.sqrt(sigma[-1] * sigma[-2])] * 2), rtol=0.08)


def test_the_measured_sky():
    y, x = np.mgrid[:200, :200]
    b = 3 * record(400 + 5000 * np.exp(-((x - 60) ** 2 + (y - 60) ** 2) / 400)) - 2000
    sky = measure_sky(torch.tensor(b)[None, None], torch.ones(1, 1, 200, 200), torch.tensor(PSF))
    assert sky.level == pytest.approx(-800, abs=5) and sky.gain == pytest.approx(3, rel=0.3)
    assert (sky.pixel_noise, sky.source_noise) == pytest.approx((60, 60), rel=0.1)


def test_the_stars_of_a_rich_field_are_not_taken_for_noise():
    rng, scene = np.random.default_rng(0), np.full(X.shape, 100.0)
    scene[tuple(rng.integers(0, SIDE, (2, 30)))] += np.geomspace(1e3, 1e5, 30)
    sky = measure_sky(
        torch.tensor(record(scene))[None, None], torch.ones(1, 1, SIDE, SIDE), torch.tensor(PSF)
    )
    assert 9 < sky.source_noise < 15


def test_a_star_at_the_limit_of_single_precision_digs_no_pit():
    assert restore(record(10 + star(1e9, 40, 40)), qn.gaussian_kernel(1.7)).x.min() > 10 - 5 * 10**0.5


def test_each_frame_of_a_series_has_its_own_sky_and_a_report_repeats_the_run(tmp_path):
    frames = np.stack([record(sky + star(1e5), seed=sky) for sky in (10, 5000)])
    np.save(tmp_path / "a.npy", frames)
    settings = {"kernel": PSF, "config": "astronomy", "axes": "TYX"}
    done = qn.restore_file(tmp_path / "a.npy", tmp_path / "b.npy", report=tmp_path / "b.json", **settings)
    for x, frame in zip(done.picture.pixels, frames, strict=True):
        np.testing.assert_allclose(x, restore(frame).x, rtol=1e-3, atol=0.1)
    again = qn.restore_file(tmp_path / "a.npy", tmp_path / "c.npy", calibration=tmp_path / "b.json")
    np.testing.assert_array_equal(again.picture.pixels, done.picture.pixels)


def test_a_real_frame(shared_data):
    from astropy.io import fits

    b = np.float32(fits.getdata(shared_data / "astronomy" / "ccd_field.fits"))
    kernel, part = qn.measure_psf(b), np.s_[100:200, 280:]
    x = restore(b[part], kernel).x - 2084
    b = b[part] - 2084
    assert x.max() > 2.5 * b.max() and x.min() > -100 and x[:, :30].std() < 1.3 * b[:, :30].std()
    assert x[54, 90:92].max() < 0.1 * x[56, 95]  # the close pair is split
