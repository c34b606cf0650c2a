"""`solve` on problems that are not images, against CVXPY and dense solves."""

import cvxpy as cp
import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.solvers.methods import NAMES

N = 15


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def optimum(objective):
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(objective(x))).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return torch.tensor(x.value)


class LeastSquares:
    def __init__(self, rows=25):
        self.a, self.b = randn(rows, N), randn(rows)
        self.lipschitz = float(torch.linalg.matrix_norm(self.a, 2) ** 2)
        self.start = torch.zeros(N, dtype=torch.float64)

    def gradient(self, x):
        return self.a.T @ (self.a @ x - self.b)

    def optimum(self, penalty):
        return optimum(lambda x: 0.5 * cp.sum_squares(self.a.numpy() @ x - self.b.numpy()) + penalty(x))

    def lasso(self, prox=None):
        prox = prox or qn.SoftThreshold(2.0)
        return qn.Inclusion(prox, self.gradient, cocoercivity=1 / self.lipschitz, is_gradient=True)

    def fused(self, **steps):
        options = {"prox_f": qn.Box(-1, 1), "grad_G": self.gradient, "lipschitz_G": self.lipschitz} | steps
        return qn.SaddlePoint(DIFFERENCES, **options)

    def fused_optimum(self):
        return self.optimum(lambda x: cp.norm1(cp.diff(x)))


DIFFERENCES = torch.eye(N, dtype=torch.float64).diff(dim=0)


def assert_near(x, expected):
    torch.testing.assert_close(x, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("method", ["auto", *NAMES])
class TestEveryMethod:
    def test_lasso(self, method):
        data = LeastSquares()
        result = qn.solve(data.lasso(), data.start, method=method, tol=1e-8)
        expected = data.optimum(lambda x: 2 * cp.norm1(x))
        assert result.converged and result.dual is None
        assert_near(result.x, expected)
        assert torch.equal(result.x == 0, expected.abs() < 1e-7)

    def test_an_inclusion_that_is_not_a_minimisation(self, method):
        skew, c = randn(N, N), randn(N)
        matrix = torch.eye(N) + 0.3 * (skew - skew.T)
        beta = 1 / torch.linalg.matrix_norm(matrix, 2) ** 2
        problem = qn.Inclusion(torch.relu, lambda z: matrix @ z + c, cocoercivity=beta)
        z = qn.solve(problem, 0 * c, method=method, tol=1e-8).x
        assert 0 < (z == 0).sum() < N
        assert_near(torch.minimum(z, matrix @ z + c), 0 * c)

    def test_fused_lasso(self, method):
        data = LeastSquares()
        result = qn.solve(data.fused(), data.start, method=method, tol=1e-8)
        assert_near(result.x, data.fused_optimum())
        assert (data.gradient(result.x) + DIFFERENCES.T @ result.dual).abs().max() < 1e-4

    def test_two_dual_blocks_of_which_one_is_smooth(self, method):
        data = LeastSquares()
        problem = qn.SaddlePoint(
            [DIFFERENCES, qn.LinearMap(lambda x: data.a @ x, lambda y: data.a.T @ y)],
            prox_f=[qn.Box(-1, 1), None],
            grad_F=[None, lambda y: y + data.b],
            lipschitz_F=[None, 1.0],
        )
        result = qn.solve(problem, data.start, method=method, tol=1e-8)
        assert_near(result.x, data.fused_optimum())
        assert_near(result.dual[1], data.a @ result.x - data.b)

    def test_a_batch_stops_sample_by_sample(self, method):
        a, b = randn(25, N), randn(2, 25) * torch.tensor([[1.0], [1e3]])

        def solved(b):
            beta = 1 / torch.linalg.matrix_norm(a, 2) ** 2
            problem = qn.Inclusion(
                qn.SoftThreshold(5.0), lambda x: (x @ a.T - b) @ a, cocoercivity=beta, is_gradient=True
            )
            return qn.solve(problem, 0 * randn(len(b), N), method=method, batched=True, check_every=2)

        both, alone = solved(b), solved(b[:1])
        assert both.iterations[0] == alone.iterations[0] != both.iterations[1]
        torch.testing.assert_close(both.x[:1], alone.x, atol=1e-10, rtol=0)


@pytest.mark.parametrize("method", ["fbs", "iqn", "rqn"])
@pytest.mark.parametrize("kind", ["tau", "sigma", "diagonal", "operator"])
def test_every_kind_of_step(kind, method):
    data = LeastSquares()
    inverse = 1.1 * data.a.T @ data.a + 4 * DIFFERENCES.T @ DIFFERENCES
    steps = {
        "tau": {"tau": 1 / data.lipschitz},
        "sigma": {"sigma": 3.0},
        "diagonal": {"tau": 1 / (data.lipschitz + 20 + torch.arange(N)), "sigma": 3 + torch.rand(N - 1)},
        "operator": {"tau": qn.OperatorStep(inverse.inverse().mv, inverse.mv), "sigma": 4.0},
    }
    result = qn.solve(data.fused(**steps[kind]), data.start, method=method, tol=1e-8)
    assert_near(result.x, data.fused_optimum())


def test_a_matrix_game_has_no_smooth_term():
    problem = qn.SaddlePoint(
        torch.tensor([[2.0, -1], [-1, 1]]), prox_g=project_on_simplex, prox_f=project_on_simplex
    )
    for method in ("auto", *NAMES):
        assert_near(qn.solve(problem, torch.tensor([1.0, 0.0]), method=method).x, torch.tensor([0.4, 0.6]))


def project_on_simplex(v):
    first = ((v[0] - v[1] + 1) / 2).clamp(0, 1)
    return torch.stack([first, 1 - first])


class Shrink(torch.nn.Module):
    def forward(self, v, step):
        return torch.nn.functional.softshrink(v, 2 * step)


@pytest.mark.parametrize(
    "prox", [Shrink(), lambda v, t: torch.tensor(v.numpy() - v.numpy().clip(-2 * t, 2 * t))]
)
def test_a_users_prox_needs_no_jacobian(prox):
    data = LeastSquares()
    method = qn.Method(inertia=qn.Nesterov(), metric=qn.LimitedMemory(), root=qn.Newton())
    ours, theirs = (
        qn.solve(data.lasso(p), data.start, method=method, tol=0, max_iter=8) for p in (None, prox)
    )
    torch.testing.assert_close(theirs.x, ours.x, atol=1e-6, rtol=0)


def test_a_users_prox_is_called_once_an_iteration_and_loses_no_speed():
    data, calls = LeastSquares(), []
    counted = data.lasso(lambda v, step: calls.append(1) or Shrink()(v, step))
    qn.solve(counted, data.start, method="iqn", tol=0, max_iter=40)
    assert len(calls) == 40 + 2  # The first and the last look.
    ours, theirs = (
        qn.solve(problem, data.start, method="iqn", tol=1e-9) for problem in (data.lasso(None), counted)
    )
    torch.testing.assert_close(theirs.x, ours.x, atol=1e-6, rtol=0)
    assert theirs.iterations <= 1.3 * ours.iterations


def test_image_modules_make_a_problem():
    b = torch.rand(2, 1, 6, 6, dtype=torch.float64)
    problem = qn.SaddlePoint(qn.Gradient(), prox_f=qn.L2Ball(0.1), grad_G=lambda x: x - b, lipschitz_G=1)
    expected = qn.denoise(b, 0.1, tol=0, max_iter=500).x
    for batched in (False, True):
        torch.testing.assert_close(qn.solve(problem, b, batched=batched).x, expected, atol=1e-3, rtol=0)


def test_a_logistic_loss_is_not_quadratic():
    a = 3 * randn(40, N)

    def gradient(x):
        return a.T @ torch.sigmoid(a @ x)

    beta = 4 / torch.linalg.matrix_norm(a, 2) ** 2
    problem = qn.Inclusion(qn.SoftThreshold(1.0), gradient, cocoercivity=beta, is_gradient=True)
    expected = optimum(lambda x: cp.sum(cp.logistic(a.numpy() @ x)) + cp.norm1(x))
    for method in ("qn", "iqn", "rqn"):
        assert_near(qn.solve(problem, 0 * expected, method=method, tol=1e-9).x, expected)


def test_gradients_flow_through_a_solve():
    data = LeastSquares()

    def solved(b):
        data.b = b
        return qn.solve(data.lasso(), data.start, method="iqn", tol=0, max_iter=6).x

    assert torch.autograd.gradcheck(solved, data.b.requires_grad_(), fast_mode=True)


def test_autocast_does_not_round_a_solve():
    problem = qn.SaddlePoint(torch.randn(4, 3), prox_f=qn.Box(-1, 1), grad_G=lambda x: x - 1, lipschitz_G=1)
    with torch.autocast("cpu", torch.bfloat16):
        inside = qn.solve(problem, torch.zeros(3), tol=0, max_iter=5).x
    assert torch.equal(inside, qn.solve(problem, torch.zeros(3), tol=0, max_iter=5).x)


def test_history_and_callback():
    data = LeastSquares()
    result = qn.solve(
        data.fused(), data.start, tol=0, max_iter=7, check_every=3, history=True, callback=lambda it: it.x
    )
    assert result.history.iterations == [3, 6, 7] and result.iterations == 7
    assert 0 < result.history.seconds[0] < result.history.seconds[2]
    assert result.history.residuals[-1] == result.residual
    assert torch.equal(result.history.values[-1], result.x)


def test_a_warm_start_at_the_solution_stops_at_once():
    data = LeastSquares()
    first = qn.solve(data.fused(), data.start, tol=1e-9)
    assert qn.solve(data.fused(), first.x, first.dual, check_every=1).iterations == 1


def test_a_solution_at_zero_is_recognised():
    assert qn.solve(qn.Inclusion(None, lambda z: z, step=0.5), torch.ones(3), method="fbs").iterations <= 30


def test_failures_warn():
    with pytest.warns(qn.ConvergenceWarning, match="ran out of iterations"):
        qn.solve(qn.Inclusion(None, lambda z: z - 1, step=1e-3), torch.zeros(3), max_iter=5)
    with pytest.warns(qn.ConvergenceWarning, match="diverged"):
        assert qn.solve(qn.Inclusion(None, lambda z: z, step=5.0), torch.ones(3)).status == qn.Status.DIVERGED


def same(x):
    return x


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (qn.Inclusion(None, same, cocoercivity=-1), {}, "cocoercivity must be positive"),
        (qn.Inclusion(None, same, cocoercivity=1, step=2), {}, "step must be below"),
        (qn.Inclusion(None, lambda z: z[:2], step=1), {}, "keep the shape"),
        (qn.Inclusion(lambda z: z.double()), {}, "keep the shape and dtype"),
        (qn.Inclusion(3), {}, "resolvent must be callable"),
        (qn.Inclusion(), {"dual0": torch.ones(3)}, "no dual"),
        (qn.Inclusion(), {"method": "newton"}, "method must be one of"),
        (qn.Inclusion(), {"tol": -1}, "tol"),
        (qn.Inclusion(), {"check_every": 0}, "check_every"),
        (qn.Inclusion(), {"x0": [float("nan")]}, "x0 has values that are not finite"),
        (qn.Inclusion(), {"x0": []}, "x0 is empty"),
        (qn.Inclusion(), {"method": qn.Method(metric=qn.LimitedMemory())}, "needs a smooth term"),
        (qn.SaddlePoint(same), {}, "needs an adjoint"),
        (qn.SaddlePoint(torch.eye(2)), {}, "3 columns"),
        (qn.SaddlePoint(torch.eye(3)), {"x0": (torch.ones(3),) * 2}, "needs an adjoint"),
        (qn.SaddlePoint(torch.full((3, 3), torch.nan).to_sparse()), {}, "not finite"),
        (qn.Inclusion(None, same, step=torch.ones(3)), {"x0": torch.ones(3) + 0j}, "cannot be a diagonal"),
        (qn.SaddlePoint(torch.eye(3), tau=2, sigma=1), {}, "must not exceed 1"),
        (qn.SaddlePoint(torch.eye(3), tau=3, grad_G=same, lipschitz_G=1), {}, "tau must be below"),
        (qn.SaddlePoint(torch.eye(3)), {"dual0": torch.ones(2)}, "dual0 must have"),
        (qn.SaddlePoint([torch.eye(3)], prox_f=[same, same]), {}, "prox_f has 2 entries"),
        ("lasso", {}, "problem must be"),
    ],
)
def test_bad_input_names_its_cause(problem, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        qn.solve(problem, **{"x0": torch.ones(3)} | options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: qn.Method(inertia=1.0),
        lambda: qn.Method(relaxation=0),
        lambda: qn.Method(inertia=qn.Nesterov(), relaxation=1.5),
        lambda: qn.Projection(factor=2),
        lambda: qn.SummableInertia(power=1),
        lambda: qn.LimitedMemory(weight=1),
        lambda: qn.SR1(block="dual"),
        lambda: qn.SR1(weight=torch.inf),
        lambda: qn.Newton(max_iter=0),
        lambda: qn.SoftThreshold(-1),
    ],
)
def test_bad_settings_are_refused(build):
    with pytest.raises(ValueError):
        build()


@pytest.mark.parametrize(
    "method",
    [
        qn.Method(metric=qn.SR1()),
        qn.Method(relaxation=1.8),
        qn.Method(inertia=0.3, metric=qn.SR1(weight=0.5)),
    ],
    ids=str,
)
def test_the_default_step_suits_a_method_of_ones_own(method):
    a, b = randn(60, 30), randn(60)
    cocoercivity = 1 / float(torch.linalg.matrix_norm(a, 2) ** 2)
    problem = qn.Inclusion(None, lambda x: a.T @ (a @ x - b), cocoercivity=cocoercivity, is_gradient=True)
    assert_near(qn.solve(problem, 0 * a[0], method=method, tol=1e-9).x, torch.linalg.lstsq(a, b).solution)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", ["matrix", "map"])
def test_gradients_pass_through_the_steps_that_solve_chooses(kind, batched):
    b = randn(1, N)

    def solved(s, weight):
        matrix = s * DIFFERENCES
        operator = matrix if kind == "matrix" else qn.LinearMap(lambda x: x @ matrix.T, lambda y: y @ matrix)
        smooth = {"grad_G": lambda x: weight * (x - b), "lipschitz_G": weight}
        problem = qn.SaddlePoint(operator, prox_f=lambda y: y.clamp(-0.3 / s, 0.3 / s), **smooth)
        return qn.solve(problem, b, method="fbs", tol=0, max_iter=6, batched=batched).x

    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.5, 2.0)]
    assert torch.autograd.gradcheck(solved, inputs)
    assert abs(torch.autograd.grad(solved(*inputs).square().sum(), inputs[0])[0]) < 1e-9


def test_a_wrong_adjoint_is_named():
    wrong = qn.LinearMap(lambda x: DIFFERENCES @ x, lambda y: -DIFFERENCES.T @ y)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        qn.solve(qn.SaddlePoint(wrong, prox_f=qn.Box(-1, 1)), randn(N))
