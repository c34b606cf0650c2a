"""Every named method on the scalar metric, as `deblur` and the layer drive it."""

import pytest
import torch
from skimage import data
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.formulations.formulation import Tuning
from torch_qnfbs.formulations.scalar import ScalarSteps
from torch_qnfbs.psf.shapes import disk_kernel, motion_kernel
from torch_qnfbs.solvers.methods import NAMES
from torch_qnfbs.solvers.step import init, step


def unroll(b, operator, mu, name, iterations, factor=1.0, bounds=(0.2, 0.7)):
    problem = build_problem(b, operator, mu, bounds=bounds)
    form = ScalarSteps(problem)
    splitting, method = form.splitting(Tuning(regularizer=factor, data=factor)), form.method(name)
    state = init(splitting, method, form.start(problem.guess))
    for _ in range(iterations):
        state = step(splitting, method, state)
    return problem.to_caller(form.image(state.estimate))


def blurred(kernel, size=48):
    sharp = torch.tensor(data.camera()[::8, ::8][:size, :size] / 255, dtype=torch.float32)[None, None]
    blur = qn.Blur(kernel, "circular")
    return blur(sharp) + 0.01 * torch.randn_like(sharp), blur


@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_finite_differences(name):
    inputs = [torch.rand(2, 1, 4, 5), torch.rand(2, 3) / 3, 0.01 + 0.02 * torch.rand(2), torch.ones(2)]

    def solved(b, kernel, mu, factor):
        return unroll(b, qn.Blur(kernel, "zeros"), mu, name, 13, factor)

    assert torch.autograd.gradcheck(solved, [t.double().requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("name", NAMES)
def test_gradients_are_finite_on_zero_flat_and_saturated_images(name):
    b = torch.tensor([0.0, 0.5, 5.0]).reshape(3, 1, 1, 1).repeat(1, 1, 6, 6)
    inputs = [t.requires_grad_() for t in (b, torch.ones(3, 3) / 9, torch.tensor(0.01), torch.ones(()))]
    unroll(b, qn.Blur(inputs[1]), inputs[2], name, 30, inputs[3], bounds=(0, 1)).square().sum().backward()
    assert all(t.grad.isfinite().all() for t in inputs)


@pytest.mark.parametrize("name", NAMES)
def test_a_sample_depends_on_neither_its_batch_nor_its_scale(name):
    b, blur = blurred(disk_kernel(2), 24)
    b = b.double()
    alone = unroll(b, blur, 1e-3, name, 30, bounds=None)
    batch = torch.cat([b, 1e4 * b, torch.rand_like(b)])
    together = unroll(batch, blur, torch.tensor([1e-3, 10, 0.1], dtype=b.dtype), name, 30, bounds=None)
    torch.testing.assert_close(together[:1], alone, atol=1e-10, rtol=0)
    torch.testing.assert_close(together[1:2] / 1e4, alone, atol=1e-8, rtol=0)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", NAMES)
def test_no_host_reads_and_no_matrix_products(name):
    b = torch.empty(2, 1, 8, 8, device="meta", requires_grad=True)
    blur = qn.Blur(torch.ones(2, 2), "zeros").to("meta")
    with Recorder() as recorder:
        unroll(b, blur, 0.01, name, 4).sum().backward()
    assert b.grad.shape == b.shape
    assert not recorder.names & {"_local_scalar_dense", "_linalg_check_errors", "mm", "bmm", "dot"}


def test_runs_on_fake_cuda_tensors():
    operator = qn.LinearMap(lambda x: 0.5 * x, lambda y: 0.5 * y, norm=0.5)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for name in NAMES:
            assert unroll(torch.empty(2, 1, 8, 8, device="cuda"), operator, 0.01, name, 3).is_cuda


@pytest.mark.parametrize("name", ["iqn", "rqn"])
def test_a_step_compiles_as_one_graph(name):
    b, blur = blurred(torch.ones(1, 2) / 2, 8)
    form = ScalarSteps(build_problem(b, blur, 0.01, bounds=(0, 1)))
    splitting, method = form.splitting(Tuning()), form.method(name)
    state = init(splitting, method, form.start(form.problem.guess))
    for _ in range(12):
        state = step(splitting, method, state)
    compiled = torch.compile(step, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(splitting, method, state), step(splitting, method, state))


@pytest.mark.parametrize(("name", "per_iteration"), [("ifbs", 1), ("qn", 1), ("iqn", 1), ("rqn", 2)])
def test_root_finding_does_not_apply_the_operator(name, per_iteration):
    b, blur = blurred(disk_kernel(2), 16)
    calls = []
    counted = qn.LinearMap(lambda x: calls.append(1) or blur(x), blur.adjoint, norm=1.0)
    unroll(b, counted, 1e-3, name, 0)  # The first call alone probes the operator.
    calls.clear()
    unroll(b, counted, 1e-3, name, 0)
    for_setup = len(calls)
    unroll(b, counted, 1e-3, name, 10)
    assert len(calls) - 2 * for_setup == 10 * per_iteration


@pytest.mark.parametrize("kernel", [disk_kernel(3), motion_kernel(9, 30)])
def test_quasi_newton_methods_beat_plain_steps_in_single_precision(kernel):
    b, blur = blurred(kernel)

    def objective(name, iterations, factor=1.0):
        x = unroll(b, blur, 3e-4, name, iterations, factor, (0, 1)).double()
        return float(0.5 * (blur(x) - b).square().sum() + 3e-4 * qn.TotalVariation()(x))

    plain = min(objective("fbs", 180, factor) for factor in (0.3, 1, 3))
    assert objective("iqn", 60) < plain
    assert objective("qn", 120) < plain
    assert objective("rqn", 300) < plain


@pytest.mark.parametrize("name", ["qn", "iqn", "rqn"])
def test_gradients_of_a_long_run_do_not_explode(name):
    b, blur = blurred(disk_kernel(3), 32)

    def gradient(name, iterations):
        x = unroll(b.requires_grad_(), blur, 3e-4, name, iterations, bounds=(0, 1))
        return torch.autograd.grad(qn.Gradient()(x).square().sum(), b)[0].norm()

    assert gradient(name, 80) < 3 * gradient("ifbs", 150)


def test_stays_at_a_solution_in_single_precision():
    b, blur = blurred(disk_kernel(1), 8)
    early, late = (unroll(b, blur, 0.01, "iqn", iterations) for iterations in (500, 2000))
    torch.testing.assert_close(late, early, atol=1e-4, rtol=0)
