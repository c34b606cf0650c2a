"""Measure the project and print Markdown tables. The peers come with `pip install '.[benchmark]'`.

usage: benchmark.py [--checkout PATH] NAME [options]. `benchmark.py NAME --help` lists the options.
With --checkout, the package in that folder is measured in place of this one.
"""

import importlib
import os
import sys
from pathlib import Path

BENCHMARKS = {
    "tv": "deblur with TV: against other libraries, and what borders, stopping, sizes and methods cost",
    "operators": "reconstruct and the layer on seven inverse problems, against deepinv",
    "layer": "the time and memory of a training step",
    "stages": "data-consistency stages and the examples, against steps written by hand",
    "priors": "sums of priors, TGV and robust data terms, against deepinv and SCICO",
    "learned": "the learned prior, and the methods of the smooth route",
    "camera": "the command on photographs with known kernels",
    "weight": "the automatic mu against the best one",
    "blind": "the command on photographs with no kernel",
    "counts": "microscope stacks and star fields, against Richardson-Lucy",
    "sky": "frames of the sky, against Richardson-Lucy",
    "large": "tiles, large files and start-up",
    "quasi_newton": "the paper's five methods, against tuned PDHG",
    "minimize": "minimize against restarted FISTA, SciPy and scikit-learn",
    "saddle_points": "solve with no steps given, against tuned PDHG",
    "operations": "the operations and host reads of a call",
    "gpu": "the GPU tests and timings, as one table to send back",
}


def main(arguments: list[str]) -> None:
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__, *(f"  {name:13} {meaning}" for name, meaning in BENCHMARKS.items()), sep="\n")
        return
    sys.path.append(str(Path(__file__).parents[1]))  # for a checkout that is not installed
    if arguments[:1] == ["--checkout"]:
        path, arguments = os.path.abspath(arguments[1]), arguments[2:]
        sys.path.insert(0, path)
        os.environ["PYTHONPATH"] = path  # for the processes that a benchmark starts
    # The parts of "tv" can be named without it.
    name, *options = arguments if arguments and arguments[0] in BENCHMARKS else ["tv", *arguments]
    sys.argv[0] += f" {name}"
    importlib.import_module(f"benchmarking.{name}").main(options)


if __name__ == "__main__":
    main(sys.argv[1:])
