"""The transfer curve: reading it from a colour profile, and making a profile that states it."""

import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from ..losses import with_extras
from ..picture import Picture

Transfer = str | float | None

LEVELS = np.linspace(0, 1, 256)
SRGB = np.where(LEVELS <= 0.04045, LEVELS / 12.92, ((LEVELS + 0.055) / 1.055) ** 2.4)
GAMMAS = np.arange(20, 401) / 100
SAME_CURVE, NEAR_CURVE = 0.003, 0.03  # the largest difference in light; gamma 2.2 is 0.009 from sRGB
D65 = (0.3127, 0.3290)
# By their numbers in ITU-T H.273, which PNG, HEIC and AVIF share. Screens show video's curves as sRGB.
CURVES: dict[int, Transfer] = {4: 2.2, 5: 2.8, 8: "linear", **dict.fromkeys((1, 6, 13, 14, 15), "srgb")}
HDR_CURVES = (16, 18)
PRIMARIES = {
    1: (0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    12: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),
}


def from_gamma(gamma: float) -> Transfer:
    return "linear" if abs(gamma - 1) < 0.005 else round(gamma, 3)


def srgb_of(light: np.ndarray) -> np.ndarray:
    """The sRGB values of light from 0 to 1. They are exact at each of 256 levels."""
    return np.interp(light, SRGB, LEVELS)


def transfer_of(profile: bytes) -> Transfer:
    """The profile's curve. None if it is made of look-up tables, or its curve is near no gamma."""
    try:
        light = _curve(profile)
    except (struct.error, ValueError, LookupError):
        return None
    if np.abs(light - SRGB).max() < SAME_CURVE:
        return "srgb"
    errors = np.abs(LEVELS ** GAMMAS[:, None] - light).max(1)
    return from_gamma(float(GAMMAS[errors.argmin()])) if errors.min() < NEAR_CURVE else None


def with_code_points(picture: Picture, primaries: int, curve: int, writer: str | None = None) -> Picture:
    """Heed colours that a file states by number. The module `writer` writes those numbers again."""
    if picture.icc_profile:
        return picture
    if curve in HDR_CURVES:
        return with_extras(picture, writer, "the HDR transfer curve, so viewers will show it flat")
    metadata = picture.metadata | ({"primaries": PRIMARIES[primaries]} if primaries in (9, 12) else {})
    return replace(picture, transfer=CURVES.get(curve), metadata=metadata)


def with_matching_profile(picture: Picture, stated: Transfer, *, as_rgb: bool) -> Picture:
    """The picture with a profile for its kind of pixels and its curve, unless the file has `stated` that."""
    grey = picture.size("S") - picture.alpha < 3 and not as_rgb
    profile, transfer = picture.icc_profile, picture.transfer
    if profile:
        fits = profile[16:20] != (b"RGB " if grey else b"GRAY")
        if fits and (transfer is None or is_same(transfer, transfer_of(profile) or transfer)):
            return picture
        transfer = transfer or transfer_of(profile)
        picture = with_extras(replace(picture, icc_profile=None), None, "the colour profile")
    if transfer is None or is_same(transfer, stated):
        return picture
    primaries = picture.metadata.get("primaries", PRIMARIES[1])
    return replace(picture, icc_profile=_profile(transfer, primaries, grey=grey))


def is_same(first: Transfer, second: Transfer) -> bool:
    if isinstance(first, float | int) and isinstance(second, float | int):
        return abs(first - second) < 0.011
    return first == second


def _profile(transfer: str | float, primaries: tuple[float, ...], *, grey: bool) -> bytes:
    options: dict = {"whitepoint": D65} if grey else {"whitepoint": D65, "primaries": primaries}
    if transfer == "srgb":
        options["transferfunction"] = np.rint(65535 * SRGB).astype(np.uint16)
    else:
        options["gamma"] = 1.0 if transfer == "linear" else float(transfer)
    profile = bytes(imagecodecs.cms_profile("gray" if grey else "rgb", **options))
    return profile[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + profile[36:]  # so that runs repeat


def _curve(profile: bytes) -> np.ndarray:
    """The light at `LEVELS`, by the green or the grey curve."""
    (count,) = struct.unpack_from(">I", profile, 128)
    starts = dict(struct.unpack_from(">4sI", profile, 132 + 12 * i) for i in range(min(count, 200)))
    start = starts.get(b"gTRC") or starts[b"kTRC"]
    if profile[start : start + 4] == b"curv":
        table = np.frombuffer(profile, ">u2", struct.unpack_from(">I", profile, start + 8)[0], start + 12)
        if len(table) < 2:
            return LEVELS ** (table[0] / 256 if len(table) else 1)
        return np.interp(LEVELS, np.linspace(0, 1, len(table)), table / 65535)
    (kind,) = struct.unpack_from(">H", profile, start + 8)
    values = (np.frombuffer(profile, ">i4", (1, 3, 4, 5, 7)[kind], start + 12) / 65536).tolist()
    if kind == 2:
        values[3:] = [0, 0, values[3]]
    gamma, a, b, c, d, e, f = values + [1, 1, 0, 0, 0, 0, 0][len(values) :]
    with np.errstate(all="ignore"):
        return np.where(d <= LEVELS, (a * LEVELS + b).clip(min=0) ** gamma + e, c * LEVELS + f)
