"""Base metrics, low-rank terms, their updates, and resolvents in them."""

from .limited_memory import LimitedMemory
from .resolvent import low_rank_resolvent, split_low_rank
from .roots import Bisection, ExactRoot, Newton, NewtonBisection
from .sr1 import SR1
from .steps import OperatorStep

__all__ = [
    "SR1",
    "Bisection",
    "ExactRoot",
    "LimitedMemory",
    "Newton",
    "NewtonBisection",
    "OperatorStep",
    "low_rank_resolvent",
    "split_low_rank",
]
