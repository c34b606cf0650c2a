"""CUDA graphs give the results of their operations, on a GPU and on a stand-in, or are given up."""

import contextlib
import gc
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import calls
import features
import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.core import graphs


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.setenv("QNFBS_GRAPHS", "1")
    monkeypatch.setattr(graphs, "_passed", set())
    monkeypatch.setattr(graphs, "_failed", set())


@pytest.fixture(params=["stand-in", "cuda"])
def place(request):
    if request.param == "cuda":
        return request.getfixturevalue("gpu")
    request.getfixturevalue("stand_in")
    return torch.device("cpu")


@pytest.fixture
def captures(monkeypatch):
    """For each graph that is made, "function" or "step"."""
    seen, run = [], graphs._run_as_graph

    def note(launch, state, kind):
        seen.append("function" if callable(kind) else "step")
        return run(launch, state, kind)

    monkeypatch.setattr(graphs, "_run_as_graph", note)
    return seen


def inputs(place="cpu"):
    return [t.to(place, torch.float32) for t in calls.inputs()]


def without_graphs(function, *args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QNFBS_GRAPHS", "0")
        return function(*args, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"boundary": "circular", "method": "ifbs"},
        {"boundary": "symmetric", "bounds": (0.2, 0.8)},
        {"boundary": "zeros", "noise": "poisson", "regularizer": "infconv"},
    ],
    ids=lambda options: options.get("boundary", "unknown"),
)
def test_replayed_steps_follow_the_steps_as_they_adapt(place, captures, options):
    b, kernel = inputs(place)
    expected = without_graphs(calls.deblur, b, kernel, 30, **options)
    assert not captures
    for _ in range(2):  # with the check, and without
        torch.testing.assert_close(calls.deblur(b, kernel, 30, **options), expected, atol=1e-4, rtol=1e-4)
    assert captures.count("step") == 2 and graphs._passed and not graphs._failed


@pytest.mark.parametrize(
    "modes", [(torch.inference_mode, torch.no_grad), (torch.no_grad, torch.inference_mode)]
)
def test_repeated_default_calls_on_new_data_in_any_mode(place, captures, modes):
    kernel = qn.gaussian_kernel(1.0).to(place)
    for mode in [modes[0]] * 4 + [modes[1]] * 2:
        b = torch.rand(4, 4).repeat_interleave(6, 0).repeat_interleave(6, 1) + 0.03 * torch.randn(24, 24)
        with mode():
            actual = qn.deblur(b.to(place), kernel, tol=1e-2)
            expected = without_graphs(qn.deblur, b.to(place), kernel, tol=1e-2)
        torch.testing.assert_close((actual.x, actual.mu), (expected.x, expected.mu), atol=1e-4, rtol=1e-4)
    assert captures and not graphs._failed


@pytest.mark.parametrize("name", ["weights", "read noise", "learned", "one coil", "roughness"])
def test_a_captured_call_needs_no_fft_plan_that_the_warm_up_did_not_make(stand_in, monkeypatch, name):
    plans, dispatch = set(), type(stand_in).__torch_dispatch__

    def note(mode, func, types, args=(), kwargs=None):
        if "_fft_" in func.__name__:
            plans.add(str((func, args[0].dtype, args[0].shape, args[0].stride(), args[1:])))
        return dispatch(mode, func, types, args, kwargs)

    monkeypatch.setattr(type(stand_in), "__torch_dispatch__", note)
    x, settings = features.images(), {"noise_level": 0.02} if name == "one coil" else {}
    features.restore(name, x, "auto", **settings)
    made, graph = plans.copy(), torch.cuda.CUDAGraph()
    graph.capture_begin()
    features.restore(name, x, "auto", **settings)
    graph.capture_end()
    assert made and plans == made


def test_the_automatic_weight_is_that_of_the_cpu_path(request):
    b, kernel = features.images(), qn.gaussian_kernel(0.7)
    b[0, 0, 5, 5], b[1, 1, 8:11, 8:11] = 50, 9
    expected = qn.deblur(b, kernel, tol=0, max_iter=1, fused=False).mu
    request.getfixturevalue("stand_in")
    for _ in range(4):
        torch.testing.assert_close(qn.deblur(b, kernel, tol=0, max_iter=1, fused=False).mu, expected)
    assert graphs._passed and not graphs._failed


def test_a_callers_operator_is_never_captured(place, captures):
    b, seen = inputs(place)[0], []
    operator = qn.LinearMap(lambda x: seen.append(float(x.sum())) or b * x, lambda y: b * y)
    qn.reconstruct(b, operator, 0.02, tol=0, max_iter=30)
    assert len(seen) > 30 and "step" not in captures


class Pair(NamedTuple):
    total: torch.Tensor
    scaled: torch.Tensor


def test_a_replayed_function_sees_new_values_shapes_and_numbers(place, captures):
    function = graphs.replayed(lambda x, factor: Pair(x.sum(), factor * x))
    given = [(torch.rand(n, device=place), factor) for _ in range(5) for n in (3, 4) for factor in (2, 0.5)]
    results = [function(*args) for args in given]
    torch.testing.assert_close(results, [Pair(x.sum(), factor * x) for x, factor in given])
    assert len(captures) == 4
    assert function(given[0][0].requires_grad_(), 2).total.requires_grad


def test_graphs_leave_the_random_numbers_alone(place):
    b, kernel = inputs(place)
    torch.manual_seed(1)
    expected = torch.rand(5, device=place)
    torch.manual_seed(1)
    calls.deblur(b, kernel, 10)
    assert torch.equal(torch.rand(5, device=place), expected)


def test_graphs_reserve_no_more_memory_with_each_call(gpu):
    b, kernel = inputs(gpu)
    reserved = [(calls.deblur(b, kernel, 10), torch.cuda.memory_reserved(gpu))[1] for _ in range(60)]
    assert reserved[-1] == reserved[10] and graphs._passed


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        ("replay", lambda graph: None, "differs"),
        ("replay", lambda graph: [run() for run in graph.work[:-1]], "differs"),
        ("capture_begin", lambda *_, **__: 1 / 0, "ZeroDivisionError"),
    ],
    ids=["idle", "incomplete", "refused"],
)
def test_a_faulty_graph_warns_once_and_the_result_is_right(stand_in, monkeypatch, method, fault, cause):
    monkeypatch.setattr(f"benchmarking.simulation.Graph.{method}", fault)
    b, kernel = inputs()
    with pytest.warns(RuntimeWarning, match=f"CUDA graphs do not work.*{cause}") as caught:
        results = [calls.deblur(b, kernel, 12) for _ in range(2)]
    assert len(caught) == 1
    assert all(torch.equal(x, without_graphs(calls.deblur, b, kernel, 12)) for x in results)


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def test_no_graph_where_it_may_be_unsafe_or_of_no_use(stand_in, captures, monkeypatch):
    b, kernel = inputs()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(calls.deblur, b, kernel, 12).result()
    with deterministic():
        calls.deblur(b, kernel, 12)
    assert not captures
    calls.deblur(b, kernel, 2)
    monkeypatch.setattr(graphs, "LARGEST", b.numel())
    calls.deblur(b, kernel, 12)
    assert "step" not in captures


def test_a_replayed_step_is_one_operation_and_a_training_step_few(stand_in):
    b, kernel = inputs()
    few, many = (stand_in.count(lambda n=n: calls.deblur(b, kernel, n))[0] for n in (7, 9))
    assert many - few == 2
    layers = (qn.QNPDHGLayer(kernel, n) for n in (2, 3))
    few, many = (stand_in.count(lambda layer=layer: layer(b).sum().backward())[0] for layer in layers)
    assert many - few <= 27


@pytest.mark.parametrize("threads", [1, 2])
def test_graphs_are_made_unasked_only_where_no_other_thread_runs(place, captures, monkeypatch, threads):
    monkeypatch.delenv("QNFBS_GRAPHS")
    monkeypatch.setattr("threading.active_count", lambda: threads)
    b = torch.rand(1, 1, 16, 16, device=place)
    for _ in range(4):
        qn.deblur(b, qn.gaussian_kernel(1.0), tol=0, max_iter=12)
    assert ("step" in captures) == bool(captures) == (threads == 1)


def test_no_garbage_is_collected_during_a_capture(place):
    collecting, x = [], torch.zeros(3, device=place)
    graphs._capture(lambda: (collecting.append(gc.isenabled()), x.add_(1)), place)
    assert collecting == [False] and gc.isenabled()
