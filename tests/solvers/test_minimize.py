"""`minimize` against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from test_solve import LeastSquares, N, assert_near, optimum, randn
from torch.nn.functional import softplus, softshrink

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import ElasticNet, GroupThreshold, L1Ball, Simplex
from torch_qnfbs.quasi_newton.bfgs import SecantPairs
from torch_qnfbs.solvers import minimize

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
# Each prox, with its penalty and its constraints.
PROXES = {
    "none": (lambda w: None, lambda x: (0, [])),
    "l1": (qn.SoftThreshold, lambda x: (2 * cp.norm1(x), [])),
    "nonnegative l1": (lambda w: qn.SoftThreshold(w, True), lambda x: (2 * cp.norm1(x), [x >= 0])),
    "elastic net": (lambda w: ElasticNet(w, w), lambda x: (2 * cp.norm1(x) + cp.sum_squares(x), [])),
    "groups": (
        lambda w: GroupThreshold(2 * w, 3),
        lambda x: (4 * sum(cp.norm2(x[i : i + 3]) for i in range(0, N, 3)), []),
    ),
    "box": (lambda w: qn.Box(-w / 20, w / 20), lambda x: (0, [cp.abs(x) <= 0.1])),
    "simplex": (Simplex, lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "l1 ball": (lambda w: L1Ball(w / 4), lambda x: (0, [cp.norm1(x) <= 0.5])),
    "l2 ball": (lambda w: qn.L2Ball(w / 8), lambda x: (0, [cp.norm2(x) <= 0.25])),
    "own": (lambda w: lambda v, t: v.sign() * (v.abs() - w * t).relu(), lambda x: (2 * cp.norm1(x), [])),
    "own projection": (lambda w: torch.relu, lambda x: (0, [x >= 0])),
}


def loss(a, b):
    return lambda x: 0.5 * (x @ a.T - b).abs().square().sum(-1)


def assert_gradient(function, *inputs):
    """Against a central difference along one random direction."""
    directions = [torch.randn_like(t) for t in inputs]
    ahead, behind = (
        function(*(t + h * d for t, d in zip(inputs, directions, strict=True))) for h in (1e-5, -1e-5)
    )
    x = function(*(t.requires_grad_() for t in inputs))
    weights = torch.randn_like(x)
    gradients = torch.autograd.grad(x, inputs, weights, materialize_grads=True)
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True))
    assert slope == pytest.approx(
        (weights.conj() * (ahead - behind)).real.sum().item() / 2e-5, rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize("name", PROXES)
class TestEveryProx:
    def test_the_minimum_in_both_precisions(self, name):
        data, x = LeastSquares(), cp.Variable(N)
        penalty, constraints = PROXES[name][1](x)
        fit = cp.sum_squares(data.a.numpy() @ x - data.b.numpy()) / 2
        cp.Problem(cp.Minimize(fit + penalty), constraints).solve(
            cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12
        )
        for dtype in (torch.float32, torch.float64):
            result = minimize(
                loss(data.a.to(dtype), data.b.to(dtype)), data.start.to(dtype), PROXES[name][0](2.0)
            )
            assert result.converged and result.x.dtype == dtype and result.iterations <= 60
            assert_near(result.x.double(), torch.tensor(x.value))

    def test_the_gradient_of_the_solution(self, name):
        a = randn(25, N) * torch.logspace(-1, 1, N)

        def solved(b, weight):
            return minimize(
                lambda x: loss(a, b)(x) + x.exp().sum(), 0 * a[0], PROXES[name][0](weight), tol=1e-12
            ).x

        assert_gradient(solved, randn(25), torch.tensor(2.0, dtype=torch.float64))


def test_a_step_is_the_resolvent_in_the_dense_bfgs_metric():
    h, (z, w), metric = randn(N, N), randn(2, 1, N), torch.eye(N).double() / 0.05
    pairs = SecantPairs((), (), (), 0.05)
    for s in randn(3, N):
        y = h @ h.T @ s
        metric += y.outer(y) / (s @ y) - (metric @ s).outer(metric @ s) / (s @ metric @ s)
        pairs = pairs.with_pair(s[None], y[None], 1 / float(s @ y), 0.05, 3)
    x, _ = pairs.resolve(qn.SoftThreshold(4.0), z, w, 0.05, used=True, careful=True)
    expected = optimum(
        lambda v: cp.quad_form(v - z[0].numpy(), metric.numpy()) / 2 + w[0].numpy() @ v + 4 * cp.norm1(v)
    )
    assert 0 < (x == 0).sum() < N and (x[0] - expected).norm() < 0.02 * (z[0] - expected).norm()
    free, _ = pairs.resolve(None, z, w, 0.05, used=True, careful=False)
    torch.testing.assert_close(free[0], z[0] - torch.linalg.solve(metric, w[0]))


def test_l1_logistic_regression_takes_one_evaluation_a_step():
    a, calls = 3 * randn(40, N), []
    result = minimize(lambda x: calls.append(1) or softplus(a @ x).sum(), 0 * a[0], qn.SoftThreshold(1.0))
    expected = optimum(lambda x: cp.sum(cp.logistic(a.numpy() @ x)) + cp.norm1(x))
    assert_near(result.x, expected)
    assert torch.equal(result.x == 0, expected.abs() < 1e-7) and len(calls) == result.iterations + 1


@both_precisions
@pytest.mark.parametrize(
    ("height", "width", "offset"),
    [(1e-10, 1, 0), (1e10, 1, 0), (1, 1e-7, 0), (1, 1e7, 0), (1, 1, 1e6)],
)
def test_bad_scales(dtype, height, width, offset):
    data = LeastSquares()
    f, prox = loss(data.a.to(dtype), data.b.to(dtype)), qn.SoftThreshold(2 * height / width)
    result = minimize(lambda x: height * f(x / width) + offset, data.start.to(dtype), prox, max_iter=200)
    assert_near((result.x / width).double(), data.optimum(lambda x: 2 * cp.norm1(x)))


@both_precisions
def test_unknowns_a_million_times_apart_are_rescaled(dtype):
    """Rounding moves the count between 90 and 260, and the stop hardly sees the smallest unknowns."""
    data, width = LeastSquares(), torch.logspace(-3, 3, N)
    f, exact = loss(data.a.to(dtype), data.b.to(dtype)), loss(data.a, data.b)
    result = minimize(lambda x: f(x / width), data.start.to(dtype), qn.SoftThreshold(2 / width), max_iter=500)
    points = (result.x / width).double(), data.optimum(lambda x: 2 * cp.norm1(x))
    found, least = (float(exact(x) + 2 * x.abs().sum()) for x in points)
    assert found == pytest.approx(least, rel=1e-7)


@both_precisions
def test_rosenbrocks_valley_is_descended_without_a_rise(dtype):
    def f(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    result = minimize(f, torch.tensor([-1.2, 1], dtype=dtype), callback=lambda it: f(it.x), history=True)
    values = torch.stack(result.history.values)
    assert (result.x - 1).abs().max() < 1e-4 and values.diff().max() < 1e-3 and len(values) < 120


@both_precisions
@pytest.mark.parametrize("outside", [torch.inf, -torch.inf, torch.nan])
@pytest.mark.parametrize("start", [1e-6, 50.0])
def test_a_function_with_a_domain(dtype, outside, start):
    c = torch.logspace(-1, 1, N, dtype=dtype)
    result = minimize(lambda x: (c * x - x.log()).sum() if x.min() > 0 else outside, 0 * c + start)
    assert (result.x * c - 1).abs().max() < 1e-3


@both_precisions
def test_f_sees_only_points_that_meet_the_constraints(dtype):
    q = torch.randn(N, dtype=dtype)

    def free_energy(x):
        assert x.min() >= 0 and abs(x.sum() - 1) < 1e-5
        return (x * x.log() + q * x).sum()

    assert_near(minimize(free_energy, 0 * q - 1, Simplex()).x, (-q).softmax(0))


@pytest.mark.parametrize("penalty", [None, lambda x: 2 * x.abs().sum()])
def test_a_prox_in_numpy_with_or_without_its_penalty(penalty):
    data = LeastSquares()

    def prox(v, step):
        return torch.from_numpy(v.numpy() - v.numpy().clip(-2 * step, 2 * step))

    x = minimize(loss(data.a, data.b.clone().requires_grad_()), data.start, prox, penalty).x
    assert_near(x.detach(), data.optimum(lambda x: 2 * cp.norm1(x)))
    with pytest.raises(RuntimeError, match="prox that autograd can differentiate"):
        x.sum().backward()


def test_penalties_and_sets_that_are_not_convex():
    a, truth = randn(40, N), (torch.arange(N) < 3).double()
    hard = minimize(loss(a, a @ truth), 0 * truth, lambda v, t: v * (v * v > 2 * t), torch.count_nonzero)
    assert_near(hard.x, truth)
    x = minimize(lambda x: -(a @ x).square().sum(), truth, lambda v: v / v.norm()).x
    assert_near((a @ x).norm(), torch.linalg.matrix_norm(a, 2))


@pytest.mark.parametrize("prox", [qn.SoftThreshold(5.0), GroupThreshold(5.0, 5), lambda v, t: v / (1 + t)])
def test_a_batch_stops_sample_by_sample(prox):
    a, b = randn(25, N), randn(3, 25) * torch.tensor([[0.0], [1], [1e3]])
    together = minimize(loss(a, b), 0 * a[:3], prox, batched=True)
    assert together.converged.all() and together.iterations[0] < together.iterations[1]
    for i in range(3):
        alone = minimize(loss(a, b[i]), 0 * a[0], prox)
        assert together.iterations[i] == alone.iterations
        torch.testing.assert_close(together.x[i], alone.x)


def test_a_sample_without_a_minimum_leaves_the_others_alone():
    curvature = torch.tensor([[1.0], [0.0], [-1.0]])
    with pytest.warns(qn.ConvergenceWarning, match="diverged"):
        result = minimize(lambda x: (curvature * x * x / 2 - x).sum(1), torch.zeros(3, 4), batched=True)
    assert result.status.tolist() == [qn.Status.CONVERGED, qn.Status.DIVERGED, qn.Status.DIVERGED]
    assert_near(result.x[0], torch.ones(4))


def test_a_complex_lasso_and_its_gradient():
    a, b, x = (
        torch.complex(randn(25, N), randn(25, N)),
        torch.complex(randn(25), randn(25)),
        cp.Variable(N, complex=True),
    )
    cp.Problem(cp.Minimize(cp.sum_squares(a.numpy() @ x - b.numpy()) / 2 + 6 * cp.norm1(x))).solve(
        cp.CLARABEL
    )

    def solved(b):
        return minimize(loss(a, b), 0 * a[0], qn.SoftThreshold(6.0), tol=1e-12).x

    assert np.abs(solved(b).numpy() - x.value).max() < 1e-4 and (solved(b) == 0).any()
    assert_gradient(solved, b)


@pytest.mark.parametrize(
    "prox",
    [
        (qn.SoftThreshold(2.0), None),
        (lambda v, t: softshrink(v, 2 * t), None),
        lambda v, t: (softshrink(v[0], 2 * t), v[1]),
    ],
)
def test_a_tuple_of_weights_and_a_free_intercept(prox):
    data, x, c = LeastSquares(), cp.Variable(N), cp.Variable()
    cp.Problem(
        cp.Minimize(cp.sum_squares(data.a.numpy() @ x + 100 * c - data.b.numpy()) / 2 + 2 * cp.norm1(x))
    ).solve(cp.CLARABEL)
    start = (data.start.view(3, 5), torch.tensor(0.0).double())
    weights, intercept = minimize(lambda p: loss(data.a, data.b - 100 * p[1])(p[0].flatten()), start, prox).x
    assert weights.shape == (3, 5) and intercept.shape == ()
    assert_near(weights.flatten(), torch.tensor(x.value))


def test_a_batch_of_tuples_that_mix_real_and_complex():
    targets = (torch.randn(2, 3, 4), torch.randn(2, 5, dtype=torch.complex64))

    def f(parts):
        return sum((p - t).abs().square().flatten(1).sum(1) / 2 for p, t in zip(parts, targets, strict=True))

    parts = minimize(f, tuple(map(torch.zeros_like, targets)), qn.SoftThreshold(0.5), batched=True).x
    for part, target in zip(parts, targets, strict=True):
        torch.testing.assert_close(part, target.sgn() * (target.abs() - 0.5).relu())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(mode):
    model, x0 = torch.nn.Linear(4, 9), torch.zeros(4)
    expected = minimize(lambda x: model(x).square().sum(), x0, qn.SoftThreshold(0.01)).x
    with mode():
        x = minimize(lambda x: model(x).square().sum(), x0, qn.SoftThreshold(0.01)).x
    assert torch.equal(x, expected) and model.weight.grad is None


def test_a_start_at_the_solution_and_a_solution_at_zero():
    data = LeastSquares()
    f, prox = loss(data.a, data.b), qn.SoftThreshold(2.0)
    assert minimize(f, minimize(f, data.start, prox, tol=1e-10).x, prox).iterations == 5
    assert minimize(lambda x: x.cosh().sum(), randn(N)).x.norm() < 1e-9
    assert minimize(lambda x: (x - 3) ** 2, 0.0).x == pytest.approx(3)


def test_failures_warn():
    data = LeastSquares()
    with pytest.warns(qn.ConvergenceWarning, match="ran out of iterations"):
        minimize(loss(data.a, data.b), data.start, max_iter=3)
    with pytest.warns(qn.ConvergenceWarning, match="precision"):
        assert minimize(loss(data.a.float(), data.b.float()), data.start.float(), tol=1e-12).iterations < 200
    with pytest.warns(qn.ConvergenceWarning):
        minimize(lambda x: (data.a @ x - data.b).abs().sum(), data.start, max_iter=300)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f": 3}, "f must be callable"),
        ({"f": torch.square}, "one real value"),
        ({"f": lambda x: x.sum() + 1j}, "one real value"),
        ({"batched": True}, "for each of the 3 samples"),
        ({"f": lambda x: x.detach().sum()}, "no gradient"),
        ({"f": lambda x: torch.ones((), requires_grad=True).exp()}, "from its argument"),
        ({"prox": qn.SoftThreshold(torch.ones(3, 1))}, "shapes of its weights"),
        ({"f": lambda x: (x - 1).log().sum()}, "not finite .* at the starting point"),
        ({"x0": [torch.nan]}, "x0 has values that are not finite"),
        ({"x0": (torch.ones(2), torch.ones(3)), "batched": True}, "share their device and any batch size"),
        ({"x0": (torch.ones(2),), "prox": (None, None)}, "one prox for each"),
        ({"prox": lambda v: v[:2]}, "keep the shape"),
        ({"prox": GroupThreshold(1.0, 2)}, "does not fit groups of 2"),
        ({"prox": qn.Box(0, 1), "x0": torch.ones(3) + 0j}, "complex values cannot be bounded"),
        ({"penalty": torch.sum}, "needs its prox"),
        ({"tol": -1}, "tol"),
        ({"memory": -1}, "memory"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        minimize(**{"f": lambda x: x.square().sum(), "x0": torch.ones(3)} | options)


@pytest.mark.parametrize(
    "prox",
    [
        qn.SoftThreshold(np.full(3, 2.0)),
        ElasticNet([2, 2, 2], np.float32(0)),
        GroupThreshold(np.full(3, 2), np.arange(3)),
        GroupThreshold(2, np.int64(1)),
        L1Ball(np.array(4.0)),
    ],
)
def test_weights_may_be_arrays_or_lists(prox):
    x = minimize(lambda x: (x - torch.tensor([1, -3, 5])).square().sum() / 2, np.zeros(3), prox).x
    assert_near(x, torch.tensor([0, -1, 3]).double())


def test_a_projection_may_work_in_place():
    data = LeastSquares()
    ours, theirs = (minimize(loss(data.a, data.b), data.start, p) for p in (torch.relu, lambda v: v.relu_()))
    assert torch.equal(ours.x, theirs.x)
