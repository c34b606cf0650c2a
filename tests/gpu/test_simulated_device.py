"""Forward on fake CUDA tensors, and backward on `meta`. Both fail on a stray tensor or a read."""

import itertools
import os

import calls
import pytest
import torch
from modes import StaysOnDevice
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn
from torch_qnfbs.formulations.balance import RETUNINGS

if os.environ.get("QNFBS_FULL_GRID") == "1":
    PAIRS = list(itertools.product(calls.METHODS, calls.BOUNDARIES))
else:
    # Simulated tensors are slow, and no code depends on both choices.
    PAIRS = list(zip(itertools.cycle(calls.METHODS), calls.BOUNDARIES))


@pytest.fixture(params=["fake cuda", "meta"])
def simulate(request):
    """Runs `function(b, kernel)` on the simulated device."""

    def run(function, taps=(4, 5)):
        fake = request.param == "fake cuda"
        with FakeTensorMode() if fake else StaysOnDevice():
            settings = {"device": "cuda" if fake else "meta", "requires_grad": not fake}
            b, kernel = torch.empty(2, 2, *(6, 7, 9)[-len(taps) :], **settings), torch.empty(taps, **settings)
            x = function(b, kernel)
            assert x.device == b.device and x.shape[:2] == b.shape[:2]
            if not fake:
                assert all(g.is_meta for g in torch.autograd.grad(x.sum(), [b, kernel]))

    return run


def through_layer(b, kernel, **options):
    with torch.device(b.device):
        layer = qn.QNPDHGLayer(
            None, 2, b.new_empty(()), learn=() if b.is_cuda else ("mu", "steps"), **options
        )
    return layer(b, operator=kernel)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize(("method", "boundary"), PAIRS)
def test_every_method_and_boundary(simulate, method, boundary, metric):
    options = {"method": method, "boundary": boundary, "metric": metric}
    simulate(lambda b, kernel: calls.deblur(b, kernel, 2, bounds=(0, 1), **options))
    simulate(lambda b, kernel: through_layer(b, kernel, **options))


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("name", calls.MEASUREMENTS)
def test_every_measurement_in_three_dimensions(simulate, name, metric):
    simulate(
        lambda b, kernel: calls.deblur(b, kernel, 1, metric=metric, **calls.MEASUREMENTS[name](b)), (2, 1, 2)
    )


@pytest.mark.parametrize("backward", ["checkpoint", "implicit"])
def test_every_way_to_differentiate(simulate, backward):
    simulate(lambda b, kernel: through_layer(b, kernel, backward=backward))


@pytest.mark.parametrize("method", calls.SOLVERS)
def test_solve_by_every_method(simulate, method):
    simulate(lambda b, kernel: calls.solve(b, kernel, 1, method))


def test_the_steps_adapt_without_a_read(simulate):
    simulate(lambda b, kernel: calls.deblur(b, kernel, RETUNINGS[0] + 1, bounds=(0, 1), boundary="circular"))


def test_mu_is_chosen_without_a_read():
    with FakeTensorMode():
        b, kernel = torch.empty(2, 1, 16, 16, device="cuda"), torch.empty(3, 3, device="cuda")
        assert qn.deblur(b, kernel, tol=0, max_iter=1).mu.is_cuda


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_a_layer_that_was_built_on_the_cpu_follows_its_input(metric):
    layer = qn.QNPDHGLayer(qn.Blur(torch.rand(4, 5)), 1, metric=metric)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        assert layer(torch.empty(2, 1, 8, 9, device="cuda")).is_cuda


def test_a_stray_tensor_or_a_read_would_be_noticed(simulate):
    for fault in (lambda b, _: b + torch.ones(9), lambda b, _: b * float(b.detach().sum())):
        with pytest.raises((AssertionError, RuntimeError)):
            simulate(fault)
