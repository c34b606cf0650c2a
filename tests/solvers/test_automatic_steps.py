"""`solve` with no constant and no step, and on sparse, complex and tuple inputs."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from test_solve import DIFFERENCES, LeastSquares, N, assert_near, randn

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import Simplex
from torch_qnfbs.quasi_newton.batching import Batching
from torch_qnfbs.solvers import general


@pytest.mark.parametrize("method", ["auto", "fbs", "ifbs", "iqn"])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_lasso_needs_no_constant_at_any_scale(method, scale):
    data = LeastSquares()
    problem = qn.Inclusion(qn.SoftThreshold(2 * scale), lambda x: scale * data.gradient(x), is_gradient=True)
    result = qn.solve(problem, data.start, method=method, tol=1e-8)
    assert_near(result.x, data.optimum(lambda x: 2 * cp.norm1(x)))


@pytest.mark.parametrize("method", ["auto", "iqn", "rqn"])
def test_an_operator_that_is_no_gradient_needs_no_constant(method):
    skew, c = randn(N, N), randn(N)
    matrix = torch.eye(N) + 0.3 * (skew - skew.T)
    z = qn.solve(qn.Inclusion(torch.relu, lambda z: matrix @ z + c), 0 * c, method=method, tol=1e-8).x
    assert_near(torch.minimum(z, matrix @ z + c), 0 * c)


def test_an_operator_that_is_not_cocoercive_is_not_called_solved():
    with pytest.warns(qn.ConvergenceWarning):
        qn.solve(qn.Inclusion(None, lambda z: z.flip(0) * torch.tensor([1, -1])), torch.ones(2), max_iter=100)


@pytest.mark.parametrize("method", ["auto", "ifbs"])
def test_the_constant_is_found_from_a_start_where_the_gradient_is_flat(method):
    centre = randn(N)
    huber = qn.Inclusion(None, lambda x: (100 * (x - centre)).clamp(-1, 1), is_gradient=True)
    assert_near(qn.solve(huber, centre + 30 * randn(N), method=method, tol=1e-8).x, centre)


@pytest.mark.parametrize("steps", [{}, {"sigma": 3.0}, {"tau": 1e-3}], ids=str)
def test_a_saddle_point_needs_no_constant(steps):
    data = LeastSquares()
    assert_near(qn.solve(data.fused(lipschitz_G=None, **steps), data.start, tol=1e-9).x, data.fused_optimum())


def test_nor_does_a_smooth_dual_block():
    data = LeastSquares()
    problem = qn.SaddlePoint([DIFFERENCES, data.a], prox_f=[qn.Box(-1, 1), None], grad_F=[None, data.b.add])
    assert_near(qn.solve(problem, data.start, tol=1e-8).x, data.fused_optimum())


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_balanced_steps_make_the_count_independent_of_the_units_of_x(scale):
    data = LeastSquares()

    def solved(scale):
        def fit(y, step):
            return (y - step * scale * data.b) / (1 + step * scale)

        problem = qn.SaddlePoint([DIFFERENCES, data.a], prox_f=[qn.Box(-1, 1), fit])
        return qn.solve(problem, data.start, tol=1e-8)

    assert_near(solved(scale).x / scale, data.fused_optimum())
    assert solved(scale).iterations <= 2 * solved(1).iterations


def test_given_steps_are_kept_and_chosen_ones_come_to_rest(monkeypatch):
    data, seen = LeastSquares(), []

    def project(y, step):
        seen.append(step)
        return y.clamp(-1, 1)

    qn.solve(data.fused(prox_f=project, sigma=3.0), data.start, tol=0, max_iter=50)
    assert set(seen) == {3.0}
    monkeypatch.setattr(general, "RETUNINGS", {10, 20})
    seen.clear()
    qn.solve(data.fused(prox_f=project), data.start, tol=0, max_iter=50)
    assert len(set(seen)) == 3 and len(set(seen[25:])) == 1


def test_sigma_and_a_constant_fix_the_iterates_as_both_steps_do():
    data = LeastSquares()
    problem = data.fused(sigma=3.0)
    tau = problem.set_up(data.start[None], None, Batching(False)).splitting.tau
    ours, fixed = (
        qn.solve(p, data.start, tol=0, max_iter=35).x for p in (problem, replace(problem, tau=tau))
    )
    torch.testing.assert_close(ours, fixed)


def test_sigma_grows_while_the_prox_holds_x_at_zero():
    a, truth = randn(10, N), 1e-4 * (torch.arange(N) < 2).double()
    pursuit = qn.SaddlePoint(a, prox_g=qn.SoftThreshold(1.0), prox_f=lambda y, t: y - t * (a @ truth))
    assert_near(1e4 * qn.solve(pursuit, 0 * truth, max_iter=1500).x, 1e4 * truth)


def test_each_sample_finds_its_own_steps():
    b, weights = randn(2, N), torch.tensor([[1.0], [1e3]])

    def solved(count):
        problem = qn.SaddlePoint(
            DIFFERENCES, prox_f=qn.Box(-1, 1), grad_G=lambda x: weights[:count] * (x - b[:count])
        )
        return qn.solve(problem, 0 * b[:count], batched=True, tol=0, max_iter=45).x

    torch.testing.assert_close(solved(2)[:1], solved(1))


def test_gradients_pass_through_balanced_steps():
    def solved(b):
        problem = qn.SaddlePoint(DIFFERENCES, prox_f=qn.Box(-1, 1), grad_G=lambda x: x - b, lipschitz_G=1)
        return qn.solve(problem, 0 * b, tol=0, max_iter=25).x

    assert torch.autograd.gradcheck(solved, randn(N).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("method", ["auto", "qn", "iqn", "rqn"])
def test_a_minimisation_takes_far_fewer_gradients_than_inertia_alone(method):
    data = LeastSquares()
    data.a = data.a.cumsum(1)
    data.lipschitz = float(torch.linalg.matrix_norm(data.a, 2) ** 2)
    ours, inertial = (qn.solve(data.lasso(), data.start, method=m, tol=1e-8) for m in (method, "ifbs"))
    assert (ours.method, inertial.method) == ("qn", "ifbs") and 2 * ours.iterations < inertial.iterations


def test_a_minimisation_that_takes_long_goes_on_in_a_fixed_metric(monkeypatch):
    monkeypatch.setattr(general, "DESCENT_STEPS", 5)
    data = LeastSquares()
    result = qn.solve(data.lasso(), data.start, tol=1e-8)
    assert result.method == "ifbs"
    assert_near(result.x, data.optimum(lambda x: 2 * cp.norm1(x)))


def test_a_denoiser_or_a_gradient_keeps_the_fixed_metric():
    data = LeastSquares()
    assert qn.solve(data.lasso(lambda v: 0.9 * v), data.start, method="iqn", tol=0.5).method == "iqn"
    data.b.requires_grad_()
    result = qn.solve(data.lasso(), data.start, method="iqn")
    assert result.method == "iqn" and result.x.requires_grad


def test_the_result_says_that_a_game_has_no_curvature_to_learn():
    game = qn.SaddlePoint(torch.tensor([[2.0, -1], [-1, 1]]), prox_g=Simplex(), prox_f=Simplex())
    result = qn.solve(game, torch.tensor([1.0, 0.0]), method="qn")
    assert result.method == "fbs"
    assert_near(result.x, torch.tensor([0.4, 0.6]))


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csc,
        sparse.csr_array,
        lambda k: sparse.dia_matrix(k.int()),
    ],
)
def test_a_sparse_matrix(convert, batched):
    b = randn(2, N) if batched else randn(N)
    smooth = {"prox_f": qn.Box(-1, 1), "grad_G": lambda x: x - b}
    problems = (qn.SaddlePoint(k, **smooth) for k in (convert(DIFFERENCES), DIFFERENCES))
    assert_near(*(qn.solve(problem, b, batched=batched, tol=1e-8).x for problem in problems))


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("convert", [torch.clone, sparse.csr_array])
def test_a_complex_operator(real, convert):
    k, b = torch.complex(randn(8, N), randn(8, N)), randn(N) if real else torch.complex(randn(N), randn(N))
    problem = qn.SaddlePoint(convert(k), prox_f=qn.L2Ball(0.2), grad_G=lambda x: x - b)
    result, x = qn.solve(problem, 0 * b, tol=1e-9), cp.Variable(N, complex=not real)
    cp.Problem(cp.Minimize(cp.sum_squares(x - b.numpy()) / 2 + 0.2 * cp.norm2(k.numpy() @ x))).solve()
    assert result.dual.is_complex() and np.abs(result.x.numpy() - x.value).max() < 1e-3
    assert qn.solve(problem, result.x, result.dual).iterations == 10


def test_a_tuple_is_its_tensors_joined():
    data = LeastSquares()

    def split(x):
        return x[:6].view(2, 3), x[6:]

    def join(parts):
        return torch.cat([part.flatten() for part in parts])

    k = qn.LinearMap(lambda parts: DIFFERENCES @ join(parts), lambda y: split(DIFFERENCES.T @ y))
    problems = {
        qn.SaddlePoint(k, prox_f=qn.Box(-1, 1), grad_G=lambda p: split(data.gradient(join(p)))): data.fused(),
        qn.Inclusion(qn.SoftThreshold(2.0), lambda p: split(data.gradient(join(p)))): data.lasso(),
    }
    for ours, joined in problems.items():
        parts = qn.solve(ours, split(data.start), tol=1e-8).x
        assert parts[0].shape == (2, 3)
        assert_near(join(parts), qn.solve(joined, data.start, tol=1e-8).x)


def test_a_prox_that_needs_a_number_as_its_step_still_gets_one():
    def shrink(v, step):
        return torch.nn.functional.softshrink(v, step)

    b = randn(2, N)
    batch = qn.Inclusion(shrink, lambda x: x - b, cocoercivity=1.0, is_gradient=True)
    assert_near(qn.solve(batch, 0 * b, method="iqn", batched=True).x, shrink(b, 1.0))
    c = randn(N).requires_grad_()
    problem = qn.SaddlePoint(DIFFERENCES, prox_g=shrink, prox_f=qn.Box(-1, 1), grad_G=lambda x: x - 3 * c)
    assert qn.solve(problem, 0 * b[0], tol=0, max_iter=25).x.requires_grad
