"""Base metrics, low-rank terms, their updates, and resolvents in them."""

from .limited_memory import LimitedMemory
from .roots import Bisection, ExactRoot, Newton, NewtonBisection
from .sr1 import SR1
from .steps import OperatorStep

__all__ = ["SR1", "Bisection", "ExactRoot", "LimitedMemory", "Newton", "NewtonBisection", "OperatorStep"]
