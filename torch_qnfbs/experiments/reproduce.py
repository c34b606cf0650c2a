"""Redraw the paper's figures: the gap against iterations and time, and the restored images."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from .config import Config, read_config
from .experiment import Experiment
from .figures import plot_gaps, show_images


def main(defaults: Sequence[Path], argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", type=Path, nargs="*", default=defaults, help="by default, the paper's")
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"), help="the folder to write to")
    parser.add_argument("--size", type=int, help="pixels a side, in place of the config's")
    parser.add_argument("--iterations", type=int, help="in place of the config's")
    args = parser.parse_args(argv)
    overrides = {name: value for name in ("size", "iterations") if (value := getattr(args, name)) is not None}
    try:
        configs = [(path.stem, read_config(path, **overrides)) for path in args.configs]
        args.output.mkdir(parents=True, exist_ok=True)
        for name, config in configs:
            reproduce(config, args.output, name)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


def reproduce(config: Config, folder: Path, name: str) -> None:
    """Write `name.png`, `name_images.png` and `name.json`, and print each method's last gap."""
    print(f"{name!r}: {config.iterations} iterations at {config.size} x {config.size}", flush=True)
    experiment = Experiment(config)
    curves = experiment.gaps(experiment.curves())
    plot_gaps(experiment, curves).savefig(folder / f"{name}.png", dpi=100)
    show_images(experiment, curves).savefig(folder / f"{name}_images.png", dpi=100)
    numbers = {
        label: {"iterations": c.iterations, "seconds": c.seconds, "gaps": c.values}
        for label, c in curves.items()
    }
    (folder / f"{name}.json").write_text(json.dumps(numbers))
    for label, curve in curves.items():
        print(f"  {label:16} gap {curve.values[-1]:9.2e} after {curve.seconds[-1]:6.2f} s")
