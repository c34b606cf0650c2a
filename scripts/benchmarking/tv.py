"""`deblur` with total variation."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from torch_qnfbs.core.devices import choose_device

from .costs import borders, methods, sizes
from .race import race
from .stopping import tolerance

PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    "peers": partial(race, boundary="circular"),
    "peers-unknown": partial(race, boundary="valid"),
    "borders": borders,
    "tolerance": tolerance,
    "sizes": sizes,
    "methods": methods,
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--data", type=Path, help="a folder with levin09/kernels; without it, shake is simulated"
    )
    parser.add_argument("--device", default="cpu", help="ours: auto, cpu or cuda[:N]. SCICO chooses its own")
    parser.add_argument("--size", type=int, default=512, help="pixels a side; other sizes follow from it")
    parser.add_argument("--problems", type=int, default=6, help="fewer than 6 for a quick run")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--metric", default="auto", help="the base metric, for the tolerance part")
    parser.add_argument(
        "--cache", type=Path, help="a JSON file that keeps the optima and the peers' best steps"
    )
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    args = parser.parse_args(argv)
    try:
        args.device = choose_device(args.device)
        parts = {name: PARTS[name] for name in args.parts or PARTS}
    except ValueError as error:
        parser.error(str(error))
    except KeyError as error:
        parser.error(f"no part is called {error}")
    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads")
    for name, part in parts.items():
        print(f"\n## {name}\n")
        part(args)
