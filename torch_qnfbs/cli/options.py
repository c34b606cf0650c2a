"""Every option, once: each is both a flag and a key of a configuration file."""

import math
from dataclasses import dataclass
from typing import Any

from ..options import BOUNDARIES, METHODS, METRICS, NOISES, REGULARIZERS, keyword
from . import values
from .values import Reader, choice, not_negative, number, positive, switch, whole

EACH_CHANNEL = "each channel"
"""As a count: one value, or if the flag is repeated, a list with one for each channel."""


@dataclass(frozen=True)
class Option:
    name: str
    read: Reader
    default: Any
    metavar: str | tuple[str, ...] | None
    help: str
    count: int | str | None = None  # as argparse's nargs, or "repeat" for a list, or EACH_CHANNEL

    @property
    def flag(self) -> str:
        return flag_of(self.name)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _one_of(name: str, words: Any, default: str, meaning: str) -> Option:
    return Option(name, choice(*words), default, "NAME", f"{meaning}: {', '.join(words)}")


DTYPES = ("auto", "same", "uint8", "uint16", "int16", "int32", "uint32", "float32", "float64")
MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
refractive_index = number("a refractive index from 1 to 2", lambda value: 1 <= value <= 2, **MEDIA)

# fmt: off
GROUPS = {
    "blur": (
        Option("kernel", str, None, "KERNEL",
               "auto (the default) finds it; disk, motion, gaussian or shake finds one of that kind; beads, "
               "stars or optics says where from. Or give an image, stack, .npy, .mat, CSV or text file, or "
               "gaussian:SIGMA, gaussian:Z,Y,X, disk:RADIUS, motion:LENGTH,ANGLE, moffat:FWHM,BETA or "
               "airy:RADIUS, and repeat it for one kernel per channel", "repeat"),
        Option("region", whole(0), None, ("LEFT", "TOP", "WIDTH", "HEIGHT"),
               "find the kernel in this part of the picture, in pixels", 4),
        Option("kernel_size", whole(3, auto=None), None, "PIXELS",
               "the largest side of a kernel that is found"),
        Option("kernel_background", not_negative(auto="auto"), 0.0, "LEVEL|auto",
               "take this level off a measured kernel; auto measures it along the border"),
        Option("kernel_spacing", positive(), None, "SIZE",
               "a kernel file's voxel size as Z Y X, or Y X (default: from that file)", "+"),
        Option("resample_kernel", switch, True, None,
               "bring a kernel file to the image's pixel size, as by default"),
        Option("centre_kernel", switch, False, None, "move a kernel file's core to its middle"),
        _one_of("boundary", ("unknown", *BOUNDARIES), "unknown", "at the edges"),
    ),
    "optics (by default from the file)": (
        Option("na", positive(), None, "NUMBER", "the objective's numerical aperture"),
        Option("wavelength", values.wavelength, None, "LENGTH",
               "of the emitted light, as 0.52 or 520; repeat it for each channel", EACH_CHANNEL),
        Option("immersion", refractive_index, None, "INDEX", f"a refractive index, or {', '.join(MEDIA)}"),
        Option("sample_index", refractive_index, None, "INDEX", "the sample's (default: the immersion's)"),
        Option("depth", not_negative(), None, "LENGTH", "of the sample past the coverslip, in micrometres"),
        Option("pinhole", positive(none=math.inf), None, "AIRY|none",
               "a confocal's, in Airy units; none is widefield", EACH_CHANNEL),
        Option("excitation", values.wavelength, None, "LENGTH", "a confocal's laser", EACH_CHANNEL),
    ),
    "smoothness": (
        Option("mu", not_negative(auto="auto"), "auto", "MU|auto",
               "weight of the regulariser, with integer images scaled to [0, 1]; repeat it for each channel",
               EACH_CHANNEL),
        Option("smoothing", positive(), 1.0, "FACTOR", "on the automatic mu: 2 is smoother, 0.5 is sharper"),
        _one_of("regularizer", REGULARIZERS, "tv", "the prior"),
        Option("edge_weights", values.path, None, "FILE", "an image of positive weights for infconv"),
        Option("couple_channels", switch, None, None,
               "let channels share their edges (default: colours do, a microscope's channels do not)"),
        Option("bounds", number("a number", lambda _: True, none=None), None, ("LOW", "HIGH"),
               "keep the result in this range, with integer images scaled to [0, 1]; either may be none", 2),
    ),
    "measurement": (
        _one_of("noise", NOISES, "gaussian", "the kind of noise"),
        Option("gamma", values.gamma, None, "CURVE",
               "for camera noise: srgb, linear, a power such as 2.2, or auto for the better fit "
               "(default: linear for a raw file, or else auto)"),
        Option("gain", positive(auto="auto"), 1.0, "COUNTS|auto",
               "stored counts per photon, for Poisson noise; repeat it for each channel", EACH_CHANNEL),
        Option("background", values.or_file(number("a number", math.isfinite, auto="auto", map="map")), 0.0,
               "COUNTS|auto|map|FILE",
               "light that was added after the blur, which the result is without: a level, the darkest "
               "level, a smooth map found in the image, or an image; repeat it for each channel",
               EACH_CHANNEL),
        Option("read_noise", not_negative(auto="auto"), 0.0, "COUNTS|auto",
               "its standard deviation, for Poisson noise; repeat it for each channel", EACH_CHANNEL),
        Option("variance", values.path, None, "FILE",
               "each pixel's variance, or with Poisson noise its read noise's; FILE:NAME is a FITS unit"),
        Option("saturation", number("a number", math.isfinite, max="max", none=None), None, "COUNTS|max",
               "treat pixels at or above this stored value as missing; max is the type's largest"),
        Option("mask", values.path, None, "FILE", "an image that is 0 where pixels are missing"),
        Option("volume", switch, None, None,
               "treat a stack as one volume (default: with a 3-D kernel, or to denoise a Z stack)"),
        Option("spacing", positive(), None, "SIZE",
               "voxel size as Z Y X, or Y X; for optics, in micrometres (default: from the file)", "+"),
        Option("axes", str.upper, None, "LETTERS",
               "name the input's axes, such as CYX, ZYX or YXS (S is colour)"),
        Option("image", str, None, "NUMBER|NAME|all",
               "restore this scene or FITS unit, counted from 0; repeat it for more "
               "(default: all scenes, or a FITS file's first image)", "repeat"),
    ),
    "output": (
        Option("format", lambda text: "." + keyword(text).removeprefix("."), None, "SUFFIX",
               "write this format, such as tif, in place of the input's"),
        Option("dtype", choice(*DTYPES), "auto", "TYPE",
               f"the output's type: {', '.join(DTYPES)}; auto is the same, "
               "but float32 for a microscope maker's format"),
        Option("recursive", switch, False, None, "look into the folders within a folder"),
        Option("overwrite", switch, False, None, "replace existing outputs; inputs are never replaced"),
        Option("skip_existing", switch, False, None, "pass over inputs whose output exists"),
        Option("compare", values.path, False, "PATH", "also write a before-and-after picture", "?"),
        Option("report", values.path, False, "PATH", "also write a JSON record of the run", "?"),
        Option("quiet", switch, False, None, "print only warnings and errors"),
    ),
    "solver": (
        Option("tol", not_negative(), 1e-4, "ERROR",
               "stop at this relative error of the objective, or change of the picture"),
        Option("max_iter", whole(1), 5000, "N", "stop after this many iterations"),
        _one_of("method", METHODS, "auto", "the iteration"),
        _one_of("metric", METRICS, "auto", "the base metric"),
        Option("device", values.device, "auto", "DEVICE", "auto, cpu, cuda or cuda:N"),
        Option("fused", switch, True, None, "use the fused kernels, as by default, or only plain torch"),
        Option("memory", values.size_in_bytes, None, "SIZE",
               "the solver's budget, which sets the tiles (default: 1G, or half a GPU's memory)"),
        Option("tile", whole(8, auto=None), None, "PIXELS", "a tile's longest side, in place of --memory"),
        Option("overlap", whole(0, auto=None), None, "PIXELS", "of the tiles (default: from the kernel)"),
    ),
}
# fmt: on
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}
OPTICS = tuple(option.name for option in GROUPS["optics (by default from the file)"])
BLUR_ONLY = (*(option.name for option in GROUPS["blur"]), *OPTICS)
FOR_PSF = (
    *(name for name in BLUR_ONLY if name != "boundary"),
    *("gamma", "saturation", "mask", "volume", "spacing", "axes", "image", "overwrite", "quiet", "device"),
)
