"""Torch's private API is used in one file, and nothing breaks without it."""

import re
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn
from torch_qnfbs.core import internals

ROOT = Path(qn.__file__).parent


def files_with(pattern):
    return [path.name for path in ROOT.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8"))]


def test_one_file_holds_the_private_api():
    assert files_with(r"\b(torch|forward_ad)(\.[a-z_]+)*\._[a-zA-Z]") == ["internals.py"]


def test_no_solver_tests_for_the_class_of_an_operator_or_a_term():
    """Only calibration, and the question whether a term has a fused kernel, may."""
    kinds = "Blur|LinearMap|Downsample|Gaussian|Poisson|Camera|TV|Variation|Hessian|FilterBank|Denoiser"
    found = files_with(rf"(isinstance\([^()]*, |type\([^()]*\) is (not )?)({kinds})\b")
    assert sorted(found) == ["stage.py", "tv.py"]


class Without:
    """A stand-in for a module, less one name. Torch itself goes on using the real one."""

    def __init__(self, module, path):
        self.module, self.path = module, path

    def __getattr__(self, name):
        if [name] == self.path:
            raise AttributeError(name)
        value = getattr(self.module, name)
        return Without(value, self.path[1:]) if name == self.path[0] else value


@pytest.mark.parametrize(
    "name", ["_TorchDispatchModeKey", "_get_dispatch_mode", "_are_functorch_transforms_active"]
)
def test_results_are_the_same_without(name, monkeypatch):
    b, layer = torch.rand(2, 1, 8, 9), qn.QNPDHGLayer(torch.rand(3, 3), 3)
    expected = torch.autograd.grad(layer(b).square().sum(), layer.log_mu)
    monkeypatch.setattr(internals, "torch", Without(torch, ["_C", name]))
    torch.testing.assert_close(
        torch.autograd.grad(layer(b).square().sum(), layer.log_mu), expected, rtol=1e-3, atol=0
    )
    with pytest.raises(ValueError, match="not finite"):
        qn.Blur(torch.full((3, 3), torch.nan))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(torch.empty(2, 1, 8, 9)).shape == b.shape
