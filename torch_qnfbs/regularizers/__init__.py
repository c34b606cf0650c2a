"""Priors. Each is an object that binds to a problem as a term, which says what it can do."""

from typing import Any

from ..options import REGULARIZERS, load_named
from .base import Regularizer
from .denoiser import Denoiser
from .sparsity import Sparsity

__all__ = ["Denoiser", "Regularizer", "Sparsity", "as_regularizer"]

_NAMED = load_named(__name__, REGULARIZERS)


def as_regularizer(regularizer: Any) -> Regularizer:
    return _NAMED[regularizer]() if isinstance(regularizer, str) else regularizer
