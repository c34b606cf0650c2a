"""Calls of the public interface that several tests make, each on the device of its input."""

import torch

import torch_qnfbs as qn

METHODS = ("auto", "fbs", "ifbs", "qn", "iqn", "rqn")
BOUNDARIES = ("unknown", "valid", "circular", "symmetric", "reflect", "replicate", "zeros")
MEASUREMENTS = {
    "poisson": lambda b: {"noise": "poisson", "background": 0.1, "couple_channels": False},
    "mask and infconv": lambda b: {"mask": b.detach() > 0.2, "saturation": 0.95, "regularizer": "infconv"},
}
SOLVERS = {
    **{name: name for name in METHODS[1:]},
    **{
        type(root).__name__: qn.Method(
            metric=qn.SR1(block="primal"), root=root, inertia=qn.SummableInertia(cap=0.1)
        )
        for root in (qn.Newton(), qn.NewtonBisection(), qn.ExactRoot())
    },
    "Algorithm 2": qn.Method(
        metric=qn.SR1(), root=qn.Bisection(), relaxation=qn.Projection(), hessian_share=1.0
    ),
}


def deblur(b, kernel, iterations, **options):
    return qn.deblur(b, kernel, 0.02, tol=0, max_iter=iterations, **options).x


def solve(b, kernel, iterations, method):
    """TV deblurring in a box, posed as a general saddle-point problem."""
    blur = qn.Blur(kernel, "zeros")
    problem = qn.SaddlePoint(
        qn.Gradient(),
        prox_g=qn.Box(0.2, 0.8),
        prox_f=qn.L2Ball(0.02),
        grad_G=lambda x: blur.adjoint(blur(x) - b),
        lipschitz_G=1.0,
    )
    return qn.solve(problem, b, method=SOLVERS[method], tol=0, max_iter=iterations, batched=True).x


def inputs(taps=(4, 5), size=(11, 14)):
    """Images and a kernel on the CPU, in float64."""
    kernel = torch.rand(taps, dtype=torch.float64)
    return torch.rand(2, 2, *size, dtype=torch.float64), kernel / kernel.sum()
