"""What callers of `deblur` and `denoise` can rely on."""

import numpy as np
import pytest
import torch
from oracles import observe, scene

import torch_qnfbs as qn

KERNEL = np.random.default_rng(1).dirichlet(np.ones(25)).reshape(5, 5)
both_paths = pytest.mark.parametrize("fused", [True, False])


def photo(seed=0, size=(40, 48), dtype=torch.float32):
    return torch.tensor(observe(scene(*size, seed=seed), KERNEL, "symmetric", seed=seed), dtype=dtype)


@pytest.mark.parametrize("shape", [(12, 14), (3, 12, 14), (2, 3, 12, 14)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, ">i2", np.float16, np.float32, np.float64])
def test_arrays_come_back_in_their_shape(shape, dtype):
    b = np.random.default_rng(0).integers(0, 200, shape).astype(dtype)[..., ::-1]
    b.flags.writeable = False
    solution = qn.deblur(b, KERNEL, 5.0)
    assert solution.x.shape == shape
    assert solution.x.dtype == (np.float64 if dtype == np.float64 else np.float32)
    assert solution.mu.tolist() == pytest.approx([5.0] * (2 if len(shape) == 4 else 1))
    assert np.abs(solution.x - qn.deblur(torch.tensor(b.astype(float)), KERNEL, 5.0).x.numpy()).max() < 0.5


@pytest.mark.parametrize("shape", [(6, 8, 9), (2, 6, 8, 9), (2, 1, 6, 8, 9)])
def test_a_3d_kernel_makes_three_axes_a_volume(shape):
    b, kernel = torch.rand(shape), torch.rand(3, 2, 2)
    assert qn.deblur(b, kernel, 0.1).x.shape == shape
    assert qn.deblur(b, kernel, 0.1, "valid").x.shape == (*shape[:-3], 8, 9, 10)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("scale", [1e-20, 65535, 1e20])
def test_steps_follow_the_scale_of_the_data(scale, metric):
    b, options = photo(), {"metric": metric, "tol": 1e-3}
    unit = qn.deblur(b, KERNEL, 0.003, bounds=(0, 1), **options)
    scaled = qn.deblur(scale * b, KERNEL, 0.003 * scale, bounds=(0, scale), **options)
    assert scaled.iterations == unit.iterations
    torch.testing.assert_close(scaled.x / scale, unit.x, rtol=0, atol=2e-3)


@pytest.mark.parametrize("gain", [1e-4, -2, 4096])
def test_the_kernel_is_used_as_given(gain):
    unit, scaled = qn.deblur(photo(), KERNEL, 0.003), qn.deblur(photo(), gain * KERNEL, 0.003 * abs(gain))
    assert scaled.iterations == unit.iterations
    torch.testing.assert_close(scaled.x * gain, unit.x, rtol=0, atol=1e-3)


@both_paths
@pytest.mark.parametrize("mu", [0.003, "auto"])
def test_samples_stop_as_they_would_alone(mu, fused):
    batch = torch.stack([photo(0), 1000 * photo(1), torch.ones_like(photo()), 0.1 * photo(2)])
    together = qn.deblur(batch, KERNEL, mu, fused=fused)
    assert together.converged.all() and len(set(together.iterations.tolist())) > 1
    for index, b in enumerate(batch):
        alone = qn.deblur(b, KERNEL, mu, fused=fused)
        assert alone.iterations == together.iterations[index]
        torch.testing.assert_close(together.x[index], alone.x, rtol=0, atol=1e-3 * float(b.max()))


@pytest.mark.parametrize("options", [{}, {"noise": "poisson", "background": 0.1, "x0": torch.ones(40, 48)}])
def test_slow_samples_that_leave_their_batch_end_as_they_would_in_it(monkeypatch, options):
    batch, mu = torch.stack([photo(seed).abs() for seed in range(8)]), torch.tensor([0.03] * 6 + [0.3, 3e-4])
    kernels = torch.rand(8, 1, 3, 3) / 4.5
    together = qn.deblur(batch, kernels, mu, tol=1e-3, mask=batch < 0.9, **options)
    assert together.iterations.sort().values[5] < together.iterations.max()
    monkeypatch.setattr("torch_qnfbs.stepping.minimise.HEAVY_BATCH", 0)
    apart = qn.deblur(batch, kernels, mu, tol=1e-3, mask=batch < 0.9, **options)
    assert torch.equal(apart.iterations, together.iterations) and apart.converged.all()
    torch.testing.assert_close((apart.x, apart.dual), (together.x, together.dual), rtol=0, atol=1e-3)


def test_no_state_survives_a_call_and_inputs_are_unchanged():
    a, kernel, x0 = photo(0), torch.tensor(KERNEL).float(), photo(2)
    copies, random_state = [a.clone(), kernel.clone(), x0.clone()], torch.get_rng_state()
    first = qn.deblur(a, kernel, x0=x0)
    kept = first.x.clone(), first.dual.clone()
    qn.deblur(photo(1), kernel, x0=first)
    assert torch.equal(qn.deblur(a, kernel, x0=x0).x, first.x)
    assert all(map(torch.equal, [a, kernel, x0, first.x, first.dual], [*copies, *kept]))
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("bounds", [None, (0.1, 0.8)])
@pytest.mark.parametrize("boundary", ["unknown", "circular", "symmetric"])
def test_a_warm_start_saves_iterations(boundary, bounds):
    cold = qn.deblur(photo(), KERNEL, 0.003, boundary, bounds, tol=1e-5)
    warm = qn.deblur(photo(), KERNEL, 0.003, boundary, bounds, x0=cold)
    assert warm.iterations < qn.deblur(photo(), KERNEL, 0.003, boundary, bounds).iterations / 2
    assert (warm.x - cold.x).square().mean().sqrt() < 2e-3


def test_a_warm_start_from_another_boundary_ends_at_the_same_place():
    wrapped = qn.deblur(photo(), KERNEL, 0.01, "circular")
    warm, cold = (qn.deblur(photo(), KERNEL, 0.01, "symmetric", tol=1e-5, x0=x0).x for x0 in (wrapped, None))
    assert (warm - cold).abs().max() < 0.02


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("method", ["auto", "iqn", "rqn"])
def test_iterates_stay_at_the_solution(method, metric):
    b = photo(size=(12, 12))
    solved = qn.deblur(b.double(), KERNEL, 0.01, tol=1e-8)
    again = qn.deblur(b, KERNEL, 0.01, method=method, metric=metric, tol=0, max_iter=2000, x0=solved)
    assert (again.x - solved.x).abs().max() < 2e-3


@both_paths
@pytest.mark.parametrize("value", [0.0, 0.5, -3e4])
@pytest.mark.parametrize("mu", ["auto", 0.0, 0.01])
def test_a_constant_stays_constant_even_with_a_missing_pixel(mu, value, fused):
    b = torch.full((20, 30), value)
    for missing in (value, torch.nan, torch.inf):
        b[0, 3] = missing
        solution = qn.deblur(b, torch.ones(5, 5) / 25, mu, fused=fused)
        assert solution.converged
        torch.testing.assert_close(solution.x, torch.full_like(b, value), rtol=1e-4, atol=0)


def test_nans_saturation_and_a_mask_mean_the_same():
    b = photo()
    masked = qn.deblur(b, KERNEL, 0.003, mask=b < 0.8).x
    assert torch.equal(qn.deblur(b, KERNEL, 0.003, saturation=0.8).x, masked)
    assert torch.equal(qn.deblur(b.masked_fill(b >= 0.8, torch.nan), KERNEL, 0.003).x, masked)


@pytest.mark.parametrize("kernel", [[[1]], [[0, 0], [0, 1]], np.pad([[1]], 1)])
def test_no_blur_and_no_mu_change_nothing(kernel):
    b = photo()
    assert torch.equal(qn.deblur(b, kernel, 0).x, b)


def test_a_huge_mu_gives_the_mean():
    b = photo()
    assert (qn.deblur(b, KERNEL, 10.0, "circular", tol=1e-3).x - b.mean()).abs().max() < 1e-3


def test_tol_zero_runs_exactly_max_iter_and_running_out_warns():
    seen = []
    fixed = qn.deblur(photo(), KERNEL, 0.003, tol=0, max_iter=33, callback=seen.append)
    assert fixed.iterations == 33 == seen[-1].iteration and seen[0].residual > seen[-1].residual
    with pytest.warns(qn.ConvergenceWarning, match="max_iter"):
        short = qn.deblur(photo(), KERNEL, 0.003, tol=1e-7, max_iter=33)
    assert short.status == qn.Status.MAX_ITER and not short.converged
    assert torch.equal(short.x, fixed.x)


def test_a_tolerance_beyond_single_precision_says_so():
    with pytest.warns(qn.ConvergenceWarning, match="float64"):
        solution = qn.deblur(photo(), KERNEL, 0.003, tol=1e-9)
    assert solution.status == qn.Status.PRECISION
    assert qn.deblur(photo().double(), KERNEL, 0.003, tol=1e-7).converged


def test_gradients_flow_through_deblur():
    def solve(b, kernel, mu):
        return qn.deblur(b, kernel, mu, tol=0, max_iter=6).x

    inputs = photo(size=(7, 8), dtype=torch.float64), torch.rand(3, 3).double(), torch.tensor(0.02).double()
    assert torch.autograd.gradcheck(solve, [tensor.requires_grad_() for tensor in inputs], fast_mode=True)


B = torch.rand(12, 14)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"b": torch.ones(0, 5)}, "empty"),
        ({"b": torch.ones(5)}, "axes"),
        ({"b": torch.ones(12, 14, 3)}, "channels last"),
        ({"b": torch.ones(2, 2)}, "too small"),
        ({"b": B * torch.nan}, "no measured pixels"),
        ({"b": B.cfloat()}, "real numbers"),
        ({"b": "photo.png"}, "real numbers"),
        ({"kernel": "psf.png"}, "read_kernel"),
        ({"background": -1.0, "noise": "poisson"}, "negative"),
        ({"kernel": 0 * KERNEL}, "zero"),
        ({"kernel": KERNEL * np.inf}, "not finite"),
        ({"kernel": torch.ones(2, 1, 3, 3)}, "2 samples"),
        ({"mu": -1}, "mu.*negative"),
        ({"mu": float("nan")}, "mu.*finite"),
        ({"mu": "best"}, "mu must be"),
        ({"mu": torch.ones(3)}, "shape of mu"),
        ({"mu": torch.ones(5, 5)}, "shape of mu"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": 1}, "pair"),
        ({"boundary": "mirror"}, "boundary"),
        ({"method": "admm"}, "method"),
        ({"metric": "fourier"}, "metric"),
        ({"noise": "salt"}, "noise"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"x0": torch.ones(3, 3)}, "shape of x0"),
        ({"x0": B * torch.nan}, "x0.*finite"),
        ({"mask": torch.ones(3, 3)}, "shape of mask"),
        ({"mask": B}, "mask must hold"),
        ({"spacing": (1, 1, 1)}, "spacing"),
        ({"gain": 0}, "gain"),
        ({"smoothing": 0}, "smoothing"),
        ({"edge_weights": 1.0}, "infconv"),
        ({"regularizer": "infconv", "edge_weights": 0.0}, "positive"),
    ],
)
def test_bad_input_names_the_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        qn.deblur(**{"b": B, "kernel": KERNEL, "mu": 0.01, **changes})
