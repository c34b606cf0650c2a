"""Splitting methods for monotone inclusions."""

from .loop import ConvergenceWarning, Progress, Solution, Status

__all__ = ["ConvergenceWarning", "Progress", "Solution", "Status"]
