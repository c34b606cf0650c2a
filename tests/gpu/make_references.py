"""Write references.npz: small problems, and their solutions by CVXPY with Clarabel in float64.

PYTHONPATH=tests python tests/gpu/make_references.py
"""

from pathlib import Path

import numpy as np
from oracles import Reference, observe, scene

PATH = Path(__file__).with_name("references.npz")
BOX = (0.1, 0.85)
CASES = {
    **{
        boundary: {"boundary": boundary, "bounds": BOX}
        for boundary in ("circular", "symmetric", "reflect", "replicate", "zeros", "valid")
    },
    "colour": {"boundary": "valid"},
    "volume": {"boundary": "circular", "spacing": (2.5, 1, 1)},
    "mask": {"boundary": "circular", "mask": np.arange(13 * 15).reshape(13, 15) % 7 > 0},
    "infconv": {"boundary": "circular", "regularizer": "infconv", "edge_weights": 0.5},
    "poisson": {"boundary": "reflect", "noise": "poisson", "mu": 0.5, "gain": 0.02, "bounds": (0, None)},
}


def options_of(name):
    return {"mu": 0.01, **CASES[name]}


def make(name):
    options, rng = options_of(name), np.random.default_rng(0)
    taps, size = ((2, 3, 3), (5, 6, 7)) if name == "volume" else ((3, 4), (13, 15))
    kernel = rng.dirichlet(np.ones(np.prod(taps))).reshape(taps)
    sharp = scene(*size, channels=3 if name == "colour" else 1)
    b = observe(sharp, kernel, options["boundary"], 0 if name == "poisson" else 0.02)
    if name == "poisson":
        b = options["gain"] * rng.poisson(b / options["gain"])
    return {"b": b, "kernel": kernel, "x": Reference(b, kernel, **options).solution}


if __name__ == "__main__":
    np.savez_compressed(PATH, **{f"{name}/{k}": v for name in CASES for k, v in make(name).items()})
