"""Every option, once: each is a keyword, a flag and a key of a configuration file. No torch is imported."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

from ..core.options import BOUNDARIES, METHODS, METRICS, NOISES, REGULARIZERS, Bounds, read_bounds
from . import values
from .values import Reader, choice, not_negative, number, path, positive, switch, whole

if TYPE_CHECKING:
    from ..io import Picture

Map: TypeAlias = "Path | Picture"
Levels: TypeAlias = float | str | tuple[float | str, ...]
Count: TypeAlias = int | Literal["+", "?", "repeat", "each channel"] | None
"""As argparse's nargs; or "repeat" for a tuple; or "each channel" for one value or a tuple."""

DTYPES = ("auto", "same", "uint8", "uint16", "int16", "int32", "uint32", "float32", "float64")
MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
EACH: Count = "each channel"
TAKING_ARRAYS = ("kernel", "edge_weights", "background", "variance", "mask")
refractive_index = number("a refractive index from 1 to 2", lambda value: 1 <= value <= 2, **MEDIA)


class Option(NamedTuple):
    default: object
    read: Reader
    metavar: str | tuple[str, ...] | None
    help: str
    arity: Count


def _option(default: object, read: Reader, metavar: Any, help: str, arity: Count = None) -> Any:
    return field(default=default, metadata={"option": Option(default, read, metavar, help, arity)})


def _switch(default: bool | None, help: str) -> Any:
    return _option(default, switch, None, help)


def _one_of(default: str, words: Any, meaning: str) -> Any:
    return _option(default, choice(*words), "NAME", f"{meaning}: {', '.join(words)}")


# fmt: off
@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The settings in force. `config.read_options` makes them from keywords."""

    kernel: "tuple[str | Picture, ...] | None" = _option(
        None, str, "KERNEL",
        "auto (the default) finds it; disk, motion, gaussian or shake finds one of that kind; beads, stars "
        "or optics says where from. Or give an image, stack, .npy, .mat, CSV or text file, or "
        "gaussian:SIGMA, gaussian:Z,Y,X, disk:RADIUS, motion:LENGTH,ANGLE, moffat:FWHM,BETA or airy:RADIUS, "
        "and repeat it for one kernel per channel", "repeat")
    region: tuple[int, int, int, int] | None = _option(
        None, whole(0), ("LEFT", "TOP", "WIDTH", "HEIGHT"), "find the kernel in this part, in pixels", 4)
    kernel_size: int | None = _option(
        None, whole(3, auto=None), "PIXELS", "the side of a measured or optical PSF, or the most for others")
    kernel_background: float | str = _option(
        0.0, not_negative(auto="auto"), "LEVEL|auto",
        "take this level off a measured kernel; auto measures it along the border")
    kernel_spacing: tuple[float, ...] | None = _option(
        None, positive(), "SIZE", "a kernel file's voxel size as Z Y X, or Y X (default: its own)", "+")
    resample_kernel: bool = _switch(True, "bring a kernel file to the image's pixel size, as by default")
    centre_kernel: bool = _switch(False, "move a kernel file's core to its middle")
    only_region: bool = _switch(False, "restore only the region, with a soft edge")
    keep_sharp: bool = _switch(True, "leave the parts that a found kernel does not fit, as by default")
    boundary: str = _one_of("unknown", ("unknown", *BOUNDARIES), "at the edges")

    na: float | None = _option(None, positive(), "NUMBER", "the objective's numerical aperture")
    wavelength: Levels | None = _option(
        None, values.wavelength, "LENGTH", "of the emitted light, as 0.52 or 520", EACH)
    immersion: float | None = _option(
        None, refractive_index, "INDEX", f"a refractive index, or {', '.join(MEDIA)}")
    sample_index: float | None = _option(
        None, refractive_index, "INDEX", "the sample's refractive index (default: the immersion's)")
    depth: float | None = _option(
        None, not_negative(), "LENGTH", "of the sample past the coverslip, in micrometres")
    pinhole: Levels | None = _option(
        None, positive(none=math.inf), "AIRY|none", "a confocal's, in Airy units; none is widefield", EACH)
    excitation: Levels | None = _option(None, values.wavelength, "LENGTH", "a confocal's laser", EACH)

    mu: Levels = _option(
        "auto", not_negative(auto="auto"), "MU|auto",
        "weight of the regulariser, with integer images scaled to [0, 1]", EACH)
    smoothing: float = _option(1.0, positive(), "FACTOR", "on the automatic mu: 2 is smoother, 0.5 sharper")
    regularizer: str = _one_of("tv", REGULARIZERS, "the prior")
    target_fwhm: float | None = _option(
        None, positive(auto=None), "PIXELS", "for clean: the width that points are sharpened to")
    page: bool = _switch(True, "hold a photographed page below its paper's level, as by default")
    lamps: bool = _switch(True, "trust the pixels around lamps less, as by default")
    edge_weights: "Map | None" = _option(None, path, "FILE", "an image of positive weights for infconv")
    couple_channels: bool | None = _switch(
        None, "let channels share their edges (default: colours do, a microscope's channels do not)")
    bounds: Bounds | None = _option(
        None, number("a number", lambda _: True, none=None), ("LOW", "HIGH"),
        "keep the result in this range, with integer images scaled to [0, 1]; either may be none", 2)

    noise: str = _one_of("gaussian", NOISES, "the kind of noise")
    gamma: float | str | None = _option(
        None, values.gamma, "CURVE",
        "for camera noise: srgb, linear, a power such as 2.2, or auto for the better fit "
        "(default: linear for a raw file, or else auto)")
    gain: Levels = _option(
        1.0, positive(auto="auto"), "COUNTS|auto", "stored counts per photon, for Poisson noise", EACH)
    background: "float | str | Map | tuple[float | str | Map, ...]" = _option(
        0.0, values.or_file(number("a number", math.isfinite, auto="auto", map="map")),
        "COUNTS|auto|map|FILE",
        "light that was added after the blur, which the result is without: a level, the darkest level, "
        "a smooth map found in the image, or an image", EACH)
    read_noise: Levels = _option(
        0.0, not_negative(auto="auto"), "COUNTS|auto", "its standard deviation, for Poisson noise", EACH)
    variance: "Map | None" = _option(
        None, path, "FILE",
        "each pixel's variance, or with Poisson noise its read noise's; FILE:NAME is a FITS unit")
    saturation: float | str | None = _option(
        None, number("a number", math.isfinite, max="max", none=None), "COUNTS|max",
        "treat pixels at or above this stored value as missing; max is the file's or its type's limit")
    clipped_at: float | str | None = _option(
        None, number("a number", math.isfinite, max="max", none=None), "COUNTS|max",
        "take pixels at or above this stored value to mean at least that much")
    bad_pixels: bool = _switch(False, "find hot, dead and struck pixels, and treat them as missing")
    mask: "Map | None" = _option(None, path, "FILE", "an image that is 0 where pixels are missing")
    volume: bool | None = _switch(
        None, "treat a stack as one volume (default: with a 3-D kernel, or to denoise a Z stack)")
    spacing: tuple[float, ...] | None = _option(
        None, positive(), "SIZE",
        "voxel size as Z Y X, or Y X; for optics, in micrometres (default: from the file)", "+")
    axes: str | None = _option(
        None, str.upper, "LETTERS", "name the input's axes, such as CYX, ZYX or YXS (S is colour)")
    image: tuple[str, ...] | None = _option(
        None, str, "NUMBER|NAME|all",
        "restore this scene or FITS unit, counted from 0; repeat it for more "
        "(default: all scenes, or a FITS file's first image)", "repeat")

    format: str | None = _option(
        None, values.suffix, "SUFFIX", "write this format, such as tif, in place of the input's")
    dtype: str = _one_of("auto", DTYPES, "the output's type; auto is the input's, or float32 where needed")
    check: bool = _switch(False, "also restore two halves of the noise, and tell how far they agree")
    recursive: bool = _switch(False, "look into the folders within a folder")
    overwrite: bool = _switch(False, "replace existing outputs; inputs are never replaced")
    skip_existing: bool = _switch(False, "pass over inputs whose output exists")
    compare: Path | bool = _option(
        False, values.path_or_switch, "PATH", "also write a before-and-after picture", "?")
    report: Path | bool = _option(
        False, values.path_or_switch, "PATH", "also write a JSON record of the run", "?")
    verbose: bool = _switch(False, "give mu and the iterations for photographs too")
    quiet: bool = _switch(False, "print only warnings and errors")

    calibration: Path | None = _option(
        None, path, "REPORT", "repeat the run of this report, measuring nothing; other options override it")
    tol: float = _option(
        1e-4, not_negative(), "ERROR", "stop at this relative error of the objective, or change of the image")
    max_iter: int = _option(5000, whole(1), "N", "stop after this many iterations")
    method: str = _one_of("auto", METHODS, "the iteration")
    metric: str = _one_of("auto", METRICS, "the base metric")
    device: str = _option("auto", values.device, "DEVICE", "auto, cpu, cuda or cuda:N")
    fused: bool = _switch(True, "use the fused kernels, as by default, or only plain torch")
    memory: int | None = _option(
        None, values.size_in_bytes, "SIZE",
        "the solver's budget, which sets the tiles (default: 1G, or half a GPU's memory)")
    tile: int | None = _option(None, whole(8, auto=None), "PIXELS", "a tile's longest side")
    overlap: int | None = _option(None, whole(0, auto=None), "PIXELS", "of tiles (default: from the kernel)")

    denoise: bool = False
    """Whether there is no blur to remove."""
    preset: str | None = None
    is_picked: bool = False
    """Whether the picture chose the preset."""
    is_bare_mu: bool = False
    """Whether the preset runs with TV, because a mu came without its regulariser."""
    configs: tuple[str, ...] = ()
    """The configuration files and presets that the caller named."""
    keywords: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The options that the caller gave directly."""
    stated: frozenset[str] = frozenset()
    """The names of those, and of the ones in the caller's own configuration files."""
    # fmt: on

    @property
    def command(self) -> str:
        return "denoise" if self.denoise else "deblur"

    @property
    def has_optics(self) -> bool:
        return any(getattr(self, name) is not None for name in OPTICS)

    @property
    def keeps_recorded_flux(self) -> bool:
        """Whether `with_recorded_flux` acts on the result."""
        is_free = self.boundary == "unknown" and read_bounds(self.bounds)[1] is None
        return is_free and self.regularizer == "fisher" and self.noise == "poisson"

    def record(self) -> dict[str, Any]:
        """The "settings" of a report."""
        settings = values.as_json({name: getattr(self, name) for name in OPTIONS})
        return settings | {"pinhole": values.as_json(self.pinhole, infinite="none")}


OPTIONS: dict[str, Option] = {one.name: one.metadata["option"] for one in fields(Options) if one.metadata}
DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def between(first: str, last: str) -> tuple[str, ...]:
    names = tuple(OPTIONS)
    return names[names.index(first) : names.index(last) + 1]


OPTICS = between("na", "excitation")
BLUR_ONLY = between("kernel", "excitation")
FOR_THE_PSF = tuple(name for name in BLUR_ONLY if name not in between("only_region", "boundary"))
FOR_FILES = ("format", *between("recursive", "quiet"))
FOR_ONE_RUN = (*FOR_FILES, "check", "calibration", "device")
"""A calibration carries all options but these."""


def read_value(name: str, value: Any) -> Any:
    """An option's value, from the text of a flag, from TOML or JSON, or from Python."""
    option = OPTIONS[name]
    if value is None and option.default is None:
        return None
    is_list, takes_arrays = isinstance(value, list | tuple), name in TAKING_ARRAYS
    if takes_arrays and _is_array(value, name):
        value, is_list = values.array(value), False
    elif hasattr(value, "tolist"):
        return read_value(name, value.tolist())
    many = option.arity not in (None, "?")
    items = [
        values.array(item) if takes_arrays and _is_array(item, name) else _read_item(option, item, many)
        for item in (value if is_list and many else [value])
    ]
    if isinstance(option.arity, int) and len(items) != option.arity:
        raise ValueError(f"must be a list of {option.arity} values, not {value}")
    if not items and option.arity == EACH:
        raise ValueError("must not be an empty list")
    return values.collapsed(items) if option.arity == EACH else (tuple(items) or None) if many else items[0]


def _is_array(value: Any, name: str) -> bool:
    """A flat list of numbers is one level for each channel, but as a kernel it is a row."""
    if name == "kernel" and isinstance(value, list | tuple) and value:
        return isinstance(value[0], int | float | list)
    return hasattr(value, "pixels") or getattr(value, "ndim", 0) > (name == "background")


def _read_item(option: Option, item: Any, many: bool) -> Any:
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, list | tuple | dict):
        raise ValueError(f"must be {'a list of single values' if many else 'a single value'}, not {item}")
    if callable(item) or hasattr(item, "fit") or hasattr(item, "term"):
        raise ValueError(f"takes no {type(item).__name__}; operators, priors and data terms are for deblur")
    return item if item == values.AN_ARRAY else option.read(str(item))
