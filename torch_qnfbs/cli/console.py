"""Messages and progress. Results go to standard output, and all else to standard error."""

import math
import os
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

TICK = 0.5  # seconds


def say(message: str, stream: TextIO | None = None) -> None:
    """Print one line. Control characters in file names and cells are shown, not obeyed."""
    if (stream := stream or sys.stdout) is None:
        return
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in message)
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError as fault:  # the files still matter when nobody reads on, or the log's disk is full
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python would fail at its exit
        if stream is not sys.stderr and not isinstance(fault, BrokenPipeError):
            warn(f"standard output cannot be written ({fault.strerror}); the files are still done")


def warn(message: str) -> None:
    say(f"qnfbs: warning: {message}", sys.stderr)


def error(message: str) -> None:
    say(f"qnfbs: error: {message}", sys.stderr)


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

    def __init__(self, label: str, tol: float = 0, max_iter: int = 1, *, shown: bool) -> None:
        self.tol, self.max_iter = tol, max_iter
        self.done, self.tiles = 0, 0
        self.is_shown = shown and sys.stderr is not None and sys.stderr.isatty()
        self.bar: Any = None
        if self.is_shown:
            from tqdm import tqdm

            label = "".join(c if c.isprintable() else "?" for c in label)
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            style: dict[str, Any] = {"bar_format": layout, "leave": False, "miniters": 0, "smoothing": 0}
            # tqdm would draw nothing on a terminal that reports no size, as in some containers.
            columns, rows = shutil.get_terminal_size()
            style |= {"ncols": columns - 1, "nrows": rows}
            self.bar = tqdm(
                desc=label, total=1.0, postfix="starting; a first run compiles for a while", **style
            )

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self.is_shown:
            self.bar.close()

    @contextmanager
    def busy(self, note: str) -> Iterator[None]:
        """Keep the clock running during work that cannot tell how far it is."""
        if not self.is_shown:
            yield
            return
        earlier, done = self.bar.postfix, threading.Event()

        def tick() -> None:
            while not done.wait(TICK):
                self.bar.refresh()

        self.bar.set_postfix_str(note)
        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
            self.bar.set_postfix_str(earlier)

    def on_tile(self, done: int, total: int) -> None:
        self.done, self.tiles = done, total
        self._show(done / total, None)

    def on_iteration(self, progress: Any) -> None:
        part, error = progress.iteration / self.max_iter, float(progress.residual.max())
        if 0 < self.tol < 1 and error > 0:
            part = max(part, math.log(error) / math.log(self.tol))
        tile = f"tile {self.done + 1} of {self.tiles}"
        note = tile if self.tiles > 1 else f"iteration {progress.iteration}, error {error:.0e}"
        self._show((self.done + min(part, 1)) / self.tiles, note)

    def _show(self, fraction: float, note: str | None) -> None:
        if self.is_shown:
            if note is not None:
                self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(max(min(fraction, 0.999) - self.bar.n, 0))
