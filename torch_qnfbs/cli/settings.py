"""The settings in force: defaults, then presets and configuration files, then flags."""

import math
import shlex
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from ..options import MODEL_DEFAULTS
from .config import preset_named, read_config
from .options import BLUR_ONLY, EACH_CHANNEL, OPTICS, OPTIONS, flag_of
from .sources import way_of

Layer = dict[str, Any]

DEFAULTS = {name: option.default for name, option in OPTIONS.items()}
STATING_A_MODEL = ("mu", "regularizer", "noise", "metric", "config")
LEFT_OPEN = {"mu": "auto", "boundary": "unknown"}
"""What every preset means by naming neither."""
WITH_TV: dict[str, Layer] = {
    "photo": {"noise": "gaussian", "bounds": [0.0, None], "couple_channels": True, "tol": 1e-3},
    "microscopy": {"noise": "poisson", "saturation": "max", "couple_channels": False, "tol": 1e-3},
    "astronomy": {"noise": "gaussian", "saturation": "max", "couple_channels": False},
}
"""The presets for a mu that comes without its regulariser. Users' values of mu depend on these: they stay."""
SHAPING_THE_RESULT = (
    *(name for name in OPTIONS if name in MODEL_DEFAULTS),
    *("read_noise", "variance", "boundary", "smoothing", "method", "metric", "tol", "max_iter"),
)


def read_settings(flags: Layer) -> Namespace:
    """Besides the options and flags: the `preset` that was named, and whether one `may_be_picked`."""
    files = [(preset_named(name), read_config(name)) for name in flags.get("config", ())]
    named = [name for name, _ in files if name]
    own = [layer for name, layer in files if not name]
    settings = _merged([*(LEFT_OPEN | layer if name else layer for name, layer in files), flags])
    is_bare_mu = settings["mu"] != "auto" and not any("regularizer" in layer for layer in (*own, flags))
    if named and is_bare_mu:
        settings = _merged([*(LEFT_OPEN | WITH_TV[name] if name else layer for name, layer in files), flags])
    _check(settings)
    return Namespace(
        **settings,
        preset=named[-1] if named else None,
        is_bare_mu=bool(named and is_bare_mu),
        may_be_picked=not any(name in flags for name in STATING_A_MODEL),
        flags=flags,
        stated={name for layer in (*own, flags) for name in layer},
    )


def picked(settings: Namespace, preset: str | None) -> Namespace:
    """As if the user had named the preset, unless they stated a model."""
    if preset is None or not settings.may_be_picked:
        return settings
    return Namespace(**vars(read_settings(settings.flags | {"config": [preset]})) | {"may_be_picked": True})


def idle_flags(settings: Namespace) -> list[str]:
    """Warnings of the options that this kind of noise has no use for."""
    return [
        f"{flag_of(name)} has no effect without --noise {noise}"
        for name, noise in {"gain": "poisson", "read_noise": "poisson", "gamma": "camera"}.items()
        if name in settings.stated and getattr(settings, name) != DEFAULTS[name] and settings.noise != noise
    ]


def in_force(settings: Namespace) -> Layer:
    return {name: getattr(settings, name) for name in OPTIONS}


def repeating_flags(settings: Namespace, mu: Any) -> str:
    """The flags that solve the same problem again, in place of those that were given or after them."""
    base = DEFAULTS | (read_config(settings.preset) if settings.preset else {})
    chosen = in_force(settings) | {"mu": mu} | ({} if mu == "auto" else {"smoothing": 1.0})
    others = [
        name
        for name in SHAPING_THE_RESULT
        if name != "regularizer" and not getattr(settings, name) == chosen[name] == base[name]
    ]
    preset = ["--config", settings.preset] if settings.preset else []
    return shlex.join(preset + as_words(chosen, ["mu", "regularizer", *others]))


def as_words(settings: Layer, names: Iterable[str]) -> list[str]:
    words = []
    for name in names:
        value, flag = settings[name], flag_of(name)
        items = [_as_text(item) for item in (value if isinstance(value, list) else [value])]
        if isinstance(value, bool):
            words.append(flag if value else flag_of(f"no_{name}"))
        elif OPTIONS[name].count in ("repeat", EACH_CHANNEL):
            words += [word for item in items for word in (flag, item)]
        elif value is not None or name == "saturation":
            words += [flag, *items]
        elif name == "bounds":
            words += [flag, "none", "none"]
    return words


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return "none" if value == math.inf else f"{value:.10g}"
    return "none" if value is None else str(value)


def _merged(layers: list[Layer]) -> Layer:
    """Of two options that exclude each other, the later layer's wins."""
    settings = dict(DEFAULTS)
    for layer in layers:
        if layer.get("overwrite") and layer.get("skip_existing"):
            raise ValueError("--overwrite and --skip-existing exclude each other")
        if layer.get("overwrite") or layer.get("skip_existing"):
            settings.update(overwrite=False, skip_existing=False)
        if layer.get("mu", "auto") != "auto" and "smoothing" not in layer:
            settings["smoothing"] = 1.0
        settings.update(layer)
    if settings["command"] == "denoise":
        settings.update({name: DEFAULTS[name] for name in BLUR_ONLY})
    return settings


def _check(settings: Layer) -> None:
    low, high = settings["bounds"] or (None, None)
    if low is not None and high is not None and low > high:
        raise ValueError(f"the bounds are crossed: the lower, {low:g}, is above the upper, {high:g}")
    if settings["mu"] != "auto" and settings["smoothing"] != 1:
        raise ValueError("--smoothing is a factor on the automatic mu, so it needs --mu auto")
    if settings["edge_weights"] and settings["regularizer"] != "infconv":
        raise ValueError("--edge-weights needs --regularizer infconv")
    for name in ("spacing", "kernel_spacing"):
        if settings[name] and len(settings[name]) not in (2, 3):
            raise ValueError(f"{flag_of(name)} takes the sizes along Z Y X, or along Y X")
    if settings["region"] and not all(settings["region"][2:]):
        raise ValueError("--region is empty; it takes LEFT TOP WIDTH HEIGHT")
    if settings["depth"] and not settings["sample_index"]:
        raise ValueError(
            "--depth matters only if the sample's index is not the immersion's: add --sample-index"
        )
    way = way_of(settings["kernel"])
    optics = [name for name in OPTICS if settings[name] is not None]
    if optics and way not in ("auto", "optics"):
        raise ValueError(f"{flag_of(optics[0])} is for a PSF from the optics, but --kernel names another")
