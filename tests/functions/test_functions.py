import pytest
import torch

import torch_qnfbs as qn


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
