"""Projections, norms and data terms."""

from typing import Any

from ..core.options import NOISES, load_named
from .data_term import DataTerm
from .projections import Box, L2Ball
from .robust import Huber
from .variation import TotalVariation

__all__ = ["Box", "DataTerm", "Huber", "L2Ball", "TotalVariation", "as_data_term"]

_NAMED = load_named(__name__, NOISES)


def as_data_term(noise: Any) -> DataTerm:
    return _NAMED[noise]() if isinstance(noise, str) else noise
