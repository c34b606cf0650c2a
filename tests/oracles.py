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


class Reference:
    """The problem that `deblur` solves for one sample `b` of shape `(C, *size)`, written for CVXPY."""

    def __init__(
        self,
        b,
        kernel,
        mu,
        boundary,
        bounds=(None, None),
        noise="gaussian",
        gain=1.0,
        background=0.0,
        mask=None,
        spacing=None,
        couple_channels=True,
        regularizer="tv",
        edge_weights=None,
    ):
        import cvxpy as cp

        size = tuple(np.add(b.shape[1:], kernel.shape) - 1) if boundary == "valid" else b.shape[1:]
        self.shape = (len(b), *size)
        self.x = cp.Variable((len(b), int(np.prod(size))))
        measured = np.flatnonzero(np.broadcast_to(True if mask is None else mask, b.shape))
        mean = cp.vec(self.x @ blur_matrix(kernel, size, boundary).T, order="C")[measured] + background
        data = b.ravel()[measured]
        cost = cp.sum(cp.kl_div(data, mean)) / gain if noise == "poisson" else cp.sum_squares(mean - data) / 2

        differences = difference_matrices(size, boundary == "circular", spacing)
        channels = [[d @ self.x[c] for d in differences] for c in range(len(b))]
        for group in [sum(channels, [])] if couple_channels else channels:  # noqa: RUF017
            p = cp.vstack(group)
            if regularizer == "infconv":
                smooth = cp.Variable(p.shape)
                weights = np.broadcast_to(np.ravel(edge_weights), p.shape)
                cost, p = cost + cp.sum_squares(cp.multiply(weights, smooth)) / 2, p - smooth
            cost += cp.sum(cp.multiply(np.ravel(mu), cp.norm(p, 2, axis=0)))
        self.cost, self.smooth = cost, regularizer == "infconv"
        low, high = bounds
        self.optimum = self._minimum(
            ([] if low is None else [self.x >= low]) + ([] if high is None else [self.x <= high])
        )
        self.solution = self.x.value.reshape(self.shape)

    def _minimum(self, constraints):
        import cvxpy as cp

        return cp.Problem(cp.Minimize(self.cost), constraints).solve(solver="CLARABEL")

    def error(self, x):
        """The relative objective error of `x`."""
        self.x.value = np.asarray(x, float).reshape(self.x.shape)
        value = self._minimum([self.x == self.x.value]) if self.smooth else self.cost.value
        return value / self.optimum - 1


def scene(*size, channels=1, seed=0):
    """Blocks and a ramp in [0, 1], with shape `(channels, *size)`."""
    rng = np.random.default_rng(seed)
    blocks = rng.choice([0, 0.3, 0.6, 1], (channels, *[n // 4 + 1 for n in size]))
    for axis in range(len(size)):
        blocks = blocks.repeat(4, axis + 1).take(range(size[axis]), axis + 1)
    return 0.9 * blocks + np.linspace(0, 0.1, size[-1])


def observe(x, kernel, boundary, noise=0.02, seed=0):
    blurred = np.stack([scipy_blur(channel, kernel, boundary) for channel in x])
    return blurred + noise * np.random.default_rng(seed).standard_normal(blurred.shape)
