"""The fused step gives the plain step's iterates."""

import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.imaging.formulation import Tuning
from torch_qnfbs.imaging.problem import build_problem
from torch_qnfbs.imaging.steppers import FusedStepper, start_stepper
from torch_qnfbs.operators.blur import BOUNDARIES

OPTIONS = {
    "plain": lambda b: {},
    "box and infconv": lambda b: {"bounds": (0.2, 0.8), "regularizer": "infconv"},
    "mask and map": lambda b: {"mask": b > 0.2, "mu": 0.05 * b[:, :1], "bounds": (None, 0.7)},
    "poisson": lambda b: {"noise": "poisson", "background": 0.1 * b, "couple_channels": False, "mu": 0.1 * b},
}


def check_same_iterates(b, kernel, boundary, options, method="auto", tolerance=1e-10):
    blur = qn.Blur(kernel / kernel.sum(), boundary)
    options = {"mu": torch.tensor([0.01, 0.03]), "spacing": (2, 1, 1.5)[5 - b.ndim :], **options}
    problem = build_problem(b, blur, **options)
    plain, fused = (start_stepper(problem, method, "spectral", fused) for fused in (False, True))
    assert isinstance(fused, FusedStepper) and not isinstance(plain, FusedStepper)
    for count, tuning in [(4, Tuning()), (3, Tuning(0.7, torch.tensor([2.0, 0.5]), 1.5, 3.0))]:
        plain.advance(count, tuning)
        fused.advance(count, tuning)
        x = plain.image()
        actual = (fused.image(), *fused.point()[1:], fused.point()[0] / x[0].numel())
        expected = (x, *plain.point()[1:], plain.point()[0] / x[0].numel())
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
        if tuning.mu == 1:
            measured = fused.measure_regularizer(x), plain.measure_regularizer(x)
            torch.testing.assert_close(*measured, rtol=10 * tolerance, atol=tolerance)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("size", [(19, 37), (5, 9, 16)])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_every_boundary_and_term(boundary, size, options):
    b = torch.rand(2, 3, *size).double()
    check_same_iterates(b, torch.rand(2, 3, *(2, 3, 4)[-len(size) :]).double(), boundary, OPTIONS[options](b))


@pytest.mark.parametrize("size", [(1, 40), (33, 1), (2, 17), (131, 18), (150, 160)])
@pytest.mark.parametrize("boundary", ["circular", "valid", "reflect"])
def test_awkward_sizes_in_single_precision(boundary, size):
    check_same_iterates(torch.rand(2, 1, *size), torch.rand(2, 2), boundary, {}, "fbs", 5e-5)


def test_a_gradient_or_the_caller_turns_fusion_off():
    kernel = torch.rand(3, 3, requires_grad=True)
    problem = build_problem(torch.rand(1, 1, 8, 8), qn.Blur(kernel), 0.01)
    assert not isinstance(start_stepper(problem, "auto", "auto", True), FusedStepper)
    with torch.no_grad():
        assert isinstance(start_stepper(problem, "auto", "auto", True), FusedStepper)
        assert not isinstance(start_stepper(problem, "auto", "auto", False), FusedStepper)
