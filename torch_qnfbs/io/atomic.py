"""Outputs that appear whole or not at all, have one writer at a time, and replace only their own kind."""

import errno
import io
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import AnyPath
from .formats import ZARR, is_store, named_format


class _CheckedFile(io.BufferedWriter):
    """A file without a descriptor to lend. Libraries that write to one directly can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def check_output(path: Path, *, overwrite: bool, as_file: bool = False) -> None:
    """Refuse to replace anything but one file, or a store that holds just an earlier output of ours."""
    wants_store, elsewhere = named_format(path) is ZARR, "choose another name"
    if as_file and wants_store:
        raise IsADirectoryError(errno.EISDIR, f"this is the name of an OME-Zarr; {elsewhere}", str(path))
    if wants_store and is_store(path):
        fault = ZARR.codec.foreign_part(path)
    else:
        fault = "exists and is not a regular file" if path.exists() and not path.is_file() else None
    if fault:
        raise FileExistsError(errno.EEXIST, f"{fault}, so it is never replaced; {elsewhere}", str(path))
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(errno.EEXIST, "exists already; give `overwrite=True` to replace it", str(path))


def tiles_folder(path: Path) -> Path:
    """Where finished tiles wait for this output: in a hidden folder, with its lock and partial files."""
    return path.with_name(f".qnfbs-{zlib.crc32(os.fsencode(path.name)):08x}.partial") / "tiles"


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """Be the only writer of `path`. Claims nest, and the outermost clears what any killed run left.

    Tiles outlast an error, so that the next run goes on from them.
    """
    import filelock

    hidden = Path(os.path.realpath(tiles_folder(path).parent))
    lock = filelock.FileLock(hidden / "lock", timeout=0, is_singleton=True)
    with naming(path):
        hidden.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            busy = "another run is writing it; wait for that one, or choose another name"
            raise BlockingIOError(errno.EAGAIN, busy) from None
    is_outermost, is_done = lock.lock_counter == 1, False
    try:
        for abandoned in hidden.glob("partial*") if is_outermost else ():
            shutil.rmtree(abandoned, ignore_errors=True)
        yield
        is_done = True
    finally:
        if is_outermost and is_done:
            shutil.rmtree(hidden / "tiles", ignore_errors=True)
        if is_outermost and not (hidden / "tiles").exists():
            shutil.rmtree(hidden, ignore_errors=True)
        lock.release()


def tidy(path: Path) -> None:
    """Clear what a killed run left beside a finished output, unless another run is at work there."""
    if tiles_folder(path).parent.exists():
        with suppress(OSError), claim(path):
            pass


@contextmanager
def atomic_write(path: AnyPath, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Yield a hidden file, which takes the name `path` only once it is complete and on disk."""
    with _partial(path := Path(path), overwrite, as_file=True) as new:
        with _CheckedFile(raw := io.FileIO(new, "w")) as file:
            yield file
            file.flush()
            os.fsync(raw.fileno())
        check_output(path, overwrite=overwrite)  # another program may have been quicker
        with suppress(OSError):  # a private file stays private
            new.chmod(path.stat().st_mode)
        new.replace(path)


@contextmanager
def atomic_folder(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
    """`atomic_write` for a Zarr store."""
    with _partial(path := Path(path), overwrite, as_file=False) as new:
        yield new
        check_output(path, overwrite=overwrite)
        old = new.with_name("old")
        try:
            with suppress(FileNotFoundError):
                path.rename(old)
            new.rename(path)
        finally:
            if not os.path.lexists(path) and os.path.lexists(old):
                old.rename(path)


@contextmanager
def _partial(path: Path, overwrite: bool, *, as_file: bool) -> Iterator[Path]:
    check_output(path, overwrite=overwrite, as_file=as_file)
    hidden = tiles_folder(path).parent
    with claim(path), naming(path), tempfile.TemporaryDirectory(prefix="partial", dir=hidden) as folder:
        yield Path(folder, "new")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Name the output in the system's errors, in place of a hidden file."""
    try:
        yield
    except OSError as error:
        if os.path.isfile(error.filename or "") and ".qnfbs-" not in str(error.filename):
            raise  # an input that is read while the output is written
        raise OSError(error.errno, error.strerror or f"cannot be written ({error})", str(path)) from error
