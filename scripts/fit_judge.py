"""Fit psf/blind/judge.npz, which chooses among kernels. Run it whenever the search changes."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torch_qnfbs.io.atomic import atomic_write
from torch_qnfbs.psf.blind.judge import WEIGHTS
from torch_qnfbs.training.kernel.judge import Trial, fit, summary, trials
from torch_qnfbs.training.kernel.scenes import Scenes

FOLDS = 4
BATCH, DRAWINGS = 50, 5
"""A process makes so many trials at a time, from its own seed and drawings."""


def batch_of_trials(images: Path, seed: int, count: int, first: int) -> list[Trial]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    scenes = Scenes(images, DRAWINGS, np.random.default_rng([seed, first]))
    return list(trials(scenes, min(BATCH, count - first)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of sharp photographs")
    parser.add_argument("--count", type=int, default=2000, help="simulated pictures (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    if args.count < FOLDS:
        parser.error(f"--count must be at least {FOLDS}")
    firsts = range(0, args.count, BATCH)
    with ProcessPoolExecutor() as pool:
        batches = pool.map(partial(batch_of_trials, args.images, args.seed, args.count), firsts)
        done = [trial for batch in tqdm(batches, total=len(firsts), disable=None) for trial in batch]
    weights: dict[str, Any] = {name: value.numpy() for name, value in fit(done).items()}
    with atomic_write(args.output, overwrite=True) as file:
        np.savez(file, **weights)
    print(summary(done, FOLDS))


if __name__ == "__main__":
    main()
