"""The steps that `solve` chooses, and its checks on those that it is given."""

import torch
from torch import Tensor

from ..core.checks import readable, require
from ..core.tensor_tuples import Scalar, per_sample
from ..operators import LinearMap
from ..quasi_newton.batching import Batching
from ..quasi_newton.steps import OperatorStep, Step
from .dual_block import DualBlock

SLACK = 0.52
"""The slack of a chosen step over the Lipschitz constant: just above the half that it needs."""
COUPLING = 0.25
"""What a chosen dual step takes from `1/tau`, over the same constant."""


def choose_steps(
    tau: Step | None, lipschitz: Scalar | None, blocks: list[DualBlock], x: Tensor, batching: Batching
) -> tuple[Step, tuple[Step, ...], Scalar | None]:
    """`tau`, `sigma`, and the slack if the norm bounds show that there is enough. `lipschitz` is `G`'s."""
    given = [block.sigma for block in blocks if block.sigma is not None]
    if tau is not None and len(given) == len(blocks):
        require_short(tau, lipschitz, "tau must be below 2 / lipschitz_G")
        return tau, tuple(given), _slack(tau, lipschitz, blocks, x)
    if any(isinstance(step, OperatorStep) for step in (tau, *given)) or 0 < len(given) < len(blocks):
        raise ValueError("give every step if one is an OperatorStep, and every sigma if one is given")
    assert lipschitz is not None
    if not given:
        squared_norm = sum(block.squared_norm for block in blocks)
        if tau is None:
            room = COUPLING * lipschitz if _holds(lipschitz > 0) else squared_norm**0.5
        else:
            assert not isinstance(tau, OperatorStep)
            room = 0.99 * (1 / batching.largest(tau, x) - lipschitz / 2)
            require(torch.as_tensor(room), lambda r: r > 0, "tau must be below 2 / lipschitz_G")
        for block in blocks:
            lipschitz_F = 0.0 if block.lipschitz is None else block.lipschitz
            block.sigma = shaped_for(1 / (squared_norm / room + lipschitz_F), block.start)
    if tau is None:
        taken = couplings(blocks)
        if taken is None:
            raise ValueError("sigma must be below 1 / lipschitz_F for tau to follow from it")
        tau = shaped_for(1 / (1.01 * sum(taken) + SLACK * lipschitz), x)
    return tau, tuple(b.sigma for b in blocks if b.sigma is not None), _slack(tau, lipschitz, blocks, x)


def couplings(blocks: list[DualBlock]) -> list[Scalar] | None:
    """What each dual block takes from `1/tau`, if that can be bounded."""
    taken: list[Scalar] = []
    for block in blocks:
        if block.lipschitz is None or block.sigma is None or isinstance(block.sigma, OperatorStep):
            return None
        room = 1 / block.batching.largest(block.sigma, block.start) - block.lipschitz
        if not _holds(room > 0):
            return None
        taken.append(block.squared_norm / room)
    return taken


def _slack(tau: Step, lipschitz: Scalar | None, blocks: list[DualBlock], x: Tensor) -> Scalar | None:
    if isinstance(tau, OperatorStep) or (taken := couplings(blocks)) is None:
        return None
    slack = 1 / tau - shaped_for(sum(taken), x)
    if _holds(slack > shaped_for(0.0 if lipschitz is None else lipschitz / 2, x)):
        return slack
    for block in blocks:
        if isinstance(tau, float) and isinstance(block.sigma, float):
            # The bound on the norm may be loose, so only an estimate from below can refuse the steps.
            norm = LinearMap(block.forward, block.adjoint).norm_bound_for(x) / 1.1
            product = tau * block.sigma * norm**2
            require(product, lambda q: q < 1.001, "tau * sigma * ||K||^2 must not exceed 1")
    return None


def require_short(step: Step, lipschitz: Scalar | None, message: str) -> None:
    if isinstance(step, float) and lipschitz is not None and not _holds(step * lipschitz < 2):
        raise ValueError(message)


def _holds(condition: bool | Tensor) -> bool:
    """Steps that cannot be read are taken on trust."""
    return condition if isinstance(condition, bool) else not readable(condition) or bool(condition.all())


def shaped_for(constant: Scalar, like: Tensor) -> Scalar:
    """A number, or one for each sample, in a shape that broadcasts against `like`."""
    return per_sample(constant, like) if isinstance(constant, Tensor) and constant.ndim else constant
