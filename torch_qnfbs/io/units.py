"""The units and terms of microscopes' files, in ours."""

import re
from typing import Any

from .picture import positive

MICRONS = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3, "pm": 1e-6, "å": 1e-4, "in": 25400.0}
MICRONS |= {"micron": 1.0, "angstrom": 1e-4, "inch": 25400.0, "inche": 25400.0, "meter": 1e6}
SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
SECONDS |= {"hour": 3600.0, "hr": 3600.0, "minute": 60.0, "sec": 1.0, "second": 1.0, "msec": 1e-3}
PREFIXES = {"centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
IMMERSIONS = {"oil": 1.515, "water": 1.333, "glyc": 1.47, "sil": 1.406, "air": 1.0, "dry": 1.0}
# For each modality: OME's term, and a pattern for any file's. The first that matches counts.
MODALITIES = {
    "brightfield": ("BrightField", r"bright|transmitted|phase|\bdic\b|dicontrast"),
    "multiphoton": ("MultiPhotonMicroscopy", r"multi.?photon"),
    "spinning disk": ("SpinningDiskConfocal", r"spinning"),
    "confocal": ("LaserScanningConfocalMicroscopy", r"confocal|laser.?scan"),
    "other": ("Other", r"tirf|totalinternal|sted|spim|sheet|structured|palm|storm|other"),
    "widefield": ("WideField", r"wide.?field|camera"),
}


def in_microns(value: Any, unit: str) -> float | None:
    return positive(value, _factor(unit, MICRONS))


def in_seconds(value: Any, unit: str) -> float | None:
    return positive(value, _factor(unit, SECONDS))


def immersion_index(medium: str | None) -> float | None:
    """The usual index of the medium that a text names."""
    return next((index for name, index in IMMERSIONS.items() if name in (medium or "").lower()), None)


def modality(*terms: str | None) -> str | None:
    text = " ".join(filter(None, terms)).lower()
    return next((name for name, (_, pattern) in MODALITIES.items() if re.search(pattern, text)), None)


def _factor(unit: str, known: dict[str, float]) -> float:
    """The unit's size in our own unit, or 0 if it is not known."""
    unit = re.sub(r"\\u00b5|â?µ|μ", "u", str(unit).strip().lower()).replace("metre", "meter")
    for prefix, factor in PREFIXES.items():
        if (base := unit.removeprefix(prefix).removesuffix("s")) in ("meter", "second") and prefix in unit:
            return factor * known.get(base, 0)
    return known.get(unit) or known.get(unit.removesuffix("s"), 0)
