"""Files and folders that appear whole or not at all."""

import errno
import io
import itertools
import os
import shutil
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .formats import is_store

SLOTS_CLEARED = 4  # as many writers of one name at once are already rare


class _CheckedFile(io.BufferedWriter):
    """A file without a descriptor to lend. Libraries that write to one directly can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `path`, which takes that name only once it is complete and on disk."""
    path = Path(path)
    with _partial(path, lambda partial: partial.touch(exist_ok=False)) as partial:
        with _CheckedFile(raw := io.FileIO(partial, "w")) as file:
            yield file
            file.flush()
            os.fsync(raw.fileno())
        if overwrite:
            _replace(partial, path)
        else:
            _create(partial, path)


@contextmanager
def atomic_folder(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """`atomic_write` for a Zarr store. No other kind of folder is ever replaced."""
    path = Path(path)
    with _partial(path, Path.mkdir) as partial:
        yield (new := partial / "new")
        if os.path.lexists(path):
            if not (overwrite and (is_store(path) or path.is_file())):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
            path.rename(partial / "old")
        try:
            new.rename(path)
        finally:
            if not os.path.lexists(path) and os.path.lexists(partial / "old"):
                (partial / "old").rename(path)


@contextmanager
def _partial(path: Path, make: Callable[[Path], object]) -> Iterator[Path]:
    """A new hidden name beside `path`. The names are few, so a killed run's are found without a search."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(path)
        for partial in _slots(path):
            with suppress(FileExistsError):
                make(partial)
                break
        made = partial.lstat()
        with _locked(partial):
            try:
                yield partial
            finally:
                with suppress(FileNotFoundError):
                    if os.path.samestat(made, partial.lstat()):  # once renamed, the name may be another's
                        _remove(partial)
        _clear_abandoned(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or f"cannot be written ({error})", str(path)) from error


def _slots(path: Path) -> Iterator[Path]:
    prefix = f".qnfbs-{zlib.crc32(os.fsencode(path.name)):08x}-"
    return (path.with_name(f"{prefix}{slot}.partial") for slot in itertools.chain([""], itertools.count()))


def _clear_abandoned(path: Path) -> None:
    for partial in itertools.islice(_slots(path), SLOTS_CLEARED):
        with suppress(OSError), _locked(partial):
            _remove(partial)


@contextmanager
def _locked(partial: Path) -> Iterator[None]:
    """Mark a partial as in use until the process ends. Raises `BlockingIOError` if it is another's."""
    if sys.platform == "win32":  # where an open file cannot be removed anyway
        yield
        return
    import fcntl

    descriptor = os.open(partial, os.O_RDONLY | os.O_NONBLOCK)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            pass  # some network drives have no locks
        yield
    finally:
        os.close(descriptor)


def _remove(partial: Path) -> None:
    if partial.is_dir() and not partial.is_symlink():
        shutil.rmtree(partial)
    else:
        partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    with suppress(OSError):  # a private file stays private
        partial.chmod(path.stat().st_mode)
    os.replace(partial, path)


def _create(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)  # unlike a rename, this cannot replace a file that has just appeared
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.replace(partial, path)  # memory cards and some network drives have no links
