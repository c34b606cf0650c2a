"""A channel's background, gain and read noise, where they are left open. `b` is `(pages, *size)`."""

import warnings

import numpy as np
import torch

from ..calibration.bad_pixels import find_empty_borders
from ..calibration.detector import Detector, background_map, estimate_background, estimate_detector
from ..core.lazy import LazyArray
from .excerpts import sample_planes
from .options import Options


def measure_background(b: LazyArray, filters: int, options: Options, *, as_map: bool) -> np.ndarray:
    """The darkest level, or a smooth surface: one for each of a mosaic's filters, or one for all pixels."""
    pages, estimate = len(b) // filters, background_map if as_map else estimate_background
    parts = [sample_planes(b[i * pages : (i + 1) * pages], whole=as_map) for i in range(filters)]
    parts = [without_borders(part, options) for part in parts]
    if any(np.isnan(part).all() for part in parts):
        return np.zeros(filters)
    levels = np.array([np.asarray(estimate(part)) for part in parts])
    # These two priors measure their own floor, which may lie below zero.
    is_signed = options.noise != "poisson" or options.regularizer in ("fisher", "clean")
    return levels if is_signed else levels.clip(min=0)


def measure_detector(b: LazyArray, offset: float, scale: int, name: str, options: Options) -> Detector:
    """The gain and read noise, in the solver's units. Errors name the option `name`."""
    planes = without_borders(sample_planes(b), options)
    try:
        if np.fmax.reduce(planes, None) > np.fmin.reduce(planes, None):
            return estimate_detector(planes, offset or None)
    except ValueError as error:
        if not options.is_picked:
            raise ValueError(f"`{name}='auto'`: {error}; give a number") from error
        warnings.warn(f"`{name}='auto'`: {error}; a count is taken for a photon", stacklevel=1)
    return Detector(1 / scale, 0.0, 0.0)


def without_borders(planes: np.ndarray, options: Options) -> np.ndarray:
    """The planes, in which `bad_pixels` turns the zeros around a registered frame to NaN, in place."""
    if options.bad_pixels:
        planes[find_empty_borders(torch.from_numpy(planes)).numpy()] = np.nan
    return planes
