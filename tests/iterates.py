"""Compare the fused steps with the plain one, iterate by iterate."""

from functools import partial

import torch

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.formulations.formulation import Tuning
from torch_qnfbs.formulations.spectral import Spectral
from torch_qnfbs.fused.recorded import FusedRecordedStepper, RecordedStepper
from torch_qnfbs.fused.self_check import backend_for
from torch_qnfbs.fused.steppers import FusedScalarStepper, FusedStepper, fast_transform, start_stepper
from torch_qnfbs.operators.fourier import Fourier

OPTIONS = {
    "plain": lambda b: {},
    "box and infconv": lambda b: {"bounds": (0.2, 0.8), "regularizer": "infconv"},
    "mask and map": lambda b: {"mask": b > 0.2, "mu": 0.05 * b[:, :1], "bounds": (None, 0.7)},
    "poisson": lambda b: {"noise": "poisson", "background": 0.1 * b, "couple_channels": False, "mu": 0.1 * b},
}


def primal_block(stepper):
    """The estimate's first block, with a fused spectrum turned into the plain step's layout."""
    if not isinstance(stepper, FusedStepper):
        return stepper.estimate[0]
    fourier = stepper.form.fourier
    x = fourier.inverse(torch.view_as_complex(stepper.estimate[0]), fourier.grid)
    return torch.view_as_real(torch.fft.rfftn(x, dim=tuple(range(2, x.ndim))))


def check_same_iterates(b, kernel, boundary, options, method="auto", tolerance=1e-10, **settings):
    """For a batch of two."""
    options = {"mu": torch.tensor([0.01, 0.03]), "spacing": (2, 1, 1.5)[5 - b.ndim :], **options}
    problem = build_problem(b, qn.Blur(kernel / kernel.sum(), boundary), **options)
    check_problem(problem, method, tolerance, **settings)


def check_problem(problem, method, tolerance, metric="spectral", backend=None, counts=(4, 3)):
    x = problem.guess
    plain = start_stepper(problem, method, metric, False)
    kind = FusedStepper if metric == "spectral" else FusedScalarStepper
    fused = kind(backend or backend_for(x.device), problem, method, x, None, Tuning())
    tunings = Tuning(), Tuning(0.7, x.new_tensor([2.0, 0.5]), 1.5, 3.0)
    for count, tuning in zip(counts, tunings, strict=True):
        plain.advance(count, tuning)
        fused.advance(count, tuning)
        x, gain = plain.image(), x[0].numel() if metric == "spectral" else 1
        actual, expected = ((s.image(), *s.estimate[1:], primal_block(s) / gain) for s in (fused, plain))
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
        if tuning.mu == 1:
            measured = fused.measure_regularizer(x), plain.measure_regularizer(x)
            torch.testing.assert_close(*measured, rtol=0, atol=tolerance * float(measured[1][0].max()))


def check_same_gradients(b, operator, options, tolerance, backend=None, count=3, method="auto", order=1):
    """Of a loss on the last point, for the data, the steps, and the tensors of the operator and options."""
    b, factors = b.clone().requires_grad_(), b.real.new_tensor([0.8, 2.0, 0.7, 1.5]).requires_grad_()
    options = {"mu": 0.02, "spacing": (2, 1, 1.5)[5 - b.ndim :], **options}
    maps = [value for value in options.values() if torch.is_tensor(value) and value.is_floating_point()]
    leaves = [b, factors, *operator.parameters(), *(value.requires_grad_() for value in maps)]

    def results(kind, transform):
        problem = build_problem(b, operator, **options)
        form = Spectral(problem, transform)
        stepper = kind(form, method, form.start(problem.guess), Tuning(*factors))
        stepper.advance(count)
        primal, dual, *others = form.export(stepper.state.z)
        point = stepper.image(), primal, dual, *others
        found = point
        for _ in range(order):
            loss = sum((block.square() + block.roll(1, -1) * block).real.sum() for block in found)
            found = torch.autograd.grad(loss, leaves, create_graph=order > 1)
        return *point, *found

    fused = results(partial(FusedRecordedStepper, backend or backend_for(b.device)), fast_transform(b.real))
    plain = results(RecordedStepper, Fourier)
    for index, (actual, expected) in enumerate(zip(fused, plain, strict=True)):
        assert (actual - expected).norm() <= tolerance * expected.norm(), f"tensor {index}"
