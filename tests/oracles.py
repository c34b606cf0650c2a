"""References that share no code with the package: SciPy, dense matrices and CVXPY."""

import functools

import numpy as np
import torch
from scipy import ndimage, signal, sparse

SCIPY_MODES = {
    "circular": "wrap",
    "symmetric": "reflect",
    "reflect": "mirror",
    "replicate": "nearest",
    "zeros": "constant",
}


def scipy_blur(x, kernel, boundary):
    if boundary == "valid":
        return signal.convolve(x, kernel, "valid", "direct")
    return ndimage.convolve(x, kernel, mode=SCIPY_MODES[boundary])


def blur_matrix(kernel, shape, boundary):
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return sparse.csr_array(np.stack([scipy_blur(e, kernel, boundary).ravel() for e in impulses], 1))


def difference_matrices(shape, circular, spacing=None):
    matrices = []
    for axis, n in enumerate(shape):
        difference = np.roll(np.eye(n), 1, 1) - np.eye(n)
        difference[-1] *= circular
        factors = [sparse.csr_array(difference if i == axis else np.eye(m)) for i, m in enumerate(shape)]
        matrices.append(functools.reduce(sparse.kron, factors) / (spacing[axis] if spacing else 1))
    return matrices


def dense(operator, shape):
    """The matrix of one of our operators on a single channel of this shape."""
    size = int(np.prod(shape))
    return operator(torch.eye(size, dtype=torch.float64).reshape(size, 1, *shape)).reshape(size, -1).numpy().T
