"""Projections, norms and data terms."""

from .projections import Box, L2Ball
from .variation import TotalVariation

__all__ = ["Box", "L2Ball", "TotalVariation"]
