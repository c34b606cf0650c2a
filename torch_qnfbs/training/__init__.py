"""The training behind `scripts/train.py`: a CNN learns the map of mu through the layer."""
