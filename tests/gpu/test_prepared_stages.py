"""Prepared stages and unrolled denoisers away from the CPU: the same results, and no read inside a step."""

import pytest
import torch
from features import SIZE, blur, coils, images, ramp, shrink, stripes
from modes import StaysOnDevice
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn

NONE = {"regularizer": "none"}
CASES = {
    "closed form": lambda x: (qn.Blur(x.new_ones(3, 5) / 15, "circular"), NONE),
    "stride": lambda x: (qn.Downsample(2, x.new_ones(3, 3) / 9, boundary="circular"), NONE),
    "one coil": lambda x: (qn.MaskedFourier(stripes(x), real=True), NONE),
    "coils": lambda x: (qn.MaskedFourier(stripes(x), coils(x)), NONE),
    "weights": lambda x: (blur(x), NONE | {"weights": 1 + ramp(x, 1, 1, 14, 14)}),
    "callables": lambda x: (qn.LinearMap(lambda v: v.flip(-1) / 2, lambda v: v.flip(-1) / 2), NONE),
    "bounds": lambda x: (blur(x), {"bounds": (ramp(x, *SIZE) / 2, None)}),
    "denoisers": lambda x: (
        qn.MaskedFourier(stripes(x)),
        {"regularizer": qn.Denoiser([shrink] * 2, x.new_full((2,), 0.1), split_complex=True)},
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


def two_stages(name, x, iterations=2):
    operator, options = CASES[name](x)
    with torch.device(x.device):
        layer = qn.QNPDHGLayer(operator, iterations, x.new_full((), 0.02), learn=(), **options)
    prepared = layer.prepare(operator(x))
    return prepared(anchor=prepared(anchor=x / 2, anchor_weight=0.1), anchor_weight=x.mean())


@every_case
def test_no_read_and_no_stray_tensor_on_fake_cuda(name):
    with FakeTensorMode():
        assert two_stages(name, torch.empty(2, 1, *SIZE, device="cuda")).is_cuda


@every_case
def test_nor_in_the_backward_pass(name):
    x = torch.empty(2, 1, *SIZE, device="meta", requires_grad=True)
    loss = two_stages(name, x).abs().sum()
    with StaysOnDevice():
        assert torch.autograd.grad(loss, x)[0].is_meta


@pytest.mark.parametrize("name", ["coils", "weights", "callables", "bounds"])
def test_more_steps_on_the_cuda_path_take_no_more_reads(stand_in, name):
    x, reads = images()[:, :1].requires_grad_(), []
    for iterations in (2, 1, 3):
        stand_in.reads = 0
        two_stages(name, x, iterations).abs().sum().backward()
        reads.append(stand_in.reads)
    assert reads[1] == reads[2]


@every_case
def test_the_result_and_the_gradient_of_float64_on_the_cpu(device, name):
    found = []
    for place, dtype in (device, torch.float32), ("cpu", torch.float64):
        x = images()[:, :1].to(place, dtype).requires_grad_()
        result = two_stages(name, x)
        found.append((result, *torch.autograd.grad(result.abs().square().sum(), x)))
    for actual, expected in zip(*found, strict=True):
        assert (actual.cpu() - expected).norm() <= 2e-3 * expected.norm()
