"""A test that takes `device` runs on the CPU and on CUDA. `QNFBS_REQUIRE_GPU=1` fails without a GPU."""

import os

import pytest
import torch


def require_gpu():
    if not torch.cuda.is_available():
        if os.environ.get("QNFBS_REQUIRE_GPU", "0") != "0":
            pytest.fail("QNFBS_REQUIRE_GPU is set, but PyTorch finds no CUDA device", pytrace=False)
        pytest.skip("PyTorch finds no CUDA device; the same test runs on the CPU")


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    """With several GPUs, one that is not the current device."""
    if request.param == "cpu":
        return torch.device("cpu")
    require_gpu()
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture
def triton_device():
    """Where Triton's kernels can run: a GPU, or the CPU in its interpreter."""
    if os.environ.get("TRITON_INTERPRET") == "1":
        return torch.device("cpu")
    require_gpu()
    return torch.device("cuda", torch.cuda.device_count() - 1)
