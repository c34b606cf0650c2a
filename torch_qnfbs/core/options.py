"""The options of the model, declared once for every call, the layer and the command. No torch is imported."""

import difflib
import inspect
import math
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from pkgutil import resolve_name
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
Bounds = tuple[Any, Any]
"""Each end is a number, `None` or a map."""

REGULARIZERS = {
    "tv": "tv.TV",
    "infconv": "tv.InfimalConvolution",
    "hessian": "hessian.Hessian",
    "tgv": "tgv.TGV",
    "learned": "filter_bank.Learned",
    "fisher": "fisher.Fisher",
    "roughness": "roughness.Roughness",
    "starlight": "roughness.Starlight",
    "none": "tv.NoPrior",
    "clean": "clean.Clean",
}
"""Each short name, and what makes its object, within `regularizers`."""
NOISES = {
    "gaussian": "gaussian.Gaussian",
    "poisson": "poisson.Poisson",
    "camera": "camera.Camera",
    "l1": "robust.L1",
    "huber": "robust.Huber",
}
"""The data terms' short names and classes, within `functions`."""
BOUNDARIES = ("circular", "symmetric", "reflect", "replicate", "zeros", "valid")
GAMMAS = ("auto", "srgb", "linear")
METHODS = ("auto", "fbs", "ifbs", "qn", "iqn", "rqn")
LIMITS = ("saturation", "clipped_at")
"""The options that may be "max"."""
METRICS = ("auto", "scalar", "spectral")
METRICS_RUN = (*METRICS, "diagonal")
"""What a result may name. "fisher" has a metric of its own."""


def _option(default: Any, meaning: str, *, is_map: bool = False) -> Any:
    return field(default=default, metadata={"meaning": meaning, "is_map": is_map})


@dataclass(frozen=True, kw_only=True)
class Model:
    """What is known of the measurement and the image. Maps are checked once the data's shape is known."""

    bounds: Bounds | None = _option(
        None,
        "`(low, high)`; each a number, a map or `None`. With Poisson noise, `low` is 0 unless it is given.",
    )
    noise: Any = _option("gaussian", f"The data term: {', '.join(map(repr, NOISES))}, or a `DataTerm`.")
    gain: float = _option(1.0, "The units of the data per photon, for Poisson noise.")
    gamma: Any = _option(
        "auto",
        "A camera's curve: 'srgb', 'linear', the power that gives light, or 'auto' for the better fit.",
    )
    white: Any = _option("auto", "The value at which a camera clips. 'auto' is 1, 255, 65535 or so.")
    page: bool = _option(True, "For camera noise: whether a page of print is held below its paper.")
    lamps: bool = _option(True, "For camera noise: whether pixels between a lamp and darkness count less.")
    read_noise: Any = _option(
        0.0, "For Poisson noise, the standard deviation that the camera adds: a number or a map.", is_map=True
    )
    background: Any = _option(0.0, "Light that is added after the operator: a number or a map.", is_map=True)
    mask: Any = _option(None, "True where a pixel was measured. It broadcasts against the data.", is_map=True)
    weights: Any = _option(None, "A factor on each pixel's data term, such as 1 / variance.", is_map=True)
    saturation: float | None = _option(
        None, "Pixels at or above this value count as missing. 'max' is an integer type's largest."
    )
    clipped_at: float | None = _option(
        None, "Pixels at or above this value mean 'at least this'. It may be 'max' too."
    )
    bad_pixels: bool = _option(
        False, "Whether hot, dead and struck pixels and empty borders count as missing."
    )
    spacing: Sequence[float] | None = _option(None, "The distance between pixels along each spatial axis.")
    couple_channels: bool = _option(True, "Whether the regulariser takes the channels together.")
    regularizer: Any = _option(
        "tv", f"The prior: {', '.join(map(repr, REGULARIZERS))}, a `Regularizer`, or a sum of priors."
    )
    edge_weights: Any = _option(
        None, "`W` of 'infconv': a positive number or map. By default it is low on edges.", is_map=True
    )
    target_fwhm: float | None = _option(
        None, "For 'clean': the width of the result's PSF, in pixels. By default it is half the kernel's."
    )
    anchor: Any = _option(
        None, "An image to pull towards, by `anchor_weight / 2 ||x - anchor||^2`.", is_map=True
    )
    anchor_weight: Any = _option(1.0, "A number, one for each sample, or a map.", is_map=True)
    unit: Any = None
    """Each sample's scale, from calibration. Callers cannot state it. By default it is the data's spread."""

    def __post_init__(self) -> None:
        require_choice_or("noise", self.noise, NOISES, ability="fit", kind="DataTerm")
        require_choice_or(
            "regularizer", self.regularizer, REGULARIZERS, ability="summands", kind="Regularizer"
        )
        require_positive("gain", self.gain)
        for gamma in self.gamma if isinstance(self.gamma, list | tuple) else [self.gamma]:
            _require_name_or_number("gamma", gamma, GAMMAS, 0.2, 5)
        if not hasattr(self.white, "shape") or isinstance(self.white, Real):  # calibration gives a tensor
            _require_name_or_number("white", self.white, ("auto",), 1e-30, 1e30)
        for name in ("page", "lamps", "bad_pixels"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if isinstance(self.noise, str) and self.noise != "camera" and not self.gamma == self.white == "auto":
            raise ValueError("gamma and white need noise='camera'")
        for name in LIMITS:
            if getattr(self, name) is not None and math.isnan(getattr(self, name)):
                raise ValueError(f"{name} must be a number, not NaN")
        if self.target_fwhm is not None:
            require_positive("target_fwhm", self.target_fwhm)
            if self.regularizer != "clean":
                raise ValueError("target_fwhm needs regularizer='clean'")
        if self.edge_weights is not None and self.regularizer != "infconv":
            raise ValueError("edge_weights need regularizer='infconv'")
        read_spacing(self.spacing)
        read_bounds(self.bounds)

    def stating(self, **values: Any) -> "Model":
        return replace(self, **values)


_OPTIONS = [option for option in fields(Model) if option.metadata]
MODEL_DEFAULTS = {option.name: option.default for option in _OPTIONS}
MODEL_MAPS = tuple(option.name for option in _OPTIONS if option.metadata["is_map"])
"""The options that may vary by sample and by pixel."""


def takes_model(function: F) -> F:
    """Show the model's options, which the function takes as `**model`, in its signature and its help."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in MODEL_DEFAULTS.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = (f"    {option.name}: {option.metadata['meaning']}" for option in _OPTIONS)
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "The model:", *lines])
    return function


def read_model(options: dict[str, Any]) -> Model:
    for name in options:
        if name not in MODEL_DEFAULTS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
    _require_name_or_number("white", options.get("white", "auto"), ("auto",), 1e-30, 1e30)
    return Model(**options)


def read_bounds(bounds: Bounds | None, lowest: float | None = None) -> Bounds:
    """Finite bounds or `None`. `lowest` stands in for a missing lower one."""
    try:
        low, high = (
            end if end is None or is_bound_map(end) else float(end)
            for end in ((None, None) if bounds is None else bounds)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (low, high) of numbers, maps or None, not {bounds!r}"
        ) from None
    if is_bound_map(low) or is_bound_map(high):  # They are checked once the image's shape is known.
        return lowest if low is None else low, high
    low, high = lowest if low is None or low == -math.inf else low, None if high == math.inf else high
    if not (-1e308 if low is None else low) <= (1e308 if high is None else high):
        raise ValueError(f"the bounds are crossed or NaN: low {low} must not exceed high {high}")
    return low, high


def is_bound_map(end: object) -> bool:
    """Whether a bound is an array of several values, or one that is learned."""
    return math.prod(getattr(end, "shape", ())) > 1 or getattr(end, "requires_grad", False)


def read_spacing(spacing: Sequence[float] | None) -> tuple[float, ...] | None:
    if spacing is not None and not all(0 < h < math.inf for h in spacing):
        raise ValueError(f"spacing must be positive and finite, not {tuple(spacing)}")
    return None if spacing is None else tuple(float(h) for h in spacing)


def require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_choice_or(name: str, value: object, choices: Collection[str], *, ability: str, kind: str) -> None:
    """Require a short name, or an object that can do what the solver will ask of it."""
    is_known = value in choices if isinstance(value, str) else hasattr(value, ability)
    if not is_known or isinstance(value, type):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))} or a {kind}, not {value!r}")


def keyword(text: str) -> str:
    """A word as it was typed, in its plain form."""
    return unicodedata.normalize("NFKC", text).strip().lower()


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""


def _require_name_or_number(name: str, value: Any, names: Collection[str], low: float, high: float) -> None:
    is_in_range = isinstance(value, Real) and low <= float(value) <= high
    if not (is_in_range or (isinstance(value, str) and value in names)):
        choices = ", ".join(map(repr, names))
        raise ValueError(f"{name} must be {choices} or a number from {low:g} to {high:g}, not {value!r}")


def load_named(package: str, table: dict[str, str]) -> dict[str, Callable[[], Any]]:
    """For each short name of a table above, what makes its object."""
    return {name: resolve_name(f"{package}.{path.replace('.', ':', 1)}") for name, path in table.items()}
