"""The options in force: the defaults or a calibration's, then presets and TOML files, then keywords."""

import filecmp
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.options import MODEL_DEFAULTS, require_choice, suggestion
from ..imaging.presets import PRESETS, preset_file
from .options import BLUR_ONLY, DEFAULTS, FOR_ONE_RUN, OPTICS, OPTIONS, TAKING_ARRAYS, Options, read_value
from .sources import file_of, way_of
from .values import AN_ARRAY, as_tuple

Layer = dict[str, Any]

NOT_IN_FILES = ("output", "input", "inputs", "config")
STATING_A_MODEL = ("mu", "regularizer", "noise", "metric")
FOR_MEASUREMENTS = ("roughness", "starlight", "fisher", "clean")
"""Naming one of these priors alone keeps a microscope's or a telescope's preset."""
LEFT_OPEN = {"mu": "auto", "boundary": "unknown"}
"""Every preset sets these."""
WITH_TV: dict[str, Layer] = {
    "photo": {"noise": "gaussian", "bounds": (0.0, None), "couple_channels": True, "tol": 1e-3},
    "microscopy": {"noise": "poisson", "saturation": "max", "couple_channels": False, "tol": 1e-3},
    "astronomy": {"noise": "gaussian", "saturation": "max", "couple_channels": False},
}
"""The presets for a mu that comes without its regulariser. Users' values of mu depend on these: they stay."""


def read_options(
    config: Any = None, preset: str | None = None, denoise: bool | None = None, **keywords: Any
) -> Options:
    """Check the keywords, and combine them with the configuration files and presets."""
    for name in keywords.keys() - OPTIONS.keys():
        is_deblurs = name in (*MODEL_DEFAULTS, "noise_level", "x0", "callback")
        hint = "; it is one of deblur's" if is_deblurs else suggestion(name, OPTIONS)
        raise TypeError(f"got an unexpected keyword argument {name!r}{hint}")
    configs = [os.fspath(one) for one in (config if isinstance(config, list | tuple) else [config]) if one]
    if preset is not None:
        require_choice("the preset", preset, PRESETS)
        configs.insert(0, str(preset_file(preset)))
    given = read_layer(keywords, "`{}=`")
    if denoise is not None:
        given["denoise"] = bool(denoise)
    return _combined(tuple(configs), given)


def with_preset(options: Options, preset: str | None) -> Options:
    """The options as if the caller had named the preset, unless they stated a model."""
    stated = options.stated.intersection(STATING_A_MODEL)
    if preset != "photo" and options.regularizer in FOR_MEASUREMENTS:
        stated -= {"regularizer"}
    if preset is None or options.configs or stated:
        return options
    return replace(_combined((str(preset_file(preset)),), options.keywords), is_picked=True, configs=())


def overridden(earlier: Options, options: Options) -> Options:
    """A calibration's options, overridden by what the caller states now."""
    base = {name: getattr(earlier, name) for name in (*OPTIONS, "denoise") if name not in FOR_ONE_RUN}
    base |= {"preset": earlier.preset, "is_bare_mu": earlier.is_bare_mu, "is_picked": earlier.is_picked}
    if options.kernel not in (None, earlier.kernel):
        base |= dict.fromkeys(OPTICS)
    elif options.has_optics:
        base["kernel"] = None
    if options.smoothing != 1:
        base["mu"] = "auto"
    options = _combined(options.configs, options.keywords, base)
    for name in TAKING_ARRAYS:
        if name != "kernel" and AN_ARRAY in as_tuple(getattr(options, name)):
            raise ValueError(f"`{name}=` was an array, which a report does not hold; give it again")
    return options


def read_layer(given: Mapping[str, Any], label: str = "{}") -> Layer:
    """The checked values. `label` is how an error names an option."""
    layer = {}
    for name, value in given.items():
        try:
            layer[name] = read_value(name, value)
        except ValueError as error:
            raise ValueError(f"{label.format(name)} {error}") from error
    return layer


def read_config(name: str) -> Layer:
    """The options in a file or a preset. Paths in it count from its own folder."""
    from ..io.formats import reading
    from ..io.toml import read_settings

    with reading(path := locate(name)):
        settings = read_settings(path, [*OPTIONS, *NOT_IN_FILES])
        for key in settings.keys() - OPTIONS.keys():
            raise ValueError(f"unknown key {key!r}; that is not given in a file")
        return with_paths_from(read_layer(settings), path.parent)


def with_paths_from(layer: Layer, folder: Path | None) -> Layer:
    """The options with their paths counted from `folder`."""
    return {name: _path_from(name, value, folder) for name, value in layer.items()} if folder else layer


def locate(name: str) -> Path:
    path = Path(name).expanduser()
    if path.is_file():
        return path
    preset = re.fullmatch(r"configs/(\w+)\.toml|(\w+)", path.as_posix())
    if preset and (stem := preset[1] or preset[2]) in PRESETS:
        return preset_file(stem)
    raise ValueError(f"{name}: no such configuration file; the presets are {', '.join(PRESETS)}")


def _preset_named(name: str) -> str | None:
    """The preset that `config=name` means. An edited copy of one is the user's own file."""
    path = locate(name)
    is_preset = path.stem in PRESETS and filecmp.cmp(path, preset_file(path.stem), shallow=False)
    return path.stem if is_preset else None


def _path_from(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, tuple):
        return tuple(_path_from(name, item, folder) for item in value)
    is_text = isinstance(value, str) and value != AN_ARRAY
    if name == "kernel" and is_text and (file_of(value) or os.path.isfile(folder / value)):
        return str(folder / Path(value).expanduser())
    return folder / value if isinstance(value, Path) else value


def _combined(configs: tuple[str, ...], keywords: Mapping[str, Any], base: Layer | None = None) -> Options:
    files = [(_preset_named(name), read_config(name)) for name in configs]
    stated = frozenset(keywords).union(*(layer for preset, layer in files if not preset))

    def merged(is_bare_mu: bool) -> Layer:
        settings = DEFAULTS | (base or {})
        for preset, layer in (*files, (None, keywords)):
            if preset:
                own = {"preset": preset, "is_bare_mu": is_bare_mu, "is_picked": False}
                layer = LEFT_OPEN | (WITH_TV[preset] if is_bare_mu else dict(layer)) | own
            _override(settings, layer)
        return settings

    settings = merged(False)
    if settings["mu"] != "auto" and "regularizer" not in stated:
        settings = merged(True)
    if settings.get("denoise"):
        settings |= {name: DEFAULTS[name] for name in BLUR_ONLY}
    _check(options := Options(**settings, configs=configs, keywords=keywords, stated=stated))
    return options


def _override(settings: Layer, layer: Mapping[str, Any]) -> None:
    """Of two options that exclude each other, the later layer's wins."""
    if layer.get("overwrite") and layer.get("skip_existing"):
        raise ValueError("`overwrite=True` and `skip_existing=True` exclude each other")
    if layer.get("overwrite") or layer.get("skip_existing"):
        settings.update(overwrite=False, skip_existing=False)
    if layer.get("mu", "auto") != "auto":
        settings["smoothing"] = 1.0
    settings.update(layer)


def _check(options: Options) -> None:
    low, high = options.bounds or (None, None)
    if low is not None and high is not None and low > high:
        raise ValueError(f"the bounds are crossed: the lower, {low:g}, is above the upper, {high:g}")
    if "auto" not in as_tuple(options.mu) and options.smoothing != 1:
        raise ValueError("`smoothing=` is a factor on the automatic mu, so it needs `mu='auto'`")
    if options.edge_weights and options.regularizer != "infconv":
        raise ValueError("`edge_weights=` needs `regularizer='infconv'`")
    for name, sizes in (("spacing", options.spacing), ("kernel_spacing", options.kernel_spacing)):
        if sizes and len(sizes) not in (2, 3):
            raise ValueError(f"`{name}=` takes the sizes along Z Y X, or along Y X")
    if options.region and not all(options.region[2:]):
        raise ValueError("`region=` is empty; it takes LEFT TOP WIDTH HEIGHT")
    if options.only_region and (not options.region or options.boundary == "valid"):
        raise ValueError("`only_region=True` needs `region=`, and a boundary that keeps the picture's size")
    if options.depth and not options.sample_index:
        raise ValueError("`depth=` matters only if the sample has its own index: add `sample_index=`")
    if way_of(options.kernel) not in ("auto", "optics") and options.has_optics:
        name = next(name for name in OPTICS if getattr(options, name) is not None)
        raise ValueError(f"`{name}=` is for a PSF from the optics, but `kernel=` names another")
