"""Files that appear whole or not at all."""

import errno
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


class _CheckedFile(io.BufferedWriter):
    """A file without a descriptor to lend. Libraries that write to one directly can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `path`, which takes that name only once it is complete and on disk."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".qnfbs-{zlib.crc32(os.fsencode(path.name)):08x}-"
    partial = path.with_name(f"{prefix}{os.urandom(4).hex()}.partial")
    try:
        with _CheckedFile(raw := io.FileIO(partial, "w")) as file:
            yield file
            file.flush()
            os.fsync(raw.fileno())
        if overwrite:
            _replace(partial, path)
        else:
            _create(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or f"cannot be written ({error})", str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    for left_by_killed_run in path.parent.glob(f"{prefix}*.partial"):
        left_by_killed_run.unlink(missing_ok=True)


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
