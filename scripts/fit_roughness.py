"""Fit the exponents of roughness's automatic weight on simulated recordings, and print them.

    python scripts/fit_roughness.py [--seeds 7] [--cache FILE]

The benchmark uses other seeds.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import torch
from benchmarking.specimens import Recording, best_richardson_lucy, recordings, settings_for
from scipy import optimize

import torch_qnfbs as qn
from torch_qnfbs.calibration.roughness_weight import FACTORS, describe
from torch_qnfbs.calibration.stage import calibrate
from torch_qnfbs.core.options import Model
from torch_qnfbs.formulations.building import read_data

STEP = 2.3
"""Between the weights that are tried."""
STACK_SEEDS = 2
"""Later seeds give only planes, which are quicker."""


def sweep(recording: Recording, best: int) -> dict[int, float]:
    """The gain over Richardson-Lucy at powers of `STEP`, from a guess out to both sides of the best."""
    peer, gains = best_richardson_lucy(recording, 500)[0], {}

    def gain(power: int) -> float:
        if power not in gains:
            x = qn.deblur(recording.data, recording.kernel, STEP**power, **settings_for(recording)).x
            gains[power] = recording.psnr(x) - peer
        return gains[power]

    while -8 < best < 3 and (better := max(best, best - 1, best + 1, key=gain)) != best:
        best = better
    return gains


def terms_of(recording: Recording) -> tuple[float, dict[str, float]]:
    """The logarithm of the noise, in the units of mu, and the rule's terms."""
    data, blur = torch.from_numpy(recording.data)[None, None], qn.Blur(recording.kernel, "valid")
    prior = settings_for(recording)["regularizer"]
    problem = calibrate(read_data(data, blur, Model(noise="poisson", regularizer=prior), cropped=True), True)
    noise, terms = describe(problem)
    return math.log(noise * problem.units.mu), {name: float(term) for name, term in terms.items()}


def gains_at(mus: np.ndarray, sweeps: list[dict[int, float]]) -> np.ndarray:
    """Each sweep at the logarithm of a mu. Past its ends it falls by 1.5 dB a step."""
    gains = []
    for power, found in zip(mus / math.log(STEP), sweeps, strict=True):
        powers = sorted(found)
        outside = max(powers[0] - power, power - powers[-1], 0)
        gains.append(np.interp(power, powers, [found[p] for p in powers]) - 1.5 * outside)
    return np.array(gains)


def fit(noises: np.ndarray, terms: np.ndarray, sweeps: list[dict[int, float]]) -> np.ndarray:
    """Exponents that gain most, where a decibel behind the peer counts for far more than one ahead."""
    centre, spread = terms.mean(0), terms.std(0)
    centre[0], spread[0] = 0, 1
    design = (terms - centre) / spread

    def loss(exponents: np.ndarray) -> float:
        mus = noises + (design @ exponents).clip(*np.log(FACTORS))
        gains = np.mean([gains_at(mus + doubt, sweeps) for doubt in (-0.3, 0, 0.3)], 0)
        return float(
            np.mean(np.logaddexp(0, -2 * gains) / 2 - 0.1 * gains.clip(max=3))
            + 0.01 * np.sum(exponents[1:] ** 2)
        )

    best = np.array([max(found, key=found.__getitem__) for found in sweeps]) * math.log(STEP)
    start = np.linalg.lstsq(design, best - noises, rcond=None)[0]
    exponents = optimize.minimize(loss, start, method="BFGS", options={"eps": 1e-3, "maxiter": 40}).x / spread
    exponents[0] -= exponents @ centre
    return exponents


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=7)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the sweeps, which take minutes")
    arguments = parser.parse_args()
    cache = json.loads(arguments.cache.read_text()) if arguments.cache and arguments.cache.exists() else {}
    rows, sweeps = [], []
    guesses: dict[str, int] = {}
    for seed in range(arguments.seeds):
        for recording in recordings(seed):
            if recording.optics != "plane" and seed >= STACK_SEEDS:
                continue
            kind = f"{recording.kind} {recording.optics} {recording.peak}"
            name = f"{seed} {kind}"
            cache[name] = cache.get(name) or sweep(recording, guesses.get(kind, -2))
            sweeps.append({int(power): gain for power, gain in cache[name].items()})
            if recording.kind != "spots":  # whose best weight varies most
                guesses[kind] = max(sweeps[-1], key=sweeps[-1].__getitem__)
            rows.append(terms_of(recording))
            if arguments.cache:
                arguments.cache.write_text(json.dumps(cache))
    noises, terms = np.array([row[0] for row in rows]), np.array([list(row[1].values()) for row in rows])
    exponents = fit(noises, terms, sweeps)
    print({name: round(float(value), 3) for name, value in zip(rows[0][1], exponents, strict=True)})
    gains = gains_at(noises + (terms @ exponents).clip(*np.log(FACTORS)), sweeps)
    print(f"On these {len(gains)} recordings: {gains.mean():+.2f} dB on average, {gains.min():+.2f} at worst")


if __name__ == "__main__":
    main()
