import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.functions.shrinkage import ElasticNet, GroupThreshold, L1Ball, Simplex


def test_total_variation_is_isotropic_and_couples_channels():
    x = torch.tensor([[0.0, 3.0], [4.0, 3.0]]).expand(2, 4, 2, 2)
    assert qn.TotalVariation()(x).tolist() == pytest.approx([12, 12])
    assert qn.TotalVariation(couple_channels=False)(x).tolist() == pytest.approx([24, 24])


def test_box():
    x = torch.tensor([-1.0, 0.5, 2.0])
    assert qn.Box(0, 1)(x).tolist() == [0, 0.5, 1]
    assert qn.Box(None, torch.tensor([0, 0, 3]))(x).tolist() == [-1, 0, 2]


@pytest.mark.parametrize("bounds", [(1, 0), (float("nan"), None), (torch.ones(2), 0.5), (torch.inf, None)])
def test_crossed_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="crossed"):
        qn.Box(*bounds)


@pytest.mark.parametrize("radius", [2.0, torch.full((2,), 2.0), torch.full((2, 1, 4, 5), 2.0)])
def test_ball_shortens_long_vectors_only(radius):
    p = torch.randn(2, 3, 2, 4, 5)
    expected = p.movedim((1, 2), (3, 4)).reshape(-1, 6).renorm(2, 0, 2.0)
    torch.testing.assert_close(qn.L2Ball(radius)(p).movedim((1, 2), (3, 4)).reshape(-1, 6), expected)


@pytest.mark.parametrize("radius", [0.0, 1.0])
def test_gradients_are_finite_on_a_flat_image(radius):
    x, radius = torch.zeros(1, 1, 4, 4, requires_grad=True), torch.tensor(radius, requires_grad=True)
    (qn.TotalVariation()(x).sum() + qn.L2Ball(radius)(qn.Gradient()(x)).sum()).backward()
    assert x.grad.isfinite().all() and radius.grad.isfinite()


def test_a_ball_takes_a_vector_and_complex_values():
    assert qn.L2Ball(1.0)(torch.tensor([3.0, 4.0])).tolist() == pytest.approx([0.6, 0.8])
    assert qn.L2Ball(torch.tensor([1.0, 9]))(torch.tensor([[3, 4j]] * 2)).flatten().tolist() == pytest.approx(
        [0.6, 0.8j, 3, 4j]
    )


LABELS = [2, 0, 0, 2, 3, 0]
# Each prox, with its penalty and its constraints for a matrix of 2 x 6.
PROXES = {
    "l1": (qn.SoftThreshold(0.9), lambda x: (0.9 * cp.sum(cp.abs(x)), [])),
    "nonnegative": (qn.SoftThreshold(0.3, nonnegative=True), lambda x: (0.3 * cp.sum(x), [x >= 0])),
    "elastic net": (ElasticNet(0.9, 2.0), lambda x: (0.9 * cp.sum(cp.abs(x)) + cp.sum_squares(x), [])),
    "rows": (GroupThreshold(torch.tensor([[1.0], [9]])), lambda x: (cp.norm2(x[0]) + 9 * cp.norm2(x[1]), [])),
    "pairs": (
        GroupThreshold(2.0, 2),
        lambda x: (2 * sum(cp.norm2(x[r, i : i + 2]) for r in (0, 1) for i in (0, 2, 4)), []),
    ),
    "labels": (
        GroupThreshold(torch.arange(1.0, 5), LABELS),
        lambda x: (
            sum((g + 1) * cp.norm2(x[r, np.equal(LABELS, g)]) for r in (0, 1) for g in set(LABELS)),
            [],
        ),
    ),
    "simplex": (Simplex(2.0), lambda x: (0, [x >= 0, cp.sum(x, 1) == 2])),
    "simplex of columns": (Simplex(dim=0), lambda x: (0, [x >= 0, cp.sum(x, 0) == 1])),
    "l1 ball": (L1Ball(1.5, dim=0), lambda x: (0, [cp.sum(cp.abs(x), 0) <= 1.5])),
}
COMPLEX = ["l1", "elastic net", "pairs", "l1 ball"]
every_prox = pytest.mark.parametrize(
    ("name", "dtype"), [*((n, torch.float64) for n in PROXES), *((n, torch.complex128) for n in COMPLEX)]
)


@every_prox
def test_a_prox_matches_cvxpy(name, dtype):
    (prox, describe), v, x = (
        PROXES[name],
        torch.randn(2, 6, dtype=dtype),
        cp.Variable((2, 6), complex=dtype.is_complex),
    )
    penalty, constraints = describe(x)
    cp.Problem(cp.Minimize(0.5 * penalty + cp.sum_squares(x - v.numpy()) / 2), constraints).solve(cp.CLARABEL)
    assert np.abs(prox(v, 0.5).numpy() - x.value).max() < 2e-4


@every_prox
def test_its_jacobian_matches_finite_differences(name, dtype):
    prox, v, directions = PROXES[name][0], torch.randn(2, 6, dtype=dtype), torch.randn(3, 2, 6, dtype=dtype)
    expected = torch.stack([(prox(v + 1e-7 * d, 0.5) - prox(v - 1e-7 * d, 0.5)) / 2e-7 for d in directions])
    torch.testing.assert_close(prox.jacobian(v, prox(v, 0.5), 0.5, directions), expected, atol=1e-6, rtol=0)


@every_prox
def test_it_and_its_derivatives_are_finite_at_zero(name, dtype):
    single = torch.complex64 if dtype.is_complex else torch.float32
    prox, v = PROXES[name][0], torch.zeros(2, 6, dtype=single, requires_grad=True)
    x = prox(v, 1e4)
    assert torch.autograd.grad(x, v, torch.ones_like(x))[0].isfinite().all()
    assert prox.jacobian(v, x, 1e4, torch.ones(1, 2, 6, dtype=single)).isfinite().all()


def test_large_entries_do_not_round_a_constraint_away():
    v = torch.tensor([3e9, -1e9, 2e9])
    assert Simplex()(v).tolist() == L1Ball()(v).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "build",
    [
        lambda: ElasticNet(1.0, -1.0),
        lambda: GroupThreshold(1.0, 0),
        lambda: GroupThreshold(1.0, [0.5, 1]),
        lambda: GroupThreshold(1.0, [-1, 0]),
        lambda: Simplex(-1.0),
        lambda: L1Ball(torch.nan),
    ],
)
def test_bad_settings_are_refused(build):
    with pytest.raises(ValueError):
        build()


def test_bounds_and_radii_may_be_numpy_arrays():
    x = torch.tensor([[-1.0, 3.0], [3.0, 4.0]])
    assert qn.Box(np.array([0.0, 3.5]), None)(x).tolist() == [[0, 3.5], [3, 4]]
    torch.testing.assert_close(qn.L2Ball(np.array([9.0, 2.5]))(x), torch.tensor([[-1, 3], [1.5, 2]]))
