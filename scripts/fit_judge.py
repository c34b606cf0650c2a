"""Fit psf/blind/judge.toml, which chooses among kernels. Run it whenever the search changes."""

import argparse
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from torch_qnfbs.io.atomic import atomic_write
from torch_qnfbs.psf.blind.judge import COEFFICIENTS
from torch_qnfbs.training.kernel.judge import Trial, as_toml, fit, summary, trials
from torch_qnfbs.training.kernel.scenes import Scenes

FOLDS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of sharp photographs")
    parser.add_argument("--count", type=int, default=300, help="simulated pictures (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=COEFFICIENTS)
    args = parser.parse_args()
    if args.count < FOLDS:
        parser.error(f"--count must be at least {FOLDS}")
    torch.set_flush_denormal(True)
    scenes = Scenes(args.images, 1 + args.count // 30, np.random.default_rng(args.seed))
    done: list[Trial] = list(tqdm(trials(scenes, args.count), total=args.count, disable=None))
    with atomic_write(args.output, overwrite=True) as file:
        file.write(as_toml(fit(done)).encode())
    print(summary(done, FOLDS))


if __name__ == "__main__":
    main()
