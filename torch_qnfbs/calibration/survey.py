"""Calibrate pictures of any size, and series of them, from a few windows."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.devices import full_precision, moved
from ..core.lazy import LazyArray, Region
from ..core.options import Model
from ..core.process_group import ProcessGroup
from ..core.tensor_tuples import sample_mean
from ..formulations.building import CheckedData, observe
from ..formulations.maps import broadcastable
from ..formulations.measurement import with_missing_as_nan
from ..formulations.observation import Observation
from ..functions import Huber, as_data_term
from ..functions.transfer import each_gamma
from ..operators import Blur
from ..regularizers import as_regularizer
from ..regularizers.clean import Clean
from ..regularizers.fisher import Fisher
from ..regularizers.roughness import Roughness
from ..regularizers.tv import InfimalConvolution, edge_energy
from .automatic import Weight, choose_mu
from .bad_pixels import find_bad_pixels, read_screened
from .exposure import estimate_curve, estimate_white
from .measures import Measures, stating
from .page import find_paper
from .point_likeness import points_of
from .sky import measure_for_clean
from .stage import has_camera_rules, with_scale
from .windows import Window, overview, take, typical_windows

MOST_VALUES = 2**22
"""A sample with no more values than this is measured whole."""
WINDOW_SIDE = {2: 256, 3: 64}
WINDOWS, WINDOWS_OF_A_FRAME, FRAMES = 7, 3, 5
DATA_MAPS = ("mask", "weights", "background", "read_noise")


@torch.no_grad()
def measure_series(
    b: Tensor | LazyArray,
    kernel: Tensor,
    boundary: str,
    model: Model,
    weight: Weight,
    processes: ProcessGroup,
    *,
    series: Sequence[int] | None = None,
    fused: bool = True,
) -> list[Measures]:
    """The measures of each sample of a batch, for `deblur` with a kernel `(1 or B, 1 or C, *taps)`.

    The model's maps must be tensors. Samples with the same number in `series` share the measures of one of
    them: of up to five, the one with the median mu. A sample without any data has none. The processes's ranks
    share the work, on their own devices.
    """
    if not weight.is_automatic and _needs_nothing(model):
        return [Measures(mu=weight.number)] * len(b)
    if isinstance(as_regularizer(model.regularizer), Clean):
        series = None  # the sky changes from frame to frame
    members = defaultdict(list)
    for index, number in enumerate(series := range(len(b)) if series is None else series):
        members[number].append(index)

    def probe(run: list[int]) -> tuple[bool, Measures] | None:
        """Whether any of these frames shows something, and the measures of the one nearest their middle."""
        count, flat = WINDOWS if len(members[series[run[0]]]) == 1 else WINDOWS_OF_A_FRAME, None
        for index in sorted(run, key=lambda index: abs(index - run[len(run) // 2])):
            sample = _Sample(
                b, index, moved(kernel[index % len(kernel)][None], processes.device), boundary, model
            )
            windows = sample.windows(count)
            if any(window.detail for window in windows):
                return True, sample.measure(windows, weight, fused)
            flat = flat or (windows and (sample, windows))
        return (False, flat[0].measure(flat[1], weight, fused)) if flat else None

    runs = [run for frames in members.values() for run in _runs(frames)]
    with full_precision(processes.device):
        by_rank = processes.gather([probe(run) for run in runs[processes.rank :: processes.size]])
    found = defaultdict(list)
    for i, run in enumerate(runs):
        if probed := by_rank[i % processes.size][i // processes.size]:
            found[series[run[0]]].append(probed)
    chosen = {number: _median(found[number]) for number in members}
    return [chosen[number] for number in series]


@dataclass(frozen=True)
class _Sample:
    b: Tensor | LazyArray
    index: int
    kernel: Tensor
    boundary: str
    model: Model

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(self.b.shape[2:])

    @property
    def is_small(self) -> bool:
        return math.prod(self.b.shape[1:]) <= MOST_VALUES

    @property
    def overview(self) -> Region:
        return overview(self.size, MOST_VALUES // self.b.shape[1])

    def windows(self, count: int) -> list[Window]:
        if self.is_small:
            return typical_windows(self.values, self.size, self.size, 1)
        # The weight's rules look at patches of twice the kernel. Most priors also lose its reach at each end.
        factor = 2 if as_regularizer(self.model.regularizer).margins else 4
        sides = [max(WINDOW_SIDE[len(self.size)], factor * k) for k in self.kernel.shape[2:]]
        affordable = 2 * MOST_VALUES // (self.b.shape[1] * math.prod(map(min, sides, self.size)))
        return typical_windows(self.values, self.size, sides, min(count, max(affordable, 1)))

    def measure(self, windows: list[Window], weight: Weight, fused: bool) -> Measures:
        """What belongs to the whole picture comes first. Each window then chooses mu under that."""
        if isinstance(as_regularizer(self.model.regularizer), Clean):
            data = self._data([window.region for window in windows], Measures())
            return measure_for_clean(data, len(windows), weight.of_sample(self.index, len(self.b)))
        found = self._camera(fused, weight) if as_data_term(self.model.noise).is_encoded else Measures()
        if isinstance(as_regularizer(self.model.regularizer), Fisher):
            levels = self._data([self.overview], found).levels
            if levels is not None:
                found = replace(found, levels=tuple(tuple(map(_rounded, row)) for row in levels[0]))
        data = with_scale(self._data([self.overview], found))
        parts = [observe(data, centred=True)]
        found = self._with_scale(found, data, parts[0])
        if not self.is_small:
            parts = [observe(self._data([window.region], found), centred=True) for window in windows]
        if _needs_edge_energy(data):
            energies = [
                sample_mean(edge_energy(one.guess)) * one.units.image.flatten().square() for one in parts
            ]
            found = replace(found, edge_energy=_rounded(statistics.fmean(map(float, energies))))
        says = [window.detail or 1.0 for window in windows]
        if isinstance(data.prior, Roughness):
            points = _rounded(statistics.fmean([float(points_of(part)) for part in parts], says))
            found = replace(found, points=points)
            parts = [replace(part, points=part.guess.new_tensor([points])) for part in parts]
        if not weight.is_automatic:
            return replace(found, mu=weight.number)
        mus = [float(choose_mu(part, weight.of_sample(self.index, len(self.b)), fused)) for part in parts]
        # Harmonic, as windows err upwards: plain ones have nothing to lose, and hard edges pass for noise.
        return replace(found, mu=mus[0] if len(mus) == 1 else _rounded(statistics.harmonic_mean(mus, says)))

    def _camera(self, fused: bool, weight: Weight) -> Measures:
        model, sampled = self.model, self.values(self.overview)
        is_open = isinstance(model.white, str)
        white = float(estimate_white(sampled) if is_open else model.white)
        if (gamma := each_gamma(model.gamma, len(self.b))[self.index]) == "auto":
            gamma = estimate_curve(self.values, self.size, self.kernel[0], white, fused)
        found = Measures(white=white, gamma=gamma)
        if not has_camera_rules(model):
            return found
        if model.page and (paper := find_paper(sampled)) and paper.is_page:
            planes = tuple((_rounded(a), _rounded(b), _rounded(c)) for a, b, c in paper.planes[0].tolist())
            found = replace(found, paper=planes)
        return replace(found, lamps=bool(model.lamps))

    def _with_scale(self, found: Measures, data: CheckedData, whole: Observation) -> Measures:
        """The measures with what the overview's values tell."""
        prior = data.prior
        if isinstance(data.model.read_noise, Tensor) and not isinstance(self.model.read_noise, Tensor):
            found = replace(found, read_noise=_rounded(data.model.read_noise) or None)
        # With another prior the objective is the same in any unit, and a tile's own gives better steps.
        follows_unit = prior.degree != 1 or prior.mu_is_noise_level or _needs_edge_energy(data) or found.white
        follows_unit = follows_unit or isinstance(data.data_term, Huber)  # it sets the default threshold
        return replace(found, unit=_rounded(whole.fidelity.unit)) if follows_unit else found

    def values(self, region: Region) -> Tensor:
        """`(1, C, ...)`, with NaN where nothing was measured."""
        model = self.model.stating(**self._maps([region], ("mask", "weights")))
        b = with_missing_as_nan(take(self.b[self.index : self.index + 1], region), model)
        if model.bad_pixels and not self.is_small:  # or they would sway the choice of windows
            b = b.masked_fill(find_bad_pixels(b, self.kernel.to(b))[0], math.nan)
        return b

    def _data(self, regions: list[Region], found: Measures) -> CheckedData:
        """The regions as one picture, one below the other. Only statistics of its values hold across them."""
        model = self.model.stating(
            anchor=None, edge_weights=None, bounds=None, **self._maps(regions, DATA_MAPS)
        )
        b = torch.cat([take(self.b[self.index : self.index + 1], region) for region in regions], 2)
        boundary = self.boundary if self.is_small else "unknown"
        blur = Blur(self.kernel, "valid" if boundary == "unknown" else boundary)
        data = read_screened(moved(b, self.kernel.device), blur, model, cropped=boundary == "unknown")
        return stating(data, [found])

    def _maps(self, regions: list[Region], names: Sequence[str]) -> dict[str, Tensor]:
        maps = {}
        for name in names:
            if isinstance(value := getattr(self.model, name), Tensor):
                value = broadcastable(value, name, self.b.shape)
                value = value[self.index % len(value)][None].expand(-1, -1, *self.size)
                maps[name] = torch.cat([take(value, region) for region in regions], 2)
        return maps


def _needs_edge_energy(data: CheckedData) -> bool:
    return isinstance(data.prior, InfimalConvolution) and data.model.edge_weights is None


def _needs_nothing(model: Model) -> bool:
    """Whether a model whose mu is stated is the same problem on any part of any picture."""
    return model.noise == "gaussian" and model.regularizer in ("tv", "hessian")


def _rounded(value: Tensor | float) -> float:
    """To five digits, so that the order of a sum, which changes with the threads, leaves no trace."""
    return float(f"{float(value):.5g}")


def _runs(frames: list[int]) -> list[list[int]]:
    count = min(len(frames), FRAMES)
    return [frames[len(frames) * i // count : len(frames) * (i + 1) // count] for i in range(count)]


def _median(probes: list[tuple[bool, Measures]]) -> Measures:
    found = [measures for shows, measures in probes if shows] or [measures for _, measures in probes]
    return sorted(found, key=lambda one: one.mu or 0)[(len(found) - 1) // 2] if found else Measures()
