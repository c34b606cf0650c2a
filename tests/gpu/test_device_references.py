"""Results on a device against stored solutions of an independent solver."""

import numpy as np
import pytest
import torch
from make_references import CASES, PATH, make, options_of

import torch_qnfbs as qn


def load(name):
    with np.load(PATH) as stored:
        return {key: stored[f"{name}/{key}"] for key in ("b", "kernel", "x")}


def check(x, expected, device):
    assert x.device == device
    assert float((x.cpu() - torch.tensor(expected)).square().mean().sqrt()) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_deblur(device, name, dtype):
    b, kernel, expected = load(name).values()
    x = qn.deblur(
        torch.tensor(b, dtype=dtype, device=device), kernel, tol=0, max_iter=500, **options_of(name)
    ).x
    assert x.dtype == dtype
    check(x, expected, device)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_deblur_stops_by_itself(device, metric):
    b, kernel, expected = load("symmetric").values()
    solution = qn.deblur(
        torch.tensor(b, device=device), kernel, metric=metric, tol=1e-6, **options_of("symmetric")
    )
    assert solution.converged.all()
    check(solution.x, expected, device)


@pytest.mark.parametrize("fused", [True, False])
def test_the_layer(device, fused):
    b, kernel, expected = load("zeros").values()
    layer = qn.QNPDHGLayer(kernel, 400, fused=fused, learn=(), **options_of("zeros")).to(device)
    check(layer(torch.tensor(b[None], device=device).float())[0], expected, device)


def test_the_script_still_makes_the_stored_values():
    pytest.importorskip("cvxpy")
    for made, stored in zip(make("valid").values(), load("valid").values(), strict=True):
        np.testing.assert_allclose(made, stored, atol=1e-4)
