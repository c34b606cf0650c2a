"""Where to compute."""

import contextlib
import os
import re

import torch


def choose_device(name: str = "auto") -> torch.device:
    """The device for "auto", "cpu", "cuda" or "cuda:N". Under `torchrun`, each process takes its own GPU."""
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]+))?", name)
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index, count = int(match[1] or os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    if index >= count:
        raise ValueError(f"device 'cuda:{index}' is not available: PyTorch finds {count} CUDA devices")
    return torch.device("cuda", index)


def moved(x: torch.Tensor, device: torch.device) -> torch.Tensor:
    """A caller's real tensor on the device. MPS has no float64."""
    return (x.float() if device.type == "mps" else x).to(device)


def precise(x: torch.Tensor) -> torch.Tensor:
    """In float64, and so on the CPU if its device has none."""
    return (x.cpu() if x.is_mps else x).double()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Turn autocast off, as 16 bits spoil adjoints and FFTs."""
    return contextlib.nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
