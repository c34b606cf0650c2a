"""Kernels are checked at first use, and the plain step takes over from wrong ones."""

import contextlib
import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused import cpu, self_check, steppers
from torch_qnfbs.operators.blur import BOUNDARIES

KERNELS = ["divergence", "update_spectrum", "update_regularizer", "update_pointwise", "measure_regularizer"]
KERNEL = torch.arange(1.0, 10).reshape(3, 3) / 45


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.setattr(self_check, "_passed", set())
    monkeypatch.setattr(self_check, "_failures", {})


@pytest.fixture
def trials(monkeypatch):
    calls, trial = [], steppers._trial
    monkeypatch.setattr(steppers, "_trial", lambda *args: calls.append(args) or trial(*args))
    return calls


def restore(b, **options):
    return qn.deblur(b, KERNEL, 0.01, tol=0, max_iter=5, **options).x


def is_fused(b=None, kernel=KERNEL, boundary="valid", metric="auto", **options):
    b = torch.rand(1, 1, 8, 8) if b is None else b
    problem = build_problem(b, qn.Blur(kernel, boundary), 0.01, **options)
    return type(steppers.start_stepper(problem, "auto", metric, True)) is not steppers.Stepper


def spoil(monkeypatch, name, position, factor=1.01):
    """Make a kernel scale one of its outputs."""
    kernel = getattr(cpu, name)

    def bind(*args):
        launch = kernel(*args)
        return lambda: (launch(), args[position].mul_(factor))

    monkeypatch.setattr(cpu, name, bind)


@pytest.mark.parametrize("factor", [1.01, torch.nan])
@pytest.mark.parametrize(
    ("name", "position", "options"),
    [
        ("divergence", 0, {}),
        ("divergence", 0, {"metric": "scalar"}),
        ("update_spectrum", 0, {"boundary": "circular"}),
        ("update_spectrum", 3, {}),
        ("update_regularizer", 0, {}),
        ("update_regularizer", 1, {"metric": "scalar"}),
        ("update_pointwise", 0, {"boundary": "circular", "bounds": (0, 1)}),
        ("update_pointwise", 1, {"metric": "scalar", "noise": "poisson"}),
        ("measure_regularizer", 2, {}),
    ],
)
def test_a_wrong_kernel_is_caught_and_the_result_is_right(monkeypatch, name, position, options, factor):
    spoil(monkeypatch, name, position, factor)
    b = torch.rand(10, 12)
    with pytest.warns(RuntimeWarning, match="differ from the plain step") as caught:
        results = [restore(b, **options), restore(b, **options), restore(b.double())]
    assert len(caught) == 1
    assert torch.equal(results[0], restore(b, fused=False, **options)) and torch.equal(*results[:2])


def test_the_layer_is_guarded_too(monkeypatch):
    spoil(monkeypatch, "update_regularizer", 0)
    b = torch.rand(1, 1, 10, 12)
    with torch.no_grad(), pytest.warns(RuntimeWarning, match="plain step"):
        assert torch.equal(qn.QNPDHGLayer(KERNEL)(b), qn.QNPDHGLayer(KERNEL, fused=False)(b))


@pytest.mark.parametrize(("owner", "name"), [(self_check, "backend_for"), (cpu, "divergence")])
def test_a_failure_to_import_or_compile_warns_once_with_its_cause(monkeypatch, owner, name):
    def fail(*_):
        raise OSError("no compiler")

    monkeypatch.setattr(owner, name, fail)
    b = torch.rand(10, 12)
    with pytest.warns(RuntimeWarning, match="no compiler") as caught, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(restore, [b] * 8))
    assert len(caught) == 1 and all(torch.equal(x, restore(b, fused=False)) for x in results)


def test_a_gpu_without_triton_is_no_fault(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert self_check.backend_for(torch.device("cuda")) is None


def test_a_failed_build_of_tritons_launcher_names_what_it_needs():
    with pytest.warns(RuntimeWarning, match="C compiler and Python.h"):
        self_check.agrees(
            cpu, torch.ones(1), "any", lambda: subprocess.check_call([sys.executable, "-c", "exit(1)"])
        )


def test_a_lack_of_memory_is_not_held_against_the_kernels(monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(cpu, "divergence", fail)
        is_fused()
    assert is_fused()


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_right_kernels_pass_with_a_wide_margin(monkeypatch, boundary, metric):
    monkeypatch.setattr(
        self_check, "TOLERANCES", {dtype: tol / 20 for dtype, tol in self_check.TOLERANCES.items()}
    )
    b = torch.rand(1, 1, 4, 6, 6)
    everything = {"noise": "poisson", "mask": b > 0.1, "regularizer": "infconv", "couple_channels": False}
    assert is_fused(b, KERNEL[None], boundary, metric, **everything)
    assert is_fused(b[0], KERNEL[:1, :1], boundary, metric, bounds=(0, 1))
    assert is_fused(b[0], KERNEL, boundary, metric) and is_fused(
        b[0], KERNEL, boundary, metric, noise="poisson"
    )
    assert is_fused(b[0].double(), KERNEL[:2, :2], boundary, metric)


def test_each_kind_of_problem_is_checked_once_and_leaves_the_generator_alone(trials):
    small, large = torch.rand(1, 1, 8, 8), torch.rand(3, 2, 20, 17)
    state = torch.get_rng_state()
    assert is_fused(small) and is_fused(large) and len(trials) == 1
    assert is_fused(small.double()) and is_fused(small, noise="poisson") and len(trials) == 3
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("taps", [1, 2, 3])
@pytest.mark.parametrize(("boundary", "width"), [("circular", 16), ("circular", 137), ("valid", 16)])
def test_the_check_needs_the_kernels_of_the_call_and_no_others(monkeypatch, boundary, width, taps, metric):
    used = set()

    def bind(name, kernel, *args, **options):
        used.add(name)
        return kernel(*args, **options)

    for owner, name in [(cpu.fft, "_pass"), *((cpu, name) for name in KERNELS)]:
        monkeypatch.setattr(owner, name, functools.partial(bind, name, getattr(owner, name)))
    layer = qn.QNPDHGLayer(qn.Blur(KERNEL[:taps, :taps], boundary), 2, metric=metric, learn=())
    layer(torch.rand(1, 1, 8, width))
    first = used.copy()
    used.clear()
    layer(torch.rand(1, 1, 8, width))
    assert used == first and "divergence" in used


def test_fake_and_meta_calls_are_not_checked(trials):
    layer = qn.QNPDHGLayer(KERNEL, 1, learn=())
    with FakeTensorMode(allow_non_fake_inputs=True):
        layer(torch.empty(1, 1, 8, 8))
    layer.to("meta")(torch.empty(1, 1, 8, 8, device="meta"))
    assert not trials


def test_a_captured_call_takes_only_kernels_that_were_checked_before(monkeypatch, trials):
    assert is_fused()
    monkeypatch.setattr(self_check, "captured", lambda _: True)
    assert is_fused() and not is_fused(noise="poisson") and len(trials) == 1


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta"), contextlib.nullcontext])
def test_the_check_runs_in_any_mode_of_the_caller(mode):
    b, layer = torch.rand(1, 1, 8, 8), qn.QNPDHGLayer(KERNEL, learn=(), check_values=False)
    with mode():
        layer(b)
    assert self_check._passed


def test_the_environment_turns_fusion_off(monkeypatch, trials):
    monkeypatch.setenv("QNFBS_FUSED", "0")
    assert not is_fused() and not trials
    monkeypatch.setenv("QNFBS_FUSED", "1")
    assert is_fused()
