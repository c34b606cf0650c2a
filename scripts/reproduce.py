"""Redraw the paper's figures. See --help."""

from pathlib import Path

from torch_qnfbs.experiments.reproduce import main

if __name__ == "__main__":
    main(sorted((Path(__file__).parents[1] / "configs").glob("paper_*.toml")))
