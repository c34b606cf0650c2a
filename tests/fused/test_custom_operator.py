"""Compiled and exported layers are one operator, which gives what an eager call gives."""

import io
import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.fused.run import Run
from torch_qnfbs.nn import custom_operator

KERNEL = torch.arange(1.0, 7).reshape(2, 3) / 21


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.fixture
def runs(monkeypatch):
    calls, forward = [], Run.forward
    monkeypatch.setattr(Run, "forward", lambda *args: calls.append(args[3]) or forward(*args))
    return calls


class Network(nn.Module):
    def __init__(self, iterations=3):
        super().__init__()
        self.logits, self.layer = nn.Parameter(KERNEL.log()), qn.QNPDHGLayer(None, iterations)

    def forward(self, b):
        return self.layer(b, 0.02 * b.sigmoid(), operator=self.logits.softmax(0)).sin()


def operators(backend):
    """How many calls of ours the last graph has. It must hold no steps beside them."""
    graph = backend.graphs[-1].graph
    assert "fft" not in str(graph)
    return len(graph.find_nodes(op="call_function", target=torch.ops.qnfbs.layer.default))


def results(call, module, b):
    b = b.clone().requires_grad_()
    x = call(b)
    return x, *torch.autograd.grad(x.abs().square().sum(), (b, *module.parameters()))


def test_one_graph_serves_all_sizes_and_runs_the_kernels_once(runs):
    network, backend = Network(40), CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(network, fullgraph=True, dynamic=True, backend=backend)
    for shape, stance in [((4, 1, 8, 9), "default"), ((5, 1, 13, 31), "fail_on_recompile")]:
        expected = results(network, network, b := torch.rand(shape))
        runs.clear()
        with torch.compiler.set_stance(stance):
            assert_close(results(compiled, network, b), expected)
        assert len(runs) == 1 and runs[0] >= 40
    assert operators(backend) == 1


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda: qn.QNPDHGLayer(qn.Blur(KERNEL, "valid"), 2, bounds=(0, 1)), torch.bfloat16),
        (lambda: qn.QNPDHGLayer(KERNEL, 2, backward="checkpoint", noise="poisson"), torch.float32),
        (lambda: qn.QNPDHGLayer(qn.Downsample(2), 2, regularizer="hessian"), torch.float32),
        (lambda: qn.QNPDHGLayer(qn.MaskedFourier(torch.arange(9) % 2 == 0), 2), torch.complex64),
        (lambda: qn.QNPDHGLayer(KERNEL, 1, regularizer=qn.FilterBank()), torch.float32),
    ],
)
def test_our_operators_and_priors_are_inside_it(make, dtype):
    layer, backend, b = make(), CompileCounterWithBackend("aot_eager"), torch.rand(2, 1, 8, 9, dtype=dtype)
    compiled = torch.compile(lambda b: layer(b).flatten(1).view(layer_shape), fullgraph=True, backend=backend)
    layer_shape = (expected := results(layer, layer, b))[0].shape
    assert_close(results(compiled, layer, b), expected)
    assert operators(backend) == 1
    call = custom_operator._Description()
    text = custom_operator._parsed(call.of(layer))
    copy = custom_operator._rebuilt(text, (call.tensors, call.integers, call.reals))
    assert [vars(part).keys() for part in copy.modules()] == [vars(part).keys() for part in layer.modules()]


def test_stages_follow_the_layers_settings():
    def stages(b):
        prepared = layer.prepare(b, mask=b > 0.1)
        return prepared(0.03, prepared(), iterations=2)

    layer, backend, b = qn.QNPDHGLayer(KERNEL, 1), CompileCounterWithBackend("eager"), torch.rand(1, 1, 8, 9)
    compiled = torch.compile(stages, fullgraph=True, backend=backend)
    for layer.iterations, layer.noise in [(1, "gaussian"), (4, "poisson")]:
        assert_close(compiled(b), stages(b))
    assert operators(backend) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda layer, b: torch.func.grad(lambda b: layer(b).square().sum())(b),
        lambda layer, b: layer(b, return_state=True)[1].dual + layer.prepare(b).guess[:, :, None],
    ],
)
def test_what_it_cannot_hold_is_traced(call):
    layer, backend = qn.QNPDHGLayer(KERNEL, 1, boundary="circular"), CompileCounterWithBackend("eager")
    compiled, b = torch.compile(call, fullgraph=True, backend=backend), torch.rand(1, 1, 4, 5)
    assert_close(compiled(layer, b), call(layer, b), atol=1e-4, rtol=1e-4)
    assert "qnfbs.layer" not in str(backend.graphs[-1].graph)


def test_the_record_is_freed_and_a_second_pass_does_without_it():
    layer, b = qn.QNPDHGLayer(KERNEL, 3), torch.rand(1, 1, 8, 9, requires_grad=True)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    x = compiled(b)
    assert len(custom_operator._tapes) == 1
    first, second = (torch.autograd.grad(x.sum(), b, retain_graph=True) for _ in range(2))
    assert_close(first, second)
    compiled(b)
    assert not custom_operator._tapes

    def curvature(call):
        (slope,) = torch.autograd.grad(call(b).square().sum(), b, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), (b, layer.log_mu))

    assert_close(curvature(compiled), curvature(layer))


def test_a_stored_program_takes_any_size_and_trains():
    network, file, free = Network(), io.BytesIO(), torch.export.Dim.DYNAMIC
    shapes = ({0: free, 2: free, 3: free},)
    torch.export.save(torch.export.export(network, (torch.rand(2, 1, 8, 9),), dynamic_shapes=shapes), file)
    loaded, b = torch.export.load(io.BytesIO(file.getvalue())).module(), torch.rand(3, 1, 17, 12)
    assert len(loaded.graph.nodes) < 30
    assert_close(results(loaded, loaded, b), results(network, network, b))


@pytest.mark.parametrize("imports", ["torch_qnfbs, torch", "torch.export.pt2_archive, torch_qnfbs"])
def test_a_new_process_loads_a_program_after_a_plain_import(tmp_path, imports):
    layer, b, path = qn.QNPDHGLayer(KERNEL, 1), torch.rand(1, 1, 8, 9), tmp_path / "layer.pt2"
    torch.export.save(torch.export.export(layer, (b,)), path)
    script = f"import sys, {imports}; p = torch.export.load(sys.argv[1])"
    script += "; print(p.module()(*p.example_inputs[0]).square().sum().item())"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", script, path], env=environment)
    assert float(printed) == pytest.approx(layer(b).square().sum().item(), rel=1e-5)


def test_another_network_may_set_its_tensors():
    def call(b):
        layer.log_mu, layer.operator.kernel = b.mean().view(1), b[0, 0, :2, :3].softmax(0)[None, None]
        return layer(b)

    layer, b = qn.QNPDHGLayer(KERNEL, 2), torch.rand(1, 1, 8, 9)
    del layer.log_mu, layer.operator.kernel
    compiled = torch.compile(call, fullgraph=True, backend=(backend := CompileCounterWithBackend("eager")))
    assert_close(results(compiled, layer, b), results(call, layer, b))
    assert operators(backend) == 1
