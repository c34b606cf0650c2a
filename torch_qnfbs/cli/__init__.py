"""The `qnfbs` command. Torch is imported only once there is work for it."""

import atexit
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from ..pictures.options import OPTIONS
from ..pictures.values import as_tuple
from .arguments import Request, parse
from .console import Console, explain

__all__ = ["main"]

FAILED, BAD_USAGE, SIGNALLED = 1, 2, 128


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the process's own command line, or `arguments`, and return the exit status."""
    console, words = Console(), [str(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    console.keep_as_text(words)
    try:
        request = parse(words)
    except (ValueError, OSError) as error:
        console.error(explain(error))
        return BAD_USAGE
    console.quiet, console.debug = request.options.quiet, request.debug
    console.keep_as_text(part for name in OPTIONS for part in as_tuple(getattr(request.options, name)))
    try:
        with _stopping_cleanly(), _warning_in_one_line(console), ExitStack() as stack:
            if arguments is None:
                _start_quickly(request, stack)
            if request.command == "demo":
                from .demo import run
            elif request.command == "psf":
                from .psf import run
            else:
                from .batch import run
            return 0 if run(request, console) else FAILED
    except KeyboardInterrupt as stop:
        console.error("interrupted; finished files are kept")
        return SIGNALLED + (stop.args[0] if stop.args else signal.SIGINT)
    except Exception as error:
        console.failure(error)
        return FAILED


def _start_quickly(request: Request, stack: ExitStack) -> None:
    """Torch's objects live until the process ends. Searching them for garbage takes most of a second."""
    gc.disable()
    if request.command != "psf" and request.options.fused and not request.options.device.startswith("cuda"):
        with suppress(Exception):  # The first solve says what is wrong with Numba.
            from ..fused.compiling import compiling_ahead

            stack.enter_context(compiling_ahead())
    import torch  # noqa: F401

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a request to end, as schedulers and torchrun send it, like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


@contextmanager
def _warning_in_one_line(console: Console) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module="torch_qnfbs")
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        yield
