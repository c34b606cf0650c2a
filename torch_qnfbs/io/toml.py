"""Settings in TOML files, as people type them."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..core.options import keyword, suggestion
from .text import read_lines


def read_settings(path: Path, known: Collection[str]) -> dict[str, Any]:
    """The file's values by their names in `known`. A key may differ in case, and have dashes."""
    text = re.sub("[\xa0\u2009\u202f\u3000]", " ", "\n".join(read_lines(path)))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}{_faulty_line(text, error)}") from error
    settings: dict[str, Any] = {}
    for key, value in table.items():
        name = keyword(key).replace("-", "_")
        if name not in known and isinstance(value, dict):
            raise ValueError(f"unknown table [{key}]; write the keys at the top, without tables")
        if name not in known:
            raise ValueError(f"unknown key {key!r}{suggestion(name, known)}")
        if name in settings:
            raise ValueError(f"{name} is given twice")
        settings[name] = value
    return settings


def _faulty_line(text: str, error: Exception) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()
    is_mistyped = re.search(r"=.*([^\d\s\"]|\d,\d)", line)
    hint = "; text needs straight quotes, and decimals a point" if is_mistyped else ""
    return f" in {line[:60]!r}{hint}"
