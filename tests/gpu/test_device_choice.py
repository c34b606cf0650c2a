"""A card that PyTorch lists but cannot run is not taken."""

import pytest
import torch

from torch_qnfbs.core.devices import choose_device


def test_a_card_without_code_is_passed_over_or_refused(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nCompile with TORCH_USE_CUDA_DSA")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", fail)
    with pytest.warns(UserWarning, match="the CPU is used.*no kernel image is available$"):
        assert choose_device("auto").type == "cpu"
    with pytest.raises(ValueError, match="'cuda:0' cannot be used"):
        choose_device("cuda")


def test_a_card_that_works_is_taken(gpu):
    assert choose_device(str(gpu)) == gpu
