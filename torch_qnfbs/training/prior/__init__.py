"""The training behind `scripts/train_prior.py`: a `FilterBank` learns to make its minimisers sharp."""
