import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.tiling import running as tiling
from torch_qnfbs.tiling.geometry import margins_for, plan_tiles

CAMERA = torch.from_numpy(data.camera()).float()[None, None] / 255
LOPSIDED = torch.tensor([[1.0, 0, 0, 0], [2, 4, 1, 0], [0, 1, 6, 1]]) / 16


def observe(x, kernel, boundary="symmetric", noise=0.01):
    b = qn.Blur(kernel, boundary)(x)
    return b + noise * torch.randn_like(b)


def assert_near(tiled, whole, *, worst=4 / 255, typical=0.25 / 255):
    assert tiled.shape == whole.shape
    assert (tiled - whole).abs().max() < worst
    assert (tiled - whole).square().mean().sqrt() < typical


def test_no_seams_in_64_pixel_tiles():
    kernel = qn.motion_kernel(9, 30)
    b = observe(CAMERA[..., 60:316, 120:376], kernel)
    tiled = qn.deblur_tiled(b, kernel, 2e-3, tile=64)
    assert tiled.converged.all()
    assert_near(tiled.x, qn.deblur(b, kernel, 2e-3).x)


@pytest.mark.parametrize(
    "boundary", ["unknown", "valid", "circular", "symmetric", "reflect", "replicate", "zeros"]
)
def test_every_boundary_holds_at_the_edges_and_not_at_the_cuts(boundary):
    model = "valid" if boundary == "unknown" else boundary
    b = observe(CAMERA[..., 100:141, 200:301], LOPSIDED, model)
    options = {"mu": 2e-3, "boundary": boundary, "tol": 0, "max_iter": 300}
    assert_near(
        qn.deblur_tiled(b, LOPSIDED, tile=40, overlap=18, **options).x, qn.deblur(b, LOPSIDED, **options).x
    )


def test_samples_kernels_and_maps_reach_their_tiles():
    kernels = torch.stack([LOPSIDED, LOPSIDED.flip(0, 1)])[:, None]
    b = observe(CAMERA[..., 100:124, 200:300].expand(2, 2, -1, -1), kernels)
    options = {
        "mu": torch.tensor([2e-3, 8e-3]),
        "mask": torch.rand(24, 100) > 0.1,
        "background": torch.linspace(0, 0.1, 100)[None],
        "bounds": (0.1, 0.6),
        "tol": 0,
        "max_iter": 300,
    }
    tiled = qn.deblur_tiled(b, kernels, tile=50, **options)
    assert_near(tiled.x, qn.deblur(b, kernels, **options).x)
    assert tiled.x.min() >= 0.1 and tiled.x.max() <= 0.6
    torch.testing.assert_close(tiled.mu, options["mu"])


def test_a_volume_as_an_array():
    kernel = qn.gaussian_kernel((0.6, 0.5, 0.5))
    x = torch.stack([CAMERA[0, 0, 100 + z : 116 + z, 200:260] for z in range(8)])
    b = observe(x[None, None], kernel)[0, 0].numpy()
    options = {"mu": 2e-3, "spacing": (2, 1, 1), "tol": 0, "max_iter": 150}
    tiled = qn.deblur_tiled(b, kernel, tile=30, **options).x
    assert isinstance(tiled, np.ndarray)
    assert_near(torch.from_numpy(tiled), torch.from_numpy(qn.deblur(b, kernel, **options).x))


def test_one_mu_serves_all_tiles(monkeypatch):
    b, weights = observe(CAMERA[..., 60:188, 120:376], LOPSIDED), []

    def spy(b, kernel, mu, **options):
        weights.append(mu if isinstance(mu, str) else float(mu))
        return qn.deblur(b, kernel, mu, **options)

    monkeypatch.setattr(tiling, "deblur", spy)
    mu = float(qn.deblur_tiled(b, LOPSIDED, tile=128, tol=1e-3).mu)
    assert weights[-2:] == [pytest.approx(mu)] * 2 and set(weights[:-2]) == {"auto"}
    assert 0.5 < mu / float(qn.deblur(b, LOPSIDED, tol=1e-3).mu) < 2


def test_what_fits_is_solved_whole():
    b = observe(CAMERA[..., 100:132, 200:240], LOPSIDED)[0, 0]
    tiled, whole = qn.deblur_tiled(b, LOPSIDED), qn.deblur(b, LOPSIDED)
    assert torch.equal(tiled.x, whole.x) and torch.equal(tiled.iterations, whole.iterations)


def test_an_identity_kernel_changes_no_bit():
    b = torch.randn(70, 90)
    assert torch.equal(qn.deblur_tiled(b, np.pad([[1.0]], 1), 0, tile=32).x, b)


def test_a_tile_without_any_data_is_filled():
    b = torch.full((20, 120), 0.25)
    b[:, :70] = math.nan
    torch.testing.assert_close(
        qn.deblur_tiled(b, LOPSIDED, 0.01, tile=30, overlap=8, tol=0, max_iter=30).x,
        torch.full_like(b, 0.25),
        atol=1e-4,
        rtol=0,
    )


def test_bad_input():
    b = torch.rand(64, 64)
    for options, cause in [
        ({"tile": 0}, "tile must be positive"),
        ({"memory": 1000}, "memory"),
        ({"tile": 32, "mask": torch.ones(5, 5)}, "shape of mask"),
        ({"tile": 32, "mu": "best"}, "mu must be"),
        ({"tile": 32, "mask": torch.zeros(64, 64), "mu": 0.1}, "no measured pixels"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qn.deblur_tiled(b, LOPSIDED, **options)
    with pytest.raises(ValueError, match="empty"):
        qn.deblur_tiled(b[:0], LOPSIDED)


@given(st.integers(1, 300), st.integers(1, 100), st.integers(0, 40), st.integers(0, 5), st.booleans())
def test_the_shares_of_the_tiles_sum_to_one(size, side, margin, growth, wrap):
    total = torch.zeros(size + growth, dtype=torch.float64)
    for (span,) in plan_tiles([size], [1], [margin], most_pixels=0, longest_side=side, wrap=wrap):
        start, first, weights = span.share(growth)
        assert first >= 0 and first + len(weights) <= span.length + growth
        total[start : start + len(weights)] += weights
    torch.testing.assert_close(total, torch.ones_like(total))


@pytest.mark.parametrize(("size", "sigma"), [((4000, 6000), 3), ((64, 512, 512), (3, 1, 1)), ((9, 90000), 1)])
def test_tiles_fit_the_budget(size, sigma):
    kernel = qn.gaussian_kernel(sigma)
    tiles = plan_tiles(size, kernel.shape, margins_for(kernel[None, None]), most_pixels=10**6)
    padded = [
        math.prod(span.length + k - 1 for span, k in zip(tile, kernel.shape, strict=True)) for tile in tiles
    ]
    assert 0.4 * 10**6 < max(padded) <= 10**6


def test_a_huge_kernel_may_pass_the_usual_budget_but_not_the_limit():
    shape = {"size": (512, 512), "taps": (401, 401), "margins": (100, 100), "usual_pixels": 10**5}
    assert len(plan_tiles(**shape, most_pixels=10**6)) == 4
    with pytest.raises(ValueError, match="allow more memory"):
        plan_tiles(**shape, most_pixels=2 * 10**5)


def test_tiles_follow_the_free_memory_of_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (600, 9000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 100)
    assert tiling._default_memory(torch.device("cuda")) == (500, 500)


def test_an_empty_tile_is_filled_without_the_background_and_the_kernels_gain():
    b = 2 * observe(CAMERA[..., 100:140, 200:360], LOPSIDED) + 1000
    b[..., :100] = math.nan
    x = qn.deblur_tiled(b, 2 * LOPSIDED, 0.01, background=1000, tile=40, overlap=8, tol=1e-2).x
    assert x[..., :30].mean() == pytest.approx(float(b.nanmean() - 1000) / 2, rel=1e-2)


@pytest.mark.parametrize("boundary", ["unknown", "valid"])
def test_tiles_go_on_from_a_result_and_say_what_ran(boundary):
    b, options = observe(CAMERA[..., 100:130, 200:300], LOPSIDED), {"boundary": boundary, "tile": 50}
    first = qn.deblur_tiled(b, LOPSIDED, 2e-3, **options)
    again = qn.deblur_tiled(b, LOPSIDED, 2e-3, x0=first, tol=0, max_iter=40, method="iqn", **options)
    assert (again.x - first.x).square().mean().sqrt() < 3e-3
    assert (again.method, again.metric) == ("ifbs", "spectral") and torch.equal(again.kernel, LOPSIDED)


def test_an_overlap_as_wide_as_the_image_is_refused_only_if_there_are_tiles():
    b = torch.rand(40, 60)
    assert qn.deblur_tiled(b, LOPSIDED, 0.01, overlap=5000).converged
    with pytest.raises(ValueError, match="overlap of 5000"):
        qn.deblur_tiled(b, LOPSIDED, 0.01, overlap=5000, tile=16, boundary="circular")
