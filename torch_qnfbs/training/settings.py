"""A run's settings are a dataclass, whose fields are also the keys of a TOML file and a script's flags."""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field, fields
from pathlib import Path
from typing import Any

from ..io.formats import reading
from ..io.toml import read_settings


def setting(default: Any, meaning: str, least: float = 1) -> Any:
    return field(default=default, metadata={"help": meaning, "least": least})


def check_types(config: Any) -> None:
    for entry in fields(config):
        value, kind, least = getattr(config, entry.name), type(entry.default), entry.metadata["least"]
        if type(value) is not kind and (kind, type(value)) != (float, int):
            words = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}
            raise ValueError(f"{entry.name} must be {words[kind]}, not {value!r}")
        if kind in (int, float) and not least <= value < math.inf:
            raise ValueError(f"{entry.name} must be finite and at least {least}, not {value}")


def read_table(path: Path, config: type) -> dict[str, Any]:
    """The checked settings in a TOML file. Its `images` count from its own folder."""
    with reading(path):
        settings = read_settings(path, [entry.name for entry in fields(config)])
        config(**settings)
    if settings.get("images"):
        settings["images"] = str(path.parent / Path(settings["images"]).expanduser())
    return settings


def settings_parser(description: str | None, config: type) -> argparse.ArgumentParser:
    """It has `--config` and a flag for each setting, and returns only those that were given."""
    parser = argparse.ArgumentParser(description=description, argument_default=argparse.SUPPRESS)
    parser.add_argument("--config", type=Path, help="a TOML file with these settings; flags override it")
    for entry in fields(config):
        kind = type(entry.default)
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
        meaning = f"{entry.metadata['help']} (default: {entry.default!r})"
        parser.add_argument(f"--{entry.name.replace('_', '-')}", help=meaning, **how)
    return parser


@contextmanager
def exiting_cleanly(program: str, how_to_resume: str) -> Iterator[None]:
    """End a training script with one line on bad input or Ctrl-C."""
    try:
        yield
    except (ValueError, OSError) as error:
        sys.exit(f"{program}: error: {error}")
    except KeyboardInterrupt:
        print(f"{program}: interrupted; {how_to_resume}", file=sys.stderr)
        sys.exit(130)
