"""What calibration finds in one sample, as plain numbers, and how they are put to any data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from torch import Tensor

from ..formulations.building import CheckedData, observe
from ..formulations.observation import Observation
from ..regularizers.clean import Sky
from .even_sky import with_floor
from .lamps import with_lamps
from .page import Paper, with_paper


@dataclass(frozen=True, kw_only=True)
class Measures:
    """Each is in the data's units, and is `None` where the model has no use for it."""

    mu: float | None = None
    unit: float | None = None
    """The data's scale, if the objective depends on it."""
    gamma: str | float | None = None
    white: float | None = None
    read_noise: float | None = None
    """What negative counts show, if none is stated."""
    paper: tuple[tuple[float, float, float], ...] | None = None
    """For each channel of a page: its paper's level in the middle, and its rise down and across the frame."""
    lamps: bool = False
    """Whether the pixels between a lamp and darkness count less."""
    points: float | None = None
    """For roughness: 1 for point sources, down to 0 for wider things."""
    edge_energy: float | None = None
    """For "infconv": the mean squared gradient, against which edges are judged."""
    sky: tuple[Sky, ...] | None = None
    """For "clean": each channel's sky and noise."""
    target_fwhm: tuple[float, ...] | None = None
    """For "clean": the width of each channel's PSF in the result, in pixels."""
    levels: tuple[tuple[float, ...], ...] | None = None
    """For "fisher", in each channel: the image's lower bound, and the even sky under it."""

    def record(self) -> dict[str, Any]:
        """The values that apply, for JSON."""
        found = {name: value for name, value in asdict(self).items() if value is not None}
        return {name: _nested(list, value) for name, value in found.items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Measures":
        if unknown := record.keys() - {field.name for field in fields(cls)}:
            raise ValueError(f"this release does not know the measure {min(unknown)!r}")
        found = cls(**{name: _nested(tuple, value) for name, value in record.items()})
        return replace(found, sky=found.sky and tuple(Sky(*one) for one in found.sky))

    def __str__(self) -> str:
        parts = [
            f"{name.replace('_', ' ')} {value if isinstance(value, str) else format(value, '.4g')}"
            for name, value in self.record().items()
            if not isinstance(value, list | bool)
        ]
        for sky, fwhm in zip(self.sky or (), self.target_fwhm or (), strict=True):
            parts.append(f"sky {sky.level:.4g}, noise {sky.pixel_noise:.3g}, target FWHM {fwhm:.3g}")
        return ", ".join(
            parts + ["held below its paper"] * bool(self.paper) + ["lamps count less"] * self.lamps
        )


def observe_with(
    data: CheckedData, measures: Sequence[Measures], fused: bool, places: Sequence[Tensor] | None = None
) -> Observation:
    """The observation under each sample's measures. Nothing is measured.

    The samples must agree on which measures apply. `places` are as for `with_paper`.
    """
    like = data.measurement.data
    observation = observe(stating(data, measures), centred=True)
    observation = replace(observation, points=_column(measures, "points", like))
    if (energy := _column(measures, "edge_energy", like)) is not None:
        observation = replace(observation, edge_energy=energy / observation.units.image.flatten().square())
    if (planes := _column(measures, "paper", like)) is not None:
        observation = with_paper(observation, Paper(planes, planes.new_ones(len(planes)) > 0), places)
    return with_lamps(observation, fused) if measures[0].lamps else observation


def stating(data: CheckedData, measures: Sequence[Measures]) -> CheckedData:
    """The data with those measures in its model that the data term reads."""
    like = data.measurement.data
    stated: dict[str, Any] = {name: _column(measures, name, like) for name in ("unit", "white", "read_noise")}
    stated["gamma"] = measures[0].gamma and [one.gamma for one in measures]
    data = data.stating(**{name: value for name, value in stated.items() if value is not None})
    return with_floor(data, _column(measures, "levels", like))


def _nested(kind: type, value: Any) -> Any:
    return kind(_nested(kind, part) for part in value) if isinstance(value, list | tuple) else value


def _column(measures: Sequence[Measures], name: str, like: Tensor) -> Tensor | None:
    values = [getattr(one, name) for one in measures]
    return None if values[0] is None else like.new_tensor(values)
