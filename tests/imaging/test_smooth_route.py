"""Steps on a smooth objective, against SciPy and the resolvent calculus."""

import itertools

import numpy as np
import own_terms
import pytest
import torch
from oracles import blur_matrix, difference_matrices, observe, scene
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.core.options import BOUNDARIES
from torch_qnfbs.quasi_newton.bfgs import SecantPairs

KERNEL = np.random.default_rng(1).dirichlet(np.ones(12)).reshape(3, 4)


class Cauchy(qn.Regularizer):
    """Not convex, and far steeper on flat ground than near edges."""

    def __init__(self):
        super().__init__(qn.Gradient())

    def value(self, p):
        return torch.log1p((p / 0.01).square())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("size", [(9, 11), (3, 6, 7)])
def test_every_boundary_with_a_mask_reaches_scipys_minimum(boundary, size):
    kernel = KERNEL.reshape((1,) * (len(size) - 2) + KERNEL.shape)
    b = observe(scene(*size), kernel, boundary)[0]
    mask = np.random.default_rng(0).random(b.shape) > 0.2
    blur, differences = blur_matrix(kernel, size, boundary)[mask.ravel()], difference_matrices(size, False)

    def cost(x):
        residual, lengths = blur @ x - b[mask], [np.hypot(d @ x, 0.125) for d in differences]
        slope = sum(d.T @ (d @ x / length) for d, length in zip(differences, lengths, strict=True))
        return residual @ residual / 2 + 0.02 * np.sum(lengths), blur.T @ residual + 0.02 * slope

    best = minimize(cost, np.zeros(np.prod(size)), jac=True, method="L-BFGS-B", tol=1e-14).x
    x = qn.deblur(b, kernel, 0.02, boundary, mask=mask, regularizer=own_terms.Charbonnier(), tol=1e-10).x
    assert np.abs(x.ravel() - best).max() < 1e-3


def test_a_solve_that_stops_by_itself_leaves_its_last_step_unevaluated():
    b, calls = observe(scene(12, 12), KERNEL, "valid")[0], []

    class Counted(own_terms.Charbonnier):
        def value(self, p):
            calls.append(None)
            return super().value(p)

    stopped = qn.deblur(b, KERNEL, 0.02, regularizer=Counted())
    spent = len(calls)
    fixed = qn.deblur(b, KERNEL, 0.02, regularizer=Counted(), tol=0, max_iter=int(stopped.iterations))
    assert_close(stopped.x, fixed.x)
    assert spent < len(calls) - spent


@pytest.mark.parametrize("method", ["auto", "fbs", "ifbs", "iqn", qn.Method(metric=qn.SR1())], ids=str)
def test_the_objective_never_rises(method):
    b, blur, prior = (
        torch.tensor(observe(scene(12, 12), KERNEL, "symmetric"))[None],
        qn.Blur(KERNEL),
        Cauchy(),
    )
    images = [
        qn.deblur(b, blur, 1e-3, regularizer=prior, method=method, tol=0, max_iter=k).x for k in range(1, 16)
    ]
    values = [
        0.5 * (blur(x) - b).square().sum() + 1e-3 * prior.value(prior.operator(x)).sum() for x in images
    ]
    assert (
        all(after <= before + 1e-12 for before, after in itertools.pairwise(values))
        and values[-1] < 0.9 * values[0]
    )


def test_a_wrong_gradient_is_not_taken_for_convergence():
    class Wrong(own_terms.Charbonnier):
        def gradient(self, p):
            return -30 * p

    with pytest.warns(qn.ConvergenceWarning):
        qn.deblur(observe(scene(12, 12), KERNEL, "symmetric"), KERNEL, 0.1, regularizer=Wrong(), max_iter=100)


def test_bounds_hold_and_samples_stop_as_they_would_alone():
    b = np.stack([observe(scene(12, 14, seed=seed), KERNEL, "symmetric") * (1 + seed) for seed in range(2)])
    options = {"bounds": (0.1, 0.7), "regularizer": own_terms.Charbonnier()}
    together = qn.deblur(b, KERNEL, 0.01, **options)
    assert together.x.min() == 0.1 and together.x.max() == 0.7 and together.dual is None
    assert_close(together.x[1], qn.deblur(b[1], KERNEL, 0.01, **options).x)


def test_a_bfgs_step_is_the_resolvent_in_a_metric_with_a_term_of_each_sign():
    step, (s, w) = torch.rand(9).double() + 0.5, torch.randn(2, 9).double()
    y = s * (1 + torch.rand(9))
    pairs = SecantPairs((s[None],), (y[None],), ((1 / (s @ y))[None],), torch.tensor([0.7], dtype=s.dtype))
    base = s / (0.7 * step)
    factors = {"plus": y / (s @ y).sqrt(), "minus": base / (s @ base).sqrt()}
    assert_close(
        -pairs.direction(step, w[None])[0],
        qn.low_rank_resolvent(None, 0 * s, step=0.7 * step, forward=w, **factors),
    )
