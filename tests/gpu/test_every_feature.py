"""Every operator, prior and data term, and the PSF's tools, away from the CPU."""

import contextlib

import numpy as np
import pytest
import torch
from features import FEATURES, SIZE, images, restore
from modes import Elsewhere, RoundsToTF32, StaysOnDevice
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn
from torch_qnfbs.regularizers import filter_bank

every_feature = pytest.mark.parametrize("name", FEATURES)


@pytest.fixture(params=["played", "cuda"])
def compare(request):
    """Checks that `function(device)` gives on a GPU, or on a played device, what it gives on the CPU."""
    played = request.param == "played"
    device = Elsewhere.DEVICE if played else request.getfixturevalue("gpu")

    def check(function, tolerance=2e-3):
        expected = function(torch.device("cpu"))
        with Elsewhere() if played else contextlib.nullcontext():
            actual = function(device)
            assert all(tensor.device == device for tensor in actual)
            actual = [tensor.cpu() for tensor in actual]
        for a, e in zip(actual, expected, strict=True):
            assert a.shape == e.shape and (a - e).norm() <= tolerance * e.norm()

    yield check
    filter_bank._shipped.cache_clear()


@every_feature
def test_no_read_and_no_stray_tensor_on_fake_cuda(name):
    with FakeTensorMode(allow_non_fake_inputs=name in ("learned", "camera")):
        assert restore(name, torch.empty(2, 3, *SIZE, device="cuda"), iterations=2).x.is_cuda


@every_feature
def test_nor_in_the_backward_pass(name):
    x = torch.empty(2, 3, *SIZE, device="meta", requires_grad=True)
    loss = restore(name, x, iterations=1).x.abs().sum()
    with StaysOnDevice():
        assert torch.autograd.grad(loss, x)[0].is_meta


@every_feature
def test_more_steps_on_the_cuda_path_take_no_more_reads(stand_in, name):
    x, reads = images(), []
    for iterations in (4, 1, 4):
        stand_in.reads = 0
        restore(name, x, iterations=iterations)
        reads.append(stand_in.reads)
    assert reads[1] == reads[2]


@every_feature
def test_the_result_of_the_cpu(compare, name):
    compare(lambda device: [restore(name, images().to(device), iterations=4, fused=device.type != "cpu").x])


@every_feature
def test_the_automatic_weight_of_the_cpu(compare, name):
    compare(
        lambda device: [restore(name, images().to(device), "auto", 1, fused=device.type != "cpu").mu], 0.05
    )


@every_feature
def test_tf32_and_autocast_change_nothing(device, name):
    x, settings = images().to(device), {"fused": device.type == "cuda"}
    expected, before = restore(name, x, **settings).x, torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundsToTF32(), torch.autocast(device.type):
            actual = restore(name, x, **settings).x
    finally:
        torch.set_float32_matmul_precision(before)
    assert (actual - expected).norm() <= 2e-5 * expected.norm()


@pytest.mark.parametrize("name", ["photo", "microscopy", "astronomy"])
def test_presets_with_an_array_as_kernel_and_mask(compare, name):
    kernel, mask = np.ones((3, 3)) / 9, np.arange(16 * 18.0).reshape(SIZE) % 7 > 0

    def deblur(device):
        b = images().to(device) * (1 if name == "photo" else 200)
        settings = qn.preset(name) | {"tol": 0.1, "fused": device.type != "cpu"}
        return [qn.deblur(b, kernel, mask=mask.astype(float), **settings).x]

    compare(deblur, 0.05)


def test_a_layer_moves_there(compare):
    layer = qn.QNPDHGLayer(qn.gaussian_kernel(0.5), 2, fused=False)
    compare(lambda device: [layer.to(device)(images().to(device))])


@pytest.mark.parametrize("shape", [None, "gaussian"])
def test_estimate_kernel(compare, shape):
    sharp = torch.rand(1, 1, 8, 8).repeat_interleave(8, 2).repeat_interleave(8, 3)
    b = qn.Blur(qn.gaussian_kernel(1.5))(sharp) + 0.005 * torch.randn_like(sharp)
    compare(lambda device: [qn.Blur(qn.estimate_kernel(b.to(device), shape=shape))(sharp.to(device))], 0.05)


def test_microscope_psf_and_measure_psf(compare):
    stars = torch.zeros(1, 1, 64, 64)
    stars[..., 16::32, 16::32] = 1000
    stars = (qn.Blur(qn.gaussian_kernel(1.5))(stars) + 0.1 * torch.randn_like(stars))[0, 0]
    compare(lambda device: [qn.measure_psf(stars.to(device))])
    compare(lambda device: [qn.microscope_psf(torch.tensor(1.2).to(device), shape=(3, 7, 7))])


@pytest.mark.parametrize("fault", [lambda x: x + torch.ones(18), torch.Tensor.double, np.asarray])
def test_the_played_device_refuses_what_a_real_one_does(fault):
    with Elsewhere(), pytest.raises((AssertionError, TypeError)):
        fault(images().to(Elsewhere.DEVICE))
