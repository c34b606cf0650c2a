"""What applying an operator tells of it: its norm, its symbol, and whether its adjoint is right."""

import math
import warnings
import weakref
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ..core.checks import readable
from ..core.devices import precise
from ..core.tensor_tuples import outer, per_sample, safe_sqrt, sample_sum
from .fourier import Fourier
from .maps import Map, Maps, Symbol

POWER_ITERATIONS = 20
LANCZOS_STEPS = 6
WRONG_ADJOINT, ROUGH_ADJOINT = 0.05, 0.005
FLOOR = 2.0
"""A probed symbol's floor, relative to its mean. It covers what the impulse at the centre does not show."""
NONLINEAR = 0.02
REMEMBERED_FACTS = 8

_known: "weakref.WeakKeyDictionary[object, dict[Hashable, tuple[Tensor, Tensor]]]" = (
    weakref.WeakKeyDictionary()
)


def chirp(like: Tensor) -> Tensor:
    """An image that holds every frequency, and leaves the random generator alone."""
    index = torch.arange(like[0].numel(), device=like.device)
    wave = torch.sin((index * index % 65521).to(like.real.dtype)).to(like.dtype)
    return wave.reshape(like.shape[1:]).expand(like.shape)


def recall(owner: object, fact: str, forward: Map, like: Tensor, find: Callable[[], Tensor]) -> Tensor:
    """`find()`, kept with `owner` for as long as `forward` answers a test image as it did then."""
    if not readable(like):
        return find()
    answer = forward(chirp(like).contiguous())
    if answer.requires_grad:
        return find()
    memory, key = _known.setdefault(owner, {}), (fact, like.shape, like.dtype, like.device)
    known = memory.pop(key, None)
    if known is None or known[0].shape != answer.shape or not _is_near(answer, known[0], 1e-6):
        known = answer.clone(), find()
    if len(memory) >= REMEMBERED_FACTS:
        del memory[next(iter(memory))]
    memory[key] = known
    # A copy, as it may have been found in inference mode.
    return known[1].clone()


def find_image_shape(forward: Map, y: Tensor) -> tuple[int, ...]:
    """The shape that `forward` turns into that of `y`, if it keeps the size, divides it or trims a margin."""

    def result(shape: tuple[int, ...]) -> tuple[int, ...]:
        try:
            return tuple(forward(y.new_zeros(shape)).shape)
        except (RuntimeError, ValueError):
            return ()

    data = tuple(y.shape)
    if (got := result(data)) == data:
        return data
    shapes = [(*data[:2], *(factor * n for n in data[2:])) for factor in (2, 3, 4)]
    if len(got) == len(data):
        axes = list(zip(data, got, strict=True))
        shapes = [tuple(n * round(n / m) for n, m in axes), tuple(2 * n - m for n, m in axes), *shapes]
    for shape in shapes:
        if result(shape) == data:
            return shape
    raise ValueError(
        f"the operator has no adjoint, and no image was found that it turns into the shape {data}: "
        "pass LinearMap(forward, shape=(C, *size)), or the pair (forward, adjoint)"
    )


def estimate_norm(maps: Maps, like: Tensor) -> Tensor:
    """A tenth above the power iteration's estimate, for each sample."""
    v = 0.5 + chirp(like)
    for _ in range(POWER_ITERATIONS):
        v = maps.adjoint(maps.forward(v / per_sample(_norm(v), v)))
    return 1.1 * _norm(v).sqrt()


@torch.no_grad()
def check_adjoint(maps: Maps, like: Tensor, whose: str = "the operator's") -> None:
    """Require a linear map with `<A* A v, v> = <A v, A v>`. Skipped where values cannot be read."""
    if not readable(like):
        return
    v = chirp(like).contiguous()
    image = maps.forward(v)
    back = maps.adjoint(image)
    if back.shape != v.shape:
        raise ValueError(
            f"{whose} adjoint must give the shape {tuple(v.shape)}, but gave {tuple(back.shape)}"
        )
    energy, paired = float(precise(image).square().sum()), float((precise(back) * precise(v)).sum())
    if not math.isfinite(energy + paired):
        raise ValueError("the operator or its adjoint gives values that are not finite (NaN or infinity)")
    u = 0.25 + 0.5 * v.square().roll(1, -1)
    if not _is_near(maps.forward(u) - 2 * image, maps.forward(u - 2 * v), NONLINEAR):
        raise ValueError(
            f"{whose} map is not linear: A(u - 2 v) differs from A(u) - 2 A(v) for two test images. "
            "A bias, a clamp or added noise does that"
        )
    message = f"<A v, A v> is {energy:.4g} for a test image v, but <adjoint(A v), v> is {paired:.4g}"
    if abs(paired - energy) > WRONG_ADJOINT * energy:
        raise ValueError(f"{whose} adjoint is wrong: {message}")
    if abs(paired - energy) > ROUGH_ADJOINT * energy:
        warnings.warn(f"{whose} adjoint is not exact, so neither is the result: {message}", stacklevel=2)


def probe_symbol(maps: Maps, like: Tensor, fourier: Fourier, shape: Tensor | None = None) -> Symbol:
    """The least multiple of `shape`, by default the impulse response's, that is at least `A* A`."""
    size = like.shape[2:]

    def normal(x: Tensor) -> Tensor:
        return maps.adjoint(maps.forward(x.contiguous()))

    v = chirp(like)
    if shape is None:
        shape = impulse_spectrum(normal, like, fourier)
        # The centre may be a pixel that is hardly measured.
        typical = sample_sum(maps.forward(v.contiguous()).square()) / sample_sum(v * v)
        shape = shape + per_sample((typical - fourier.mean(shape)).clamp_min(0), shape)
    shape = shape + per_sample(FLOOR * fourier.mean(shape) + 1e-30, shape)
    root = shape.rsqrt()

    def whitened(u: Tensor) -> Tensor:
        x = normal(fourier.inverse(root * fourier.forward(u), size))
        return fourier.inverse(root * fourier.forward(x), fourier.grid)

    start = fourier.inverse(fourier.forward(v + 0.02), fourier.grid)
    factor = _largest_eigenvalue(whitened, start).clamp_min(1e-6)
    return Symbol(shape * per_sample(factor, shape), fourier.grid)


def impulse_spectrum(normal: Callable[[Tensor], Tensor], like: Tensor, fourier: Fourier) -> Tensor:
    """The magnitude of the response's spectrum under a Hann window."""
    size = like.shape[2:]
    offsets = [torch.arange(n, device=like.device) - n // 2 for n in size]
    impulse = outer([(offset == 0).to(like.dtype) for offset in offsets])
    angles = [offset.to(like.dtype) * (math.pi / (len(offset) + 1)) for offset in offsets]
    window = outer([angle.cos().square() for angle in angles])
    spectrum = fourier.forward(window * normal(impulse.expand(like.shape)))
    reference = fourier.forward(impulse.expand(like.shape))
    return safe_sqrt((spectrum * spectrum.conj()).real / (reference * reference.conj()).real)


def _largest_eigenvalue(matrix: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """For each sample, Lanczos's estimate plus what it may still lack. Nothing is read back to the host."""
    v, before = v / per_sample(_norm(v), v), 0.0 * v
    diagonal, beside = [], [v.new_zeros(v.shape[0])]
    for _ in range(LANCZOS_STEPS):
        w = matrix(v) - per_sample(beside[-1], v) * before
        diagonal.append(sample_sum(w * v))
        w = w - per_sample(diagonal[-1], v) * v
        # If the symbol is exact, nothing but rounding is left of w.
        beside.append((sample_sum(w * w) + (1e-3 * diagonal[-1]).square() + 1e-30).sqrt())
        v, before = w / per_sample(beside[-1], v), v
    upper = torch.diag_embed(torch.stack(beside[1:-1], 1), 1)
    small = torch.diag_embed(torch.stack(diagonal, 1)) + upper + upper.mT
    power = small
    for _ in range(7):
        power = power / per_sample(_norm(power), power)
        power = (power.unsqueeze(3) * power.unsqueeze(1)).sum(2)
    vector = power.sum(2) / per_sample(_norm(power.sum(2)), power[:, 0])
    value = sample_sum(vector.unsqueeze(2) * small * vector.unsqueeze(1))
    return 1.02 * value + beside[-1] * vector[:, -1].abs()


def _is_near(a: Tensor, b: Tensor, tolerance: float) -> bool:
    return bool((a - b).norm() <= tolerance * b.norm())


def _norm(v: Tensor) -> Tensor:
    return safe_sqrt(sample_sum((v * v.conj()).real)).clamp_min(1e-30)
