"""What users are told of a file. Libraries' own errors, warnings and logs never reach them."""

import errno
import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

AnyPath = str | os.PathLike[str]

LOGGERS = ("tifffile", "imagecodecs", "liffile", "nd2")
_ONE_CODEC = threading.RLock()  # warning filters are global, so threads take turns


class FileError(ValueError):
    """A fault in our own words. Once its `path` is set, the message starts with that."""

    path: AnyPath | None = None


class Unsupported(Exception):
    """Names what a sound file has that we cannot read. `decoding` adds the conversion that would help."""


class FileWarning(UserWarning):
    """A file was read, but something about it is doubtful."""


def damaged(sign: str) -> FileError:
    return FileError(f"the file is damaged or cut short: {sign}; copy it again from its source")


def error_in(path: AnyPath, fault: object) -> FileError:
    """An error that names the file at fault."""
    error = FileError(f"{path}: {fault}")
    error.path = path
    return error


def warn(path: AnyPath, doubt: str) -> None:
    warnings.warn(f"{path}: {doubt}", FileWarning, stacklevel=2)


@contextmanager
def reporting_errors(path: AnyPath, otherwise: str, ours: type[Exception] = FileError) -> Iterator[None]:
    """Put the file's name on errors of the type `ours`. Others become `otherwise`, and stay as its cause."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        is_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)  # not a wild seek
        if is_system or (isinstance(error, FileError) and error.path):
            raise
        raise error_in(path, error if isinstance(error, ours) else otherwise) from error


@contextmanager
def muted() -> Iterator[None]:
    """Let only our own warnings through."""
    mute = logging.Filter("no logger has this name")
    with _ONE_CODEC, warnings.catch_warnings(record=True, action="ignore") as caught, ExitStack() as undo:
        warnings.simplefilter("always", FileWarning)
        for logger in map(logging.getLogger, LOGGERS):
            logger.addFilter(mute)
            undo.callback(logger.removeFilter, mute)
        yield
    for warning in caught or ():
        warnings.warn(warning.message, stacklevel=3)


@contextmanager
def decoding(path: AnyPath, advice: str) -> Iterator[None]:
    """Surrounds every call of a library that reads. `advice` names a conversion."""
    otherwise = f"cannot be read; it may be damaged, so copy it again, or if other programs open it, {advice}"
    with reporting_errors(path, otherwise), muted():
        try:
            yield
        except (Unsupported, NotImplementedError, ImportError) as error:
            what = error if isinstance(error, Unsupported) else "this file's compression or layout"
            raise FileError(f"{what} is not supported; {advice}") from error
