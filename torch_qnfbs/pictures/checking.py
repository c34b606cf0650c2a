"""`check=True`: whether to trust a result, judged on each channel of the middle page."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..calibration import Measures
from ..core.lazy import LazyArray
from ..core.process_group import ProcessGroup
from ..imaging.check import LEAST_SIDE, Check, check_restoration
from ..regularizers.clean import Core
from ..tiling.planning import Limits
from .solving import Group, solve_group


def check_group(group: Group, measures: list[Measures], processes: ProcessGroup) -> list[Check | None]:
    """The check of each channel. `measures` has an entry for each page."""
    if min(group.b.shape[-2:]) < LEAST_SIDE:
        warnings.warn(
            f"`check=True` needs at least {LEAST_SIDE} pixels a side, and is left out", stacklevel=1
        )
        return [None] * group.b.shape[1]
    page, alone = len(group.b) // 2, ProcessGroup(processes.device)
    return [_check(group, page, i, measures[page], alone) for i in range(group.b.shape[1])]


def _check(group: Group, page: int, channel: int, measures: Measures, processes: ProcessGroup) -> Check:
    """The channel is solved alone, and each of the model's maps is replaced by its median."""

    def own(array: np.ndarray) -> np.ndarray:
        return array[page % len(array), channel % array.shape[1]]

    maps = {name: value for name, value in group.model.items() if isinstance(value, np.ndarray)}
    model = group.model | {name: float(np.median(own(value))) for name, value in maps.items()}
    values = {name: v[channel : channel + 1] if type(v) is tuple else v for name, v in vars(measures).items()}
    measures = Measures(**cast(dict[str, Any], values))  # a tuple has an entry for each channel
    kernel, options = own(group.kernel), replace(group.options, boundary="unknown")

    def restore(window: Tensor) -> Tensor:
        b = LazyArray.of(window.numpy()[None, None])
        alone = Group(b, b, kernel[None, None], model, group.mu, [0], options)
        limits = Limits(memory=options.memory)
        return solve_group(alone, [measures], limits, processes, lambda done, total: None, None, None).x[0, 0]

    fwhm = measures.target_fwhm
    target = Core.of(torch.from_numpy(kernel)).target(fwhm[0]) if fwhm else None
    rules: dict[str, Any] = {name: model[name] for name in ("bad_pixels", "clipped_at") if name in model}
    rules["recorded_flux"] = options.keeps_recorded_flux
    return check_restoration(group.b[page, channel], kernel, restore, target, **rules)
