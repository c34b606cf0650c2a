"""Configuration files: TOML whose keys are the flags' names."""

import filecmp
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ..imaging.presets import PRESETS, preset_file
from . import values
from .options import EACH_CHANNEL, OPTIONS, Option
from .sources import file_of


def read_config(name: str) -> dict[str, Any]:
    """The settings in a file or a preset. Paths in it count from its own folder."""
    from ..io.formats import reading
    from ..io.text import read_lines

    path = locate(name)
    with reading(path):
        text = re.sub("[\xa0\u2009\u202f\u3000]", " ", "\n".join(read_lines(path)))
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"not valid TOML: {error}{_faulty_line(text, error)}") from error
        settings: dict[str, Any] = {}
        for key, value in table.items():
            option = _option(key, value)
            if option.name in settings:
                raise ValueError(f"{option.name} is given twice")
            try:
                settings[option.name] = _read(option, value, path.parent)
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


def _faulty_line(text: str, error: Exception) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()
    hint = (
        "; text needs straight quotes, and decimals a point"
        if re.search(r"=.*([^\d\s\"]|\d,\d)", line)
        else ""
    )
    return f" in {line[:60]!r}{hint}"


def _option(key: str, value: Any) -> Option:
    name = values.keyword(key).replace("-", "_")
    if name in OPTIONS:
        return OPTIONS[name]
    if isinstance(value, dict):
        raise ValueError(f"unknown table [{key}]; write the keys at the top, without tables")
    if name in ("output", "input", "inputs", "config"):
        raise ValueError(f"unknown key {key!r}; that is given on the command line only")
    raise ValueError(f"unknown key {key!r}{values.suggestion(name, OPTIONS)}")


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
