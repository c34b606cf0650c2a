"""The settings of a training run."""

import difflib
import math
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..io.formats import reading
from ..io.kernel import kernel_file
from ..io.text import read_lines


def _setting(default: Any, meaning: str, least: float = 1) -> Any:
    return field(default=default, metadata={"help": meaning, "least": least})


@dataclass(frozen=True, kw_only=True)
class Config:
    images: str = _setting("", "a folder of sharp images; scikit-image's samples if empty")
    colour: bool = _setting(False, "train on RGB, not on grey")
    held_out: float = _setting(0.25, "the share of the images that is kept out of training", 0)
    kernel: str = _setting("gaussian:1.5", "a kernel file, or a shape such as disk:3 or motion:15,30")
    noise_level: float = _setting(0.02, "the noise's standard deviation, for images in [0, 1]", 0)
    patch: int = _setting(48, "the side of a blurred training patch")
    width: int = _setting(24, "channels in the CNN's layers")
    depth: int = _setting(5, "hidden layers of the CNN")
    mu: float = _setting(0.002, "the mu that the CNN starts from", 0)
    iterations: int = _setting(10, "iterations of the layer")
    method: str = _setting("auto", "the layer's method")
    backward: str = _setting("unrolled", "unrolled, checkpoint or implicit")
    steps: int = _setting(2000, "steps of the optimiser in all, those before a resumption included")
    batch: int = _setting(8, "patches in one step, over all processes")
    learning_rate: float = _setting(0.003, "Adam's largest learning rate", 0)
    seed: int = _setting(0, "for the first weights, the patches and the noise", 0)
    save_every: int = _setting(200, "steps between checkpoints")
    output: str = _setting("runs/train", "the folder for the checkpoint and the picture")
    device: str = _setting("auto", "auto, cpu, cuda or cuda:N")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, kind, least = getattr(self, setting.name), type(setting.default), setting.metadata["least"]
            if type(value) is not kind and (kind, type(value)) != (float, int):
                words = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}
                raise ValueError(f"{setting.name} must be {words[kind]}, not {value!r}")
            if kind in (int, float) and not least <= value < math.inf:
                raise ValueError(f"{setting.name} must be finite and at least {least}, not {value}")
        if not 0 < self.held_out < 1:
            raise ValueError(f"held_out must lie between 0 and 1, not {self.held_out}")
        if self.mu == 0:
            raise ValueError("mu must be positive, as the CNN predicts a factor on it")


def read_settings(path: Path) -> dict[str, Any]:
    """The settings in a TOML file. The paths of its inputs count from its own folder."""
    names = [setting.name for setting in fields(Config)]
    with reading(path):
        try:
            table = tomllib.loads("\n".join(read_lines(path)))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}") from error
        settings = {key.replace("-", "_"): value for key, value in table.items()}
        for key in settings.keys() - names:
            nearest = difflib.get_close_matches(key, names, 1)
            raise ValueError(f"unknown key {key!r}" + (f"; did you mean {nearest[0]!r}?" if nearest else ""))
        config = Config(**settings)
    if config.images:
        settings["images"] = str(path.parent / Path(config.images).expanduser())
    if kernel_file(config.kernel) is not None:
        settings["kernel"] = str(path.parent / Path(config.kernel).expanduser())
    return settings
