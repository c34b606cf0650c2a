"""Kernels that stand in for a plain step."""
