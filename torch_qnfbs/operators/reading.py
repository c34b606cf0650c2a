"""Operators in the forms that callers pass."""

from typing import Any

from .base import LinearMap, LinearOperator


def read_operator(operator: Any, y: Any = None) -> tuple[LinearOperator, Any]:
    """An operator and the data in its form, from an operator, a callable, a pair of them or a physics."""
    if isinstance(operator, LinearOperator):
        return operator, y
    if isinstance(operator, tuple | list) and len(operator) == 2 and callable(operator[0]):
        return LinearMap(*operator), y
    if hasattr(operator, "A"):
        from .physics import read_physics

        return read_physics(operator, y)
    if callable(operator):
        return LinearMap(operator), y
    raise TypeError(
        "the operator must be a LinearOperator, a pair (forward, adjoint) or a physics of deepinv, "
        f"not {type(operator).__name__}; for a kernel, pass Blur(kernel)"
    )
