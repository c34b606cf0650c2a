"""Sums, constraints, TGV and the robust data terms, away from the CPU."""

import contextlib

import pytest
import torch
from features import SIZE, blur, images
from modes import Elsewhere, StaysOnDevice
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn


class Quadratic(qn.Regularizer):
    def value(self, p):
        return p.square()

    def automatic_mu(self, estimate, setting):
        return estimate.variation_weight


def bands(x):
    return [x[..., ::2] + x[..., 1::2], {"detail": x[..., ::2] - x[..., 1::2]}]


MODELS = {
    "sum": lambda x: {"regularizer": qn.TotalVariation() + x.new_ones(2) * qn.Sparsity(bands)},
    "constraint": lambda x: {"regularizer": "tv" + qn.Constraint(torch.relu)},
    "smooth part": lambda x: {"regularizer": "tv" + 0.5 * Quadratic(qn.Gradient())},
    "tgv": lambda x: {"regularizer": "tgv"},
    "l1": lambda x: {"noise": "l1"},
    "huber": lambda x: {"noise": "huber"},
}
every_model = pytest.mark.parametrize("name", MODELS)


def restore(name, x, mu=0.02, iterations=2, **settings):
    return qn.reconstruct(blur(x)(x), blur(x), mu, tol=0, max_iter=iterations, **MODELS[name](x), **settings)


# Autograd, which the other two use within a step, needs a real card.
@pytest.mark.parametrize("name", ["constraint", "tgv", "l1", "huber"])
def test_no_read_and_no_stray_tensor_on_fake_cuda(name):
    with FakeTensorMode():
        assert restore(name, torch.empty(2, 3, *SIZE, device="cuda")).x.is_cuda


@every_model
def test_nor_in_the_backward_pass(name):
    x = torch.empty(2, 3, *SIZE, device="meta", requires_grad=True)
    loss = restore(name, x).x.sum()
    with StaysOnDevice():
        assert torch.autograd.grad(loss, x)[0].is_meta


@every_model
def test_more_steps_on_the_cuda_path_take_no_more_reads(stand_in, name):
    reads = []
    for iterations in (12, 1, 12):
        stand_in.reads = 0
        restore(name, images(), iterations=iterations)
        reads.append(stand_in.reads)
    assert reads[1] == reads[2]


@every_model
@pytest.mark.parametrize("played", [True, False], ids=["played", "cuda"])
def test_the_weight_and_the_result_of_the_cpu(request, played, name):
    device = Elsewhere.DEVICE if played else request.getfixturevalue("gpu")
    expected = restore(name, images(), "auto", 4, fused=False)
    with Elsewhere() if played else contextlib.nullcontext():
        mu = restore(name, images().to(device), "auto", 1).mu.cpu()
        x = restore(name, images().to(device), expected.mu.to(device), 4).x.cpu()
    torch.testing.assert_close(mu, expected.mu, rtol=0.05, atol=0)
    assert (x - expected.x).norm() <= 2e-3 * expected.x.norm()
