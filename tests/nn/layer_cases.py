"""Small inputs that the layer's tests share."""

import numpy as np
import torch
from oracles import observe, scene

METHODS = ("fbs", "ifbs", "qn", "iqn", "rqn")
BACKWARDS = ("unrolled", "checkpoint", "implicit")
KERNEL = np.array([[1.0, 2, 0], [2, 9, 3], [0, 1, 2]]) / 20


def kernel(dtype=torch.float64):
    return torch.tensor(KERNEL, dtype=dtype)


def blurred(*size, batch=2, channels=1, dtype=torch.float64, boundary="symmetric"):
    samples = [
        observe(scene(*size, channels=channels, seed=i), KERNEL, boundary, seed=i) for i in range(batch)
    ]
    return torch.tensor(np.stack(samples), dtype=dtype)


def gradients(layer, b, **arguments):
    """The output, and the gradients of a fixed loss for the data, the tensor arguments and the parameters."""
    b = b.clone().requires_grad_()
    arguments = {name: value.clone().requires_grad_() for name, value in arguments.items()}
    x = layer(b, **arguments)
    weights = torch.arange(x.numel()).reshape(x.shape).mul(1.7).sin().to(x)
    return x.detach(), *torch.autograd.grad(x, (b, *arguments.values(), *layer.parameters()), weights)


def assert_near(actual, expected, tol):
    """Each tensor is within `tol` of its partner, relative to that one's norm."""
    for index, (a, e) in enumerate(zip(actual, expected, strict=True)):
        assert (a - e).norm() <= tol * e.norm() + 1e-13, f"tensor {index}: {(a - e).norm() / e.norm():.1e}"
