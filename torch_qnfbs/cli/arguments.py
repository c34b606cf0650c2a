"""From the words of a command to its settings: defaults, then configuration files, then flags."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import console, values
from .config import PRESETS, read_config
from .options import BLUR_ONLY, GROUPS, OPTIONS, Option

EXAMPLES = """examples:
  qnfbs demo
  qnfbs deblur photo.png --kernel psf.png -o sharp.png
  qnfbs deblur photos/ --kernel gaussian:2 -o out/ --config photo --skip-existing
  qnfbs deblur stack.tif --kernel psf.tif --kernel-background auto --config microscopy
  qnfbs denoise photo.png --compare"""
SHORT_FLAGS = {"kernel": ["-k"], "quiet": ["-q"], "recursive": ["-r"]}
OTHER_FLAGS = {"image": ["--scene", "--hdu"]}
NEGATIVE_NUMBER = re.compile(r"-(inf|\.?\d[\d.]*(e[+-]?\d+)?)", re.IGNORECASE)


class UsageError(Exception):
    """The flags or a configuration file are wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    # argparse takes -1e-3 and -inf for flags, but not with a space in front.
    words = [str(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    words = [f" {word}" if NEGATIVE_NUMBER.fullmatch(word) else word for word in words]
    given, unknown = _parser().parse_known_args(words or ["--help"])
    if unknown:
        flags = [option.flag for option in OPTIONS.values()] + ["--output", "--config"]
        word = unknown[0].partition("=")[0]
        hint = values.suggestion(word, flags) if word.startswith("-") and word not in flags else ""
        raise UsageError(f"qnfbs {given.command} does not take {word}{hint}")
    settings = {name: option.default for name, option in OPTIONS.items()}
    try:
        for layer in [*map(read_config, getattr(given, "config", [])), vars(given)]:
            _override(settings, layer)
        _check(settings)
    except (ValueError, OSError) as error:
        raise UsageError(console.explain(error)) from error
    return argparse.Namespace(**settings)


def _override(settings: dict[str, Any], layer: dict[str, Any]) -> None:
    """Of two options that exclude each other, the later layer's wins."""
    if layer.get("overwrite") and layer.get("skip_existing"):
        raise ValueError("--overwrite and --skip-existing exclude each other")
    if layer.get("overwrite") or layer.get("skip_existing"):
        settings.update(overwrite=False, skip_existing=False)
    if layer.get("mu", "auto") != "auto" and "smoothing" not in layer:
        settings["smoothing"] = 1.0
    settings.update(layer)


def _check(settings: dict[str, Any]) -> None:
    if settings["command"] == "deblur" and not settings["kernel"]:
        raise ValueError(
            "deblur needs --kernel: a file, or a shape such as gaussian:2, disk:4 or motion:15,30"
        )
    if settings["command"] == "denoise":
        settings.update({name: OPTIONS[name].default for name in BLUR_ONLY})
    low, high = settings["bounds"] or (None, None)
    if low is not None and high is not None and low > high:
        raise ValueError(f"the bounds are crossed: the lower, {low:g}, is above the upper, {high:g}")
    if settings["mu"] != "auto" and settings["smoothing"] != 1:
        raise ValueError("--smoothing is a factor on the automatic mu, so it needs --mu auto")
    if settings["edge_weights"] and settings["regularizer"] != "infconv":
        raise ValueError("--edge-weights needs --regularizer infconv")
    if settings["gain"] != 1 and settings["noise"] != "poisson":
        console.warn("--gain has no effect without --noise poisson")
    if settings["spacing"] and len(settings["spacing"]) not in (2, 3):
        raise ValueError("--spacing takes the sizes along Z Y X, or along Y X")


def _parser() -> argparse.ArgumentParser:
    common: dict[str, Any] = {
        "allow_abbrev": False,
        "argument_default": argparse.SUPPRESS,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "epilog": EXAMPLES,
    }
    parser = _Parser(prog="qnfbs", description="Deblur and denoise images and stacks.", **common)
    parser.add_argument("--version", action="version", version=f"qnfbs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    summaries = {
        "deblur": "remove a known blur from images, stacks or folders of them",
        "denoise": "remove noise from images, stacks or folders of them",
        "demo": "blur a sample photograph, restore it and write a before-and-after picture",
    }
    for name, summary in summaries.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", **common)
        if name == "demo":
            command.add_argument(
                "-o", "--output", default="qnfbs_demo.png", metavar="PATH", help="the picture"
            )
            for option in ("overwrite", "device", "fused"):
                _add(command, OPTIONS[option])
        else:
            _add_restoration(command, blurred=name == "deblur")
        command.add_argument("--debug", action="store_true", default=False, help="show tracebacks")
    return parser


def _add_restoration(command: argparse.ArgumentParser, *, blurred: bool) -> None:
    command.usage = f"%(prog)s INPUT [INPUT ...]{' --kernel KERNEL' * blurred} [-o PATH] [options]"
    command.add_argument("inputs", nargs="+", metavar="INPUT", help="image files or folders")
    output = "a file or a folder (default: beside the input, with _deblurred or _denoised in its name)"
    command.add_argument("-o", "--output", default=None, metavar="PATH", help=output)
    config = f"a TOML file or a preset ({', '.join(PRESETS)}); later ones and flags override it"
    command.add_argument("--config", action="append", metavar="FILE", help=config)
    for title, options in GROUPS.items():
        group = command.add_argument_group(title)
        for option in options:
            if blurred or option.name not in BLUR_ONLY:
                _add(group, option)


def _add(group: Any, option: Option) -> None:
    flags = [*SHORT_FLAGS.get(option.name, []), option.flag, *OTHER_FLAGS.get(option.name, [])]
    if option.read is values.switch:
        group.add_argument(*flags, action=argparse.BooleanOptionalAction, help=option.help)
        return

    def read(text: str) -> Any:
        try:
            return option.read(text)
        except ValueError as error:
            raise UsageError(f"{option.flag} {error}") from error

    default = f"{option.default:g}" if isinstance(option.default, float) else option.default
    text = f"{option.help} (default: {default})" if option.default else option.help
    counts: dict[str, dict[str, Any]] = {"repeat": {"action": "append"}, "?": {"nargs": "?", "const": True}}
    count = counts.get(str(option.count), {"nargs": option.count})
    group.add_argument(*flags, type=read, metavar=option.metavar, help=text, **count)
