"""How calls use a device: they do not wait for it, can be recorded and replayed, and do not gather memory."""

import contextlib
import gc

import calls
import pytest
import torch
from modes import HostReadError, StaysOnDevice
from torch.fx.experimental.proxy_tensor import make_fx
from torch.profiler import ProfilerActivity, profile

import torch_qnfbs as qn
from torch_qnfbs.core.checks import without_reading
from torch_qnfbs.fused import self_check
from torch_qnfbs.operators.fourier import transfer_function

SETTINGS = [
    {},
    {"boundary": "symmetric", "bounds": (0.2, 0.8), "method": "iqn"},
    {"boundary": "zeros", "noise": "poisson", "regularizer": "infconv"},
    {"metric": "scalar", "boundary": "circular", "noise": "poisson"},
    *({"metric": "scalar", "method": method, "bounds": (0.2, 0.8)} for method in ("iqn", "rqn")),
]
every_setting = pytest.mark.parametrize("options", SETTINGS, ids=lambda o: "-".join(map(str, o.values())))


def inputs_on(device):
    return [t.to(device, torch.float32) for t in calls.inputs()]


@contextlib.contextmanager
def no_waiting(device):
    with StaysOnDevice():
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            if device.type == "cuda":
                torch.cuda.set_sync_debug_mode("default")


def capture(function, x):
    """Record `function(x)`, and return a function that replays the record on other values."""
    if x.is_cpu:
        return make_fx(function)(x)
    graph, static = torch.cuda.CUDAGraph(), x.clone()
    with torch.cuda.device(x.device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            function(static)
        with torch.cuda.graph(graph, stream=side):
            output = function(static)

    def replay(values):
        static.copy_(values)
        with torch.cuda.device(x.device):
            graph.replay()
        return output.clone()

    return replay


def memory_use(function, device):
    """The bytes that a call takes at its peak, and those that it leaves behind."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.max_memory_allocated(device) - before, torch.cuda.memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        function()
    events = [event for event in record.profiler.kineto_results.events() if event.name() == "[memory]"]
    levels = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).cumsum(0)
    return int(levels.max()), int(levels[-1])


@every_setting
def test_the_layer_never_waits_for_the_device(device, options):
    b, kernel = inputs_on(device)
    layer = qn.QNPDHGLayer(kernel, 3, check_values=False, **options).to(device)

    def infer_and_train():
        with torch.no_grad():
            layer(b)
        layer(b).sum().backward()

    infer_and_train()  # The first use checks the kernels.
    with no_waiting(device):
        infer_and_train()


def test_the_first_use_check_is_hidden_from_dispatch_modes(device, monkeypatch):
    monkeypatch.setattr(self_check, "_passed", set())
    b, kernel = inputs_on(device)
    layer = qn.QNPDHGLayer(kernel, 1, learn=(), check_values=False).to(device)
    with StaysOnDevice():
        layer(b)
    assert self_check._passed


def test_a_transfer_function_lies_in_order(device):
    assert transfer_function(torch.rand(2, 1, 3, 4, 2, device=device), (6, 8, 10), (1, 2, 1)).is_contiguous()


def test_a_single_problem_takes_no_more_reads_than_a_batch(stand_in):
    x = torch.rand(1, 1, 5, 6)
    problem = qn.SaddlePoint(qn.Gradient(), prox_f=qn.Box(-1, 1), grad_G=lambda v: v - x, lipschitz_G=1.0)
    single, batch = (
        stand_in.count(lambda batched=batched: qn.solve(problem, x, tol=0, max_iter=2, batched=batched))[1]
        for batched in (False, True)
    )
    assert single == batch


def test_a_wait_would_be_noticed(device):
    b, kernel = inputs_on(device)
    with pytest.raises(HostReadError), no_waiting(device):
        qn.QNPDHGLayer(kernel)(b)


@pytest.mark.parametrize("method", calls.SOLVERS)
def test_a_solver_step_never_waits_for_the_device(device, method):
    b, kernel = inputs_on(device)
    with no_waiting(device), without_reading():
        calls.solve(b, kernel, 2, method)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
def test_the_loop_reads_only_now_and_then(device, metric):
    b, kernel = inputs_on(device)
    looks = []
    solution = qn.deblur(b.double(), kernel, 0.003, metric=metric, tol=1e-5, callback=looks.append)
    assert 4 * len(looks) < solution.iterations.max()


@every_setting
def test_the_layer_can_be_captured(device, options):
    b, kernel = inputs_on(device)
    layer = qn.QNPDHGLayer(kernel, 2, learn=(), **options).to(device)
    replay, other = capture(layer, b), 3 * torch.rand_like(b)
    torch.testing.assert_close(replay(other), layer(other), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [*SETTINGS[:3], {"regularizer": "tgv"}, {"backward": "checkpoint"}], ids=str
)
def test_a_training_step_can_be_captured(gpu, options):
    b, kernel = inputs_on(gpu)
    eager, graphed = (qn.QNPDHGLayer(kernel, 4, **options).to(gpu) for _ in range(2))
    with torch.cuda.device(gpu):
        torch.cuda.make_graphed_callables(graphed, (b,), allow_unused_input=True)
        for _ in range(2):  # The second follows changed parameters.
            b, results = 2 * torch.rand_like(b), []
            for layer in (eager, graphed):
                x = layer(b)
                gradients = torch.autograd.grad(x.square().mean(), [*layer.parameters()])
                results.append([x.detach().clone(), *(gradient.clone() for gradient in gradients)])
                for parameter in layer.parameters():
                    parameter.data += 0.3
            torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "call", [calls.deblur, lambda *args: calls.solve(*args, "iqn")], ids=["deblur", "solve"]
)
def test_a_fixed_number_of_iterations_can_be_captured(device, call):
    b, kernel = inputs_on(device)
    replay, other = capture(lambda b: call(b, kernel, 2), b), torch.rand_like(b)
    torch.testing.assert_close(replay(other), call(other, kernel, 2), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "options", [{"boundary": "symmetric"}, {"metric": "scalar", "method": "iqn"}], ids=str
)
def test_memory_grows_with_neither_iterations_nor_calls(device, options, fused):
    b, kernel = inputs_on(device)

    def run(iterations):
        return memory_use(lambda: calls.deblur(b, kernel, iterations, fused=fused, **options), device)

    for _ in range(3):  # past first-use checks and captures
        run(5)
    (short, _), (long, left) = run(15), run(45)
    assert 0 < long <= 1.02 * short and left == 0
