"""Solve a `Problem` to a tolerance: where to start, when to adapt the steps, and when to stop."""
