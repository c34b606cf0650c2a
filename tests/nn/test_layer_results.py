import numpy as np
import pytest
import skimage
import torch
from layer_cases import KERNEL, METHODS, blurred, gradients, kernel
from oracles import Reference, observe, scene
from torch.testing import assert_close

import torch_qnfbs as qn

RNG = np.random.default_rng(0)
PROBLEMS = {
    **{
        name: {"boundary": name}
        for name in ("circular", "symmetric", "reflect", "replicate", "zeros", "valid")
    },
    "box": {"bounds": (0.2, 0.7)},
    "poisson": {"noise": "poisson", "gain": 0.5, "background": 0.1, "bounds": (0, None)},
    "mask": {"mask": RNG.random((8, 9)) > 0.3},
    "map": {"mu": 0.01 + 0.03 * RNG.random((8, 9))},
    "colour": {"channels": 3},
    "separate channels": {"channels": 2, "couple_channels": False},
    "infconv": {"regularizer": "infconv", "edge_weights": 0.3 + 0.4 * RNG.random((8, 9))},
    "volume": {"size": (4, 5, 6), "kernel": np.stack([KERNEL / 3, KERNEL * 2 / 3]), "spacing": (2.5, 1, 1)},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_many_iterations_reach_the_optimum_that_cvxpy_finds(name):
    options = {"kernel": KERNEL, "mu": 0.02, "boundary": "symmetric", **PROBLEMS[name]}
    sharp = scene(*options.pop("size", (8, 9)), channels=options.pop("channels", 1))
    b = np.abs(observe(sharp, options["kernel"], options["boundary"]))
    reference = Reference(b, **options)
    layer = qn.QNPDHGLayer(options.pop("kernel"), 600, learn=(), **options)
    assert abs(reference.error(layer(torch.tensor(b)[None])[0])) < 1e-4


@pytest.mark.parametrize("metric", ["scalar", "spectral"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_problem_given_by_two_callables(method, metric):
    b, blur = blurred(8, 9, batch=1), qn.Blur(3 * KERNEL)
    layer = qn.QNPDHGLayer((blur.forward, blur.adjoint), 120, 0.05, method, metric=metric, learn=())
    assert Reference(b[0].numpy(), 3 * KERNEL, 0.05, "symmetric").error(layer(b)[0]) < 3e-3


@pytest.mark.parametrize("metric", ["scalar", "spectral"])
@pytest.mark.parametrize("method", METHODS)
def test_training_inference_and_deblur_take_the_same_steps(method, metric):
    b, options = blurred(9, 11), {"method": method, "metric": metric, "bounds": (0.1, 0.9)}
    layer = qn.QNPDHGLayer(KERNEL, 6, 0.02, **options)
    # The layer ends with the next step's primal update, which is all that the image gets of that step.
    expected = qn.deblur(b, KERNEL, 0.02, tol=0, max_iter=7, fused=False, **options).x
    assert_close(layer(b), expected, rtol=0, atol=1e-10)
    with torch.inference_mode():
        assert_close(layer(b), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("boundary", ["circular", "symmetric", "unknown"])
def test_ten_untrained_iterations_are_nearly_as_good_as_the_solution(boundary):
    torch.manual_seed(0)
    picture = torch.tensor(skimage.data.camera()[100:260:2, 160:320:2])[None, None]
    psf = qn.motion_kernel(9, 30)
    b, sharp = qn.BlurredPair(psf, 0.01, boundary=boundary)(picture)
    with torch.no_grad():
        results = b, *(qn.QNPDHGLayer(psf, n, 0.002, boundary=boundary)(b) for n in (10, 200))
    before, early, solved = (-10 * (x - sharp).square().mean().log10() for x in results)
    assert early > before + 4
    assert early > solved - 0.7


def test_unknown_borders_are_the_crop_of_valid_ones():
    b, psf = blurred(9, 11), torch.rand(4, 5, dtype=torch.float64)
    whole = qn.QNPDHGLayer(qn.Blur(psf, "valid"))(b)
    assert whole.shape == (2, 1, 12, 15)
    for layer in qn.QNPDHGLayer(psf), qn.QNPDHGLayer(qn.Blur(psf), boundary="unknown"):
        assert_close(layer(b), whole[..., 1:10, 2:13])


def test_with_no_operator_it_denoises():
    x = qn.QNPDHGLayer(iterations=100, mu=0.1)(torch.tensor([[[[0.0, 1.0]]]]))
    assert_close(x.flatten(), torch.tensor([0.1, 0.9]))


@pytest.mark.parametrize(
    ("method", "metric"), [("auto", "spectral"), *((name, "scalar") for name in METHODS)]
)
def test_a_sample_ignores_a_neighbour_that_is_ten_thousand_times_larger(method, metric):
    b = blurred(12, 13, dtype=torch.float32) * torch.tensor([1.0, 1e4]).view(2, 1, 1, 1)
    layer = qn.QNPDHGLayer(qn.Blur(KERNEL), method=method, metric=metric)
    assert_close(layer(b)[:1], layer(b[:1]), rtol=0, atol=2e-5)


def test_each_sample_may_have_its_own_kernel_and_mu():
    b, kernels, mus = blurred(9, 11), torch.rand(2, 1, 3, 4, dtype=torch.float64), torch.tensor([0.01, 0.1])
    together = qn.QNPDHGLayer()(b, mu=mus, operator=qn.Blur(kernels))
    for i in range(2):
        assert_close(together[i], qn.QNPDHGLayer(qn.Blur(kernels[i, 0]), mu=mus[i])(b[i : i + 1])[0])


def test_a_kernel_in_the_call_takes_the_layers_boundary():
    b, layer = blurred(9, 11), qn.QNPDHGLayer(qn.Blur(torch.ones(2, 2), "circular"))
    assert_close(layer(b, operator=kernel()), qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"))(b))


def test_calls_leave_no_trace_and_sizes_may_change():
    a, layer = blurred(9, 11), qn.QNPDHGLayer(KERNEL)
    inputs = {"b": a, "mu": torch.full_like(a, 0.02), "x0": a.flip(2)}
    copies = {name: value.clone() for name, value in inputs.items()}
    for mode in torch.enable_grad, torch.no_grad:
        with mode():
            first = layer(**inputs)
            assert layer(blurred(14, 8, batch=1, channels=3)).shape == (1, 3, 14, 8)
            assert torch.equal(layer(**inputs), first)
    assert_close(inputs, copies, rtol=0, atol=0)


def test_a_good_start_helps():
    b, layer = blurred(9, 11), qn.QNPDHGLayer(qn.Blur(KERNEL), 1, 0.002, metric="scalar")
    solution = qn.deblur(b, KERNEL, 0.002, "symmetric").x
    assert (layer(b, x0=solution) - solution).norm() < 0.5 * (layer(b) - solution).norm()


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_nan_saturation_and_a_mask_all_mark_missing_pixels(boundary):
    b, mask = blurred(9, 11), torch.rand(2, 1, 9, 11) > 0.2
    layer = qn.QNPDHGLayer(KERNEL, boundary=boundary)
    expected = layer(b, mask=mask)
    x, to_b, *_ = gradients(layer, b.where(mask, torch.nan))
    assert_close(x, expected)
    assert to_b.isfinite().all() and not to_b[~mask].any()
    assert_close(qn.QNPDHGLayer(KERNEL, boundary=boundary, saturation=5)(b.where(mask, 5)), expected)


@pytest.mark.parametrize(("hole", "options"), [(torch.nan, {}), (9, {"saturation": 5})])
def test_a_hole_in_one_sample_changes_no_other(hole, options):
    b, layer = blurred(9, 11), qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"), **options)
    b[1, 0, 4, 4] = hole
    assert_close(layer(b), torch.cat([layer(b[:1]), layer(b[1:])]))
    assert all(gradient.isfinite().all() for gradient in gradients(layer, b))


def test_a_constant_stays_constant_across_a_nan():
    b = torch.full((1, 1, 12, 12), 0.5)
    b[0, 0, 3, 3] = torch.nan
    assert_close(qn.QNPDHGLayer(torch.ones(5, 5) / 25)(b), torch.full_like(b, 0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 0}, "iterations"),
        ({"iterations": 2.5}, "iterations"),
        ({"mu": -1}, "mu must be finite and not negative"),
        ({"mu": float("nan")}, "mu must be finite"),
        ({"mu": "auto"}, "number or a tensor"),
        ({"method": "adam"}, "method"),
        ({"metric": "fourier"}, "metric"),
        ({"backward": "adjoint"}, "backward"),
        ({"boundary": "mirror"}, "boundary"),
        ({"learn": "kernel"}, "learn"),
        ({"noise": "laplace"}, "noise"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"backward": "implicit", "per_iteration": True}, "fixed point"),
        ({"operator": torch.zeros(3, 3)}, "zero everywhere"),
        ({"operator": (torch.clone, torch.clone), "boundary": "unknown"}, "needs a blur"),
    ],
)
def test_bad_options_are_refused_when_the_layer_is_built(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qn.QNPDHGLayer(**{"operator": KERNEL, **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": torch.ones(8, 8)}, r"\(B, C, H, W\)"),
        ({"b": torch.ones(0, 1, 8, 8)}, "empty"),
        ({"b": np.ones((1, 1, 8, 8))}, "takes a tensor"),
        ({"b": torch.full((1, 1, 8, 8), torch.nan)}, "no measured pixels"),
        ({"mu": -torch.ones(1, 1, 8, 8)}, "not negative"),
        ({"mu": torch.ones(1, 1, 7, 8)}, "shape of mu"),
        ({"x0": torch.ones(1, 1, 7, 8)}, "shape of x0"),
        ({"operator": torch.ones(3, 1, 3, 3)}, "3 samples"),
    ],
)
def test_bad_inputs_are_refused_with_their_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qn.QNPDHGLayer(KERNEL)(**{"b": torch.ones(1, 1, 8, 8), **arguments})
