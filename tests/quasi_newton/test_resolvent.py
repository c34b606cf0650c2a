"""The resolvent calculus against dense linear algebra and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import GroupThreshold

N = 12
RANK_ONE_FINDERS = [qn.Newton(), qn.Bisection(), qn.NewtonBisection(), qn.ExactRoot()]


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def factor(rank, step, size):
    """Columns with `||step^(1/2) U||^2 = size`."""
    u = randn(N, rank)
    return u * size**0.5 / torch.linalg.matrix_norm(step.sqrt()[:, None] * u, 2)


def diagonal():
    return 0.5 + torch.rand(N, dtype=torch.float64)


def cvxpy_prox(penalty, z, metric):
    x = cp.Variable(N)
    root = np.linalg.cholesky(metric.numpy()).T
    cp.Problem(cp.Minimize(penalty(x) + 0.5 * cp.sum_squares(root @ (x - z.numpy())))).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return torch.tensor(x.value)


@pytest.mark.parametrize("rank", range(1, 6))
@pytest.mark.parametrize(("name", "sign", "size"), [("plus", 1, 50.0), ("minus", -1, 0.95)])
class TestBothSigns:
    def test_l1_prox_matches_cvxpy(self, name, sign, size, rank):
        z, step = randn(N), diagonal()
        u = factor(rank, step, size)
        x = qn.low_rank_resolvent(qn.SoftThreshold(0.4), z, step=step, **{name: u})
        expected = cvxpy_prox(lambda v: 0.4 * cp.norm1(v), z, (1 / step).diag() + sign * u @ u.T)
        torch.testing.assert_close(x, expected, atol=1e-5, rtol=0)

    def test_forward_backward_step_of_a_skew_operator_matches_a_dense_solve(self, name, sign, size, rank):
        z, forward, step, a = randn(N), randn(N), diagonal(), randn(N, N)
        a, u = a - a.T, factor(rank, step, size)

        def resolvent(v, step):
            return torch.linalg.solve(torch.eye(N) + step[:, None] * a, v)

        x = qn.low_rank_resolvent(resolvent, z, step=step, forward=forward, **{name: u})
        metric = (1 / step).diag() + sign * u @ u.T
        torch.testing.assert_close(
            x, torch.linalg.solve(metric + a, metric @ z - forward), atol=1e-10, rtol=0
        )


def group_prox(v, step):
    return v * (1 - step / v.norm()).clamp_min(0)


def numpy_group_prox(v, step):
    return torch.from_numpy(v.numpy() * max(0, 1 - step / np.linalg.norm(v.numpy())))


@pytest.mark.parametrize("prox", [group_prox, numpy_group_prox])
def test_a_general_q_with_mixed_signs_and_no_jacobian(prox):
    z, basis = randn(N), torch.linalg.qr(randn(N, 4)).Q
    rotation = torch.linalg.qr(randn(4, 4)).Q
    core = rotation @ torch.tensor([5.0, 1.0, -0.3, -0.9], dtype=torch.float64).diag() @ rotation.T
    q = basis @ core @ basis.T
    expected = cvxpy_prox(cp.norm2, z, torch.eye(N) + q)
    for plus, minus in (qn.split_low_rank(core, basis), qn.split_low_rank(q)):
        assert (plus.shape, minus.shape) == ((N, 2), (N, 2))
        x = qn.low_rank_resolvent(prox, z, plus=plus, minus=minus)
        torch.testing.assert_close(x, expected, atol=1e-4, rtol=0)


def test_an_operator_as_the_base_metric():
    z, a, m, u = randn(N), randn(N, N), randn(N, N), 0.1 * randn(N, 2)
    a, m = a @ a.T, m @ m.T + torch.eye(N)
    step = qn.OperatorStep(lambda v: torch.linalg.solve(m, v), lambda v: m @ v)
    x = qn.low_rank_resolvent(lambda v, t: torch.linalg.solve(m + a, t.inverse(v)), z, step=step, minus=u)
    torch.testing.assert_close(x, torch.linalg.solve(m - u @ u.T + a, (m - u @ u.T) @ z))


@pytest.mark.parametrize("root", RANK_ONE_FINDERS, ids=lambda root: type(root).__name__)
class TestRankOneFinders:
    @pytest.mark.parametrize("prox", [qn.Box(-0.5, 0.8), qn.Box(0, None), qn.SoftThreshold(0.7), None])
    @pytest.mark.parametrize(("name", "sign", "size"), [("plus", 1, 1e3), ("minus", -1, 0.999)])
    def test_every_sample_is_a_fixed_point_of_its_optimality_condition(self, root, prox, name, sign, size):
        z, u = randn(40, N) * 10 ** (2 * randn(40, 1).tanh()), randn(40, N) * (randn(40, N) > -1)
        u = u * size**0.5 / u.norm(dim=1, keepdim=True)
        x = qn.low_rank_resolvent(prox, z, root=root, batched=True, **{name: u})
        v = z - sign * u * (u * (x - z)).sum(1, keepdim=True)
        expected = v if prox is None else prox(v) if isinstance(prox, qn.Box) else prox(v, 1.0)
        torch.testing.assert_close(x, expected, atol=1e-8, rtol=1e-8)

    def test_gradients_by_the_implicit_function_theorem(self, root):
        def resolvent(z, u, step):
            return qn.low_rank_resolvent(qn.SoftThreshold(0.3), z, step=step, minus=u, root=root)

        inputs = [t.requires_grad_() for t in (randn(N), 0.15 * randn(N), diagonal())]
        assert torch.autograd.gradcheck(resolvent, inputs, fast_mode=True)

    def test_a_sample_does_not_depend_on_its_batch(self, root):
        z, u = randn(2, N).float() * torch.tensor([[1.0], [1e4]]), randn(2, N).float()
        both = qn.low_rank_resolvent(qn.Box(0, 1), z, plus=u, root=root, batched=True)
        assert torch.equal(both[0], qn.low_rank_resolvent(qn.Box(0, 1), z[0], plus=u[0], root=root))

    def test_runs_without_values(self, root):
        z = torch.empty(N, device="meta")
        root = root if isinstance(root, qn.ExactRoot) else type(root)(max_iter=3)
        assert qn.low_rank_resolvent(qn.Box(0, 1), z, minus=z, root=root).is_meta


def test_newton_converges_quadratically():
    z, u = randn(N), 0.5 * randn(N, 3)
    exact = qn.low_rank_resolvent(group_prox, z, plus=u)
    tries = (qn.low_rank_resolvent(group_prox, z, plus=u, root=qn.Newton(max_iter=n)) for n in (1, 2, 3))
    first, second, third = (float((x - exact).norm()) for x in tries)
    assert 1e-6 < first < 0.1
    assert second < first**2
    assert third < second**2 + 1e-14


def test_newton_is_global_on_steep_kinked_equations():
    z, u = 3 * randn(200, N), 10 * randn(200, N, 4)
    x = qn.low_rank_resolvent(qn.Box(-0.3, 0.3), z * 0.1, plus=u, batched=True)
    shift = (u @ (u.mT @ (x - 0.1 * z)[..., None]))[..., 0]
    torch.testing.assert_close(x, (0.1 * z - shift).clamp(-0.3, 0.3), atol=1e-7, rtol=0)


def test_a_users_prox_works_in_inference_mode():
    z, u = randn(N), randn(N, 2)
    expected = qn.low_rank_resolvent(group_prox, z, plus=u)
    with torch.inference_mode():
        x = qn.low_rank_resolvent(group_prox, z.clone(), plus=u.clone(), root=qn.Newton(max_iter=8))
    torch.testing.assert_close(x, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"minus": torch.ones(3)}, "not positive definite"),
        ({"minus": torch.ones(3), "plus": torch.tensor([1.0, -1, 0])}, "not positive definite"),
        ({"plus": torch.ones(4)}, "shape of z"),
        ({"plus": torch.full((3,), torch.nan)}, "not finite"),
        ({"step": -1.0}, "step must be positive"),
        ({"step": torch.ones(2)}, "shape of step"),
        ({"forward": torch.ones(2)}, "forward must have"),
        ({"plus": torch.ones(3, 2), "root": qn.Bisection()}, "needs rank 1"),
        ({"plus": torch.ones(3), "root": qn.ExactRoot()}, "ExactRoot needs"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        qn.low_rank_resolvent(group_prox, torch.ones(3), **options)


def test_only_symmetric_matrices_split():
    with pytest.raises(ValueError, match="symmetric"):
        qn.split_low_rank([[1.0, 2.0], [0.0, 1.0]])


@pytest.mark.parametrize("root", [None, qn.Bisection()])
@pytest.mark.parametrize("apart", [0.0, 0.3])
def test_a_minus_term_that_only_the_plus_term_makes_up_for(root, apart):
    z, step, minus = randn(N), diagonal(), 2 * randn(N)
    plus = 1.5 * minus + apart * randn(N) / N
    x = qn.low_rank_resolvent(qn.SoftThreshold(0.4), z, step=step, plus=plus, minus=minus, root=root)
    expected = cvxpy_prox(
        lambda v: 0.4 * cp.norm1(v), z, (1 / step).diag() + plus.outer(plus) - minus.outer(minus)
    )
    torch.testing.assert_close(x, expected, atol=1e-5, rtol=0)


def test_one_search_is_global_for_both_signs():
    z, minus = randn(200, N), 3 * randn(200, N, 3)
    plus = torch.cat([minus + 0.02 * randn(200, N, 3), 0.5 * minus @ randn(200, 3, 3), minus / 2], 2)
    x = qn.low_rank_resolvent(qn.Box(-0.3, 0.3), z, plus=plus, minus=minus, batched=True)
    shift = ((plus @ plus.mT - minus @ minus.mT) @ (x - z)[..., None])[..., 0]
    torch.testing.assert_close(x, (z - shift).clamp(-0.3, 0.3), atol=1e-7, rtol=0)


@pytest.mark.parametrize("prox", [qn.SoftThreshold(0.5), lambda v, t: v - v.clamp(-t / 2, t / 2)])
def test_a_steep_plus_term_beside_a_nearly_singular_minus_term(prox):
    z, plus, minus = randn(50, N), 100 * randn(50, N, 3), randn(50, N, 2)
    metric = torch.eye(N) + plus @ plus.mT
    minus = (
        0.99 * minus / torch.linalg.matrix_norm(minus.mT @ metric.inverse() @ minus, 2, keepdim=True).sqrt()
    )
    x = qn.low_rank_resolvent(prox, z, plus=plus, minus=minus, batched=True)
    slope = ((metric - minus @ minus.mT) @ (x - z)[..., None])[..., 0]
    torch.testing.assert_close(x, prox(x - slope, 1.0), atol=1e-5, rtol=0)


def test_an_equation_with_no_root_warns():
    with pytest.warns(qn.ConvergenceWarning, match="root was not found"):
        qn.low_rank_resolvent(torch.sign, torch.tensor([0.5]), plus=torch.tensor([2.0]))


def test_both_signs_take_few_calls_of_the_prox_and_have_gradients():
    calls, inputs = [], [randn(N), randn(N, 2), 0.15 * randn(N, 2)]

    class Counted(GroupThreshold):
        def forward(self, v, step):
            calls.append(1)
            return super().forward(v, step)

    def resolvent(z, plus, minus):
        return qn.low_rank_resolvent(Counted(0.5, 3), z, plus=plus, minus=minus)

    resolvent(*inputs)
    assert len(calls) <= 10
    assert torch.autograd.gradcheck(resolvent, [t.requires_grad_() for t in inputs], fast_mode=True)
