"""The fused step gives the plain step's iterates."""

import pytest
import torch
from iterates import OPTIONS, check_same_iterates

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused.steppers import FusedStepper, start_stepper
from torch_qnfbs.operators.blur import BOUNDARIES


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


@pytest.mark.parametrize("boundary", ["circular", "symmetric"])
def test_inertia(boundary):
    b = torch.rand(2, 2, 9, 11).double()
    check_same_iterates(b, torch.rand(3, 2).double(), boundary, OPTIONS["box and infconv"](b), "iqn")


def test_a_gradient_or_the_caller_turns_fusion_off():
    kernel = torch.rand(3, 3, requires_grad=True)
    problem = build_problem(torch.rand(1, 1, 8, 8), qn.Blur(kernel), 0.01)
    assert not isinstance(start_stepper(problem, "auto", "auto", True), FusedStepper)
    with torch.no_grad():
        assert isinstance(start_stepper(problem, "auto", "auto", True), FusedStepper)
        assert not isinstance(start_stepper(problem, "auto", "auto", False), FusedStepper)
