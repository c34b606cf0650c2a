"""A picture has one calibration, however it is cut, batched or described."""

import json

import numpy as np
import pytest
import torch
from benchmarking.blind_scenes import shake
from benchmarking.photographs import from_pixels, photograph, psnr
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.calibration import Measures, Weight, measure_series, survey
from torch_qnfbs.calibration.exposure import estimate_curve
from torch_qnfbs.calibration.windows import busiest_windows, typical_windows
from torch_qnfbs.core.lazy import LazyArray
from torch_qnfbs.core.options import Model
from torch_qnfbs.core.process_group import ProcessGroup

KERNEL, SHAKE, PHOTO = qn.gaussian_kernel(1.2), shake(3, 11), qn.preset("photo")
SCENE = from_pixels(data.coffee()[200:296, 270:366])
CAMERA = torch.from_numpy(data.camera()).float()[None, None] / 255
MODELS = [
    {},
    {"regularizer": "infconv"},
    {"regularizer": "learned"},
    {"noise": "poisson"},
    {"noise": "poisson", "regularizer": "roughness"},
    {"noise": "camera", "regularizer": "learned"},
]
NEUTRAL = [
    {"weights": torch.ones(64, 80)},
    {"mask": torch.ones(64, 80)},
    {"background": torch.zeros(64, 80)},
    {"saturation": 1e9},
    {"bounds": (None, 1e9)},
]


def counted(seed, size=(64, 80)):
    top, left = np.random.default_rng(seed).integers(0, 512 - max(size), 2)
    light = qn.Blur(KERNEL)(CAMERA[..., top : top + size[0], left : left + size[1]])
    return torch.poisson(400 * light + 5, torch.Generator().manual_seed(seed)) / 420


def measure(b, mu="auto", series=None, kernel=KERNEL, **model):
    processes = ProcessGroup(torch.device("cpu"))
    return measure_series(
        b, kernel[None, None], "unknown", Model(**model), Weight(mu), processes, series=series
    )


@settings(max_examples=18)
@given(st.integers(0, 99), st.sampled_from(MODELS), st.sampled_from(NEUTRAL), st.integers(24, 60))
def test_tiles_batches_and_neutral_options_leave_the_calibration_alone(seed, model, neutral, tile):
    b, brief = counted(seed), model | {"tol": 0, "max_iter": 1}
    batch, (alone,) = torch.cat([3 * counted(seed + 1) - 0.5, b]), measure(b, **model)
    assert measure(batch, **model)[1] == alone == measure(LazyArray.of(b.numpy()), **model)[0]
    assert Measures.from_record(json.loads(json.dumps(alone.record()))) == alone
    assert measure(b, **model, **neutral) == [alone]
    for result in (
        qn.deblur(b, KERNEL, **brief),
        qn.deblur(batch, KERNEL, **brief),
        qn.deblur(b, KERNEL, **brief, **neutral),
        qn.deblur_tiled(b, KERNEL, tile=tile, **brief),
    ):
        assert float(result.mu[-1]) == pytest.approx(alone.mu, rel=1e-5)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_windows_of_a_large_picture_tell_about_what_all_of_it_does(monkeypatch, model):
    b, brief = counted(0, (300, 400)), model | {"tol": 0, "max_iter": 1}
    (whole,) = measure(b, **model)
    monkeypatch.setattr(survey, "MOST_VALUES", 2**16)
    monkeypatch.setattr(survey, "WINDOW_SIDE", {2: 100})
    (windowed,) = measure(b, **model)
    assert windowed != whole and windowed.mu == pytest.approx(whole.mu, rel=0.4)
    assert float(qn.deblur(b, KERNEL, **brief).mu) == pytest.approx(windowed.mu, rel=1e-5)


@pytest.mark.parametrize("count", [1, 3, 7, 99])
def test_typical_windows_share_out_the_detail_of_all(count):
    search = (lambda region: CAMERA[..., *region]), (512, 512), (64, 64)
    every, few = busiest_windows(*search, 99), typical_windows(*search, count)
    assert sum(one.detail for one in few) == pytest.approx(sum(one.detail for one in every))
    assert few[-1].region == every[0].region


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "camera"])
def test_neither_plain_windows_nor_hard_edges_raise_mu(monkeypatch, noise):
    if noise == "camera":
        scene = np.pad(CAMERA[0], [(0, 0), (0, 512), (0, 512)], "symmetric")
        b = torch.from_numpy(photograph(scene, SHAKE)[0])[None]
        model = {"regularizer": "learned", "gamma": "srgb", "kernel": torch.as_tensor(SHAKE).float()}
    else:
        light, model = torch.full_like(CAMERA, 0.3), {}
        light[..., 128:256, 128:384] = CAMERA[..., 100:228, 150:406]
        b = torch.poisson(400 * qn.Blur(KERNEL)(light), torch.Generator().manual_seed(0)) / 400
    (whole,) = measure(b, noise=noise, **model)
    monkeypatch.setattr(survey, "MOST_VALUES", 2**17)
    monkeypatch.setattr(survey, "WINDOW_SIDE", {2: 128})
    assert measure(b, noise=noise, **model)[0].mu == pytest.approx(whole.mu, rel=0.12)


def test_a_small_object_is_found_on_a_large_empty_canvas(monkeypatch):
    b = torch.zeros(1, 1, 48, 4800)
    b[..., 144:192] = counted(0, (48, 48))
    (whole,) = measure(b[..., 144:192])
    monkeypatch.setattr(survey, "MOST_VALUES", 2**12)
    monkeypatch.setattr(survey, "WINDOW_SIDE", {2: 48})
    assert measure(b)[0].mu == pytest.approx(whole.mu, rel=1e-5)


def test_one_bright_patch_sets_the_scale_of_a_large_picture(monkeypatch):
    light = torch.full((1, 1, 320, 320), 5.0)
    light[..., 90:120:10, 170:200:10] = 20000
    b, model = torch.poisson(qn.Blur(KERNEL)(light)), {"noise": "poisson", "regularizer": "roughness"}
    (whole,) = measure(b, **model)
    monkeypatch.setattr(survey, "MOST_VALUES", 2**15)
    monkeypatch.setattr(survey, "WINDOW_SIDE", {2: 40})
    (windowed,) = measure(b, **model)
    assert windowed.unit == pytest.approx(float(b.std()), rel=0.05)
    assert windowed.points == pytest.approx(whole.points, abs=0.2)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_both_routes_solve_one_problem(model):
    b, options = counted(3), model | {"mu": 0.01, "tol": 0, "max_iter": 8}
    whole, tiled = qn.deblur(b, KERNEL, **options), qn.deblur_tiled(b, KERNEL, **options)
    torch.testing.assert_close(tiled.x, whole.x, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("share", "white", "dtype"), [(0.6, 1, np.float32), (0.3, 255, np.uint8)])
def test_a_dim_picture_keeps_the_usual_white(share, white, dtype):
    b, options = (
        (share * white * photograph(SCENE, SHAKE)[0]).astype(dtype),
        PHOTO | {"tol": 0, "max_iter": 2},
    )
    assert np.array_equal(qn.deblur(b, SHAKE, **options).x, qn.deblur(b, SHAKE, white=white, **options).x)


@pytest.mark.parametrize("scale", [0.1, 0.6, 100])
def test_stating_the_chosen_mu_changes_nothing_at_any_scale(scale):
    b, options = scale * photograph(SCENE, SHAKE)[0], PHOTO | {"tol": 0, "max_iter": 4}
    first = qn.deblur(b, SHAKE, **options)
    np.testing.assert_allclose(qn.deblur(b, SHAKE, first.mu, **options).x, first.x, atol=1e-3 * scale)


def test_a_series_shares_the_measures_of_a_frame_that_shows_something():
    frames = torch.cat([torch.zeros(2, 1, 64, 80), counted(1), torch.full((2, 1, 64, 80), torch.nan)])
    assert measure(frames, series=[0, 0, 0, 0, 1]) == [*measure(counted(1)) * 4, Measures()]


def test_tiles_of_points_and_of_blobs_share_one_prior():
    light = torch.full((1, 1, 80, 240), 10.0)
    light[..., 20::40, 20::40] += 5000
    light[..., 120:] = qn.Blur(qn.gaussian_kernel(3.0))(light[..., 120:])
    b = torch.poisson(qn.Blur(KERNEL)(light))
    model = {"noise": "poisson", "regularizer": "roughness", "tol": 0, "max_iter": 60}
    whole, tiled = qn.deblur(b, KERNEL, **model), qn.deblur_tiled(b, KERNEL, tile=80, **model)
    alone = qn.deblur(b[..., 160:], KERNEL, whole.mu, **model)
    ours, apart = ((x[..., -60:] - whole.x[..., -60:]).abs().mean() for x in (tiled.x, alone.x))
    assert ours < 0.3 * apart


def test_samples_with_different_curves_get_what_they_get_alone():
    b = np.stack([0.4 * photograph(SCENE, SHAKE, in_light=flag)[0] for flag in (True, False)])
    options = PHOTO | {"tol": 0, "max_iter": 6}
    assert qn.estimate_gamma(b, SHAKE) == ["srgb", "linear"]
    for together, one in zip(qn.deblur(b, SHAKE, **options).x, b, strict=True):
        np.testing.assert_allclose(together, qn.deblur(one, SHAKE, **options).x, atol=1e-3)


@pytest.mark.parametrize("exposure", [0.8, 2.5])
def test_a_photograph_is_restored_as_well_at_any_scale(exposure):
    b, sharp = photograph(SCENE, SHAKE, exposure=exposure)
    scores = [psnr(qn.deblur(s * b, SHAKE, **PHOTO).x / s, sharp) for s in (1, 1e-4, 0.3, 3, 20, 100, 1e7)]
    assert min(scores) > scores[0] - 0.2


def test_a_night_shot_needs_far_stronger_evidence_to_be_taken_as_linear(monkeypatch):
    night = 0.1 * torch.rand(1, 100, 100)
    night[:, 40:60, 40:60] = 1
    monkeypatch.setattr(
        "torch_qnfbs.calibration.exposure._trial",
        lambda b, blur, curve, fused: torch.full((2,), 0.85 if curve == "linear" else 1.0),
    )
    curves = [
        estimate_curve(lambda region, b=b: b[:, *region], (100, 100), KERNEL[None], 1.0, True)
        for b in (night, night.clamp_min(0.4), night.clamp_max(0.5))
    ]
    assert curves == ["srgb", "linear", "linear"]


@pytest.mark.parametrize("deblur", [qn.deblur, qn.deblur_tiled])
def test_the_model_holds_for_a_picture_without_blur(deblur):
    sharp, hole = CAMERA[0, 0, 100:228, 180:308], torch.zeros(128, 128, dtype=torch.bool)
    hole[60:63, 60:63] = True
    assert torch.equal(deblur(sharp, bounds=(0.2, 0.7)).x, sharp.clamp(0.2, 0.7))
    torch.testing.assert_close(deblur(sharp, background=0.1).x, sharp - 0.1)
    x = deblur(sharp.masked_fill(hole, 9), mask=~hole).x
    assert torch.equal(x[~hole], sharp[~hole]) and x.max() <= 1


def test_a_users_prior_may_read_every_estimate():
    class Own(qn.Sparsity):
        def automatic_mu(self, estimate, setting):
            return (estimate.roughness_weight * estimate.variation_weight * estimate.noise) ** (1 / 3)

    assert 0 < qn.deblur(counted(0), KERNEL, regularizer=Own(qn.Gradient()), tol=0, max_iter=1).mu < 0.1


def test_a_picture_is_pointed_to_restore():
    with pytest.raises(ValueError, match=r"qn\.restore"):
        qn.deblur(qn.Picture(np.zeros((9, 9)), "YX"), KERNEL)
