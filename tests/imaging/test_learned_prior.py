"""`regularizer="learned"` as users call it."""

import itertools

import numpy as np
import pytest
import torch
from oracles import observe, scene
from scipy import signal
from skimage import data as samples
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.core.options import BOUNDARIES

KERNEL = qn.motion_kernel(5, 30).double().numpy()
LEARNED = {"regularizer": "learned"}


def psnr(x, truth):
    return -10 * np.log10(np.mean(np.abs(np.asarray(x) - np.asarray(truth)) ** 2))


def face(colour=False, side=64):
    picture = samples.astronaut()[70 : 70 + 2 * side : 2, 160 : 160 + 2 * side : 2].transpose(2, 0, 1) / 255
    return picture if colour else picture.mean(0, keepdims=True)


def blurred(truth, noise=0.01, boundary="symmetric", seed=0):
    return observe(truth, KERNEL, boundary, noise, seed).astype(np.float32)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("noise", [0.003, 0.01, 0.03, 0.1])
def test_it_beats_tv_with_nothing_tuned_in_few_steps(colour, noise):
    truth = face(colour)
    b = blurred(truth, noise)
    result = qn.deblur(b, KERNEL, **LEARNED)
    assert psnr(result.x, truth) > psnr(qn.deblur(b, KERNEL).x, truth) + 0.2
    assert (result.method, result.metric) == ("qn", "spectral") and result.iterations < 30


@pytest.mark.parametrize("noise", [0.02, 0.1, 0.3])
def test_it_denoises_better_than_tv(noise):
    truth = face(side=96)
    b = truth + noise * np.random.default_rng(0).standard_normal(truth.shape)
    assert psnr(qn.denoise(b, **LEARNED).x, truth) > psnr(qn.denoise(b).x, truth)


def test_a_wide_blur_leaves_no_blobs_along_the_frame():
    truth, kernel = samples.camera()[60:260, 140:340] / 255, qn.motion_kernel(41, 20).numpy()
    b = signal.fftconvolve(truth, kernel, "valid")
    b = (b + 0.007 * np.random.default_rng(0).standard_normal(b.shape)).astype(np.float32)
    truth = truth[tuple(slice(k // 2, -(k // 2)) for k in kernel.shape)]
    assert psnr(qn.deblur(b, kernel, **LEARNED).x, truth) > psnr(qn.deblur(b, kernel).x, truth)


def test_a_photograph_starts_in_linear_light():
    truth = face(colour=True)
    b = (observe(truth**2.2, KERNEL, "symmetric", 0) ** (1 / 2.2)).astype(np.float32)
    options = {"tol": 0, "max_iter": 2, **LEARNED}
    in_light = qn.deblur(b, KERNEL, 0.004, noise="camera", gamma=2.2, **options)
    assert psnr(in_light.x, truth) > psnr(qn.deblur(b, KERNEL, 0.004, **options).x, truth) + 2


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_every_boundary_with_holes_and_bounds(boundary):
    truth = face(side=40)
    b = blurred(truth, boundary=boundary)
    b[np.random.default_rng(0).random(b.shape) < 0.2] = np.nan
    options = {"boundary": boundary, "bounds": (0.15, 0.8)}
    x, truth = qn.deblur(b, KERNEL, **options, **LEARNED).x, truth.clip(0.15, 0.8)
    assert (x.min(), x.max()) == pytest.approx((0.15, 0.8))
    assert psnr(x, truth) > psnr(qn.deblur(b, KERNEL, **options).x, truth) + 0.3


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 1, 30), (1, 2, 3), (2, 9, 7), (3, 5, 5), (4, 8, 8), (1, 4, 9, 10), (3, 3, 8, 9)]
)
def test_any_shape_is_denoised_alike_by_fused_and_plain_steps(shape):
    truth = 0.5 + 0.1 * np.linspace(0, 1, shape[-1]) * np.ones(shape)
    b = torch.tensor(truth + 0.05 * np.random.default_rng(0).standard_normal(shape))[None]
    fused, plain = (qn.denoise(b, 0.05, fused=fused, **LEARNED).x for fused in (True, False))
    assert_close(fused, plain, rtol=0, atol=1e-6)
    assert b.numel() == 1 or psnr(fused, truth) > psnr(b, truth) + 0.5


def test_a_volume_is_sharpened_along_its_depth():
    truth, kernel = scene(8, 20, 20), qn.gaussian_kernel((0.9, 0.7, 0.7)).numpy()
    b = observe(truth, kernel, "symmetric", 0.005).astype(np.float32)
    assert psnr(qn.deblur(b, kernel, 0.005, **LEARNED).x, truth) > psnr(b, truth) + 8


@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (65535, 0), (1e20, 0), (1, 1e5), (-3, 2)])
def test_scale_and_offset_do_not_matter(factor, offset):
    b = blurred(face(side=32)).astype(np.float64)
    x, moved = qn.deblur(b, KERNEL, **LEARNED), qn.deblur(factor * b + offset, KERNEL, **LEARNED)
    assert float(moved.mu) == pytest.approx(abs(factor) * float(x.mu), rel=0.03)
    assert np.abs((moved.x - offset) / factor - x.x).mean() < 3e-3


@pytest.mark.parametrize("level", [0.0, 0.7])
@pytest.mark.parametrize("noise", ["gaussian", "poisson", "camera"])
def test_a_flat_picture_stays_flat(level, noise):
    result = qn.deblur(np.full((3, 20, 20), level, np.float32), KERNEL, noise=noise, **LEARNED)
    assert np.abs(result.x - level).max() < 2e-3 and result.iterations < 20


def test_samples_are_independent_and_mu_repeats_the_result():
    b = np.stack([blurred(face(side=32), noise) * gain for noise, gain in ((0.004, 1), (0.05, 300))])
    together = qn.deblur(b, KERNEL, **LEARNED)
    for i, gain in enumerate((1, 300)):
        alone = qn.deblur(b[i], KERNEL, **LEARNED)
        assert np.abs(alone.x - together.x[i]).max() < 1e-3 * gain
    assert np.abs(qn.deblur(b, KERNEL, together.mu, **LEARNED).x - together.x).max() < 1e-3 * 300


def test_a_map_of_mu_smooths_where_it_is_large():
    b = (0.5 + 0.02 * np.random.default_rng(0).standard_normal((20, 40))).astype(np.float32)
    x = qn.denoise(b, np.where(np.arange(40) < 20, 0.0, 0.03) * np.ones((20, 1)), **LEARNED).x
    assert np.std((x - b)[:, :15]) < 0.004 and x[:, 25:].std() < 0.005


def test_photon_counts():
    truth = 300 * face()
    b = np.random.default_rng(0).poisson(observe(truth, KERNEL, "symmetric", 0)).astype(np.float32)
    x = qn.deblur(b, KERNEL, noise="poisson", **LEARNED).x
    assert x.min() >= 0 and psnr(x, truth) > psnr(b, truth) + 2


def test_tiles_give_the_whole_pictures_quality():
    truth = face(side=128)
    b = blurred(truth)
    whole, tiled = qn.deblur(b, KERNEL, **LEARNED).x, qn.deblur_tiled(b, KERNEL, tile=64, **LEARNED)
    assert psnr(tiled.x, truth) > psnr(whole, truth) - 0.25


@pytest.mark.parametrize("name", ["fourier", "downsample", "matrix"])
def test_other_operators_do_better_than_with_tv(name):
    truth, random = torch.tensor(face(side=32))[None].float(), torch.Generator().manual_seed(0)
    if name == "fourier":
        truth = truth * torch.exp(1j * torch.linspace(0, 2, 32))
        kept = (torch.rand(32, generator=random) < 0.5) | ((torch.arange(32) - 16).abs() < 4)
        operator = qn.MaskedFourier(kept)
    elif name == "downsample":
        operator = qn.Downsample(2)
    else:
        matrix = torch.randn(500, 1024, generator=random) / 32
        operator = qn.LinearMap(lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 1, 32, 32))
    y = operator(truth)
    y = y + 0.01 * torch.randn(y.shape, dtype=y.dtype, generator=random)
    learned, tv = (qn.reconstruct(y, operator, "auto", prior, 0.01).x for prior in ("learned", "tv"))
    assert learned.dtype == truth.dtype and psnr(learned, truth) > psnr(tv, truth) + 0.3


@pytest.mark.parametrize("method", ["auto", "ifbs", qn.Method(metric=qn.SR1())], ids=["auto", "ifbs", "SR1"])
def test_the_objective_never_rises(method):
    b, blur = torch.tensor(blurred(face(side=24)))[None].double(), qn.Blur(KERNEL)
    bank, values = qn.FilterBank.load().requires_grad_(False), []
    bank.grey.powers.zero_()
    for count in range(1, 13):
        x = qn.deblur(b, blur, 0.01, method=method, tol=0, max_iter=count, regularizer=bank).x
        values.append((0.5 * (blur(x) - b).square().sum() + bank.evaluate(x, 0.01)[0]).item())
    assert all(after <= before + 1e-12 for before, after in itertools.pairwise(values))
    assert values[-1] < 0.98 * values[0]


@pytest.mark.parametrize("method", ["fbs", "ifbs", "iqn", "rqn", qn.Method(metric=qn.SR1())], ids=str)
def test_slower_methods_stop_near_the_same_quality(method):
    truth = face()
    b = blurred(truth)
    default = qn.deblur(b, KERNEL, **LEARNED)
    assert psnr(qn.deblur(b, KERNEL, method=method, **LEARNED).x, truth) > psnr(default.x, truth) - 0.25


@pytest.mark.parametrize("noise", ["gaussian", "camera"])
@pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])
def test_the_layers_gradients_reach_the_bank(backward, noise):
    truth = torch.tensor(face(side=10))[None]
    b = torch.tensor(observe(face(side=10), KERNEL, "circular"))[None].requires_grad_()
    bank, count = qn.FilterBank.load(), 150 if backward == "implicit" else 5
    layer = qn.QNPDHGLayer(
        qn.Blur(KERNEL, "circular"), count, 0.02, backward=backward, regularizer=bank, noise=noise
    ).double()

    def loss():
        return (layer(b) - truth).square().sum()

    # A descent finds its minimum only to the root of the precision, which a shorter step would measure.
    step = 1e-4 if backward == "implicit" else 1e-6
    parameters = [b, layer.log_mu, bank.grey.filters[0], bank.grey.mixing, bank.grey.powers]
    for parameter, gradient in zip(parameters, torch.autograd.grad(loss(), parameters), strict=True):
        centre, values = parameter.data.clone(), []
        with torch.no_grad():
            for change in (step, -step):
                parameter.copy_(centre + change * gradient / gradient.norm())
                values.append(loss().item())
            parameter.copy_(centre)
        assert (values[0] - values[1]) / (2 * step) == pytest.approx(gradient.norm().item(), rel=2e-2)
