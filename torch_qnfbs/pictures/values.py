"""Readers for the values of options. Each takes text, and its `ValueError` says what it expected."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..core.options import GAMMAS, keyword, suggestion

if TYPE_CHECKING:
    from ..io import Picture

Reader = Callable[[str], Any]
T = TypeVar("T")

AN_ARRAY = "(an array)"
BYTES_BY_PREFIX = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def choice(*words: str) -> Reader:
    def read(text: str) -> str:
        if keyword(text) not in words:
            raise ValueError(
                f"must be one of {', '.join(words)}, not {text!r}{suggestion(keyword(text), words)}"
            )
        return keyword(text)

    return read


def number(expected: str, holds: Callable[[float], bool], **words: Any) -> Reader:
    """A number for which `holds` is true, or one of `words`, which stands for its value."""

    def read(text: str) -> Any:
        word = keyword(text)
        if word in words:
            return words[word]
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value) or not holds(value):
            hint = "; write decimals with a point" if "," in word else ""
            raise ValueError(f"must be {' or '.join([expected, *words])}, not {text.strip()!r}{hint}")
        return value

    return read


def positive(**words: Any) -> Reader:
    return number("a positive number", lambda value: 0 < value < math.inf, **words)


def not_negative(**words: Any) -> Reader:
    return number("a finite number that is not negative", lambda value: 0 <= value < math.inf, **words)


def whole(least: int, **words: Any) -> Reader:
    read = number(f"a whole number from {least} up", lambda value: value >= least and value % 1 == 0, **words)
    return lambda text: int(value) if isinstance(value := read(text), float) else value


def switch(text: str) -> bool:
    return choice("true", "false")(text) == "true"


def path(text: str) -> Path:
    if not text:
        raise ValueError("must not be empty")
    return Path(text).expanduser()


def or_file(read: Reader) -> Reader:
    """What `read` takes, or the name of a file, which is told from a slip by its suffix."""

    def either(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            if re.search(r"[^\d\s]\.[A-Za-z]|\.[A-Za-z]{2}", text):
                return path(text)
            raise ValueError(str(error).replace(", not ", " or a file, not ", 1)) from None

    return either


def wavelength(text: str) -> float:
    """A wavelength in micrometres. A number from 100 on is taken for nanometres."""
    expected = "a wavelength in micrometres or nanometres, such as 0.52 or 520"
    read = number(expected, lambda value: 0.1 <= value <= 20 or 100 <= value <= 20000)
    value = read(re.sub(r"(?<=\d) ?[nuμ]m$", "", keyword(text)))
    return value if value <= 20 else value / 1000


def gamma(text: str) -> float | str:
    words = {word: word for word in GAMMAS}
    return number("a power from 0.2 to 5", lambda value: 0.2 <= value <= 5, **words)(text)


def collapsed(values: Sequence[T]) -> T | tuple[T, ...]:
    """One value for each channel, or the value itself if all are the same."""
    return values[0] if all(value == values[0] for value in values) else tuple(values)


def as_tuple(value: T | tuple[T, ...]) -> tuple[T, ...]:
    return value if isinstance(value, tuple) else (value,)


def each_channel(value: Any, count: int, name: str) -> tuple[Any, ...]:
    """The reverse of `collapsed`, for the option `name`."""
    if not isinstance(value, tuple):
        return (value,) * count
    if len(value) != count:
        raise ValueError(
            f"`{name}=` has {len(value)} values, but the image has {counted(count, 'channel')}; "
            "give one, or one for each, and `axes=` if the image's axes are misnamed"
        )
    return value


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def times(numbers: Iterable[float], form: str = "d") -> str:
    return " x ".join(format(number, form) for number in numbers)


def as_json(value: object, infinite: str | None = None) -> Any:
    """JSON has no paths, tuples, arrays, infinities or NaN."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item, infinite) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return infinite
    return str(value) if isinstance(value, Path) else AN_ARRAY if hasattr(value, "pixels") else value


def size_in_bytes(text: str) -> int | None:
    if keyword(text) == "auto":
        return None
    if text.isdecimal() and int(text) >= 2**10:
        return int(text)
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([kmgt])i?b?", keyword(text))
    if match is None or not float(match[1]):
        raise ValueError(f"must be a size with its unit, such as 500M or 2G, not {text!r}")
    return int(float(match[1]) * BYTES_BY_PREFIX[match[2]])


def device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", keyword(text), re.ASCII):
        raise ValueError(f"must be auto, cpu, cuda or cuda:N, not {text!r}")
    return keyword(text)


def suffix(text: str) -> str:
    return "." + keyword(text).removeprefix(".")


def path_or_switch(text: str) -> Path | bool:
    return switch(text) if keyword(text) in ("true", "false") else path(text)


def array(value: Any) -> "Picture":
    """A copy of an array, a tensor or nested lists, as a picture of floats."""
    import numpy as np

    from ..io import Picture

    if isinstance(value, Picture):
        return value
    values = np.atleast_2d(value.detach().cpu().double() if hasattr(value, "detach") else value)
    if values.dtype.kind not in "buif" or not values.size:
        raise ValueError(f"must hold real numbers, not {values.size} of type {values.dtype}")
    return Picture(values.astype(np.result_type(values, np.float32)), "YX".rjust(values.ndim, "Q"))
