"""Priors. Each is an object that binds to a problem as a term, which says what it can do."""

from .base import Regularizer
from .constraint import Constraint
from .denoiser import Denoiser
from .lengths import Lengths
from .sparsity import Sparsity
from .sums import as_regularizer
from .terms import Estimate, Setting

__all__ = [
    "Constraint",
    "Denoiser",
    "Estimate",
    "Lengths",
    "Regularizer",
    "Setting",
    "Sparsity",
    "as_regularizer",
]
