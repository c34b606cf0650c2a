import pytest
import torch
from layer_cases import BACKWARDS, KERNEL, METHODS, assert_near, blurred, gradients, kernel
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_qnfbs as qn

EVERY_STEP = [(method, metric) for metric in ("scalar", "spectral") for method in METHODS]


def as_function(layer, b):
    """The layer as a function of the data, mu map, kernel, start, and the factors on mu and the steps."""

    def function(b, mu, psf, x0, log_mu, log_steps):
        return functional_call(layer, {"log_mu": log_mu, "log_steps": log_steps}, (b, mu, x0, psf))

    factors = (0.3 * torch.randn_like(p, dtype=b.dtype) for p in (layer.log_mu, layer.log_steps))
    inputs = (
        b,
        0.01 + 0.02 * torch.rand_like(b[:, :1]),
        kernel() + 0.01,
        b + 0.05 * torch.rand_like(b),
        *factors,
    )
    return function, [value.clone().requires_grad_() for value in inputs]


@pytest.mark.parametrize(("method", "metric"), EVERY_STEP)
def test_gradcheck_of_every_method(method, metric):
    options = {"metric": metric, "boundary": "symmetric", "bounds": (0.15, 0.8), "per_iteration": True}
    layer = qn.QNPDHGLayer(iterations=4, method=method, **options)
    assert gradcheck(*as_function(layer, blurred(5, 6)), fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "circular"},
        {"boundary": "unknown", "noise": "poisson", "gain": 0.5, "background": 0.1},
        {"boundary": "zeros", "regularizer": "infconv", "saturation": 0.8},
        {"boundary": "reflect", "couple_channels": False, "fused": False},
    ],
    ids=lambda options: options["boundary"],
)
def test_gradcheck_of_other_problems(options):
    function, inputs = as_function(qn.QNPDHGLayer(iterations=3, **options), blurred(5, 6, channels=2).abs())
    assert gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("fused", [False, True])
def test_second_derivatives(fused):
    layer = qn.QNPDHGLayer(iterations=3, boundary="circular", fused=fused)
    assert gradgradcheck(*as_function(layer, blurred(5, 6, batch=1)), fast_mode=True)


def test_autograd_forward_mode_and_torch_func_agree():
    b, layer = blurred(5, 6), qn.QNPDHGLayer(KERNEL, 3, learn=())
    tangent, cotangent = torch.randn_like(b), torch.randn_like(b)
    (expected,) = torch.autograd.grad(layer(b.requires_grad_()), b, cotangent)
    assert_close(torch.func.vjp(layer, b)[1](cotangent)[0], expected)
    with forward_ad.dual_level():
        pushed = forward_ad.unpack_dual(layer(forward_ad.make_dual(b.detach(), tangent))).tangent
    assert_close((pushed * cotangent).sum(), (expected * tangent).sum())
    assert_close(torch.func.vmap(layer)(b[:, None])[:, 0], layer(b))


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("regularizer", ["tv", "learned"])
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_torch_func_gives_the_gradients_of_autograd(regularizer, backward):
    b, layer = blurred(8, 9), qn.QNPDHGLayer(KERNEL, 2, backward=backward, regularizer=regularizer).double()

    def loss(b, log_mu):
        return functional_call(layer, {"log_mu": log_mu}, b).square().sum()

    expected = torch.autograd.grad(loss(b.requires_grad_(), layer.log_mu), (b, layer.log_mu))
    assert_near(torch.func.grad(loss, (0, 1))(b.detach(), layer.log_mu.detach()), expected, 1e-6)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 1, 17, 35), {"boundary": "circular"}),
        ((1, 1, 3, 131), {"boundary": "circular", "method": "iqn"}),
        ((2, 3, 9, 16), {"boundary": "unknown", "bounds": (0.2, 0.8), "per_iteration": True}),
        ((1, 2, 9, 7), {"boundary": "symmetric", "couple_channels": False, "regularizer": "infconv"}),
        ((2, 2, 4, 5, 18), {"boundary": "replicate", "spacing": (2, 1, 0.5), "noise": "poisson"}),
    ],
)
def test_the_fused_backward_equals_autograd_on_plain_torch(shape, options):
    b, psf = torch.rand(shape, dtype=torch.float64), torch.rand((2, 3, 3)[5 - len(shape) :]).double()
    arguments = {"mu": 0.1 * torch.rand_like(b[:, :1]), "operator": psf / psf.sum(), "x0": torch.rand_like(b)}
    fused, plain = (qn.QNPDHGLayer(iterations=4, fused=fused, **options) for fused in (True, False))
    assert "_FusedRunBackward" in nodes_of(fused(b, **arguments)) - nodes_of(plain(b, **arguments))
    # Forward mode turns off every hand-written backward pass.
    with forward_ad.dual_level():
        expected = gradients(plain, b, **arguments)
    assert_near(gradients(fused, b, **arguments), expected, 1e-9)
    assert_near(gradients(plain, b, **arguments), expected, 1e-9)


def nodes_of(x):
    seen, waiting = set(), [x.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return {type(node).__name__ for node in seen}


def test_a_wrong_backward_kernel_is_caught_at_first_use(monkeypatch):
    from torch_qnfbs.fused import cpu, self_check

    right = cpu.reverse_regularizer
    monkeypatch.setattr(cpu, "reverse_regularizer", lambda y, *args: right(1.5 * y, *args))
    monkeypatch.setattr(self_check, "_passed", set())
    monkeypatch.setattr(self_check, "_failures", {})
    with pytest.warns(RuntimeWarning, match="plain step"):
        actual = gradients(qn.QNPDHGLayer(KERNEL), blurred(8, 9))
    assert_near(actual, gradients(qn.QNPDHGLayer(KERNEL, fused=False), blurred(8, 9)), 1e-12)


def test_the_first_use_may_be_inside_the_callers_checkpoint(monkeypatch):
    from torch_qnfbs.fused import self_check

    monkeypatch.setattr(self_check, "_passed", set())
    b, layer = blurred(8, 9).requires_grad_(), qn.QNPDHGLayer(KERNEL)
    actual = torch.autograd.grad(checkpoint(layer, b, use_reentrant=False).square().sum(), b)
    assert_near(actual, torch.autograd.grad(layer(b).square().sum(), b), 1e-12)


@pytest.mark.parametrize(("method", "metric"), [("auto", "spectral"), ("iqn", "scalar"), ("rqn", "scalar")])
def test_checkpoints_give_the_unrolled_gradients(method, metric):
    options = {"metric": metric, "per_iteration": True, "boundary": "circular"}
    actual, expected = (
        gradients(qn.QNPDHGLayer(None, 27, 0.02, method, way, **options), blurred(8, 9), operator=kernel())
        for way in ("checkpoint", "unrolled")
    )
    assert_near(actual, expected, 1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "circular"},
        {"boundary": "symmetric", "bounds": (0.2, 0.8)},
        {"boundary": "circular", "metric": "scalar", "method": "rqn"},
    ],
)
def test_implicit_gradients_are_those_of_a_long_unrolled_run(options):
    # The kernel's centre outweighs the rest, which makes the problem strongly convex.
    b, psf = blurred(8, 9, batch=1), kernel() + 0.5 * (kernel() == kernel().max())
    arguments = {"mu": 0.005 + 0.005 * torch.rand_like(b), "operator": psf}
    actual, expected = (
        gradients(qn.QNPDHGLayer(iterations=300, backward=way, learn="mu", **options), b, **arguments)
        for way in ("implicit", "unrolled")
    )
    assert_near(actual, expected, 1e-3)


@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_a_fixed_point_depends_on_neither_the_start_nor_the_steps():
    b = blurred(8, 9)
    _, _, to_start, to_mu, to_steps = gradients(qn.QNPDHGLayer(KERNEL, backward="implicit"), b, x0=b)
    assert to_mu.any() and not to_start.any() and not to_steps.any()


def saved_bytes(backward, iterations):
    sizes = {}

    def note(x):
        sizes[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x.detach()

    layer, b = qn.QNPDHGLayer(KERNEL, iterations, backward=backward), blurred(16, 16)
    layer(b)
    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        layer(b)
    return sum(sizes.values())


@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_what_each_way_keeps_for_the_backward_pass():
    assert saved_bytes("checkpoint", 100) < saved_bytes("unrolled", 100) / 8
    assert saved_bytes("implicit", 100) == saved_bytes("implicit", 10)


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize(("method", "metric"), [("auto", "spectral"), *EVERY_STEP[:5]])
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_flat_saturated_and_solved_inputs_have_finite_gradients(method, metric, backward):
    flat = torch.tensor([0.0, 0.5, 1.0, 3.0, 1e-20]).view(-1, 1, 1, 1).expand(-1, 1, 8, 9)
    noisy = blurred(8, 9, dtype=torch.float32)
    b, mu = torch.cat([flat, noisy]), torch.tensor([0.02] * 6 + [0.0])
    x0 = torch.cat([flat, qn.deblur(noisy, KERNEL, 0.02, "symmetric", (0, 1), tol=0, max_iter=300).x])
    layer = qn.QNPDHGLayer(
        method=method, backward=backward, metric=metric, boundary="symmetric", bounds=(0, 1)
    )
    for value in gradients(layer, b, mu=mu, x0=x0, operator=kernel(torch.float32)):
        assert value.isfinite().all()


@pytest.mark.parametrize(
    "options",
    [{}, {"fused": False}, {"noise": "poisson"}, {"regularizer": "infconv"}, {"boundary": "circular"}],
)
def test_an_all_zero_image_has_finite_gradients(options):
    arguments = {"mu": torch.tensor([0.01, 0.0]), "operator": kernel(torch.float32)}
    for value in gradients(qn.QNPDHGLayer(**options), torch.zeros(2, 1, 8, 9), **arguments):
        assert value.isfinite().all()


@pytest.mark.parametrize(("method", "metric"), [("auto", "spectral"), ("iqn", "scalar"), ("rqn", "scalar")])
def test_no_value_of_the_parameters_makes_the_iteration_diverge(method, metric):
    b, layer = blurred(8, 9, dtype=torch.float32), qn.QNPDHGLayer(KERNEL, 40, method=method, metric=metric)
    for signs in torch.cartesian_prod(*[torch.tensor([-1e6, 1e6])] * 3):
        with torch.no_grad():
            layer.log_mu[0], layer.log_steps[0, 0], layer.log_steps[0, 1:] = signs
            assert layer(b).abs().max() < 100


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_an_optimiser_improves_a_poor_mu(backward):
    sharp = blurred(12, 12, dtype=torch.float32).round()
    b, layer = sharp + 0.1 * torch.randn_like(sharp), qn.QNPDHGLayer(mu=0.01, backward=backward)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.3), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append((layer(b) - sharp).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.6 * losses[0]
    assert layer.mu_factor > 3


def test_gradients_reach_the_parameters_of_a_users_operator():
    weights, b = torch.rand(8, 9, dtype=torch.float64).add(0.5).requires_grad_(), blurred(8, 9)

    def restore(weights):
        return qn.QNPDHGLayer((weights.mul, weights.mul), 3)(b)

    assert gradcheck(restore, weights, fast_mode=True)
