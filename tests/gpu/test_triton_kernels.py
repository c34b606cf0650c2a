"""The Triton kernels against the plain step, on a GPU and in the interpreter, and compiled ahead of time."""

import dataclasses
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from iterates import OPTIONS, check_problem, check_same_gradients, check_same_iterates
from modes import StaysOnDevice
from packaging.version import Version

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.formulations.formulation import Tuning
from torch_qnfbs.formulations.spectral import Spectral
from torch_qnfbs.fused import self_check
from torch_qnfbs.fused.recorded import FusedRecordedStepper
from torch_qnfbs.fused.steppers import FusedScalarStepper, FusedStepper
from torch_qnfbs.regularizers import filter_bank

triton = pytest.importorskip("triton")
from torch_qnfbs.fused import cuda  # noqa: E402
from torch_qnfbs.fused.cuda import launch  # noqa: E402

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(autouse=True)
def quick_interpreter(monkeypatch):
    """The interpreter patches all of `tl` again at each nested call, which takes most of its time."""
    if INTERPRETED:
        from triton.runtime import interpreter
        from triton.runtime.interpreter import InterpretedFunction

        seen, first_call = set(), InterpretedFunction.__call__

        def call(function, *args, **kwargs):
            if function in seen:
                return function.rewrite()(*args, **kwargs)
            seen.add(function)
            return first_call(function, *args, **kwargs)

        monkeypatch.setattr(InterpretedFunction, "__call__", call)
        # That of Triton 3.6 stores a bool argument as an integer, and then refuses it.
        convert = interpreter._implicit_cvt

        def with_bools(value):
            if not isinstance(value, bool):
                return convert(value)
            bit = triton.language.int1
            return triton.language.tensor(interpreter.TensorHandle(np.array([value]), bit), bit)

        monkeypatch.setattr(interpreter, "_implicit_cvt", with_bools)


@pytest.mark.parametrize(
    ("metric", "boundary", "shape", "options", "dtype"),
    [
        ("spectral", "circular", (1, 11, 101), "plain", torch.float32),
        ("spectral", "valid", (3, 5, 7), "mask and map", torch.float32),
        ("spectral", "reflect", (1, 3, 5, 7), "box and infconv", torch.float32),
        ("spectral", "circular", (2, 3, 3, 5), "poisson", torch.float64),
        ("spectral", "zeros", (1, 9, 1), "plain", torch.float64),
        ("scalar", "symmetric", (2, 9, 5), "poisson", torch.float32),
        ("scalar", "valid", (2, 1, 65), "box and infconv", torch.float64),
    ],
)
def test_same_iterates(triton_device, metric, boundary, shape, options, dtype):
    b = torch.rand(2, *shape).to(triton_device, dtype)
    kernel = torch.rand(2, 1, *(2, 2, 3)[1 - len(shape) :]).to(b)
    tolerance = 1e-5 if dtype == torch.float32 else 1e-11
    settings = {"metric": metric, "backend": cuda, "counts": (2, 1)}
    check_same_iterates(b, kernel, boundary, OPTIONS[options](b), "auto", tolerance, **settings)


@pytest.mark.parametrize(
    ("boundary", "shape", "options", "dtype"),
    [
        ("circular", (1, 9, 67), "plain", torch.float32),
        ("valid", (2, 3, 3, 5), "box and infconv", torch.float64),
    ],
)
def test_same_iterates_and_gradients_in_training(triton_device, boundary, shape, options, dtype):
    b = torch.rand(2, *shape).to(triton_device, dtype)
    blur = qn.Blur(torch.rand((2, 2, 3)[1 - len(shape) :]).to(b), boundary)
    check_same_gradients(b, blur, OPTIONS[options](b), 1e-4 if dtype == torch.float32 else 1e-10, cuda, 2)


def test_same_iterates_for_a_user_operator(triton_device):
    flip = qn.LinearMap(lambda x: x.mT, lambda y: y.mT, norm=1.0)
    problem = build_problem(torch.rand(2, 1, 5, 7).to(triton_device), flip, 0.05, noise="poisson")
    check_problem(problem, "iqn", 1e-5, "scalar", cuda, (2, 1))


def test_same_iterates_through_deblur_and_its_first_use_check(triton_device, monkeypatch):
    monkeypatch.setattr(self_check, "backend_for", lambda _: cuda)
    b, kernel = torch.rand(7, 9).to(triton_device), torch.rand(3, 3) / 4
    fused, plain = (qn.deblur(b, kernel, 0.02, tol=0, max_iter=4, fused=fused).x for fused in (True, False))
    assert any(key[0] is cuda for key in self_check._passed)
    torch.testing.assert_close(fused, plain, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "boundary", "shape", "dtype"),
    [
        ("learned", "valid", (2, 3, 9, 11), torch.float32),
        ("learned", "circular", (1, 2, 17, 5), torch.float64),
        ("learned", "symmetric", (1, 1, 2, 3, 4), torch.float32),
        ("fisher", "valid", (2, 2, 9, 67), torch.float32),
        ("fisher", "circular", (1, 2, 3, 4, 5), torch.float64),
        ("fisher", "symmetric", (1, 1, 3, 4, 1), torch.float32),
    ],
)
def test_same_iterates_need_the_same_prior(triton_device, monkeypatch, prior, boundary, shape, dtype):
    monkeypatch.setitem(filter_bank.BAND_PIXELS, triton_device.type, 1)
    b, dims = torch.rand(shape).to(triton_device, dtype), len(shape) - 2
    blur, options = qn.Blur(b.new_ones((2, 2, 1)[-dims:]), boundary), {"spacing": (3, 1, 2)[-dims:]}
    problem = build_problem(b, blur, 0.1, regularizer=prior, **options)
    x, plain = torch.randn_like(problem.guess), problem.regularizer
    plain = dataclasses.replace(plain, mu=0.05 + torch.rand_like(x))
    for actual, expected in zip(plain.on_kernels(cuda).evaluate(x), plain.evaluate(x), strict=True):
        assert (actual - expected).norm() <= (1e-5 if dtype == torch.float32 else 1e-12) * expected.norm()


def test_a_bank_too_large_for_the_kernel_is_evaluated_plainly():
    bank, x = qn.FilterBank(grey=(66, 4, 4)), torch.rand(1, 1, 5, 6)
    torch.testing.assert_close(cuda.FusedFilterBank(bank)(x, 0.1), bank.evaluate(x, 0.1))


@pytest.mark.skipif(INTERPRETED, reason="this is the interpreter's run")
@pytest.mark.skipif(
    Version(triton.__version__) < Version("3.7") and Version(np.__version__) >= Version("2.4"),
    reason="Triton 3.6's interpreter fails on any loop with this NumPy",
)
def test_the_interpreter_passes_the_tests_above():
    # Triton picks the interpreter when it is imported, hence a new process.
    command = [
        sys.executable,
        "-m",
        "pytest",
        __file__,
        "-q",
        "-k",
        "same_iterates",
        "-p",
        "no:cacheprovider",
    ]
    run = subprocess.run(command, env={**os.environ, "TRITON_INTERPRET": "1"}, capture_output=True, text=True)
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout + run.stderr


@pytest.mark.skipif(INTERPRETED, reason="the interpreter compiles nothing")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("architecture", [80, 90])
def test_one_binary_for_each_kernel_builds(monkeypatch, architecture, dtype):
    """Any shapes and options bind the same signatures, with 64-bit strides and tensors on one device."""
    from triton.backends.compiler import GPUTarget

    signatures = set()

    def record(source, device, programs, arguments):
        tensors = [part[0] for part in arguments[1:] if isinstance(part, tuple)]
        assert device.type == "meta" and all(t.is_meta and t.stride(-1) == 1 for t in tensors)
        assert 0 < programs < 2**31
        signatures.add((source, launch.signature(arguments)))
        return lambda: None

    monkeypatch.setattr(launch, "bind_packed", record)
    monkeypatch.setattr("torch_qnfbs.fused.run.is_batched", lambda _: False)  # as meta tensors seem
    shapes = {"circular": (1, 1, 16, 16), "symmetric": (2, 3, 5, 7, 9), "valid": (3, 3, 40_000, 40_000)}
    for boundary, shape in shapes.items():
        b = torch.empty(shape, dtype=dtype, device="meta")
        blur = qn.Blur(torch.ones((3,) * (b.ndim - 2)), boundary).to(b)
        for kind, options in [(FusedStepper, {}), (FusedScalarStepper, {"noise": "poisson"})]:
            with StaysOnDevice():
                problem = build_problem(b, blur, 0.01, **options)
                stepper = kind(cuda, problem, "auto", problem.guess, None, Tuning())
                stepper.advance(2, Tuning())
                stepper.measure_regularizer(stepper.image())
        form = Spectral(build_problem(b.requires_grad_(), blur, 0.01))
        stepper = FusedRecordedStepper(cuda, form, "auto", form.start(form.problem.guess), Tuning())
        stepper.advance(2)
        stepper.estimate[0].sum().backward()
        for prior in ("learned", "fisher"):
            problem = build_problem(b.detach()[..., :50, :], blur, 0.01, regularizer=prior)
            problem.regularizer.on_kernels(cuda).evaluate(problem.guess)
    kernels = {*cuda.__all__, "patch_forces", "gather_forces"} - {"fourier", "FusedFilterBank"}
    assert sorted(source.__name__ for source, _ in signatures) == sorted(kernels)
    for source, types in signatures:
        binary = launch.build(source, types, GPUTarget("cuda", architecture, 32))
        assert binary.asm["cubin"] and f"sm_{architecture}" in binary.asm["ptx"]
        # A slice's offset has 64 bits, but no division has.
        assert re.search(r"arith\.muli [^:]*: i64", binary.asm["ttir"])
        assert not re.search(r"\b(div|rem)\.[su]64", binary.asm["ptx"])
        if source.__name__ == "update_spectrum":
            assert re.search(r"ld\.global\.v2", binary.asm["ptx"])


def test_a_slice_that_32_bits_cannot_index_is_refused():
    y = torch.empty(1, 1, 2, 1, 47_000, 47_000, device="meta")
    with pytest.raises(ValueError, match="too large"):
        cuda.divergence(y[:, :, 0], y, y[:, :, 0], y.new_empty(3), False)
