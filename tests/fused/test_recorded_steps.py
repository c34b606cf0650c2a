"""The fused backward pass against autograd on the plain step."""

import pytest
import torch
from iterates import OPTIONS, check_same_gradients
from torch import nn

import torch_qnfbs as qn

MODELS = {
    **OPTIONS,
    "mask": lambda b: {"mask": b > 0.2},
    "weights": lambda b: {"weights": torch.rand_like(b) + 0.1},
    "edge weights": lambda b: {"regularizer": "infconv", "edge_weights": 1 + torch.rand_like(b[:, :1])},
    "anchor": lambda b: {"anchor": torch.rand_like(b), "anchor_weight": 0.3 * torch.rand_like(b)},
}


def learned_blur(boundary, *taps):
    return qn.Blur(nn.Parameter(torch.rand(taps or (3, 2), dtype=torch.float64) / 3), boundary)


@pytest.mark.parametrize("boundary", ["circular", "valid", "reflect"])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_under_a_learned_blur(model, boundary):
    b = torch.rand(2, 2, 7, 19, dtype=torch.float64)
    options = MODELS[model](b)
    if model == "anchor" and boundary == "valid":
        options = MODELS[model](torch.rand(2, 2, 9, 20, dtype=torch.float64))
    check_same_gradients(b, learned_blur(boundary), options, 1e-9)


@pytest.mark.parametrize(
    "method", ["fbs", "ifbs", qn.Method(relaxation=2.0)], ids=["fbs", "ifbs", "reflected"]
)
@pytest.mark.parametrize("count", [1, 4])
def test_every_stationary_method_on_a_volume(method, count):
    b = torch.rand(2, 1, 3, 5, 6, dtype=torch.float64)
    check_same_gradients(b, learned_blur("valid", 2, 1, 2, 3, 2), {}, 1e-9, count=count, method=method)


@pytest.mark.parametrize("name", ["one coil", "coils", "varying"])
def test_other_operators(name):
    mask = (torch.rand(6, 8) < 0.6).double()
    operator = {
        "one coil": lambda: qn.MaskedFourier(mask),
        "coils": lambda: qn.MaskedFourier(mask, torch.randn(1, 2, 6, 8, dtype=torch.complex128)),
        "varying": lambda: qn.VaryingBlur(nn.Parameter(torch.rand(2, 2, 3, 3, dtype=torch.float64) / 4)),
    }[name]()
    y = operator(torch.rand(2, 1, 6, 8, dtype=torch.float64)).detach()
    check_same_gradients(y, operator, {"spacing": None}, 1e-9)


@pytest.mark.parametrize(
    ("model", "boundary"), [("plain", "circular"), ("weights", "valid"), ("poisson", "zeros")]
)
def test_second_derivatives(model, boundary):
    b = torch.rand(2, 1, 5, 6, dtype=torch.float64)
    check_same_gradients(b, learned_blur(boundary), MODELS[model](b), 1e-8, order=2)
