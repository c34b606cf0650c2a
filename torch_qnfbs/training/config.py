"""The settings of a training run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io.kernel import kernel_file
from .settings import check_types, read_table, setting


@dataclass(frozen=True, kw_only=True)
class Config:
    images: str = setting("", "a folder of sharp images; scikit-image's samples if empty")
    colour: bool = setting(False, "train on RGB, not on grey")
    held_out: float = setting(0.25, "the share of the images that is kept out of training", 0)
    kernel: str = setting("gaussian:1.5", "a kernel file, or a shape such as disk:3 or motion:15,30")
    noise_level: float = setting(0.02, "the noise's standard deviation, for images in [0, 1]", 0)
    patch: int = setting(48, "the side of a blurred training patch")
    width: int = setting(24, "channels in the CNN's layers")
    depth: int = setting(5, "hidden layers of the CNN")
    mu: float = setting(0.002, "the mu that the CNN starts from", 0)
    iterations: int = setting(10, "iterations of the layer")
    method: str = setting("auto", "the layer's method")
    backward: str = setting("unrolled", "unrolled, checkpoint or implicit")
    steps: int = setting(2000, "steps of the optimiser in all, those before a resumption included")
    batch: int = setting(8, "patches in one step, over all processes")
    learning_rate: float = setting(0.003, "Adam's largest learning rate", 0)
    seed: int = setting(0, "for the first weights, the patches and the noise", 0)
    save_every: int = setting(200, "steps between checkpoints")
    output: str = setting("runs/train", "the folder for the checkpoint and the picture")
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")

    def __post_init__(self) -> None:
        check_types(self)
        if not 0 < self.held_out < 1:
            raise ValueError(f"held_out must lie between 0 and 1, not {self.held_out}")
        if self.mu == 0:
            raise ValueError("mu must be positive, as the CNN predicts a factor on it")


def read_settings(path: Path) -> dict[str, Any]:
    """The settings in a TOML file. The paths of its inputs count from its own folder."""
    settings = read_table(path, Config)
    if "kernel" in settings and kernel_file(settings["kernel"]) is not None:
        settings["kernel"] = str(path.parent / Path(settings["kernel"]).expanduser())
    return settings
