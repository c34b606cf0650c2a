"""deepinv's physics as operators."""

import pytest
import torch
from layer_cases import blurred
from torch import nn
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.operators.physics import Physics, read_physics

known = pytest.importorskip("deepinv.physics")
SHAPE = (2, 12, 16)


def binary(*shape):
    return (torch.rand(shape) < 0.6).float()


TRANSLATED = {
    "zeros": lambda: known.Blur(torch.rand(1, 1, 3, 4), "zeros"),
    "bicubic": lambda: known.Downsampling(SHAPE, "bicubic", 2),
    "reflected": lambda: known.Downsampling(SHAPE, torch.rand(1, 1, 3, 3), 4, padding="reflect"),
    "decimated": lambda: known.Downsampling(SHAPE, None, 2),
    "soft mask": lambda: known.Inpainting(SHAPE, torch.rand(SHAPE) * binary(*SHAPE)),
    "mri": lambda: known.MRI(binary(12, 16)),
    "coils": lambda: known.MultiCoilMRI(binary(12, 16), torch.randn(1, 3, 12, 16, dtype=torch.cfloat)),
}


@pytest.mark.parametrize("name", TRANSLATED)
def test_a_translated_physics_is_the_same_map_and_has_the_same_solution(name):
    physics, x = TRANSLATED[name](), blurred(12, 16, channels=2, dtype=torch.float32)
    y = physics.A(x)
    operator = read_physics(physics, y)[0]
    assert not isinstance(operator, Physics)
    assert_close((operator(x), operator.adjoint(y)), (y, physics.A_adjoint(y)), rtol=0, atol=1e-4)
    images = (qn.reconstruct(y, one, 0.02).x for one in (physics, (physics.A, physics.A_adjoint)))
    assert_close(
        *(0.5 * (physics.A(x) - y).square().sum() + 0.02 * qn.TotalVariation()(x).sum() for x in images),
        rtol=4e-4,
        atol=0,
    )


def test_a_subclass_is_translated_only_if_it_keeps_the_map():
    class Doubled(known.Inpainting):
        def U(self, x):
            return 2 * x

        def U_adjoint(self, x):
            return 2 * x

    flat = torch.full((1, 3, 12, 16), 0.7)
    for physics, iterations in (known.Demosaicing((3, 12, 16)), 10), (Doubled((3, 12, 16), 0.8), 200):
        assert_close(
            qn.DeepinvModel(qn.QNPDHGLayer(None, iterations))(physics.A(flat), physics),
            flat,
            rtol=0,
            atol=2e-3,
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: known.Pansharpen((3, 16, 16), factor=2),
        lambda: known.stack(
            known.Inpainting((3, 16, 16), 0.5), known.Downsampling((3, 16, 16), "bilinear", 2)
        ),
    ],
)
def test_stacked_physics_fit_each_of_their_measurements(make):
    physics, x = make(), blurred(16, 16, channels=3, dtype=torch.float32)
    y = physics.A(x)
    for found in (
        qn.reconstruct(y, physics, 1e-4, tol=1e-2).x,
        qn.DeepinvModel(qn.QNPDHGLayer(None, 80, 1e-4))(y, physics),
    ):
        assert all((physics.A(found)[i] - y[i]).norm() < 0.02 * y[i].norm() for i in range(2))


@pytest.mark.parametrize("name", ["mri", "coils", "bicubic"])
def test_a_prepared_physics_takes_its_own_proximal_step(name):
    physics, (x, z) = TRANSLATED[name](), torch.rand(2, 2, *SHAPE)
    y = physics.A(x)
    found = qn.QNPDHGLayer(None, 40, regularizer="none").prepare(y, physics)(anchor=z, anchor_weight=0.5)
    assert_close(physics.A_adjoint(y - physics.A(found)), 0.5 * (found - z), rtol=0, atol=1e-3)


def test_x0_is_used_and_mu_net_sees_an_image():
    physics, x, seen = known.Tomography(8, 16, normalize=True), blurred(16, 16, dtype=torch.float32), []
    net = nn.Softplus()
    net.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].shape))
    y, model = physics.A(x), qn.DeepinvModel(qn.QNPDHGLayer(None, 2, 1e-4))
    assert (model(y, physics, x0=x) - x).norm() < 0.2 * (model(y, physics) - x).norm()
    assert qn.DeepinvModel(model.layer, mu_net=net)(y, physics).shape == x.shape == seen[0]


def test_a_binary_mask_gets_a_gradient_and_compiles():
    mask, x = binary(1, 1, 8, 9).double().requires_grad_(), blurred(8, 9)
    physics, model = known.Inpainting((1, 8, 9), mask), qn.DeepinvModel(qn.QNPDHGLayer(None, 3))
    y = physics.A(x).detach()
    (gradient,) = torch.autograd.grad(model(y, physics).square().sum(), mask)
    direction, values = torch.randn_like(mask) * mask.detach(), []
    for change in (1e-6, -1e-6):
        values.append(
            model(y, known.Inpainting((1, 8, 9), mask.detach() + change * direction)).square().sum()
        )
    assert_close((gradient * direction).sum(), (values[0] - values[1]) / 2e-6, rtol=1e-3, atol=0)
    torch.compiler.reset()
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(y, physics), model(y, physics))


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_a_physics_is_probed_once_and_again_when_it_changes_in_place(metric):
    factor, calls = torch.rand(1, 1, 8, 9).double() + 0.2, []
    physics = known.LinearPhysics(lambda x, **_: calls.append(1) or factor * x, lambda y, **_: factor * y)
    y, layer = blurred(8, 9), qn.QNPDHGLayer(None, 5, metric=metric)
    with torch.inference_mode():
        first = qn.DeepinvModel(layer)(y, physics)
    calls.clear()
    again = qn.DeepinvModel(layer)(y, physics)
    again.sum().backward()
    assert_close(again, first)
    assert len(calls) <= 5 + 3
    factor.data[..., :4] *= 5
    assert_close(qn.DeepinvModel(layer)(y, physics), layer(y, operator=(physics.A, physics.A_adjoint)))
