"""Named settings for kinds of picture, shared with the command. No torch is imported."""

import tomllib
from pathlib import Path
from typing import Any

from ..core.options import require_choice

PRESETS = ("photo", "microscopy", "astronomy")


def preset(name: str) -> dict[str, Any]:
    """The settings of `--config name`, as keywords: `deblur(b, kernel, **preset("microscopy"))`.

    The presets are "photo", "microscopy" and "astronomy". Each leaves mu automatic and the borders unknown.
    """
    settings = tomllib.loads(preset_file(name).read_text(encoding="utf-8"))
    if "bounds" in settings:
        settings["bounds"] = tuple(None if end == "none" else float(end) for end in settings["bounds"])
    return settings


def preset_file(name: str) -> Path:
    require_choice("the preset", name, PRESETS)
    package = Path(__file__).parents[1]
    installed = package / "presets"  # a wheel holds the checkout's configs/ here
    return (installed if installed.is_dir() else package.parent / "configs") / f"{name}.toml"
