"""`minimize`, and `solve` with no steps given, away from the CPU."""

import contextlib

import pytest
import torch
from modes import Elsewhere, StaysOnDevice
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import GroupThreshold, L1Ball, Simplex
from torch_qnfbs.solvers import minimize

PROXES = {
    "none": None,
    "l1": qn.SoftThreshold(0.5),
    "groups": GroupThreshold(0.5, 2),
    "simplex": Simplex(),
    "l1 ball": L1Ball(),
    "own": lambda v, step: v / (1 + step),
}


def minimized(a, name, **options):
    return minimize(lambda x: (a @ x - 1).square().sum(), torch.zeros_like(a[0]), PROXES[name], **options).x


def solved(a, **options):
    problem = qn.SaddlePoint(a, prox_f=qn.Box(-0.1, 0.1), grad_G=lambda x: x - 1)
    return qn.solve(problem, torch.zeros_like(a[0]), **options).x


@pytest.mark.parametrize("where", ["played", "cuda"])
@pytest.mark.parametrize("name", [*PROXES, "solve"])
def test_a_device_gives_what_the_cpu_does(request, where, name):
    device, a = Elsewhere.DEVICE if where == "played" else request.getfixturevalue("gpu"), torch.randn(12, 6)
    call = solved if name == "solve" else lambda a, tol: minimized(a, name, tol=tol)
    expected = call(a, tol=1e-5)
    with Elsewhere() if where == "played" else contextlib.nullcontext():
        x = call(a.to(device), tol=1e-5)
        assert x.device == device
        x = x.cpu()
    torch.testing.assert_close(x, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["l1", "own"])
def test_neither_pass_reads_with_a_fixed_count(name):
    a = torch.empty(12, 6, device="meta", requires_grad=True)
    with StaysOnDevice():
        x = minimized(a, name, tol=0, max_iter=6, memory=1)
        assert torch.autograd.grad(x.sum(), a)[0].is_meta


def test_steps_are_found_and_balanced_without_a_read():
    with FakeTensorMode():
        assert solved(torch.empty(12, 6, device="cuda"), tol=0, max_iter=11).is_cuda


def test_more_steps_take_no_more_reads(stand_in):
    a = torch.randn(12, 6)
    few, many = (stand_in.count(lambda n=n: minimized(a, "l1", tol=0, max_iter=n))[1] for n in (2, 26))
    assert few == many
