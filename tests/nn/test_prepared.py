"""Stages on a prepared batch, and the proximal step of the data term."""

import pytest
import torch
from layer_cases import KERNEL, assert_near, blurred, kernel
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_qnfbs as qn
from torch_qnfbs.formulations.periodic import PeriodicConvolution
from torch_qnfbs.operators.fourier import Fourier

R, C, SIZE = torch.float64, torch.complex128, (6, 8)


def kept(*shape):
    return (torch.rand(shape) < 0.6).double()


def coils():
    return torch.randn(2, 3, *SIZE, dtype=C) / 2


CLOSED_FORMS = {
    "circular": lambda: (qn.Blur(3 * torch.rand(2, 1, 3, 4, dtype=R), "circular"), R, {}),
    "identity": lambda: (qn.Blur(torch.ones(1, 1)), R, {}),
    "stride": lambda: (qn.Downsample(2, kernel(), boundary="circular"), R, {}),
    "one coil": lambda: (qn.MaskedFourier(kept(*SIZE)), C, {}),
    "real image": lambda: (qn.MaskedFourier(kept(*SIZE), real=True), R, {}),
}
OTHERS = {
    "symmetric": lambda: (qn.Blur(KERNEL), R, {}),
    "valid": lambda: (qn.Blur(KERNEL, "valid"), R, {}),
    "mask": lambda: (qn.Blur(KERNEL, "circular"), R, {"mask": kept(*SIZE)}),
    "weights": lambda: (qn.MaskedFourier(torch.ones(8)), C, {"weights": 5 * torch.rand(SIZE, dtype=R)}),
    "stride and mask": lambda: (qn.Downsample(2, kernel(), boundary="circular"), R, {"mask": kept(3, 4)}),
    "bicubic": lambda: (qn.Downsample(2), R, {}),
    "coils": lambda: (qn.MaskedFourier(kept(*SIZE), coils()), C, {}),
    "coils, columns": lambda: (qn.MaskedFourier(kept(8).expand(SIZE), coils()), C, {}),
    "coils, real image": lambda: (qn.MaskedFourier(kept(6, 1), coils(), real=True), R, {}),
    "varying": lambda: (qn.VaryingBlur(torch.rand(2, 2, 3, 3, dtype=R)), R, {}),
}


def dense_solution(operator, y, anchor, weight, factor):
    """From the operator's matrix on the real numbers of an image."""

    def reals(t):
        return (torch.view_as_real(t) if t.is_complex() else t).flatten(1)

    def image(numbers):
        numbers = numbers.reshape(*anchor.shape, -1)
        return torch.view_as_complex(numbers.contiguous()) if anchor.is_complex() else numbers[..., 0]

    def spread(values, like):
        return reals(values.expand(like.shape) * (1 + 1j if like.is_complex() else 1))

    units = torch.eye(reals(anchor).shape[1], dtype=R)
    matrix = torch.stack([reals(operator(image(unit.expand(len(y), -1)))) for unit in units], 2)
    weighted, weight = matrix.mT * spread(factor, y)[:, None], spread(weight, anchor)
    right = (weighted @ reals(y)[..., None])[..., 0] + weight * reals(anchor)
    return image(torch.linalg.solve(weighted @ matrix + torch.diag_embed(weight), right))


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize("name", CLOSED_FORMS | OTHERS)
def test_a_stage_and_its_gradients_are_those_of_a_dense_solve(name, is_map):
    operator, dtype, options = (CLOSED_FORMS | OTHERS)[name]()
    y = operator(7 * torch.randn(2, 1, *SIZE, dtype=dtype))
    y, anchor = y + torch.randn_like(y), torch.randn(2, 1, *SIZE, dtype=dtype)
    weight = 0.05 + 0.3 * torch.rand(2, 1, *(SIZE if is_map else (1, 1)), dtype=R)
    leaves, cotangent = [t.requires_grad_() for t in (y, anchor, weight)], torch.randn_like(anchor)
    # A closed form needs no iterations.
    layer = qn.QNPDHGLayer(None, 1 if name in CLOSED_FORMS and not is_map else 90, regularizer="none")
    factor = next(iter(options.values()), torch.ones(()).double())
    actual, expected = (
        (x, *torch.autograd.grad(x, leaves, cotangent))
        for x in (
            layer.prepare(y, operator=operator, **options)(anchor=anchor, anchor_weight=weight),
            dense_solution(operator, y, anchor, weight, factor),
        )
    )
    assert_near(actual, expected, 1e-7)


@pytest.mark.parametrize("name", ["circular", "unknown", "coils", "weights"])
def test_gradients_reach_the_operator_through_several_stages(name):
    layer = qn.QNPDHGLayer(
        None, 50, regularizer="none", boundary=name if name in ("circular", "unknown") else None
    )
    y = torch.randn(1, 2 if name == "coils" else 1, 4, 5, dtype=R if layer.boundary else C)
    learned = {"coils": torch.randn(1, 2, 4, 5, dtype=C), "weights": 0.1 + torch.rand(4, 5, dtype=R)}

    def network(p):
        if layer.boundary:
            prepared = layer.prepare(y, p)
        elif name == "coils":
            prepared = layer.prepare(y, qn.MaskedFourier(torch.arange(5) % 2, p))
        else:
            prepared = layer.prepare(y, qn.MaskedFourier(torch.ones(5)), weights=p)
        x = prepared(anchor=y[:, :1], anchor_weight=0.3)
        return prepared(anchor=x.roll(1, -1), anchor_weight=0.2, x0=x)

    assert gradcheck(network, learned.get(name, kernel()).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_two_derivatives_of_a_closed_form_for_the_anchor_alone(name):
    operator, dtype, _ = CLOSED_FORMS[name]()
    anchor = torch.randn(2, 1, *SIZE, dtype=dtype)
    prepared = qn.QNPDHGLayer(operator, regularizer="none").prepare(operator(anchor.flip(2)))
    for check in gradcheck, gradgradcheck:
        assert check(lambda z: prepared(anchor=z, anchor_weight=0.1), anchor.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("mask", [SIZE, (1, 3, *SIZE)], ids=["one mask", "a mask for each coil"])
def test_coils_in_groups_give_the_same_normal_operator(monkeypatch, mask):
    x, mri = torch.randn(2, 1, *SIZE, dtype=C), qn.MaskedFourier(kept(*mask), coils())
    monkeypatch.setattr("torch_qnfbs.operators.masked_fourier.CACHED_VALUES", 2 * x.numel())
    assert_close(mri.prepare_normal(x)(x), mri.adjoint(mri(x)))


def test_weights_give_a_hard_mask_a_gradient_at_its_zeros():
    full, mask = qn.MaskedFourier(torch.ones(8)), kept(*SIZE).requires_grad_()
    truth = torch.randn(1, 1, *SIZE, dtype=C)
    x = qn.QNPDHGLayer(full, regularizer="none")(
        full(truth), weights=mask, anchor=0 * truth, anchor_weight=0.1
    )
    (x - truth).abs().square().sum().backward()
    assert (mask.grad[mask == 0] < 0).all()


def test_few_iterations_do_not_amplify_the_anchors_gradient():
    """The exact step shrinks every gradient. What a short solve leaves of one can be far larger."""
    blur, b = qn.Blur(qn.gaussian_kernel(1.5)), blurred(16, 16)
    anchor, cotangent = b.clone().requires_grad_(), torch.randn_like(b)
    x = qn.QNPDHGLayer((blur, blur.adjoint), 2, regularizer="none")(b, anchor=anchor, anchor_weight=1e-3)
    assert torch.autograd.grad(x, anchor, cotangent)[0].norm() < cotangent.norm()


def test_the_first_steps_add_nothing_that_a_probed_operator_cannot_see():
    blur, b = qn.Blur(qn.gaussian_kernel(1.5)), blurred(16, 16)
    left_edge = qn.LinearMap(lambda x: blur(x) * (torch.arange(16) < 4))
    x = qn.QNPDHGLayer(left_edge, 2, regularizer="none")(left_edge(b), anchor=0 * b, anchor_weight=1e-3)
    assert x[..., :4].abs().mean() > 0.1 and x[..., 10:].abs().max() < 1e-12


def test_a_black_anchor_is_no_bad_start():
    b = blurred(24, 24) + 2
    prepared = qn.QNPDHGLayer(qn.motion_kernel(7, 30), regularizer="none").prepare(b)
    few, many = (prepared(anchor=0 * b, anchor_weight=1e-3, iterations=count) for count in (3, 150))
    assert (few - many).norm() < 0.15 * many.norm()


def test_what_the_backward_pass_keeps_does_not_grow():
    def saved(iterations):
        sizes, b = [], blurred(8, 9).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            qn.QNPDHGLayer(qn.Blur(KERNEL), regularizer="none")(b, anchor=b, iterations=iterations)
        return sum(sizes)

    assert saved(2) == saved(30)


def test_a_weight_of_zero_keeps_the_anchor_where_nothing_was_measured():
    mask, full = kept(*SIZE).float(), qn.MaskedFourier(torch.ones(8))
    y, anchor = torch.randn(2, 2, 1, *SIZE, dtype=torch.complex64)
    x = qn.QNPDHGLayer(qn.MaskedFourier(mask), regularizer="none")(mask * y, anchor=anchor, anchor_weight=0)
    assert_close(full(x), torch.where(mask > 0, y, full(anchor)), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"regularizer": "none"}, {"regularizer": "none", "bounds": (0, 0.5)}], ids=str
)
def test_stages_are_calls_of_the_layer_that_probe_nothing(options):
    calls, blur, b = [], qn.Blur(KERNEL), blurred(8, 9)
    layer = qn.QNPDHGLayer(qn.LinearMap(lambda x: calls.append(1) or blur(x), blur.adjoint), 7, **options)
    prepared = layer.prepare(b)
    for iterations, mu in (3, 0.02), (2, 0.1 * b.abs()):
        arguments = {"mu": mu, "x0": b.flip(2), "anchor": b, "anchor_weight": 0.1, "iterations": iterations}
        calls.clear()
        x = prepared(**arguments)
        assert len(calls) == iterations + 1
        assert_close(x, layer(b, **arguments))
    assert_close(prepared.guess, layer.first_guess(b))
    assert x.max() <= 0.5 or "bounds" not in options


def test_later_stages_transform_neither_the_kernel_nor_the_data(monkeypatch):
    prepared = qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"), 2, fused=False).prepare(blurred(8, 9))
    expected = prepared()
    monkeypatch.delattr(Fourier, "transfer")
    monkeypatch.setattr(PeriodicConvolution, "_find_target", None)
    assert_close(prepared(), expected)


def test_stages_hand_on_their_state():
    layer, b = qn.QNPDHGLayer(KERNEL, 5), blurred(8, 9)
    prepared = layer.prepare(b)
    assert_close(prepared(iterations=3, state=prepared(iterations=2, return_state=True)[1]), layer(b))


@pytest.mark.parametrize("regularizer", ["none", "tv"])
def test_a_stage_may_be_checkpointed_or_follow_one_without_gradients(regularizer):
    operator, b = qn.VaryingBlur(nn.Parameter(torch.rand(2, 2, 3, 3, dtype=R))), blurred(8, 9)
    layer, found = qn.QNPDHGLayer(operator, 3, regularizer=regularizer), []
    for is_plain in (True, False):
        prepared = layer.prepare(b)
        if not is_plain:
            with torch.no_grad():
                prepared(anchor=b)
        x = prepared(anchor=b) if is_plain else checkpoint(prepared, anchor=b, use_reentrant=False)
        found.append(torch.autograd.grad(x.square().sum(), list(operator.parameters())))
    assert_near(*found, 1e-10)


@pytest.mark.parametrize("boundary", ["circular", "symmetric"])
def test_the_proximal_step_compiles_and_transforms(boundary):
    layer, b = qn.QNPDHGLayer(qn.Blur(KERNEL, boundary), 2, regularizer="none"), blurred(5, 6)

    def loss(anchor, b):
        return layer.prepare(b)(anchor=anchor, anchor_weight=0.1).square().sum()

    anchor = b.flip(2).requires_grad_()
    (expected,) = torch.autograd.grad(loss(anchor, b), anchor)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    assert_close(torch.autograd.grad(compiled(anchor, b), anchor)[0], expected)
    assert_close(torch.vmap(torch.func.grad(loss))(anchor[:, None], b[:, None])[:, 0], expected)
    assert not list(layer.parameters())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"anchor_weight": -1.0}, "anchor_weight"),
        ({"anchor": torch.ones(2, 1, 3, 3)}, "shape of anchor"),
        ({"anchor": torch.full((2, 1, 8, 9), torch.nan)}, "anchor has values"),
        ({"iterations": 0}, "iterations"),
        ({"noise_level": 0.1}, "pass mu"),
    ],
)
def test_a_bad_stage_is_refused(arguments, message):
    b = blurred(8, 9)
    with pytest.raises(ValueError, match=message):
        qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"), regularizer="none").prepare(b)(
            **{"anchor": b} | arguments
        )
