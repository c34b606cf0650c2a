"""The commands, their flags and their help."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..imaging.presets import PRESETS
from ..options import suggestion
from . import console, values
from .options import BLUR_ONLY, EACH_CHANNEL, FOR_PSF, GROUPS, OPTIONS, Option
from .settings import read_settings

EXAMPLES = """examples:
  qnfbs demo
  qnfbs deblur photo.jpg --compare
  qnfbs deblur photos/ --kernel psf.png -o out/ --skip-existing
  qnfbs deblur stack.nd2 --background auto
  qnfbs psf beads.tif -o psf.tif
  qnfbs denoise photo.png --compare"""
SHORT_FLAGS = {"kernel": ["-k"], "quiet": ["-q"], "recursive": ["-r"]}
OTHER_FLAGS = {
    "image": ["--scene", "--hdu"],
    "centre_kernel": ["--center-kernel"],
    "spacing": ["--voxel-size"],
}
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
        hint = suggestion(word, flags) if word.startswith("-") and word not in flags else ""
        raise UsageError(f"qnfbs {given.command} does not take {word}{hint}")
    flags_given = {
        name: values.collapsed(value) if name in OPTIONS and OPTIONS[name].count == EACH_CHANNEL else value
        for name, value in vars(given).items()
    }
    try:
        return read_settings(flags_given)
    except (ValueError, OSError) as error:
        raise UsageError(console.explain(error)) from error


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
        "deblur": "remove the blur from images, stacks or folders of them",
        "denoise": "remove noise from images, stacks or folders of them",
        "psf": "write the kernel that a photograph, beads, stars or a microscope's optics give",
        "demo": "blur a sample photograph, find the blur, remove it and write a before-and-after picture",
    }
    for name, summary in summaries.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", **common)
        if name == "demo":
            command.add_argument(
                "-o", "--output", default="qnfbs_demo.png", metavar="PATH", help="the picture"
            )
            for option in ("overwrite", "device", "fused"):
                _add(command, OPTIONS[option])
        elif name == "psf":
            _add_psf(command)
        else:
            _add_restoration(command, blurred=name == "deblur")
        command.add_argument("--debug", action="store_true", default=False, help="show tracebacks")
    return parser


def _add_restoration(command: argparse.ArgumentParser, *, blurred: bool) -> None:
    command.usage = "%(prog)s INPUT [INPUT ...] [-o PATH] [options]"
    command.add_argument("inputs", nargs="+", metavar="INPUT", help="image files or folders")
    output = "a file or a folder (default: beside the input, with _deblurred or _denoised in its name)"
    command.add_argument("-o", "--output", default=None, metavar="PATH", help=output)
    _add_options(command, [name for name in OPTIONS if blurred or name not in BLUR_ONLY])


def _add_psf(command: argparse.ArgumentParser) -> None:
    command.usage = "%(prog)s [INPUT] [-o PATH] [options]"
    command.add_argument("input", nargs="?", default=None, metavar="INPUT", help="optics flags need none")
    output = "an image file (default: beside the input, with _psf in its name)"
    command.add_argument("-o", "--output", default=None, metavar="PATH", help=output)
    _add_options(command, FOR_PSF)


def _add_options(command: argparse.ArgumentParser, names: Sequence[str]) -> None:
    config = f"a TOML file or a preset ({', '.join(PRESETS)}); later ones and flags override it"
    command.add_argument("--config", action="append", metavar="FILE", help=config)
    for title, options in GROUPS.items():
        if chosen := [option for option in options if option.name in names]:
            group = command.add_argument_group(title)
            for option in chosen:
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
    counts: dict[str, dict[str, Any]] = {"?": {"nargs": "?", "const": True}}
    counts["repeat"] = counts[EACH_CHANNEL] = {"action": "append"}
    count = counts.get(str(option.count), {"nargs": option.count})
    group.add_argument(*flags, type=read, metavar=option.metavar, help=text, **count)
