"""Single precision on a device against the plain step in double precision on the CPU."""

import contextlib
import copy

import calls
import pytest
import torch

import torch_qnfbs as qn


def check(actual, expected, device, tolerance=1e-4):
    assert actual.device == device and actual.dtype == torch.float32
    assert (actual.detach().cpu() - expected).norm() <= tolerance * expected.norm()


@contextlib.contextmanager
def low_precision(device):
    """TF32 and autocast, which would spoil a convolution or a matrix product."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type):
            yield
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.fixture(autouse=True)
def _in_low_precision(device):
    with low_precision(device):
        yield


@pytest.mark.parametrize(("taps", "size"), [((2, 3), (11, 14)), ((4, 5), (11, 14)), ((3, 2, 3), (5, 6, 7))])
@pytest.mark.parametrize("boundary", calls.BOUNDARIES[1:])
def test_operators(device, boundary, taps, size):
    x, kernel = calls.inputs(taps, size)
    for operator in (
        qn.Blur(kernel, boundary),
        qn.Gradient("circular" if boundary == "circular" else "neumann"),
    ):
        y, moved = operator(x), copy.deepcopy(operator).to(device, torch.float32)
        check(moved(x.to(device, torch.float32)), y, device, 2e-6)
        check(moved.adjoint(y.to(device, torch.float32)), operator.adjoint(y), device, 2e-6)


@pytest.mark.parametrize("function", [qn.TotalVariation(), qn.Box(0.2, 0.8), qn.L2Ball(0.5)])
def test_functions(device, function):
    x = torch.rand(2, 2, 2, 5, 7, dtype=torch.float64)
    check(function(x.to(device, torch.float32)), function(x), device, 2e-6)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("method", calls.METHODS)
def test_deblur_by_every_method(device, method, metric, fused):
    b, kernel = calls.inputs()
    options = {"method": method, "metric": metric, "bounds": (0.2, 0.8)}
    actual = calls.deblur(b.to(device, torch.float32), kernel, 14, fused=fused, **options)
    check(actual, calls.deblur(b, kernel, 14, fused=False, **options), device)


@pytest.mark.parametrize("method", calls.SOLVERS)
def test_solve_by_every_method(device, method):
    b, kernel = calls.inputs()
    actual = calls.solve(b.to(device, torch.float32), kernel.to(device), 14, method)
    check(actual, calls.solve(b, kernel, 14, method), device)


def test_the_choice_of_mu_and_the_stop(device):
    sharp = torch.rand(6, 6).repeat_interleave(6, 0).repeat_interleave(6, 1).double()
    kernel = qn.gaussian_kernel(1.0)
    b = qn.Blur(kernel)(sharp[None, None]) + 0.02 * torch.randn_like(sharp)
    actual, expected = qn.deblur(b.to(device, torch.float32), kernel), qn.deblur(b, kernel)
    check(actual.mu, expected.mu, device, 0.05)
    check(actual.x, expected.x, device, 0.01)


@pytest.mark.parametrize(
    ("method", "metric", "backward"),
    [
        *((method, "scalar", "unrolled") for method in calls.METHODS[1:]),
        *(("auto", "spectral", backward) for backward in ("unrolled", "checkpoint", "implicit")),
    ],
)
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_the_layer_and_its_gradients(device, method, metric, backward):
    b, kernel = calls.inputs()
    mu, target = 0.01 + 0.03 * torch.rand_like(b[:, :1]), torch.rand_like(b)

    def run(place, dtype, fused):
        layer = qn.QNPDHGLayer(None, 12, method=method, backward=backward, metric=metric, fused=fused)
        leaves = [t.detach().to(place, dtype).requires_grad_() for t in (b, mu, kernel)]
        x = layer.to(place, dtype)(leaves[0], leaves[1], operator=leaves[2])
        with torch.no_grad():
            inferred = layer(leaves[0], leaves[1], operator=leaves[2])
        loss = (x - target.to(x)).square().sum()
        return x.detach(), inferred, *torch.autograd.grad(loss, [*leaves, *layer.parameters()])

    for actual, expected in zip(
        run(device, torch.float32, True), run("cpu", torch.float64, False), strict=True
    ):
        check(actual, expected, device, 2e-3)
