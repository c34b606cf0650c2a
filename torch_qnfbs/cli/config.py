"""Configuration files: TOML whose keys are the flags' names."""

import filecmp
import os
import re
from pathlib import Path
from typing import Any

from ..imaging.presets import PRESETS, preset_file
from . import values
from .options import EACH_CHANNEL, OPTIONS, Option
from .sources import file_of

COMMAND_LINE_ONLY = ("output", "input", "inputs", "config")


def read_config(name: str) -> dict[str, Any]:
    """The settings in a file or a preset. Paths in it count from its own folder."""
    from ..io.formats import reading
    from ..io.toml import read_settings

    path, settings = locate(name), {}
    with reading(path):
        for key, value in read_settings(path, [*OPTIONS, *COMMAND_LINE_ONLY]).items():
            if key not in OPTIONS:
                raise ValueError(f"unknown key {key!r}; that is given on the command line only")
            try:
                settings[key] = _read(OPTIONS[key], value, path.parent)
            except ValueError as error:
                raise ValueError(f"{key} {error}") from error
    return settings


def locate(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    preset = re.fullmatch(r"configs/(\w+)\.toml|(\w+)", path.as_posix())
    if preset and (stem := preset[1] or preset[2]) in PRESETS:
        return preset_file(stem)
    raise ValueError(f"{name}: no such configuration file; the presets are {', '.join(PRESETS)}")


def preset_named(name: str) -> str | None:
    """The preset that `--config name` means. An edited copy of one is the user's own file."""
    path = locate(name)
    is_preset = path.stem in PRESETS and filecmp.cmp(path, preset_file(path.stem), shallow=False)
    return path.stem if is_preset else None


def _read(option: Option, value: Any, folder: Path) -> Any:
    if option.count == "?" and str(value).lower() in ("true", "false"):
        return values.switch(str(value))
    many = option.count not in (None, "?")
    items = value if isinstance(value, list) and many else [value]
    if any(isinstance(item, list | dict) for item in items):
        raise ValueError(f"must be {'a list of single values' if many else 'a single value'}, not {value}")
    if isinstance(option.count, int) and len(items) != option.count:
        raise ValueError(f"must be a list of {option.count} values, not {value}")
    read = [_anchored(option, option.read(str(item)), folder) for item in items]
    if option.count == EACH_CHANNEL:
        if not read:
            raise ValueError("must not be an empty list")
        return values.collapsed(read)
    return read if many else read[0]


def _anchored(option: Option, value: Any, folder: Path) -> Any:
    if option.name == "kernel" and (file_of(value) is not None or os.path.isfile(folder / value)):
        return str(folder / Path(value).expanduser())
    return folder / value if isinstance(value, Path) else value
