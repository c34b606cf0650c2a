import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.calibration import Measures
from torch_qnfbs.core.options import Model
from torch_qnfbs.operators.convolution import Convolution
from torch_qnfbs.regularizers.roughness import Roughness
from torch_qnfbs.tiling import planning
from torch_qnfbs.tiling.geometry import plan_tiles
from torch_qnfbs.tiling.problem import TiledProblem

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


@given(st.integers(1, 60), st.integers(1, 30), st.integers(0, 40), st.integers(0, 5), st.booleans())
def test_the_shares_of_the_tiles_sum_to_one(size, side, margin, growth, wrap):
    total = torch.zeros(size + growth, dtype=torch.float64)
    for (span,) in plan_tiles(
        [size], [1], [margin], footprint=math.prod, most=0, longest_side=side, wrap=wrap
    ):
        place = span.place(growth)
        assert span.start <= place.start and place.stop <= span.start + span.length + growth
        total[place.start : place.stop] += span.weights(growth)
        covered = [i for run in span.runs() for i in range(size)[run]]
        assert covered == [i % size for i in range(span.start, span.start + span.length)]
    torch.testing.assert_close(total, torch.ones_like(total))


def planner(shape, kernel, memory=2**30, ranks=1, device="cpu", usual=None, **options):
    problem = TiledProblem(
        b=torch.empty(shape, device="meta"),
        kernel=kernel[None, None],
        boundary="unknown",
        model=Model(**options),
        measures=[Measures(mu=0.01)] * shape[0],
        device=torch.device(device),
    )
    return planning.Planner(problem, planning.Limits(), usual or memory, memory, ranks)


@pytest.mark.parametrize(("size", "sigma"), [((4000, 6000), 3), ((64, 512, 512), (3, 1, 1)), ((9, 90000), 1)])
def test_tiles_fit_the_budget(size, sigma):
    plan = planner((1, 1, *size), qn.gaussian_kernel(sigma), 2**28, device="cuda")
    assert 0.4 * 2**28 < max(plan.footprint([span.length for span in tile]) for tile in plan.tiles()) <= 2**28


def test_a_colour_megapixel_is_cut_for_the_cache_with_little_overlap_for_the_learned_prior():
    def tiles(channels, **options):
        return planner((1, channels, 1000, 1000), qn.disk_kernel(4), **options).tiles()

    assert len(tiles(1)) == 1 < len(tiles(3))
    assert tiles(3, regularizer="learned")[0][0].margin < tiles(3)[0][0].margin / 2


def test_a_huge_kernel_may_pass_the_usual_budget_but_not_the_limit():
    shape = {
        "size": (512, 512),
        "taps": (401, 401),
        "margins": (100, 100),
        "footprint": math.prod,
        "usual": 10**3,
    }
    assert len(plan_tiles(**shape, most=10**6)) == 2  # more would be nearly all overlap
    with pytest.raises(ValueError, match="allow more memory"):
        plan_tiles(**shape, most=10**4)


def test_a_widefield_stack_is_solved_on_few_times_its_voxels():
    kernel = qn.microscope_psf(1.4, 0.52, (0.2, 0.065, 0.065), 1.515, shape=(79, 181, 181))
    size = (40, 2048, 2048)
    tiles = planner(
        (1, 1, *size), kernel, 7 * 2**30, usual=planning.CPU_MEMORY, regularizer="roughness"
    ).tiles()
    blur = Convolution(kernel[None, None], "valid", margins=Roughness.margins)
    solved = np.array([[span.length for span in tile] for tile in tiles]) + np.sum(blur.overhang, 1)
    assert sum(math.prod(blur.grid(shape)) for shape in solved.tolist()) <= 5 * math.prod(size)


def test_a_gpus_tiles_follow_its_size_and_not_its_load(monkeypatch):
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=9000)
    )
    assert planning.default_memory(torch.device("cuda")) == (4500, 4500)


@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
def test_every_gpu_gets_work(ranks):
    for shape in [(1, 3, 3000, 4000), (100, 1, 256, 256)]:
        alone, shared = (planner(shape, LOPSIDED, 2**36, count, "cuda") for count in (1, ranks))
        assert len(alone.batches(alone.tiles())) == 1
        loads = [sum(map(len, shared.batches(shared.tiles())[rank::ranks])) for rank in range(ranks)]
        assert min(loads) > 0 and max(loads) <= 1.5 * sum(loads) / ranks, loads


def test_small_pages_are_solved_in_batches_and_as_if_alone(monkeypatch):
    b, told = observe(CAMERA[0, 0, 100:292, 200:232].view(8, 1, 24, 32), LOPSIDED), []
    monkeypatch.setattr(planning, "CPU_BATCH_VALUES", 3 * 24 * 32)
    tiled = qn.deblur_tiled(
        b, LOPSIDED, torch.linspace(1e-3, 8e-3, 8), progress=lambda *counts: told.append(counts)
    )
    assert told == [(0, 8), (3, 8), (6, 8), (8, 8)]
    torch.testing.assert_close(tiled.x[4:5], qn.deblur(b[4:5], LOPSIDED, 5e-3).x)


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
    for options in ({"tile": 64}, {"memory": 2**28}):
        with pytest.raises(ValueError, match="overlap of 900"):
            qn.deblur_tiled(torch.empty(2000, 2000), LOPSIDED, 0.01, overlap=900, **options)


@pytest.mark.parametrize("regularizer", ["tv", "roughness"])
def test_tiles_without_a_photon_are_zero_at_once(regularizer):
    b, options = torch.zeros(2, 1, 24, 120), {"noise": "poisson", "regularizer": regularizer, "tol": 1e-3}
    b[0, ..., :30] = torch.poisson(100 * CAMERA[..., 100:124, 200:230])
    found = qn.deblur_tiled(b, LOPSIDED, tile=40, overlap=8, **options)
    assert found.converged.all() and found.iterations[0] < 300 and found.iterations[1] <= 20
    assert found.x[1].max() < 1e-3 and found.x[0, ..., 80:].max() < 1e-2


def test_a_dim_tile_is_as_rough_as_in_one_piece():
    light = torch.cat([10 * CAMERA[..., 100:140, 200:280], 3000 * CAMERA[..., 100:140, 200:280]], -1)
    b = torch.poisson(qn.Blur(LOPSIDED, "symmetric")(light))
    options = {"mu": 1.0, "noise": "poisson", "regularizer": "roughness", "tol": 0, "max_iter": 100}
    tiled, whole = (
        qn.deblur_tiled(b, LOPSIDED, tile=40, overlap=12, **options),
        qn.deblur(b, LOPSIDED, **options),
    )
    alone = qn.deblur(b[..., :52], LOPSIDED, **options)
    ours, without = ((one.x[..., :36] - whole.x[..., :36]).abs().mean() for one in (tiled, alone))
    assert ours < 0.25 * without
