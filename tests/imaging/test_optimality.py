"""`deblur` and `denoise` against CVXPY."""

import functools

import numpy as np
import pytest
from oracles import Reference, observe, scene

import torch_qnfbs as qn
from torch_qnfbs.operators.blur import BOUNDARIES

RNG = np.random.default_rng(1)
KERNEL = RNG.dirichlet(np.ones(20)).reshape(4, 5)
KERNEL_3D = RNG.dirichlet(np.ones(18)).reshape(3, 2, 3)
BOX = (0.1, 0.85)


@functools.cache
def boxed_case(boundary):
    b = observe(scene(18, 21), KERNEL, boundary)
    return b, Reference(b, KERNEL, 0.004, boundary, BOX)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_every_boundary_with_an_active_box(boundary, fused):
    b, reference = boxed_case(boundary)
    x = qn.deblur(b, KERNEL, 0.004, boundary, BOX, tol=1e-5, fused=fused).x
    assert BOX[0] <= x.min() < BOX[0] + 1e-9 and BOX[1] - 1e-9 < x.max() <= BOX[1]
    assert -1e-6 < reference.error(x) < 3e-5


def test_unknown_is_the_crop_of_valid():
    b, _ = boxed_case("valid")
    valid, unknown = (qn.deblur(b, KERNEL, 0.004, boundary, BOX).x for boundary in ("valid", "unknown"))
    assert np.array_equal(unknown, valid[:, 1:-2, 2:-2])


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("method", ["auto", "fbs", "ifbs", "qn", "iqn", "rqn"])
def test_every_method(method, metric):
    b, reference = boxed_case("symmetric")
    x = qn.deblur(b, KERNEL, 0.004, "symmetric", BOX, method=method, metric=metric).x
    assert -1e-6 < reference.error(x) < 3e-4


MEASUREMENTS = {
    "coupled colour": {"channels": 3},
    "separate colour": {"channels": 3, "couple_channels": False},
    "mask": {"mask": RNG.random((12, 14)) > 0.3},
    "background": {"background": 0.2},
    "mu map": {"mu": RNG.uniform(0.001, 0.02, (12, 14))},
    "infconv": {"regularizer": "infconv", "edge_weights": RNG.uniform(0.2, 1, (12, 14))},
    "poisson": {"noise": "poisson", "mu": 0.3, "gain": 0.02, "background": 0.05, "bounds": (0, None)},
    "dark poisson": {"noise": "poisson", "mu": 0.5, "gain": 0.1, "bounds": (0, None)},
    "volume": {"size": (6, 7, 8), "spacing": (2.5, 1, 1)},
    "poisson volume": {"size": (6, 7, 8), "noise": "poisson", "mu": 0.2, "gain": 0.02, "bounds": (0, None)},
}


@functools.cache
def measured_case(name, boundary):
    options = {"mu": 0.005, **MEASUREMENTS[name]}
    size, channels = options.pop("size", (12, 14)), options.pop("channels", 1)
    kernel = KERNEL if len(size) == 2 else KERNEL_3D
    x = scene(*(np.add(size, kernel.shape) - 1 if boundary == "valid" else size), channels=channels)
    b = observe(x, kernel, boundary, 0 if "noise" in options else 0.02) + options.get("background", 0)
    if "noise" in options:
        b = options["gain"] * np.random.default_rng(0).poisson(b / options["gain"])
    whole = {
        key: np.pad(value, ((1, 2), (2, 2)), "edge")
        for key, value in options.items()
        if key in ("mu", "edge_weights") and np.ndim(value) and boundary == "valid"
    }
    return b, kernel, options, Reference(b, kernel, boundary=boundary, **{**options, **whole})


@pytest.mark.parametrize("boundary", ["valid", "circular", "reflect"])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_real_measurements(name, boundary):
    b, kernel, options, reference = measured_case(name, boundary)
    assert -1e-6 < reference.error(qn.deblur(b, kernel, boundary=boundary, tol=1e-5, **options).x) < 3e-5


@pytest.mark.parametrize("name", ["mask", "infconv", "poisson", "volume"])
def test_real_measurements_on_the_scalar_metric(name):
    b, kernel, options, reference = measured_case(name, "circular")
    assert (
        -1e-6
        < reference.error(qn.deblur(b, kernel, boundary="circular", metric="scalar", **options).x)
        < 3e-4
    )


@pytest.mark.parametrize("options", [{}, {"bounds": BOX}, {"regularizer": "infconv", "edge_weights": 0.7}])
@pytest.mark.parametrize("stop", [{"tol": 1e-5}, {"tol": 0, "max_iter": 3}])
def test_the_denoising_gap_bounds_the_error(options, stop):
    identity = np.ones((1, 1))
    b = observe(scene(13, 11), identity, "zeros", 0.1)
    reference, solution = (
        Reference(b, identity, 0.1, "zeros", **options),
        qn.denoise(b, 0.1, **options, **stop),
    )
    error = reference.error(solution.x)
    assert error - 1e-7 <= solution.gap.item() / reference.optimum < 10 * error + 1e-5
    assert error < 3e-5 or not stop["tol"]


def test_denoising_two_pixels():
    solution = qn.denoise(np.array([[0.0, 1.0]]), 0.1, tol=1e-8)
    assert np.allclose(solution.x, [[0.1, 0.9]], atol=1e-4)
    (left, right), gap = solution.x[0], solution.gap.item()
    assert 0.5 * (left**2 + (right - 1) ** 2) + 0.1 * (right - left) - 0.09 - 1e-15 <= gap < 1e-6


def test_photon_counts_on_a_black_ground_converge_in_about_a_thousand_iterations():
    kernel, sharp = qn.gaussian_kernel(0.8).double().numpy(), (scene(20, 20) - 0.6).clip(0)
    b = np.random.default_rng(0).poisson(300 * observe(sharp, kernel, "valid", 0).clip(0)).astype(float)
    solution = qn.deblur(b, kernel, 0.05, "valid", noise="poisson", max_iter=1300)
    assert Reference(b, kernel, 0.05, "valid", (0, None), "poisson").error(solution.x) < 3e-4
