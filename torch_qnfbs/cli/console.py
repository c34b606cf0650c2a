"""Messages and progress. Results go to standard output, and all else to standard error."""

import os
import re
import shutil
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TextIO

from ..pictures.options import OPTIONS

TICK = 0.5  # seconds
KEYWORD = rf"`(?P<name>{'|'.join(OPTIONS)})=(?P<value>[^`]*)`"


class Console:
    """Prints the library's messages, with its keywords as flags."""

    quiet = debug = False

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._warned: set[str] = set()

    def keep_as_text(self, paths: Iterable[object]) -> None:
        """Users' file names, of which no part is ever taken for a keyword."""
        self._names.update(part for path in paths for part in str(path).split(os.sep) if "`" in part)

    def as_flags(self, message: str) -> str:
        """`` `axes=` `` becomes --axes, `` `volume=False` `` --no-volume, and `` `mu='auto'` `` --mu auto."""

        def flag(match: re.Match[str]) -> str:
            if not match["name"]:
                return match[0]
            name, value = match["name"].replace("_", "-"), match["value"].strip("'\"")
            switches = {"": f"--{name}", "True": f"--{name}", "False": f"--no-{name}"}
            return switches.get(value, f"--{name} {value}")

        names = sorted(self._names, key=len, reverse=True)
        return re.sub("|".join([*map(re.escape, names), KEYWORD]), flag, message)

    def result(self, line: str, *, is_notable: bool = False) -> None:
        """Print a result. Under --quiet a notable one is a warning, and any other is left out."""
        if not self.quiet:
            self._print(line, sys.stdout)
        elif is_notable:
            self.warn(line)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._print(f"qnfbs: warning: {message}", sys.stderr)

    def error(self, message: str) -> None:
        self._print(f"qnfbs: error: {message}", sys.stderr)

    def failure(self, error: Exception, source: object = None) -> str:
        """Print an error, after the name of its `source` unless it names a file. Returns its cause."""
        if self.debug:
            raise error
        cause = explain(error)
        is_named = not source or getattr(error, "path", None) or getattr(error, "filename", None)
        self.error(cause if is_named else f"{source}: {cause}")
        return self.as_flags(cause)

    def _print(self, message: str, stream: TextIO | None) -> None:
        """Control characters in file names and cells are shown, not obeyed."""
        if stream is None:
            return
        text = "".join(
            c if c.isprintable() else c.encode("unicode_escape").decode() for c in self.as_flags(message)
        )
        encoding = stream.encoding or "utf-8"
        try:
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
            stream.flush()
        except OSError as fault:  # the files still matter when nobody reads on, or the log's disk is full
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())  # or Python would fail at its exit
            if stream is not sys.stderr and not isinstance(fault, BrokenPipeError):
                self.warn(f"standard output cannot be written ({fault.strerror}); the files are still done")


def explain(error: Exception) -> str:
    """The cause of an error, for a user."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError):
        return str(error)
    text = str(error).partition("\n")[0]
    if isinstance(error, MemoryError) or "out of memory" in text or "allocate memory" in text:
        return "out of memory; lower --memory for smaller tiles"
    return f"{type(error).__name__}: {text} (--debug shows where)"


class ProgressBar:
    """One file's progress, shown on a terminal only and gone when the file is done."""

    def __init__(self, label: str, *, shown: bool) -> None:
        self.is_shown = shown and sys.stderr is not None and sys.stderr.isatty()
        self._label, self._done = "".join(c if c.isprintable() else "?" for c in label), threading.Event()

    def __enter__(self) -> "ProgressBar":
        if self.is_shown:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            style: dict[str, Any] = {"bar_format": layout, "leave": False, "miniters": 0, "smoothing": 0}
            # tqdm would draw nothing on a terminal that reports no size, as in some containers.
            columns, rows = shutil.get_terminal_size()
            self._bar = tqdm(
                desc=self._label, total=1.0, postfix="reading", ncols=columns - 1, nrows=rows, **style
            )
            self._clock = threading.Thread(target=self._tick, daemon=True)
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.is_shown:
            self._done.set()
            self._clock.join()
            self._bar.close()

    def update(self, share: float, note: str) -> None:
        if self.is_shown:
            self._bar.set_postfix_str(note, refresh=not share)
            self._bar.update(max(min(share, 0.999) - self._bar.n, 0))

    def _tick(self) -> None:
        while not self._done.wait(TICK):
            self._bar.refresh()
