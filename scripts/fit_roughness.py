"""Fit the exponents of roughness's automatic weight on simulated recordings, and print them.

    python scripts/fit_roughness.py [--seeds 4] [--cache FILE]

The benchmark uses other seeds.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import torch
from benchmarking.specimens import Recording, best_richardson_lucy, recordings, settings_for

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem

STEP = 2.3
"""Between the weights that are tried."""


def sweep(recording: Recording) -> dict[int, float]:
    """The gain over Richardson-Lucy at powers of `STEP`, out to both sides of the best."""
    peer, gains = best_richardson_lucy(recording, 500)[0], {}

    def gain(power: int) -> float:
        if power not in gains:
            options = settings_for(recording) | {"mu": STEP**power}
            gains[power] = recording.psnr(qn.deblur(recording.data, recording.kernel, **options).x) - peer
        return gains[power]

    best = -6 if recording.kind == "stars" else -4
    while -9 < best < 1 and (better := max(best, best - 1, best + 1, key=gain)) != best:
        best = better
    return gains
