"""`noise="camera"`: its formula, and the pictures that it gives."""

import numpy as np
import pytest
import torch
from benchmarking.blind_scenes import shake
from benchmarking.photographs import decode, encode, from_pixels, photograph, psnr
from scipy import ndimage, signal
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.calibration.stage import calibrate
from torch_qnfbs.core.options import Model
from torch_qnfbs.formulations.building import read_data
from torch_qnfbs.functions.transfer import read_curve

SCENE = from_pixels(data.coffee()[200:296, 270:366])
SHAKE = shake(3, 11)
PHOTO = qn.preset("photo")
PHOTO_MODEL = {"noise": "camera", "regularizer": "learned"}


def term(b, kernel, **model):
    """The data term as a function of an image in the caller's units."""
    data = read_data(torch.tensor(b)[None], qn.Blur(torch.tensor(kernel), "valid"), Model(white=1.0, **model))
    problem = calibrate(data, fused=False).problem(0.02)
    evaluate, unit = problem.fidelity.through(problem.operator.maps()), problem.units.image

    def in_callers_units(x):
        value, gradient = evaluate(x[None] / unit)
        return value * unit.flatten() ** 2, (gradient * unit)[0]

    return in_callers_units


@pytest.mark.parametrize("gamma", ["srgb", "linear", 1.8, 0.5])
def test_a_curve_is_invertible_and_knows_its_slope(gamma):
    value = torch.linspace(-0.2, 3, 200, dtype=torch.float64, requires_grad=True)
    curve = read_curve(gamma, value[:1])
    light, decoding = curve.decode(value)
    back, encoding = curve.encode(light)
    torch.testing.assert_close(back, value)
    torch.testing.assert_close(torch.autograd.grad(light.sum(), value)[0], decoding + 0 * value)
    torch.testing.assert_close(decoding * encoding + 0 * value, torch.ones_like(value))


def test_the_value_is_the_documented_one():
    rng = np.random.default_rng(0)
    x, b, kernel = (
        rng.uniform(0.1, 1.6, (1, 12, 12)),
        rng.uniform(0.4, 1.2, (1, 10, 10)).clip(0, 1),
        rng.random((3, 3)),
    )
    kernel /= kernel.sum()
    error = encode(signal.convolve(decode(x), kernel[None], "valid") + decode(np.array(0.1))) - b
    error = np.where(b >= 0.98, error.clip(max=0), error)
    value, _ = term(b, kernel, noise=qn.Camera(0.2), gamma="srgb", background=0.1)(torch.tensor(x))
    assert float(value) == pytest.approx(np.sum(0.2**2 / 2 * np.log1p((error / 0.2) ** 2)), rel=1e-3)


@pytest.mark.parametrize("gamma", ["srgb", "linear"])
def test_the_gradient_is_that_of_the_value(gamma):
    rng = np.random.default_rng(0)
    b = rng.uniform(0, 1.3, (1, 8, 9)).clip(0, 1).repeat(3, 0)
    evaluate = term(b, np.full((3, 2), 1 / 6), **PHOTO_MODEL, gamma=gamma, mask=rng.random((8, 9)) > 0.1)
    x, direction = (torch.tensor(rng.uniform(-0.1, 1.5, (3, 10, 10))) for _ in range(2))
    slope = (evaluate(x + 1e-6 * direction)[0] - evaluate(x - 1e-6 * direction)[0]) / 2e-6
    assert float((evaluate(x)[1] * direction).sum()) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize(
    ("taking", "gamma", "gain"),
    [
        ({}, "srgb", 3),
        ({"quality": 92}, "srgb", 1.5),
        ({"exposure": 2.5}, "srgb", 3),
        ({"in_light": False}, "linear", 0),
    ],
)
def test_the_preset_finds_the_curve_and_beats_the_textbook_model(taking, gamma, gain):
    b, sharp = photograph(SCENE, SHAKE, **taking)
    assert qn.estimate_gamma(b, SHAKE) == gamma
    assert psnr(qn.deblur(b, SHAKE, **PHOTO).x, sharp) > psnr(qn.deblur(b, SHAKE).x, sharp) + gain


@pytest.mark.parametrize(
    ("true", "given"),
    [("disk:5", "disk:5.5"), ("motion:15,30", "motion:17,30"), ("motion:15,30", "motion:15,40")],
)
def test_a_slightly_wrong_kernel_still_helps(true, given):
    face = from_pixels(data.astronaut()[30:190, 140:300])
    b, sharp = photograph(face, qn.read_kernel(true).pixels, quality=92)
    assert psnr(qn.deblur(b, qn.read_kernel(given).pixels, **PHOTO).x, sharp) > psnr(b, sharp) + 1


@pytest.mark.parametrize(("in_light", "gamma"), [(True, "srgb"), (False, "linear")])
def test_deep_blacks_do_not_hide_the_curve(in_light, gamma):
    b = photograph(from_pixels(data.astronaut()[300:, 300:]), SHAKE, in_light=in_light)[0]
    assert qn.estimate_gamma(b, SHAKE) == gamma


def test_a_cameras_contrast_and_sharpening_do_not_hide_the_curve():
    b = photograph(from_pixels(data.coins()[50:270, 80:300]), shake(5, 15), exposure=1.3)[0]
    b += 0.5 * b * (1 - b) * (2 * b - 0.8)
    b = (1.5 * b - 0.5 * ndimage.gaussian_filter(b, (0, 1, 1))).clip(0, 1)
    assert qn.estimate_gamma(b, qn.estimate_kernel(b, shape="free", gamma=2.2)) == "srgb"


def test_lamps_ring_less_under_a_wrong_kernel_and_daylight_is_left_alone():
    light = np.full((3, 72, 72), 0.01) + 0.02 * decode(SCENE[:, :72, :72])
    light[:, 26:44, 28:42] = 4.0
    b = encode(ndimage.convolve(light, qn.disk_kernel(4).numpy()[None], mode="nearest")).clip(0, 1)
    b, dark = np.float32(b + 0.004 * np.random.default_rng(0).standard_normal(b.shape)), light < 1

    def restored(b, lamps):
        return qn.deblur(b.clip(0, 1), qn.disk_kernel(4.6), 0.006, gamma="srgb", lamps=lamps, **PHOTO).x

    errors = [np.abs(restored(b, lamps).clip(0, 1) - encode(light))[dark].mean() for lamps in (True, False)]
    assert errors[0] < 0.9 * errors[1]
    by_day = b.clip(0.3, 1)
    assert np.array_equal(restored(by_day, True), restored(by_day, False))


def test_a_lamp_leaves_the_term_alone_far_from_it():
    b = np.full((1, 16, 64), 0.1)
    b[:, 4:12, :8] = 1
    kernel, x = np.full((3, 3), 1 / 9), torch.linspace(-0.1, 0.3, 18).double()[:, None].expand(1, 18, 66)
    on, off = (term(b, kernel, **PHOTO_MODEL, gamma="srgb", lamps=lamps)(x)[1] for lamps in (True, False))
    torch.testing.assert_close(on[..., 20:], off[..., 20:])
    assert not torch.allclose(on, off)


@pytest.mark.parametrize("noise", [0, 0.005])
def test_no_black_line_runs_beside_a_clipped_sky(noise):
    kernel, light = qn.gaussian_kernel(1.5).numpy(), np.tile(np.repeat([0.15, 3], 24), (48, 1))
    b = ndimage.convolve(light, kernel) + np.random.default_rng(0).normal(0, noise, light.shape)
    assert qn.deblur(np.float32(b.clip(0, 1)), kernel, gamma="linear", **PHOTO).x.min() > 0.09


def test_black_stays_black_beside_white():
    checks = np.kron(np.indices((8, 8)).sum(0) % 2.0, np.ones((12, 12)))
    b = ndimage.convolve(checks, SHAKE) + np.random.default_rng(0).normal(0, 0.005, checks.shape)
    assert psnr(qn.deblur(np.float32(b.clip(0, 1)), SHAKE, **PHOTO).x.clip(0, 1), checks) > 36


@pytest.mark.parametrize("white", [255, 65535])
def test_counts_give_the_same_picture(white):
    b = photograph(SCENE[:, :48, :48], SHAKE, exposure=2.5)[0]
    few = PHOTO | {"tol": 0, "max_iter": 4}
    unit, counts = (qn.deblur(scale * b, SHAKE, **few) for scale in (1, white))
    np.testing.assert_allclose(counts.x / white, unit.x, atol=2e-3)
    assert float(counts.mu) == pytest.approx(white * float(unit.mu), rel=0.03)


def test_the_chosen_mu_repeats_the_result():
    b = photograph(SCENE[:, :48, :48], SHAKE)[0]
    first = qn.deblur(b, SHAKE, **PHOTO)
    np.testing.assert_allclose(qn.deblur(b, SHAKE, first.mu, **PHOTO).x, first.x, atol=1e-3)


@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_a_blank_picture_stays_blank(level):
    np.testing.assert_allclose(qn.deblur(np.full((3, 24, 24), level), SHAKE, **PHOTO).x, level, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"gamma": "srgb"}, "need noise='camera'"),
        ({"noise": "camera", "gamma": "log"}, "gamma must be"),
        ({"noise": "camera", "gamma": [2.2, 1.8]}, "one for each of 1 samples"),
        ({"noise": "camera", "white": 0}, "white must be"),
    ],
)
def test_a_bad_camera_is_named(model, cause):
    with pytest.raises(ValueError, match=cause):
        qn.deblur(SCENE, SHAKE, **model)
