"""A dispatch mode that refuses what would make a GPU wait."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class HostReadError(AssertionError):
    pass


class StaysOnDevice(TorchDispatchMode):
    """No value is read, no shape depends on values, and no operation has tensors on two devices."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        reads = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        if reads or func.overloadpacket.__name__ == "_linalg_check_errors":
            raise HostReadError(f"{func} reads from the device")
        result = func(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        # A single number on the CPU is passed by value, unless it is copied.
        copies = func.overloadpacket.__name__ in ("_to_copy", "copy_")
        devices = {t.device for t in tensors if t.ndim or not t.is_cpu or copies}
        assert len(devices) <= 1, f"{func} has tensors on {devices}"
        return result
