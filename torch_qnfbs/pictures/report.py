"""What a restoration returns, and its record in a report or a file's header."""

import json
import math
import re
import shlex
import statistics
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..io import Picture
from ..io.atomic import atomic_write
from ..solvers import Status
from .calibration import Calibration
from .options import DEFAULTS, EACH, FOR_ONE_RUN, OPTIONS
from .restoring import Outcome
from .sources import OPEN_SHAPES
from .values import as_json, as_tuple, collapsed, counted

Record = dict[str, Any]

PROGRAM = "qnfbs"
MANY_BAD = 1e-3
"""The share of bad pixels from which they may be photons."""


@dataclass(frozen=True)
class Restored:
    """What `restore` and `restore_file` return. A file whose scenes differ has several pictures."""

    outcomes: tuple[Outcome, ...] = field(repr=False)
    facts: Record
    """The input, the output, the seconds and the device."""
    report_path: Path | None = None

    @property
    def picture(self) -> Picture:
        """The result, with the input's axes and metadata."""
        return self.pictures[0]

    @property
    def calibration(self) -> Calibration:
        return self.calibrations[0]

    @property
    def pictures(self) -> list[Picture]:
        return [one.picture for one in self.outcomes]

    @property
    def calibrations(self) -> list[Calibration]:
        return [one.calibration for one in self.outcomes]

    def report(self) -> Record:
        """The file's entry in a report, ready for JSON. It can be given as `calibration=`.

        Of several scenes, pages or channels it has the first's form, the median mu and the worst of the rest.
        """
        outcomes = self.outcomes
        solved = [one for one in outcomes if not one.is_unchanged]
        figures = [one.figures for one in solved or outcomes]
        mus = [float(f"{mu:.7g}") for one in figures for mu in one.mu.flat]
        status = Status(int(max(one.status.max() for one in figures)))
        images = [_image_record(one) for one in outcomes]
        record = {
            "status": "done",
            "mu": statistics.median(mus),
            "mu_by_page": mus,
            "iterations": int(max(one.iterations.max() for one in figures)),
            "converged": status == Status.CONVERGED,
            "stopped": status.name.lower(),
            "residual": max(float(one.residual.max()) for one in figures),
            "unchanged": not solved,
            "repeat": shlex.join(["--calibration", str(self.report_path or "REPORT")]),
            "notes": list(dict.fromkeys(note for one in outcomes for note in _notes(one))),
            "advice": _advice((solved or outcomes)[0]),
            "tiles": max(one.tiles for one in outcomes),
            "resumed_tiles": sum(one.resumed_tiles for one in outcomes),
            "missing_pixels": sum(one.missing_pixels for one in outcomes),
            "bad_pixels": sum(one.bad_pixels for one in outcomes),
            "negative_counts": sum(one.negative_counts for one in outcomes),
            "clipped_values": sum(one.clipping.values for one in outcomes),
            "light_lost": float(f"{max(one.clipping.share_lost for one in outcomes):.4g}"),
            **{key: value for key, value in images[0].items() if key != "name"},
        }
        return as_json(self.facts | record | ({"images": images} if len(images) > 1 else {}))


def write_report(
    path: Path, command: str, settings: Record, files: list[Record], passed_over: list[Path], overwrite: bool
) -> None:
    """A file keeps its own settings only where they differ from `settings`."""
    files = [{k: v for k, v in file.items() if k != "settings" or v != settings} for file in files]
    report = {"program": PROGRAM, "version": __version__, "command": command, "settings": settings}
    text = json.dumps(as_json(report | {"files": files, "passed_over": passed_over}), indent=2)
    # A list of numbers, such as a kernel's row, takes one line.
    text = re.sub(r"\[\n[-+.e\d,\s]+\]", lambda row: "[" + " ".join(row[0][1:-1].split()) + "]", text)
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(text.encode() + b"\n")


def fingerprint(path: Path) -> Record:
    if path.is_dir():
        return {"bytes": sum(part.stat().st_size for part in path.rglob("*") if part.is_file())}
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
        return {"bytes": file.tell(), "crc32": f"{checksum:08x}"}


def history(outcome: Outcome) -> list[str]:
    """How the picture was made, as a command and notes, for the formats that keep that."""
    options, mus = outcome.calibration.options, outcome.figures.mu
    settings, words = options.record(), [PROGRAM, __version__, options.command]
    if not np.ptp(mus, axis=0).any() and not outcome.is_unchanged:
        settings |= {"mu": as_json(collapsed([float(f"{mu:.6g}") for mu in mus[0]])), "smoothing": 1.0}
    for name in dict.fromkeys(["kernel", "mu", *settings]):
        if name not in (*FOR_ONE_RUN, "memory") and (value := settings[name]) != DEFAULTS[name]:
            flag, items = name.replace("_", "-"), value if isinstance(value, list) else [value]
            items = ["none" if item is None else str(item) for item in items]
            if isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            elif OPTIONS[name].arity in ("repeat", EACH):
                words += [word for item in items for word in (f"--{flag}", item)]
            else:
                words += [f"--{flag}", *items]
    # A repeated run writes the same words.
    return [shlex.join(words), *(note.removeprefix("picked ") for note in _notes(outcome))]


def _image_record(outcome: Outcome) -> Record:
    picture, calibration = outcome.picture, outcome.calibration
    return {
        "name": picture.name,
        "shape": picture.pixels.shape,
        "axes": picture.axes,
        "dtype": picture.pixels.dtype.name,
        "preset": calibration.preset,
        "kernel": calibration.psf and calibration.psf.summary(),
        "measured": _measured(outcome),
        "left_sharp": round(outcome.left_sharp, 3),
        **_sharpening(outcome),
        "check": [check and asdict(check) for check in outcome.checks] or None,
        "calibration": calibration.record(),
        "settings": calibration.options.record(),
    }


def header_cards(outcome: Outcome) -> dict[str, tuple[float, str]]:
    """The cards that "clean" adds to a FITS header. If channels differ, they are the first one's."""
    if not (made := _sharpening(outcome)):
        return {}
    return {
        "TARGFWHM": (made["target_fwhm"][0], "[pixel] FWHM of the PSF that sources were given"),
        "THRESH": (made["threshold"], "[sigma] only sources above this were sharpened"),
    }


def _sharpening(outcome: Outcome) -> Record:
    """For "clean": the threshold in sigmas, and each channel's target width in pixels."""
    widths = outcome.target_fwhm
    return {"threshold": float(f"{outcome.figures.mu.max():.7g}"), "target_fwhm": widths} if widths else {}


def _measured(outcome: Outcome) -> dict[str, list[float | str]]:
    """Each channel's measured values, under the name of the option that was left to "auto" or "map"."""
    options, channels = outcome.calibration.options, outcome.calibration.channels
    measured: dict[str, list[Any]] = {}
    for name in ("background", "gain", "read_noise"):
        given = as_tuple(getattr(options, name))
        levels = [
            getattr(one, name) for i, one in enumerate(channels) if given[i % len(given)] in ("auto", "map")
        ]
        measured[name] = [float(np.median(level)) for level in levels if level is not None]
    if outcome.has_open_curve:
        measured["gamma"] = list(dict.fromkeys(one.gamma for channel in channels for one in channel.measures))
    return {name: values for name, values in measured.items() if values}


def _advice(outcome: Outcome) -> str | None:
    """What to try next with many bad pixels, or with a kernel that was looked for in the picture."""
    psf, options = outcome.calibration.psf, outcome.calibration.options
    if outcome.bad_pixels > MANY_BAD * math.prod(outcome.picture.pixels.shape):
        return "if the bad pixels are single photons, as from an EMCCD, give `bad_pixels=False`"
    if psf is None or psf.source != "picture":
        return None
    if options.preset == "microscopy":
        return "for the microscope's own PSF, give `na=`, `wavelength=` and `immersion=`"
    if not psf.is_none:
        return "if edges show echoes, try `smoothing=2`, or `region=` on the subject"
    if not (guess := psf.facts.get("guess")):
        return None
    kind = next(word for word, shape in OPEN_SHAPES.items() if shape == guess["kind"])
    return f"`kernel={kind!r}` applies the best guess, and `region=` looks at one part"


def _notes(outcome: Outcome) -> list[str]:
    psf, options = outcome.calibration.psf, outcome.calibration.options
    notes = [psf.description] if psf and psf.description else []
    if outcome.is_unchanged:
        return notes
    measured = [
        f"{name.replace('_', ' ')} {' and '.join(v if isinstance(v, str) else f'{v:.4g}' for v in values)}"
        for name, values in _measured(outcome).items()
    ]
    if measured:
        notes.append(f"measured {', '.join(measured)}")
    if made := _sharpening(outcome):
        widths = " and ".join(dict.fromkeys(f"{width:.3g}" for width in made["target_fwhm"]))
        notes.append(f"sharpened above {made['threshold']:.3g} sigma, to a FWHM of {widths} pixels")
    if outcome.bad_pixels:
        notes.append(f"{counted(outcome.bad_pixels, 'bad pixel')} found and treated as missing")
    if outcome.negative_counts:
        notes.append(f"{counted(outcome.negative_counts, 'negative count')} taken for noise")
    if outcome.left_sharp >= 0.01:
        notes.append(f"{outcome.left_sharp:.0%} of the picture seems sharp, and is left as it was")
    if outcome.is_widened:
        notes.append(f"the result is {outcome.picture.pixels.dtype}, as the input's type cannot hold it")
    for number, check in enumerate(outcome.checks):
        notes += [f"channel {number}: " * (len(outcome.checks) > 1) + str(check)] if check else []
    if options.preset:
        with_tv = " with TV, as a mu came without a regulariser" * options.is_bare_mu
        notes.append(f"{'picked ' * options.is_picked}the {options.preset} preset{with_tv}")
    return notes
