"""A call of the layer as one operator, for `torch.compile` and `torch.export`.

The operator takes a description of the layer and of the call, rebuilds both, and runs as an eager call does.
So the graph has one node whatever the iterations and sizes, and a stored graph needs no other state.
"""

import ast
import contextlib
import functools
import pkgutil
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..core.checks import as_tensor, concrete
from ..core.internals import transformed, with_lazy_views
from ..core.options import MODEL_DEFAULTS
from .prepared import in_dtype_of

if TYPE_CHECKING:
    from .layer import QNPDHGLayer

_SETTINGS = {
    "torch_qnfbs.nn.layer:QNPDHGLayer": (
        *("iterations", "method", "metric", "backward", "learn", "per_iteration", "boundary", "fused"),
        *("check_values", "format", "operator", "cropped", "low", "high", "unit", *MODEL_DEFAULTS),
        *("mu", "log_mu", "log_steps"),  # Pruning or a hypernetwork makes them plain attributes.
    ),
    "torch_qnfbs.operators.blur:Blur": ("boundary", "algorithm", "kernel"),
    "torch_qnfbs.operators.downsample:Downsample": ("factor", "spatial_dims"),
    "torch_qnfbs.operators.masked_fourier:MaskedFourier": ("mask", "coils", "dims", "spatial_dims", "real"),
    "torch_qnfbs.regularizers.filter_bank:FilterBank": ("operator",),
    "torch_qnfbs.regularizers.patch_energy:PatchEnergy": (),
    "torch.nn.modules.container:ParameterList": ("_size",),
}
"""The modules that can be described, and their attributes, which torch 2.11's compiler cannot list."""
_TAGS = (torch.Tag.cudagraph_unsafe,)

_tapes: weakref.WeakKeyDictionary[object, tuple[Tensor, list[Tensor]]] = weakref.WeakKeyDictionary()
"""Autograd's record of a call, which lives as long as the storage of the call's token."""


class Deferred:
    """Stands in for `Prepared` in a compiled graph. Each stage is one operator, which prepares for itself."""

    def __init__(self, layer: "QNPDHGLayer", b: Tensor, operator: Any, options: dict[str, Any]) -> None:
        self._layer, self._b, self._operator, self._options = layer, b, operator, options

    @property
    def guess(self) -> Tensor:
        return self._layer._prepare(self._b, self._operator, **self._options).guess

    def __call__(self, mu: Any = None, x0: Tensor | None = None, **stage: Any) -> Any:
        layer, call = self._layer, _Description()
        stage = {"mu": mu, "x0": x0, **stage}
        if stage.get("state") is None and not stage.get("return_state"):
            text = call.of((layer, self._b, self._operator, self._options, stage))
            if call.is_whole:
                is_training = torch.is_grad_enabled() and torch.compiler.is_dynamo_compiling()  # not export
                wanted = [is_training and tensor.requires_grad for tensor in call.tensors]
                return _forward(call.tensors, text, call.integers, call.reals, wanted)[0]
        return layer._prepare(self._b, self._operator, **self._options)(**stage)


def defers(layer: "QNPDHGLayer", b: Tensor, operator: Any) -> bool:
    """Other modules and a closed form are traced, and so is any call under `torch.func`."""
    if not (torch.compiler.is_compiling() and layer.fused) or layer.is_proximal or transformed():
        return False
    call = _Description()
    call.of((layer, b, operator))
    return call.is_whole


class _Description:
    """Values as a Python literal. Tensors and numbers stay outside it, so that they may vary."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.integers: list[int] = []
        self.reals: list[float] = []
        self.is_whole = True

    def of(self, value: Any) -> str:
        if value is None or isinstance(value, bool | str):
            return repr(value)
        lists: tuple[list[Any], ...] = self.tensors, self.integers, self.reals
        for index, kept in enumerate(lists):
            if isinstance(value, (Tensor, (int, torch.SymInt), (float, torch.SymFloat))[index]):
                kept.append(value)
                return f"({index},{len(kept) - 1})"
        if type(value) in (tuple, list):
            return "[" + ",".join([self.of(part) for part in value]) + "]"
        if isinstance(value, dict):
            return "{" + ",".join([f"{name!r}:{self.of(part)}" for name, part in value.items()]) + "}"
        kind = f"{type(value).__module__}:{type(value).__name__}"
        if kind in _SETTINGS:
            state = {name: getattr(value, name) for name in _SETTINGS[kind] if name in value.__dict__}
            state |= {
                "_parameters": value._parameters,
                "_buffers": value._buffers,
                "_modules": value._modules,
            }
            return f"({kind!r},{self.of(state)})"
        self.is_whole = False
        return ""


_parsed = functools.lru_cache(256)(ast.literal_eval)


def _rebuilt(value: Any, leaves: Sequence[Sequence[Any]]) -> Any:
    if isinstance(value, list):
        return tuple(_rebuilt(part, leaves) for part in value)
    if isinstance(value, dict):
        return {name: _rebuilt(part, leaves) for name, part in value.items()}
    if not isinstance(value, tuple):
        return value
    kind, content = value
    if kind not in _SETTINGS:
        return leaves[kind][content]
    module = nn.Module.__new__(pkgutil.resolve_name(kind))
    module.__setstate__(vars(nn.Module()) | _rebuilt(content, leaves))
    return module


def _run(tensors: Sequence[Tensor], text: str, integers: Sequence[int], reals: Sequence[float]) -> Tensor:
    layer, b, operator, options, stage = _rebuilt(_parsed(text), (tensors, integers, reals))
    layer.check_values = False
    return layer._prepare(b, operator, **options)(**stage)  # type: ignore[no-any-return]


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """Autograd is off inside an operator. Hooks of our own keep a caller's checkpoint out."""
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), with_lazy_views(), hooks:
        yield


def _record(tensors: Sequence[Tensor], wanted: Sequence[bool], *call: Any) -> tuple[Tensor, list[Tensor]]:
    with _recording():
        # Copies, since a compiled graph reuses its buffers.
        inputs = [t.detach().clone().requires_grad_(want) for t, want in zip(tensors, wanted, strict=True)]
        return _run(inputs, *call), inputs


def _gradients(x: Tensor, inputs: Sequence[Tensor], wanted: Sequence[bool], g: Tensor) -> Sequence[Tensor]:
    chosen = [tensor for tensor, want in zip(inputs, wanted, strict=True) if want]
    if not x.requires_grad:
        return [torch.zeros_like(tensor) for tensor in chosen]
    return torch.autograd.grad(x, chosen, g, create_graph=torch.is_grad_enabled(), materialize_grads=True)


def _fresh(x: Tensor) -> Tensor:
    return x.detach().clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("qnfbs::layer", mutates_args=(), tags=_TAGS)
def _forward(
    tensors: list[Tensor], text: str, integers: list[int], reals: list[float], wanted: list[bool]
) -> tuple[Tensor, Tensor]:
    """The image, and a token. `wanted` marks the tensors that will probably be asked for a gradient."""
    token = tensors[0].new_zeros(1)
    if not any(wanted):
        with _recording(), torch.no_grad():
            return _fresh(_run([tensor.detach() for tensor in tensors], text, integers, reals)), token
    _tapes[token.untyped_storage()] = tape = _record(tensors, wanted, text, integers, reals)
    return _fresh(tape[0]), token


@torch.library.custom_op("qnfbs::layer_backward", mutates_args=(), tags=_TAGS)
def _backward(
    tensors: list[Tensor],
    text: str,
    integers: list[int],
    reals: list[float],
    wanted: list[bool],
    token: Tensor,
    g: Tensor,
) -> list[Tensor]:
    """Without a record that serves, as in a second backward pass, the steps are taken again."""
    tape = _tapes.pop(token.untyped_storage(), None)
    if tape is None or any(want and not t.requires_grad for t, want in zip(tape[1], wanted, strict=True)):
        tape = _record(tensors, wanted, text, integers, reals)
    with _recording(), torch.no_grad():
        return [_fresh(gradient) for gradient in _gradients(*tape, wanted, g)]


@_forward.register_fake
def _(tensors: list[Tensor], text: str, integers: Any, reals: Any, wanted: Any) -> tuple[Tensor, Tensor]:
    layer, b, operator, options, _ = _rebuilt(_parsed(text), (tensors, integers, reals))
    operator_used, cropped = layer._operator_for(b, operator)
    form = operator_used.as_convolution(x := in_dtype_of(b, as_tensor(b, "the image")))
    if form is not None and form.sampling is None:  # A guess would fix the size, in choosing an FFT's.
        grows = form.boundary == "valid" and not cropped
        shape = [n + (k - 1) * grows for n, k in zip(b.shape, (1, 1, *form.taps), strict=True)]
    else:
        shape = list((x := layer._prepare(b, operator, **options).guess).shape)
    return x.new_empty(shape), tensors[0].new_empty(1)


@_backward.register_fake
def _(tensors: list[Tensor], text: str, integers: Any, reals: Any, wanted: Any, *_: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor, want in zip(tensors, wanted, strict=True) if want]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.call, ctx.wanted = inputs[1:4], [tensor.requires_grad for tensor in inputs[0]]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*inputs[0], output[1])


def _differentiate(ctx: Any, g: Tensor, _: Tensor) -> tuple[Any, ...]:
    *tensors, token = ctx.saved_tensors
    if torch.is_grad_enabled() and concrete(g):  # For second derivatives.
        tensors = [tensor.view_as(tensor) for tensor in tensors]
        found = iter(_gradients(_run(tensors, *ctx.call), tensors, ctx.wanted, g))
    else:
        found = iter(_backward(tensors, *ctx.call, ctx.wanted, token, g))
    return [next(found) if want else None for want in ctx.wanted], None, None, None, None


_forward.register_autograd(_differentiate, setup_context=_save)
