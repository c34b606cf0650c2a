"""Denoisers in the layer."""

import pytest
import torch
from layer_cases import KERNEL, assert_near, blurred, gradients
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import torch_qnfbs as qn


class Network(nn.Module):
    def __init__(self, channels=1, dropout=0.0):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(channels, channels, 3, padding=1), nn.Dropout(dropout))
        self.seen = []

    def forward(self, x, sigma):
        change = self.body(x)
        self.seen.append((sigma.detach().flatten(), change.dtype))
        return x - sigma * change.tanh()


@pytest.mark.parametrize(
    "options", [{}, {"boundary": "circular"}, {"metric": "scalar"}, {"bounds": (0, 2)}], ids=str
)
@pytest.mark.parametrize("count", [1, 4])
def test_every_denoiser_is_called_once_and_reaches_the_output(count, options):
    networks, b = [Network() for _ in range(count)], blurred(8, 9)
    layer = qn.QNPDHGLayer(
        KERNEL, count, 0.05, regularizer=qn.Denoiser(networks), per_iteration=True, **options
    )
    x = layer.double()(b)
    x.square().sum().backward()
    assert [len(network.seen) for network in networks] == [1] * count
    assert all(network.body[0].weight.grad.abs().max() > 1e-4 for network in networks)
    assert layer.log_mu.grad.all()
    with torch.no_grad():
        assert_close(layer(b), x)


def test_denoisers_for_each_step_work_within_a_sum():
    networks, b = [Network() for _ in range(2)], blurred(8, 9)
    prior = qn.Denoiser(networks, [0.2, 0.1]) + qn.Constraint(torch.relu)
    x = qn.QNPDHGLayer(KERNEL, 2, 0.05, regularizer=prior).double()(b - 0.3)
    x.square().sum().backward()
    assert x.min() == 0 and all(network.body[0].weight.grad.any() for network in networks)
    assert [float(sigma[0]) for network in networks for sigma, _ in network.seen] == pytest.approx([0.2, 0.1])


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_the_last_mu_of_tv_reaches_the_output(metric):
    layer, b = qn.QNPDHGLayer(KERNEL, 3, 0.002, per_iteration=True, metric=metric), blurred(8, 9)
    assert gradients(layer, b)[2].abs().min() > 1e-5


def test_a_schedule_is_admm_with_those_sigmas():
    sigmas, levels, b = [0.3, 0.1, 0.05], torch.tensor([0.02, 0.06]).double(), 5 * blurred(8, 9)
    networks, blur = [Network().double() for _ in sigmas], qn.Blur(KERNEL, "circular")
    layer = qn.QNPDHGLayer(blur, 3, regularizer=qn.Denoiser(networks, torch.tensor(sigmas, dtype=b.dtype)))
    matrix = blur(torch.eye(72).double().view(72, 1, 8, 9)).flatten(1).T

    def data_step(v, rho):
        system = matrix.T @ matrix + rho[:, 0] * torch.eye(72)
        return torch.linalg.solve(system, (blur.adjoint(b) + rho * v).flatten(1)).view(b.shape)

    x, y = b, 0 * b
    for network, sigma in zip(networks, sigmas, strict=True):
        rho = (levels.view(2, 1, 1, 1) / sigma) ** 2
        following = data_step(x - y / rho, rho)
        v = 2 * following - x + y / rho
        x, y = following, rho * (v - network(v, torch.tensor(sigma, dtype=b.dtype)))
    # The metric has a floor of 1e-6.
    assert_close(layer(b, noise_level=levels), data_step(x - y / rho, rho), rtol=0, atol=1e-5)


def test_each_sample_has_its_own_noise_level():
    network, b, levels = Network(), blurred(8, 9, dtype=torch.float32), torch.tensor([0.01, 0.05])
    layer = qn.QNPDHGLayer(KERNEL, 2, regularizer=qn.Denoiser(network))
    together = layer.prepare(b, noise_level=levels)()
    sigmas, _ = network.seen[0]
    assert_close(sigmas[1], 5 * sigmas[0])
    assert_close(together[1:], layer(b[1:], noise_level=0.05))


def test_gradients_reach_a_schedule_and_the_noise_level():
    layer = qn.QNPDHGLayer(KERNEL, 2, regularizer=qn.Denoiser(Network(), [0.2, 0.1])).double()
    b, inputs = blurred(5, 6), torch.tensor([[0.2, 0.1], [0.03, 0.05]]).double().requires_grad_()
    assert gradcheck(
        lambda t: functional_call(layer, {"regularizer.sigma": t[0]}, b, {"noise_level": t[1]}),
        inputs,
        fast_mode=True,
    )


def test_checkpoints_repeat_each_denoiser_and_its_dropout():
    prior, b, found = qn.Denoiser([Network(dropout=0.3) for _ in range(7)]), blurred(8, 9), []
    for backward in ("checkpoint", "unrolled"):
        torch.manual_seed(1)
        found.append(
            gradients(qn.QNPDHGLayer(KERNEL, 7, 0.05, backward=backward, regularizer=prior).double(), b)
        )
    assert_near(*found, 1e-10)


def test_a_denoiser_gets_the_callers_autocast():
    network, b = Network(), blurred(8, 9, dtype=torch.float32)
    layer = qn.QNPDHGLayer(KERNEL, 1, regularizer=qn.Denoiser(network))
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(b)
    assert_close(x, layer(b), rtol=0, atol=1e-2)
    assert [dtype for _, dtype in network.seen] == [torch.bfloat16, torch.float32]


def test_complex_images_reach_a_real_network_as_two_channels():
    mri, network = qn.MaskedFourier(torch.rand(9) < 0.6), Network(2)
    y = mri(torch.randn(2, 1, 8, 9, dtype=torch.complex64))

    def wrapped(x, sigma):
        return torch.complex(*network(torch.cat([x.real, x.imag], 1), sigma).split(1, 1))

    priors = qn.Denoiser(network, split_complex=True), qn.Denoiser(wrapped)
    assert_close(*(qn.QNPDHGLayer(mri, 2, 0.1, regularizer=prior)(y) for prior in priors))
    with pytest.raises(ValueError, match="split_complex"):
        qn.QNPDHGLayer(mri, 2, regularizer=qn.Denoiser(network))(y)


def test_deepinv_passes_on_mu_and_the_noise_level_of_its_physics():
    known, b = pytest.importorskip("deepinv.physics"), blurred(8, 9, dtype=torch.float32)
    physics = known.Denoising(known.GaussianNoise(torch.tensor([0.05, 0.2])))
    for prior, expected in ("tv", None), (qn.Denoiser(Network()), torch.tensor([0.05, 0.2])):
        layer, operator = qn.QNPDHGLayer(None, 2, regularizer=prior), (physics.A, physics.A_adjoint)
        assert_close(qn.DeepinvModel(layer)(b, physics), layer(b, expected, operator=operator))
        assert_close(qn.DeepinvModel(layer)(b, physics, mu=1.0), layer(b, 1.0, operator=operator))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qn.QNPDHGLayer(KERNEL, 3, regularizer=qn.Denoiser([Network(), Network()])), "for 2 iter"),
        (lambda: qn.QNPDHGLayer(None, 2, backward="implicit", regularizer=qn.Denoiser(min, [2, 1])), "fixed"),
        (lambda: qn.deblur(blurred(8, 9), KERNEL, 0.1, regularizer=qn.Denoiser(min, [2, 1])), "the layer"),
        (lambda: qn.Denoiser([min, min], [3, 2, 1]), "one for each step"),
        (lambda: qn.Denoiser(min, [1, 0]), "positive"),
        (lambda: qn.Denoiser([min, Network()]), "all be modules"),
        (lambda: qn.Denoiser([]), "callable"),
    ],
)
def test_a_bad_schedule_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
