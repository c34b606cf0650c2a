"""Every option, once: each is both a flag and a key of a configuration file."""

import math
from dataclasses import dataclass
from typing import Any

from . import values
from .values import Reader, choice, not_negative, number, positive, switch, whole


@dataclass(frozen=True)
class Option:
    name: str
    read: Reader
    default: Any
    metavar: str | tuple[str, ...] | None
    help: str
    count: int | str | None = None  # how many values it takes, as argparse's nargs

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


BLUR_ONLY = ("kernel", "kernel_background", "boundary")
BOUNDARIES = ("unknown", "circular", "symmetric", "reflect", "replicate", "zeros", "valid")
DTYPES = ("auto", "same", "uint8", "uint16", "int16", "int32", "uint32", "float32", "float64")

# fmt: off
GROUPS = {
    "blur": (
        Option("kernel", str, None, "KERNEL",
               "an image, stack, .npy, .mat, CSV or text file, or gaussian:SIGMA, gaussian:Z,Y,X, "
               "disk:RADIUS, motion:LENGTH,ANGLE, moffat:FWHM,BETA or airy:RADIUS; "
               "repeat it for one kernel per channel", "repeat"),
        Option("kernel_background", not_negative(auto="auto"), 0.0, "LEVEL|auto",
               "take this level off a measured kernel; auto measures it along the border"),
        Option("boundary", choice(*BOUNDARIES), "unknown", "KIND", f"at the edges: {', '.join(BOUNDARIES)}"),
    ),
    "smoothness": (
        Option("mu", not_negative(auto="auto"), "auto", "MU|auto",
               "weight of the regulariser, with integer images scaled to [0, 1]"),
        Option("smoothing", positive(), 1.0, "FACTOR", "on the automatic mu: 2 is smoother, 0.5 is sharper"),
        Option("regularizer", choice("tv", "infconv"), "tv", "tv|infconv",
               "total variation, or its infimal convolution with a quadratic, which keeps gentle slopes"),
        Option("edge_weights", values.path, None, "FILE", "an image of positive weights for infconv"),
        Option("couple_channels", switch, None, None,
               "let channels share their edges (default: colours do, a microscope's channels do not)"),
        Option("bounds", number("a number", lambda _: True, none=None), None, ("LOW", "HIGH"),
               "keep the result in this range, with integer images scaled to [0, 1]; either may be none", 2),
    ),
    "measurement": (
        Option("noise", choice("gaussian", "poisson"), "gaussian", "gaussian|poisson", "the kind of noise"),
        Option("gain", positive(), 1.0, "COUNTS", "stored counts per photon, for Poisson noise"),
        Option("background", number("a number", math.isfinite), 0.0, "COUNTS",
               "a level that was added after the blur; the result is without it"),
        Option("saturation", number("a number", math.isfinite, max="max", none=None), None, "COUNTS|max",
               "treat pixels at or above this stored value as missing; max is the type's largest"),
        Option("mask", values.path, None, "FILE", "an image that is 0 where pixels are missing"),
        Option("volume", switch, None, None,
               "treat a stack as one volume (default: with a 3-D kernel, or to denoise a Z stack)"),
        Option("spacing", positive(), None, "SIZE",
               "voxel size as Z Y X, or Y X (default: from the file)", "+"),
        Option("axes", str.upper, None, "LETTERS",
               "name the input's axes, such as CYX, ZYX or YXS (S is colour)"),
        Option("image", str, None, "NUMBER|NAME|all",
               "restore this scene or FITS unit, counted from 0; repeat it for more "
               "(default: all scenes, or a FITS file's first image)", "repeat"),
    ),
    "output": (
        Option("format", lambda text: "." + values.keyword(text).removeprefix("."), None, "SUFFIX",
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
        Option("tol", not_negative(), 1e-4, "ERROR", "stop at this relative error of the objective"),
        Option("max_iter", whole(1), 5000, "N", "stop after this many iterations"),
        Option("method", choice("auto", "fbs", "ifbs", "qn", "iqn", "rqn"), "auto", "NAME",
               "auto, fbs, ifbs, qn, iqn or rqn"),
        Option("metric", choice("auto", "spectral", "scalar"), "auto", "NAME", "auto, spectral or scalar"),
        Option("device", values.device, "auto", "DEVICE", "auto, cpu, cuda or cuda:N"),
        Option("fused", switch, True, None, "use the fused kernels, as by default, or only plain torch"),
        Option("memory", values.size_in_bytes, None, "SIZE",
               "the solver's budget, which sets the tiles (default: 1.5G, or half a GPU's free memory)"),
        Option("tile", whole(8, auto=None), None, "PIXELS", "a tile's longest side, in place of --memory"),
        Option("overlap", whole(0, auto=None), None, "PIXELS", "of the tiles (default: from the kernel)"),
    ),
}
# fmt: on
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}
