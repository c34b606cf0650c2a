"""Where a run may write. Every output passes through `Inputs.check_writable`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..io.atomic import check_output
from ..io.errors import error_in
from ..io.formats import is_store
from .config import locate
from .options import FOR_FILES, OPTIONS, Options
from .sources import file_of
from .values import as_tuple

MAX_NAME_BYTES = 255


class Inputs:
    """All that a run reads, known by identity, so that no link or other spelling reaches it."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._inputs: set[object] = set()
        self._folders: set[object] = set()
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        places = [resolved(path) for path in paths]
        self._inputs.update(map(identity, places))
        self._folders.update(map(identity, {folder for place in places for folder in place.parents}))

    def __contains__(self, path: Path) -> bool:
        """Whether `path` is an input, lies within one, or is a store with an input inside."""
        place = resolved(path)
        if is_store(place) and identity(place) in self._folders:
            return True
        # A link is replaced where it stands, which may be inside an input.
        around = {place, *place.parents, resolved(path.parent), *resolved(path.parent).parents}
        return any(identity(one) in self._inputs for one in around if one == place or is_store(one))

    def check_writable(self, path: Path, *, overwrite: bool, as_file: bool = False) -> None:
        """Fail before the work, not after it. `as_file` refuses the name of a store."""
        if path in self:
            raise error_in(path, "this is an input, and inputs are never overwritten; choose another output")
        place = resolved(path.parent) / path.name
        if any(len(os.fsencode(name)) > MAX_NAME_BYTES for name in place.parts):
            raise error_in(path, "the name is too long; give the output a shorter one")
        nearest, spelled = (next(filter(os.path.lexists, one.parents)) for one in (place, path.absolute()))
        if not (os.path.isdir(nearest) and os.path.isdir(spelled) and os.access(nearest, os.W_OK)):
            raise error_in(path, f"cannot be written, as {nearest} is not a folder that allows it")
        check_output(path if path.parent.exists() else place, overwrite=overwrite, as_file=as_file)


def helper_files(options: Options) -> Iterator[Path]:
    """Kernels, masks, maps, configuration files and calibrations."""
    yield from filter(None, map(file_of, options.kernel or ()))
    yield from map(locate, options.configs)
    for name in OPTIONS.keys() - FOR_FILES:
        yield from (split_unit(one)[0] for one in as_tuple(getattr(options, name)) if isinstance(one, Path))


def split_unit(path: Path) -> tuple[Path, str | None]:
    """The file and the image within it that `frame.fits:VAR` names."""
    name, _, unit = path.name.rpartition(":")
    return (path.with_name(name), unit) if name and not os.path.lexists(path) else (path, None)


def resolved(path: str | Path) -> Path:
    """Where a path will lead once its folders are made: `new/../a` leads nowhere yet, and then to `a`."""
    return Path(os.path.realpath(path))


def identity(path: Path) -> object:
    """A value that is equal for any two paths to one file."""
    place = resolved(path)
    try:
        status = place.stat()
    except OSError:
        return place
    return (status.st_dev, status.st_ino) if status.st_ino else place  # some network drives number nothing
