"""The paper's statements, on small dense problems."""

import itertools

import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.quasi_newton.batching import Batching
from torch_qnfbs.solvers.step import init, step

N, M = 8, 6


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def eigenvalues(matrix):
    return torch.linalg.eigvalsh(matrix)


class Saddle:
    """Linear throughout, so that a dense solve gives each step: `g` and `f` are `modulus ||.||^2 / 2`."""

    def __init__(self, tau=0.4, sigma=0.4, modulus=0.2, dual_curvature=0.5):
        self.k, a = randn(M, N), randn(N - 2, N)
        self.k /= torch.linalg.matrix_norm(self.k, 2)
        h, c = a.T @ a / torch.linalg.matrix_norm(a, 2) ** 2, randn(N)
        problem = qn.SaddlePoint(
            self.k,
            prox_g=lambda v, t: v / (1 + modulus * t),
            prox_f=lambda v, t: v / (1 + modulus * t),
            grad_G=lambda x: h @ x - c,
            grad_F=lambda y: dual_curvature * y,
            lipschitz_G=1.0,
            lipschitz_F=max(dual_curvature, 1e-9),
            tau=tau,
            sigma=sigma,
            affine=True,
        )
        self.splitting, self.start, *_ = problem.set_up(randn(1, N), randn(M), Batching(False))
        lower = torch.zeros(N + M, N + M, dtype=torch.float64)
        lower[N:, :N] = self.k
        identity = torch.eye(N + M, dtype=torch.float64)
        self.base = torch.block_diag(identity[:N, :N] / tau, identity[N:, N:] / sigma) - lower - lower.T
        self.a = modulus * identity + lower.T - lower
        self.b, self.c = torch.block_diag(h, dual_curvature * identity[N:, N:]), torch.cat([c, 0 * randn(M)])
        self.solution, self.identity = torch.linalg.solve(self.a + self.b, self.c), identity

    def states(self, method, count):
        states = [init(self.splitting, method, self.start)]
        for _ in range(count):
            states.append(step(self.splitting, method, states[-1]))
        return states

    def iterates(self, method, count):
        return [flat(state.z) for state in self.states(method, count)]

    def distances(self, method, count):
        return torch.stack([(z - self.solution).norm() for z in self.iterates(method, count)])

    def metrics(self, method, count):
        for state in self.states(method, count)[1:]:
            value = self.splitting.forward(state.z)
            term, _ = method.metric.update(self.splitting, state.memory, state.iteration, state.z, value)
            u = torch.cat([block[0] for block in term.columns], 1)
            u = torch.nn.functional.pad(u, (0, N + M - u.shape[1]))
            yield self.base + float(term.sign) * u.T @ u

    def dense_step(self, metric, z):
        return torch.linalg.solve(metric + self.a, metric @ z - (self.b @ z - self.c))

    def dense_sr1(self, s, gamma, block="full"):
        keep = torch.arange(N + M) < (N if block == "primal" else N + M)
        residual = keep * ((self.b - self.base) @ (keep * s))
        product = residual @ s
        u = residual / product.abs().sqrt()
        return self.base + product.sign() * gamma(u @ u) * u.outer(u)


def flat(z):
    return torch.cat(z, 1)[0]


@pytest.mark.parametrize("metric", [None, qn.LimitedMemory(memory=0), qn.SR1(weight=0)])
def test_rank_zero_is_plain_pdhg(metric):
    p = Saddle()
    x, y = (block[0] for block in p.start)
    for z in p.iterates(qn.Method(metric=metric), 10)[1:]:
        gradient = p.b @ torch.cat([x, y]) - p.c
        x, old = (x - 0.4 * (gradient[:N] + p.k.T @ y)) / 1.08, x
        y = (y + 0.4 * (p.k @ (2 * x - old) - gradient[N:])) / 1.08
        torch.testing.assert_close(z, torch.cat([x, y]), atol=1e-13, rtol=0)


@pytest.mark.parametrize("block", ["full", "primal"])
@pytest.mark.parametrize("root", [qn.Newton(), qn.Bisection(), None])
@pytest.mark.parametrize(
    ("rule", "alpha"),
    [
        (qn.SummableInertia(scale=0.1, cap=torch.inf), lambda k, d: 0.1 / (k**1.1 * max(d, d * d))),
        (qn.SummableInertia(), lambda k, d: min(10 / (k**1.1 * max(d, d * d)), 1)),
        (qn.SummableInertia(scale=1, cap=torch.inf, floor=1), lambda k, d: 1 / max(k**1.1, k**1.1 * d * d)),
    ],
)
def test_algorithm_1_matches_its_dense_form(block, root, rule, alpha):
    p = Saddle()
    z = p.iterates(qn.Method(inertia=rule, metric=qn.SR1(weight=0.8, norm=1.5, block=block), root=root), 6)
    for k in range(1, 6):
        s = z[k] - z[k - 1]
        metric = p.dense_sr1(s, lambda squared: min(0.8, 1.5 / squared), block)
        torch.testing.assert_close(z[k + 1], p.dense_step(metric, z[k] + alpha(k, s.norm()) * s))


def test_algorithm_2_matches_its_dense_form():
    p = Saddle()
    states = p.states(qn.Method(relaxation=qn.Projection(), metric=qn.SR1(weight=0.5)), 6)
    for before, after in itertools.pairwise(states[1:]):
        z = flat(before.z)
        metric = p.dense_sr1(z - flat(before.previous), lambda _: 0.5)
        trial = p.dense_step(metric, z)
        v = (metric - p.b) @ (z - trial)
        torch.testing.assert_close(flat(after.estimate), trial)
        torch.testing.assert_close(flat(after.z), z - (z - trial) @ v / (2 * v @ v) * v)


@pytest.mark.parametrize(("step_size", "sign"), [(0.5, -1), (1.5, 1)])
def test_sr1_meets_the_secant_equation_with_either_sign(step_size, sign):
    h = torch.linspace(0.8, 1, N, dtype=torch.float64)
    problem = qn.Inclusion(None, lambda x: h * x, step=step_size)
    splitting, z, *_ = problem.set_up(randn(1, N), None, Batching(False))
    rule, following = qn.SR1(weight=1), (randn(1, N),)
    term, _ = rule.update(splitting, rule.start(splitting, z), 1, following, splitting.forward(following))
    s = following[0] - z[0]
    assert term.sign == sign
    torch.testing.assert_close(s / step_size + term.shift(term.coordinates((s,)))[0], h * s)


def test_the_first_lemma_gives_assumption_2():
    p = Saddle()
    low, high = eigenvalues(p.base)[[0, -1]].tolist()
    rule = qn.SR1.for_relaxation(cocoercivity=1, margin=low - 1, metric_norm=high)
    for metric in p.metrics(qn.Method(relaxation=qn.Projection(), metric=rule), 30):
        assert eigenvalues(metric)[0] > 1 and not torch.equal(metric, p.base)


def test_the_second_lemma_gives_assumption_1():
    p = Saddle()
    rule = qn.SR1.for_inertia(cocoercivity=1, margin=float(eigenvalues(p.base)[0]) - 1, eta=lambda k: k**-1.5)
    metrics = list(p.metrics(qn.Method(metric=rule), 30))
    for k, (metric, following) in enumerate(itertools.pairwise(metrics), 1):
        assert eigenvalues(metric)[0] > 1 and not torch.equal(metric, p.base)
        assert eigenvalues((1 + k**-1.5) * metric - following)[0] >= 0


def test_the_limited_memory_metric_holds_half_the_hessian():
    p = Saddle(tau=1.2, sigma=0.2, dual_curvature=0)
    for k, metric in enumerate(p.metrics(qn.Method(metric=qn.LimitedMemory(weight=0.999)), 30), 1):
        assert eigenvalues(metric - p.b / 2)[0] > 0
        assert torch.linalg.matrix_rank(metric - p.base, atol=1e-11) == min(k, 3)


def test_a_limited_memory_step_is_the_resolvent_in_its_metric():
    p, method = Saddle(), qn.Method(metric=qn.LimitedMemory(weight=0.5), root=qn.Newton())
    z = p.iterates(method, 9)
    for k, metric in enumerate(p.metrics(method, 8), 1):
        torch.testing.assert_close(z[k + 1], p.dense_step(metric, z[k]))


def test_the_distance_to_the_solution_falls_in_algorithm_2():
    p = Saddle(tau=0.2, sigma=0.2, modulus=0)
    distances = p.distances(qn.Method(relaxation=qn.Projection(), metric=qn.SR1(norm=2.5)), 100)
    assert (distances.diff() < 0).all() and distances[-1] < 0.5 * distances[0]


def test_algorithm_2_is_at_least_as_fast_as_its_linear_rate():
    p = Saddle(tau=0.2, sigma=0.2, modulus=1.0)
    low, high = eigenvalues(p.base)[[0, -1]]
    margin = low - 2 - 1
    rate = margin / (4 * (high + 1) ** 2) * min(2, margin)
    distances = p.distances(qn.Method(relaxation=qn.Projection(), metric=qn.SR1(norm=2.0)), 60)
    assert (distances[1:] ** 2 <= (1 - rate) * distances[:-1] ** 2).all()


def test_algorithm_1_is_linear_under_strong_monotonicity():
    p = Saddle(modulus=0.5)
    rule = qn.SR1.for_inertia(cocoercivity=1, margin=0.4, eta=lambda k: 0.8**k)
    distances = p.distances(qn.Method(inertia=lambda k, _: 0.5 * 0.8**k, metric=rule), 100)
    assert (distances[20::20] < 0.85**20 * distances[:-20:20]).all()


@pytest.mark.parametrize("relaxation", [1.0, qn.Projection()])
def test_summable_errors_do_not_stop_convergence_but_constant_ones_do(relaxation):
    p = Saddle(modulus=1.0)

    def final_distance(size):
        def error(k, z):
            return tuple(size(k) * torch.ones_like(block) for block in z)

        options = {"metric": qn.SR1(norm=0.4), "root": qn.Bisection(), "root_tol": size, "error": error}
        return p.distances(qn.Method(relaxation=relaxation, **options), 120)[-1]

    assert final_distance(lambda k: (k + 1) ** -2) < 1e-3 < 0.05 < final_distance(lambda k: 0.05)


def test_a_loose_root_moves_the_step_by_no_more_than_its_tolerance_allows():
    p, options = Saddle(), {"metric": qn.SR1(weight=0.5), "root": qn.Bisection()}
    exact, loose = (p.iterates(qn.Method(root_tol=tol, **options), 2)[-1] for tol in (None, lambda _: 1e-3))
    assert 1e-9 < (exact - loose).norm() < 2e-3


def test_the_energy_of_nesterov_inertia_falls():
    p, share = Saddle(tau=1.2, sigma=0.2, modulus=0, dual_curvature=0), 0.25
    metric = p.base.clone()
    metric[:N, :N] = p.identity[:N, :N] / p.splitting.holding(share).tau
    energies = []
    for state in p.states(qn.Method(inertia=qn.Nesterov(cap=1 - share)), 80)[9:]:
        z, v = flat(state.z) - p.solution, flat(state.estimate) - p.solution
        energies.append(z @ metric @ z + (1 - share) / share * v @ p.b @ v)
    assert (torch.stack(energies).diff() < 0).all()


def test_the_safeguard_fades_out_a_root_finder_that_is_wrong():
    p, method = Saddle(), qn.Method(metric=qn.LimitedMemory(), root=lambda eq, _: eq.origin() + 1e3)
    states = p.states(method, 400)
    allowances = torch.cat([state.memory.allowance[0] for state in states[11:]])
    assert (allowances <= allowances[0] * (60 / torch.arange(60, 60 + len(allowances))) ** 2 * 1.0001).all()
    assert (flat(states[-1].z) - p.solution).norm() < 0.2 * (flat(states[100].z) - p.solution).norm()
