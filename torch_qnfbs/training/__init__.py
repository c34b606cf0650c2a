"""The training behind `scripts/train.py`: a CNN learns the map of mu through the layer."""

from .checkpoint import load_model

__all__ = ["load_model"]
