"""Modes that refuse what would make a GPU wait, or what a device cannot do."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only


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


class RoundsToTF32(TorchDispatchMode):
    """Rounds the factors of every matrix product and convolution to 10 bits, as a GPU may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "convolution"):
            args = tree_map_only(torch.Tensor, _ten_bits, args)
        return func(*args, **(kwargs or {}))


def _ten_bits(x):
    return (x.view(torch.int32) & ~0x1FFF).view(torch.float32) if x.dtype == torch.float32 else x


class Elsewhere(TorchFunctionMode):
    """Lets the CPU play the device "mps", which has no float64. Unlike fake tensors, its tensors have values.

    It refuses what a real device refuses: tensors from two devices in one call, and NumPy's access.
    """

    DEVICE = torch.device("mps", 0)
    CROSSING = (
        "copy_",
        "__getitem__",
        "__setitem__",
        "_has_compatible_shallow_copy_type",
        "__set__",
        "_parse_to",
    )

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        away = any(map(self.holds, tensors))
        if name == "__get__":
            answers = {"device": self.DEVICE, "is_cpu": False, "is_mps": True} if away else {}
            return answers.get(getattr(func.__self__, "__name__", ""), func(*args))
        if name in ("to", "cpu"):
            return self._move(args[0], *(("cpu",) if name == "cpu" else args[1:]), **kwargs)
        if away and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("NumPy cannot see a tensor on a device")
        if name in self.CROSSING or (func is torch.device):
            indexes = name.endswith("item__") and not self.holds(args[0])
            assert not (indexes and away), f"{name} of a tensor on the CPU is given one on the device"
            result = func(*args, **kwargs)
            return self._mark(result) if away and name == "__getitem__" else result
        if kwargs.get("device") is not None:
            away, kwargs["device"] = torch.device(kwargs["device"]).type == "mps", "cpu"
        elif away:
            strays = [t for t in tensors if t.ndim and not self.holds(t)]
            assert not strays, f"{name} is given a tensor of shape {tuple(strays[0].shape)} on the CPU"
        result = func(*args, **kwargs)
        return self._mark(result) if away else result

    @staticmethod
    def holds(tensor):
        return hasattr(tensor.untyped_storage(), "elsewhere")

    def _move(self, tensor, *args, copy=False, **kwargs):
        given = [*args, *kwargs.values()]
        away, dtype = self.holds(tensor), tensor.dtype
        for value in given:
            if isinstance(value, torch.Tensor):
                away, dtype = self.holds(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                away = torch.device(value).type == "mps"
        result = tensor.to(dtype, copy=copy or away != self.holds(tensor))
        return self._mark(result) if away else result

    def _mark(self, result):
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                if tensor.dtype in (torch.float64, torch.complex128):
                    raise TypeError("the device has no float64")
                tensor.untyped_storage().elsewhere = True
        return result
