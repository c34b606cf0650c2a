"""The layer with other operators, priors and terms, and with its state handed on."""

import pickle

import own_terms
import pytest
import torch
from layer_cases import BACKWARDS, KERNEL, assert_near, blurred, gradients
from torch import nn
from torch.testing import assert_close

import torch_qnfbs as qn

PRIORS = {
    "filters": own_terms.filters,
    "prox": own_terms.Anisotropic,
    "value": own_terms.Charbonnier,
    "denoiser": lambda: qn.Denoiser(own_terms.Smoother()),
}


def slope_by_differences(loss, parameter, direction, width=1e-6):
    values = []
    for change in (width, -2 * width):
        parameter.data += change * direction
        values.append(float(loss().detach()))
    parameter.data += width * direction
    return (values[0] - values[1]) / (2 * width)


def assert_gradients_match_differences(call, parameters, tol):
    weights = torch.randn_like(call())

    def loss():
        return (weights.conj() * call()).sum().real

    for parameter, gradient in zip(parameters, torch.autograd.grad(loss(), parameters), strict=True):
        direction = torch.randn_like(parameter)
        expected = slope_by_differences(loss, parameter, direction)
        assert abs(expected) > 1e-5 and float((gradient.conj() * direction).sum().real) == pytest.approx(
            expected, rel=tol
        )


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("name", PRIORS)
def test_gradients_reach_a_regularizers_parameters(name, backward):
    prior, b = PRIORS[name]().double(), blurred(6, 7, batch=1, boundary="circular").requires_grad_()
    iterations = 7 if backward != "implicit" else 300 if name in ("filters", "prox") else 60
    layer = qn.QNPDHGLayer(
        qn.Blur(KERNEL, "circular"), iterations, 0.02, backward=backward, regularizer=prior
    ).double()
    assert_gradients_match_differences(
        lambda: layer(b), [*prior.parameters(), layer.log_mu, b], 2e-2 if backward == "implicit" else 1e-4
    )
    with torch.inference_mode():
        inferred = pickle.loads(pickle.dumps(layer))(b)
    assert_close(inferred, layer(b))


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.parametrize("coils", [0, 2])
def test_complex_gradients_reach_the_data_the_operator_and_every_map(coils, backward):
    mask = nn.Parameter(0.3 + torch.rand(4, 5).double())
    maps = nn.Parameter(1 + 0.3 * torch.randn(1, coils, 4, 5, dtype=torch.cdouble)) if coils else None
    y, anchor = (torch.randn(1, n, 4, 5, dtype=torch.cdouble, requires_grad=True) for n in (coils or 1, 1))
    shapes = {"mu": (1, 1, 2, 4, 5), "weights": (4, 5), "anchor_weight": (1,)}
    given = {
        name: (0.1 + 0.2 * torch.rand(shape).double()).requires_grad_() for name, shape in shapes.items()
    }
    layer = qn.QNPDHGLayer(
        qn.MaskedFourier(mask, maps), 250 if backward == "implicit" else 6, backward=backward
    )
    parameters = [y, anchor, *given.values(), *layer.operator.parameters()]
    assert_gradients_match_differences(
        lambda: layer(y, anchor=anchor, **given), parameters, 2e-2 if backward == "implicit" else 1e-4
    )


def test_the_gradient_of_a_probed_operator_includes_its_metric():
    matrix = (torch.randn(12, 20).double() / 4).requires_grad_()
    operator = qn.LinearMap(lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 1, 4, 5))
    layer, y = qn.QNPDHGLayer(operator, 5, 0.05), torch.randn(2, 12).double()
    assert_gradients_match_differences(lambda: layer(y), [matrix], 1e-4)


def test_an_anchor_alone_gives_the_step_of_modl():
    mask, z = torch.rand(8, 9) < 0.4, torch.randn(2, 1, 8, 9, dtype=torch.cdouble)
    operator, full = qn.MaskedFourier(mask), qn.MaskedFourier(torch.ones(9))
    y = operator(torch.randn_like(z))
    x = qn.QNPDHGLayer(operator, 1, 0.0, "fbs")(y, anchor=z, anchor_weight=0.05)
    assert_close(x, full.adjoint((y + 0.05 * full(z)) / (mask + 0.05)), rtol=0, atol=2e-3)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"boundary": "symmetric", "bounds": (0.1, 0.8)},
        {"metric": "scalar", "method": "fbs"},
        {"backward": "checkpoint"},
    ],
    ids=str,
)
def test_calls_that_hand_on_their_state_are_one_long_call(options, mode):
    b, (short, long) = blurred(8, 9), (qn.QNPDHGLayer(KERNEL, count, **options) for count in (3, 9))
    with mode():
        x, state = short(b, return_state=True)
        _, state = short(b, x0=x, state=state, return_state=True)
        assert_close(short(b, state=state), long(b))
    # In the units of mu, though a relaxed iterate overshoots it.
    assert 0.005 < state.dual.norm(dim=2).max() < 0.05


def test_a_network_between_calls_changes_the_result_and_gets_a_gradient():
    b, layer, factors = (
        blurred(8, 9),
        qn.QNPDHGLayer(KERNEL, 3),
        torch.tensor([0.9, 0.5]).double().requires_grad_(),
    )

    def call():
        x, state = layer(b, return_state=True)
        return layer(b, x0=factors[0] * x, state=state._replace(dual=factors[1] * state.dual))

    assert_gradients_match_differences(call, [factors], 1e-5)
    with pytest.raises(ValueError, match="state comes from"):
        layer(b[..., 1:], state=layer(b, return_state=True)[1])


@pytest.mark.parametrize("iterations", [10, 50])
def test_an_implicit_gradient_far_from_the_fixed_point_warns(iterations):
    operator = qn.MaskedFourier(torch.arange(24) % 4 == 0)
    layer = qn.QNPDHGLayer(operator, iterations, 1e-3, backward="implicit")
    with pytest.warns(qn.ConvergenceWarning, match="fixed point"):
        layer(operator(blurred(24, 24))).abs().sum().backward()


def test_a_denoiser_is_called_once_an_iteration_whatever_the_method():
    for method in ("auto", "iqn", "rqn"):
        smoother = own_terms.Smoother()
        qn.QNPDHGLayer(
            qn.VaryingBlur(torch.rand(2, 2, 3, 3)), 12, method=method, regularizer=qn.Denoiser(smoother)
        )(blurred(8, 9))
        assert smoother.calls == 12


def test_a_map_of_the_datas_size_follows_an_operator_that_enlarges():
    y, mu = blurred(6, 8), 0.05 * torch.rand(2, 1, 6, 8).double()
    large = mu.repeat_interleave(2, 2).repeat_interleave(2, 3)
    down = qn.Downsample(2)
    for layer in qn.QNPDHGLayer(down), qn.QNPDHGLayer((down, down.adjoint)):
        assert_close(layer(y, mu), layer(y, large))


def test_the_papers_sr1_runs_and_differs_from_plain_steps():
    b = blurred(8, 9)
    sr1, plain = (
        qn.QNPDHGLayer(KERNEL, 6, method=m, metric="scalar")
        for m in (qn.Method(metric=qn.SR1()), qn.Method(hessian_share=1))
    )
    assert (sr1(b) - plain(b)).abs().max() > 1e-2
    sr1.backward, expected = "checkpoint", gradients(sr1, b)
    assert_near(gradients(sr1, b), expected, 1e-9)


@pytest.mark.parametrize("level", [1e-30, 1e-20, 0.0])
def test_the_faintest_counts_have_finite_gradients(level):
    layer = qn.QNPDHGLayer(KERNEL, noise="poisson")
    assert all(g.isfinite().all() for g in gradients(layer, level * blurred(8, 9, dtype=torch.float32).abs()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: qn.QNPDHGLayer(qn.VaryingBlur(torch.rand(2, 1, 3, 3)), 2, regularizer="hessian"),
        lambda: qn.QNPDHGLayer(qn.Downsample(2), 2, regularizer=own_terms.Charbonnier()),
    ],
)
def test_other_terms_compile_to_one_graph(make):
    torch.compiler.reset()
    layer, b = make().double(), blurred(4, 5)
    assert_near(
        gradients(torch.compile(layer, fullgraph=True, backend="eager"), b), gradients(layer, b), 1e-7
    )


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_an_operator_is_probed_once_and_again_when_it_changes_in_place(metric):
    factor, calls, b = torch.rand(8, 9).double() + 0.2, [], blurred(8, 9)

    def scale(x):
        calls.append(1)
        return factor * x

    layer = qn.QNPDHGLayer(qn.LinearMap(scale, scale), 3, metric=metric)
    first = layer(b)
    calls.clear()
    assert_close(layer(b), first)
    assert len(calls) <= 12
    factor[:, :4] *= 5
    assert_close(layer(b), layer(b, operator=(scale, scale)))


@pytest.mark.parametrize("method", ["qn", "iqn", "rqn"])
def test_naming_a_method_keeps_the_metric(method):
    mri = qn.MaskedFourier(torch.rand(9) < 0.5, torch.randn(1, 2, 8, 9, dtype=torch.cdouble))
    y = mri(blurred(8, 9))
    assert_close(*(qn.QNPDHGLayer(mri, 3, method=method, metric=name)(y) for name in ("auto", "spectral")))
    assert qn.reconstruct(y, mri, 0.01, method=method, tol=0, max_iter=1).metric == "spectral"


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_autograd_finds_a_missing_adjoint(mode):
    class Trimmed(qn.LinearOperator):
        def forward(self, x):
            return valid(x)

    x, valid, down = blurred(10, 14), qn.Blur(KERNEL, "valid"), qn.Downsample(2)
    matrix = torch.randn(30, 140).double()
    dense = qn.LinearMap(lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(x.shape))
    cases = (Trimmed(), valid), (down.forward, down), (qn.LinearMap(dense, shape=x.shape[1:]), dense)
    for alone, known in cases:
        with mode():
            assert_close(*(qn.QNPDHGLayer(one, 2)(known(x)) for one in (alone, (known, known.adjoint))))
    with pytest.raises(ValueError, match="shape="):
        qn.QNPDHGLayer(dense.forward)(dense(x))


@pytest.mark.parametrize(
    "operator", [torch.square, (torch.relu, torch.relu), (torch.tanh, torch.clone), lambda x: x + 0.1]
)
def test_an_operator_that_is_not_linear_is_refused(operator):
    with pytest.raises(ValueError, match="not linear"):
        qn.QNPDHGLayer(operator)(blurred(8, 9))


@pytest.mark.parametrize("boundary", ["circular", "symmetric", "unknown"])
def test_maps_as_bounds_give_the_nearest_image_within_them_and_are_learned(boundary):
    b, low = blurred(8, 9), nn.Parameter(0.5 * torch.rand(8, 9).double())
    high = (low + 0.1).detach()
    layer = qn.QNPDHGLayer(torch.ones(1, 1), 150, 0.0, boundary=boundary, bounds=(low, high))
    assert_close(layer(b), b.clamp(low, high), rtol=0, atol=1e-4)
    layer = qn.QNPDHGLayer(KERNEL, 3, boundary=boundary, bounds=(low, high))
    assert_gradients_match_differences(lambda: layer(b), [layer.low], 1e-4)
    with torch.no_grad():
        assert_close(layer(b), qn.deblur(b, KERNEL, 0.01, boundary, (low, high), tol=0, max_iter=4).x)
    with pytest.raises(ValueError, match="crossed"):
        qn.QNPDHGLayer(KERNEL, bounds=(high, low))(b)


@pytest.mark.parametrize("size", [(8, 9), (7, 10)])
def test_real_mri_solves_the_problem_of_a_wrapped_operator(size):
    mask, x = torch.rand(size) < 0.4, blurred(*size, batch=1).abs()
    mri = qn.MaskedFourier(mask)
    operators = qn.MaskedFourier(mask, real=True), (mri, lambda y: mri.adjoint(y).real)
    images = (qn.reconstruct(mri(x), one, 0.01, bounds=(0, None), tol=1e-5).x for one in operators)
    values = (0.5 * mri(v - x).abs().square().sum() + 0.01 * qn.TotalVariation()(v).sum() for v in images)
    assert_close(*values, rtol=1e-4, atol=0)
