"""The commands, their flags and their help."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..core.options import suggestion
from ..imaging.presets import PRESETS
from ..pictures.config import read_options
from ..pictures.options import BLUR_ONLY, EACH, FOR_THE_PSF, OPTICS, OPTIONS, Options, between
from ..pictures.values import switch

GROUPS = {
    "blur": between("kernel", "boundary"),
    "optics (by default from the file)": OPTICS,
    "smoothness": between("mu", "bounds"),
    "measurement": between("noise", "image"),
    "output": between("format", "quiet"),
    "solver": between("calibration", "overlap"),
}
FOR_PSF = (*FOR_THE_PSF, "gamma", *between("saturation", "image"), "overwrite", "quiet", "device")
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


class Request(NamedTuple):
    command: str
    inputs: list[str]
    output: str | None
    debug: bool
    options: Options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(words: Sequence[str]) -> Request:
    """Raises `ValueError` or `OSError` if the flags or a configuration file are wrong."""
    # argparse takes -1e-3 and -inf for flags, but not with a space in front.
    words = [f" {word}" if NEGATIVE_NUMBER.fullmatch(word) else word for word in words]
    namespace, unknown = _parser().parse_known_args(words or ["--help"])
    given = vars(namespace)
    command, inputs = given.pop("command"), given.pop("inputs", None) or []
    if unknown:
        flags = [flag_of(name) for name in (*OPTIONS, "output", "config")]
        word = unknown[0].partition("=")[0]
        hint = suggestion(word, flags) if word.startswith("-") and word not in flags else ""
        raise ValueError(f"qnfbs {command} does not take {word}{hint}")
    inputs = [inputs] if isinstance(inputs, str) else inputs
    output, debug = given.pop("output"), given.pop("debug")
    return Request(command, inputs, output, debug, read_options(**given, denoise=command == "denoise"))


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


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
                _add(command, option)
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
    command.add_argument("inputs", nargs="?", default=None, metavar="INPUT", help="optics flags need none")
    output = "an image file (default: beside the input, with _psf in its name)"
    command.add_argument("-o", "--output", default=None, metavar="PATH", help=output)
    _add_options(command, FOR_PSF)


def _add_options(command: argparse.ArgumentParser, names: Sequence[str]) -> None:
    config = f"a TOML file or a preset ({', '.join(PRESETS)}); later ones and flags override it"
    command.add_argument("--config", action="append", metavar="FILE", help=config)
    for title, members in GROUPS.items():
        group = command.add_argument_group(title)
        for name in filter(names.__contains__, members):
            _add(group, name)


def _add(group: argparse._ActionsContainer, name: str) -> None:
    """The values stay text, for `read_options` to check."""
    option, flags = OPTIONS[name], [*SHORT_FLAGS.get(name, []), flag_of(name), *OTHER_FLAGS.get(name, [])]
    if option.read is switch:
        group.add_argument(*flags, action=argparse.BooleanOptionalAction, help=option.help)
        return
    default = f"{option.default:g}" if isinstance(option.default, float) else option.default
    text = option.help + "; repeat it for each channel" * (option.arity == EACH)
    text += f" (default: {default})" if option.default else ""
    counts: dict[object, dict[str, Any]] = {"?": {"nargs": "?", "const": True}}
    counts["repeat"] = counts[EACH] = {"action": "append"}
    count = counts.get(option.arity, {"nargs": option.arity})
    group.add_argument(*flags, metavar=option.metavar, help=text, **count)
