"""A test that takes `device` runs on the CPU and on CUDA. `QNFBS_REQUIRE_GPU=1` fails without a GPU.

With several GPUs it takes the last, so that the input's device is not the current one.
"""

import os
from pathlib import Path

import pytest
import torch


@pytest.fixture
def gpu():
    """With several, one that is not the current device."""
    if not torch.cuda.is_available():
        if os.environ.get("QNFBS_REQUIRE_GPU", "0") != "0":
            pytest.fail("QNFBS_REQUIRE_GPU is set, but PyTorch finds no CUDA device", pytrace=False)
        pytest.skip("PyTorch finds no CUDA device; the same test runs on the CPU")
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue("gpu")


@pytest.fixture
def triton_device(request):
    """Where Triton's kernels can run: a GPU, or the CPU in its interpreter."""
    return (
        torch.device("cpu") if os.environ.get("TRITON_INTERPRET") == "1" else request.getfixturevalue("gpu")
    )


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")


@pytest.fixture
def stand_in(benchmarks):
    """The CPU's tensors take the CUDA path."""
    pytest.importorskip("triton")
    from benchmarking.simulation import SimulatedGPU

    with SimulatedGPU().installed() as simulated:
        yield simulated
