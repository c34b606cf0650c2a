"""What was measured on a picture, as a value that can be printed, compared, stored and used again."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..calibration import Measures
from ..io.errors import error_in
from .config import read_layer, with_paths_from
from .kernels.psf import Psf
from .kernels.records import psf_from_record, psf_record
from .options import FOR_ONE_RUN, OPTIONS, Options
from .paths import resolved
from .values import AN_ARRAY, as_json, as_tuple, times


@dataclass(frozen=True)
class Channel:
    """What is known of one channel. Levels are in the file's counts, and None where the model has no use."""

    background: float | tuple[float, ...] | None
    """A level, or one for each filter of a mosaic. A measured map gives its median, and a given one None."""
    gain: float | None
    read_noise: float | None
    measures: tuple[Measures, ...] = ()
    """The measures of all pages together, of each series of frames, or with a stated mu of each page."""

    def __str__(self) -> str:
        levels = {"background": self.background, "gain": self.gain, "read noise": self.read_noise}
        parts = [
            f"{name} {' / '.join(f'{one:.4g}' for one in as_tuple(level))}"
            for name, level in levels.items()
            if level
        ]
        others = [f"{len(self.measures) - 3} more"] * (len(self.measures) > 3)
        return ", ".join([*parts, "; ".join([*map(str, self.measures[:3]), *others])])


@dataclass(frozen=True, repr=False)
class Calibration:
    """All that `restore` measured on a picture. Pass it as `calibration=` to solve the same model again.

    Attributes:
        preset: The preset that was named or picked, or None.
        regularizer: The prior's name.
        noise: The data term's name.
        psf: The blur, with its weights in `psf.picture.pixels`. None when denoising.
        channels: Each channel's background, gain, read noise and `measures`, such as mu. Empty if no blur
            was found.
        scale: The stored value that is 1 in the units of the `measures`.
        options: The other options of the run. They take no part in comparisons.
    """

    preset: str | None
    regularizer: str
    noise: str
    psf: Psf | None
    channels: tuple[Channel, ...]
    scale: int
    options: Options = field(compare=False)

    def __repr__(self) -> str:
        preset = f" (the {self.preset} preset)" if self.preset else ""
        lines = [f"Calibration: {self.regularizer} prior, {self.noise} noise{preset}"]
        if psf := self.psf:
            lines.append(f"kernel: {times(psf.shape)}, {psf.description or 'as given'}")
        return "\n  ".join(lines + [f"channel {i}: {channel}" for i, channel in enumerate(self.channels)])

    def record(self) -> dict[str, Any]:
        """The "calibration" of a report. It is ready for JSON."""
        channels = [vars(one) | {"measures": [m.record() for m in one.measures]} for one in self.channels]
        names = {"preset": self.preset, "regularizer": self.regularizer, "noise": self.noise}
        psf = self.psf and psf_record(self.psf)
        return names | {"psf": psf, "scale": self.scale, "channels": as_json(channels)}

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], settings: Mapping[str, Any] = {}, folder: Path | None = None
    ) -> "Calibration":
        """The reverse of `record`. `settings` are the same report's, whose paths count from `folder`."""
        psf = record["psf"] and psf_from_record(record["psf"], folder)
        names = {name: record[name] for name in ("regularizer", "noise")}
        kept = {name: settings[name] for name in OPTIONS if name in settings and name not in FOR_ONE_RUN}
        layer = with_paths_from(read_layer(kept | names), folder)
        if psf and AN_ARRAY in (layer.get("kernel") or ()):
            layer["kernel"] = (psf.picture,)
        options = Options(**layer, preset=record["preset"], denoise=psf is None)
        channels = tuple(
            Channel(
                tuple(one["background"]) if isinstance(one["background"], list) else one["background"],
                one["gain"],
                one["read_noise"],
                tuple(map(Measures.from_record, one["measures"])),
            )
            for one in record["channels"]
        )
        return cls(
            options.preset, options.regularizer, options.noise, psf, channels, record["scale"], options
        )


def read_calibrations(given: object, source: Path | None = None) -> list[Calibration]:
    """The calibration of each image in `source`, from a `Calibration`, a list, a report or its path."""
    if isinstance(given, Calibration):
        return [given]
    if isinstance(given, list | tuple) and given:
        return [one for part in given for one in read_calibrations(part, source)]
    if not isinstance(given, Mapping | str | os.PathLike):
        raise TypeError(f"`calibration=` takes a Calibration or a report, not a {type(given).__name__}")
    name = "`calibration=`" if isinstance(given, Mapping) else given
    try:
        report = given if isinstance(given, Mapping) else json.loads(Path(given).read_bytes())
        entry = _entry_for(source, report.get("files", [report]))
        if entry.get("status") in ("failed", "pending") and "calibration" not in entry:
            raise ValueError(f"{entry['input']} was not restored in that run, so it has no calibration")
        settings = entry.get("settings") or report.get("settings", {})
        images, folder = entry.get("images", [entry]), Path(entry.get("folder", ""))
        there = folder if folder.is_dir() and not folder.samefile(".") else None
        return [
            Calibration.from_record(one["calibration"], one.get("settings", settings), there)
            for one in images
        ]
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError, UnicodeError) as error:
        raise error_in(name, "not a report that holds a calibration") from error
    except ValueError as error:
        raise error_in(name, error) from error


def _entry_for(source: Path | None, files: list[Any]) -> Any:
    """A report of one file serves any input. Of several, the input's own is found by path or by name."""
    if len(files) == 1:
        return files[0]
    for key in (resolved, os.path.basename) if source else ():
        matches = [one for one in files if key(one["input"]) == key(str(source))]
        if len(matches) == 1:
            return matches[0]
    raise ValueError(f"the report is of {len(files)} files, and none is {source or 'this picture'} alone")
