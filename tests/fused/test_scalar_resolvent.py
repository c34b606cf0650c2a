"""The fused resolvent of the scalar metric gives the plain step's iterates."""

import pytest
import torch
from iterates import OPTIONS, check_problem, check_same_iterates

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused.steppers import FusedScalarStepper, start_stepper
from torch_qnfbs.operators.blur import BOUNDARIES
from torch_qnfbs.solvers.methods import NAMES


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("size", [(19, 37), (5, 9, 16)])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_every_boundary_and_term(boundary, size, options):
    b, kernel = torch.rand(2, 3, *size).double(), torch.rand(2, 3, *(2, 3, 4)[-len(size) :]).double()
    check_same_iterates(b, kernel, boundary, OPTIONS[options](b), metric="scalar")


@pytest.mark.parametrize("options", ["plain", "mask and map", "poisson"])
@pytest.mark.parametrize("method", NAMES)
def test_every_method(method, options):
    b, kernel = torch.rand(2, 2, 11, 13).double(), torch.rand(3, 4).double()
    check_same_iterates(
        b, kernel, "valid", OPTIONS[options](b), method, 1e-8, metric="scalar", counts=(15, 5)
    )


@pytest.mark.parametrize("taps", [(1, 1), (2, 2), (1, 5), (7, 7)])
@pytest.mark.parametrize("size", [(1, 40), (33, 1), (131, 5)])
@pytest.mark.parametrize("boundary", ["circular", "reflect"])
def test_awkward_sizes_in_single_precision(boundary, size, taps):
    check_same_iterates(torch.rand(2, 1, *size), torch.rand(taps), boundary, {}, "fbs", 5e-5, metric="scalar")


def rows(x):
    """Every second row, transposed: a view with no unit stride on its last axis."""
    return x[..., ::2, :].mT


def rows_adjoint(y):
    return torch.stack([y.mT, torch.zeros_like(y.mT)], -2).flatten(-3, -2)


OPERATORS = {
    "strided": (rows, rows_adjoint, (2, 2, 9, 4)),
    "flat": (lambda x: x.flatten(1), lambda y: y.view(2, 2, 8, 9), (2, 144)),
    "signal": (lambda x: x, lambda y: y, (2, 2, 30)),
}


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", OPERATORS)
def test_other_operators_fuse_where_their_shapes_allow(name, noise):
    *maps, shape = OPERATORS[name]
    problem = build_problem(torch.rand(shape).double(), qn.LinearMap(*maps), 0.05, noise=noise)
    fuses = name != "signal"
    assert isinstance(start_stepper(problem, "auto", "scalar", True), FusedScalarStepper) == fuses
    if fuses:
        check_problem(problem, "iqn", 1e-9, "scalar")
        check_problem(problem, "auto", 1e-9, "spectral")


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_a_warm_start_from_another_boundary_reaches_the_same_solution(metric):
    b, kernel = torch.rand(2, 9, 12).double(), torch.rand(3, 3).double() / 4
    options = {"mu": 0.05, "boundary": "symmetric", "metric": metric, "tol": 0, "max_iter": 1500}
    start = qn.deblur(b, kernel, 0.05, "circular")
    dual = start.dual.clone()
    warm, cold = (qn.deblur(b, kernel, x0=x0, **options).x for x0 in (start, None))
    torch.testing.assert_close(warm, cold, atol=2e-3, rtol=0)
    assert torch.equal(start.dual, dual)


def test_forward_mode_derivatives_pass_by_the_kernels():
    b, tangent = torch.rand(2, 6, 7).double().unbind()

    def restore(b):
        return qn.deblur(b, torch.ones(2, 2) / 4, 0.01, metric="scalar", tol=0, max_iter=3).x

    with torch.autograd.forward_ad.dual_level():
        pair = torch.autograd.forward_ad.unpack_dual(restore(torch.autograd.forward_ad.make_dual(b, tangent)))
    difference = (restore(b + 1e-6 * tangent) - restore(b - 1e-6 * tangent)) / 2e-6
    torch.testing.assert_close(pair.tangent, difference, atol=1e-6, rtol=1e-6)
