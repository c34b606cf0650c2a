"""Priors. Each is an object that binds to a problem as a term, which says what it can do."""

from typing import Any

from ..options import REGULARIZERS, load_named
from .base import Regularizer
from .denoiser import Denoiser
from .lengths import Lengths
from .sparsity import Sparsity
from .terms import Estimate, Setting

__all__ = ["Denoiser", "Estimate", "Lengths", "Regularizer", "Setting", "Sparsity", "as_regularizer"]

_NAMED = load_named(__name__, REGULARIZERS)


def as_regularizer(regularizer: Any) -> Regularizer:
    return _NAMED[regularizer]() if isinstance(regularizer, str) else regularizer
