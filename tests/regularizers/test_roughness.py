from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, signal, special

import torch_qnfbs as qn
from torch_qnfbs.calibration.point_likeness import point_likeness
from torch_qnfbs.fused import cpu
from torch_qnfbs.regularizers.roughness import FIRMNESS, GLOW, ISOTROPY, KNEE, SLOPE, RootCurvature

ROUGHNESS = {"noise": "poisson", "regularizer": "roughness"}
STARLIGHT = {"noise": "poisson", "regularizer": "starlight", "tol": 2e-4}


def roughness(x, spacing, mode, spread=1.0):
    """The manual's formula, with dense matrices."""
    x, spacing = x.reshape((1,) * (3 - x.ndim) + x.shape), (1, *spacing)[-3:]
    u, axes = np.pad(np.sqrt(x + GLOW * spread), 1, mode), range(3)

    def central(v, i):
        return (np.roll(v, -1, i) - np.roll(v, 1, i)) / (2 * spacing[i])

    def second(i, j):
        return (
            central(central(u, i), j)
            if i != j
            else (np.roll(u, 1, i) - 2 * u + np.roll(u, -1, i)) / spacing[i] ** 2
        )

    rows = np.array([[SLOPE * central(u, i), *(second(i, j) for j in axes)] for i in axes])[
        ..., 1:-1, 1:-1, 1:-1
    ]
    m = np.einsum("ik...,jk...->...ij", rows, rows)
    trace = np.einsum("...ii", m)
    even = ISOTROPY * trace + KNEE**2 * spread
    return np.sum(
        np.linalg.det(m + even[..., None, None] * np.eye(3)) ** (1 / 8)
        + FIRMNESS * trace * spread ** (-5 / 8)
    )


def record(scene, kernel, seed=0):
    light = signal.fftconvolve(
        np.pad(scene, [(k // 2, k // 2) for k in kernel.shape], "edge"), kernel, "valid"
    )
    return np.random.default_rng(seed).poisson(light.clip(0)).astype(np.float32)


def threads(shape, peak):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return peak * (np.exp(-((5 * field / field.std()) ** 2)) + 0.02)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("boundary", ["replicate", "circular"])
@pytest.mark.parametrize(
    ("size", "spacing"), [((27, 100), (1, 1)), ((3, 19, 50), (2.5, 1, 1)), ((1, 5), (1, 2))]
)
def test_value_and_gradient_are_the_formulas(fused, boundary, size, spacing):
    x, direction = 3 * torch.rand(2, 2, 2, *size, dtype=torch.float64) + 0.1
    mu = torch.tensor([0.5, 2.0], dtype=torch.float64).view(2, *[1] * (len(size) + 1))
    term = RootCurvature(mu=mu, firmness=torch.full_like(mu, FIRMNESS), spacing=spacing, boundary=boundary)
    value, gradient = (term.on_kernels(cpu) if fused else term).evaluate(x)

    def expected(x):
        mode = "wrap" if boundary == "circular" else "edge"
        return mu.flatten().numpy() * [sum(roughness(c, spacing, mode) for c in one) for one in x.numpy()]

    np.testing.assert_allclose(value, expected(x))
    slope = (expected(x + 1e-6 * direction) - expected(x - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose((gradient * direction).flatten(1).sum(1), slope, rtol=1e-5)


def test_the_result_is_scipys_minimum():
    kernel, gain, background, mu = qn.gaussian_kernel(0.6).double().numpy(), 2.0, 3.0, 0.2
    b = gain * record(threads((9, 10), 60), kernel).astype(float) + background

    def objective(x):
        x = x.reshape(b.shape)
        fit = special.kl_div(b, ndimage.convolve(x, kernel, mode="wrap") + background).sum() / gain
        return fit + mu * roughness(x, (1, 1), "wrap", b.std())

    theirs = optimize.minimize(objective, b.ravel(), method="L-BFGS-B", bounds=[(0, None)] * b.size)
    ours = qn.deblur(b, kernel, mu, "circular", gain=gain, background=background, tol=1e-9, **ROUGHNESS)
    assert objective(ours.x) == pytest.approx(theirs.fun, rel=1e-3)
    assert np.abs(ours.x.ravel() - theirs.x).max() < 0.02 * np.abs(b.ravel() - theirs.x).max()


@pytest.mark.parametrize(("shape", "sigma"), [((80, 80), 1.5), ((12, 40, 40), (1.5, 1.2, 1.2))])
@pytest.mark.parametrize("peak", [60, 2000])
def test_the_automatic_weight_is_nearly_the_best(shape, sigma, peak):
    truth, kernel = threads(shape, peak), qn.gaussian_kernel(sigma).numpy()
    b = record(truth, kernel)
    errors = [
        np.mean((qn.deblur(b, kernel, smoothing=factor, tol=1e-3, **ROUGHNESS).x - truth) ** 2)
        for factor in (1, 0.3, 3)
    ]
    assert errors[0] < 1.35 * min(errors)
    assert errors[0] < 0.8 * np.mean((b - truth) ** 2)


@pytest.mark.parametrize(
    ("kind", "optics", "peak"),
    [
        ("membranes", "plane", 30),
        ("filaments", "widefield", 30),
        ("cells", "compact", 1000),
        ("stars", "seeing", 3000),
    ],
)
def test_they_keep_up_with_the_best_richardson_lucy(monkeypatch, kind, optics, peak):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from benchmarking import counts, specimens

    recording = specimens.record(kind, optics, peak, counts.FIRST_SEED)
    result = qn.deblur(recording.data, recording.kernel, **specimens.settings_for(recording))
    assert recording.psnr(result.x) > specimens.best_richardson_lucy(recording)[0] - 0.5


@pytest.mark.parametrize("blur", [1.3, 4])
@pytest.mark.parametrize(("width", "expected"), [(0, 1), (1, 0)])
def test_points_are_told_from_blobs(blur, width, expected):
    scene, kernel = np.zeros((160, 160)), qn.gaussian_kernel(blur)
    scene[20::40, 20::40] = 3000 * blur**2
    b = record(ndimage.gaussian_filter(scene, width * blur) + 10, kernel.numpy())
    assert point_likeness(torch.from_numpy(b)[None, None], kernel[None, None]) == pytest.approx(
        expected, abs=0.2
    )


def test_a_picture_with_little_blur_is_sharpened_and_one_with_none_is_not_smoothed_away():
    truth, shares = threads((64, 64), 1000), []
    for kernel in (qn.gaussian_kernel(sigma).numpy() for sigma in (0.5, 0)):
        b = record(truth, kernel)
        x = qn.deblur(b, kernel, tol=1e-3, **ROUGHNESS).x
        shares.append(np.mean((x - truth) ** 2) / np.mean((b - truth) ** 2))
    assert shares[0] < 0.3 and shares[1] < 1.1


def test_the_gain_need_not_be_known_and_mu_can_be_passed_back():
    kernel = qn.gaussian_kernel(1.5).numpy()
    b = record(threads((48, 48), 200), kernel)
    first = qn.deblur(b, kernel, tol=0, max_iter=8, **ROUGHNESS)
    again = qn.deblur(b, kernel, first.mu, tol=0, max_iter=8, **ROUGHNESS)
    scaled = qn.deblur(b * 1e-3, kernel, tol=0, max_iter=8, **ROUGHNESS)
    plain = qn.deblur(b, kernel, tol=0, max_iter=8, fused=False, **ROUGHNESS)
    for x in (again.x, 1e3 * scaled.x, plain.x):
        np.testing.assert_allclose(x, first.x, atol=0.2)


@pytest.mark.parametrize("sky", [5, 300])
def test_stars_keep_their_flux_and_get_no_dark_rings(sky):
    kernel, fluxes, places = qn.moffat_kernel(3).numpy(), [6e4, 2e5, 3e6], [(24, 24), (24, 72), (70, 48)]
    scene = np.full((96, 96), float(sky))
    for flux, (y, x) in zip(fluxes, places, strict=True):
        scene[y : y + 2, x] += flux / 2
    result = qn.deblur(record(scene, kernel), kernel, **STARLIGHT).x
    for flux, (y, x) in zip(fluxes, places, strict=True):
        near = result[y - 5 : y + 7, x - 5 : x + 6]
        assert (near - sky).sum() == pytest.approx(flux, rel=0.02)
        assert near.min() > sky - 1.5 * sky**0.5
        assert near.max() > 0.3 * flux


def test_a_narrow_margin_is_the_convolution_of_an_image_that_ends_there():
    from torch_qnfbs.operators.convolution import Convolution
    from torch_qnfbs.operators.fourier import Fourier

    kernel, x, y = torch.rand(1, 1, 30, 4), torch.rand(1, 1, 15, 12), torch.rand(1, 1, 9, 9)
    maps = Convolution(kernel, "valid", margins=(3, 3)).maps(x, Fourier)
    expected = signal.convolve(np.pad(x[0, 0], [(11, 12), (0, 0)]), kernel[0, 0], "valid")
    np.testing.assert_allclose(maps.forward(x)[0, 0], expected, rtol=1e-5)
    assert float((maps.forward(x) * y).sum()) == pytest.approx(float((maps.adjoint(y) * x).sum()), rel=1e-5)


def test_tiles_under_a_widefield_psf_are_as_good_as_one_piece():
    truth, kernel = threads((8, 40, 150), 500), qn.microscope_psf(shape=(15, 41, 41)).numpy()
    b, options = record(truth, kernel), {"mu": 0.03, "tol": 1e-3, **ROUGHNESS}
    whole, tiled = qn.deblur(b, kernel, **options).x, qn.deblur_tiled(b, kernel, tile=75, **options).x
    assert np.mean((tiled - truth) ** 2) < 1.05 * np.mean((whole - truth) ** 2)


def test_gaussian_noise_bounds_gaps_and_a_variance_map():
    truth, kernel = threads((48, 48), 200), qn.gaussian_kernel(1.2).numpy()
    variance = np.where(np.arange(48) < 24, 4.0, 400.0) * np.ones((48, 1))
    b = ndimage.convolve(truth, kernel) + np.random.default_rng(0).normal(size=truth.shape) * variance**0.5
    b[10:13, 10:13] = np.nan
    x = qn.deblur(b, kernel, bounds=(2, 180), regularizer="roughness", weights=1 / variance).x
    assert 2 <= x.min() < x.max() <= 180
    assert np.mean((x - truth) ** 2) < 0.7 * np.nanmean((b - truth) ** 2)


def test_gradients_reach_the_data_and_the_kernel():
    b, kernel = 20 * torch.rand(6, 7, dtype=torch.float64) + 5, torch.rand(3, 3, dtype=torch.float64) + 1

    def solve(b, kernel):
        return qn.deblur(b, kernel / kernel.sum(), 0.1, tol=0, max_iter=3, **ROUGHNESS).x.square().sum()

    assert torch.autograd.gradcheck(solve, (b.requires_grad_(), kernel.requires_grad_()), fast_mode=True)
