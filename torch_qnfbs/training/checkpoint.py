"""Checkpoints: a dictionary of tensors and plain values, which loads without running any code.

Every later release must open format 1: `version`, `step`, `config`, and the state dictionaries `model` and
`optimizer`. A setting that is added later takes its default.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..io.atomic import atomic_write
from ..io.formats import reading
from .config import Config
from .model import AdaptiveTV

FORMAT_VERSION = 1


class Checkpoint(NamedTuple):
    step: int
    config: Config
    model: dict[str, Any]
    optimizer: dict[str, Any]


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    with atomic_write(path, overwrite=True) as file:
        torch.save(
            {"version": FORMAT_VERSION, **checkpoint._asdict(), "config": asdict(checkpoint.config)}, file
        )


def load_checkpoint(path: Path) -> Checkpoint:
    with reading(path):
        try:
            stored = torch.load(path, map_location="cpu", weights_only=True)
            version = int(stored["version"])
        except Exception as error:
            raise ValueError("not a training checkpoint, or a damaged one") from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"has format {version}, but this release reads up to {FORMAT_VERSION}: upgrade it"
            )
        return Checkpoint(stored["step"], Config(**stored["config"]), stored["model"], stored["optimizer"])


def load_model(path: str | Path) -> AdaptiveTV:
    """The trained model in a checkpoint, on the CPU."""
    checkpoint = load_checkpoint(Path(path))
    model = AdaptiveTV(checkpoint.config, checkpoint.model["layer.operator.kernel"])
    model.load_state_dict(checkpoint.model)
    return model.eval()
