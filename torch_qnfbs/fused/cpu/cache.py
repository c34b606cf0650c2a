"""Compile a function once per machine."""

import contextlib
import functools
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, UserWideCacheLocator
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from ..formulas import with_names


class _CheckedFiles(IndexDataCacheFile):
    """Machine code carries a checksum, since damaged code would crash the process on every run."""

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(content + zlib.crc32(content).to_bytes(4))

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        return pickle.loads(content) if zlib.crc32(content[:-4]).to_bytes(4) == content[-4:] else None


class _Locator(UserWideCacheLocator):
    """A folder that is named after the kernels' source, in `NUMBA_CACHE_DIR` or the user's cache.

    It never lies in the package, where files that pip does not know would outlive an uninstall.
    """

    @classmethod
    def from_function(cls, function: Callable[..., None], file: str) -> "_Locator":
        # Unlike Numba's own, it need not be writable: a warm cache may be read-only, as in a container.
        return cls(function, file)

    def get_cache_path(self) -> str:
        root = numba.config.CACHE_DIR or os.path.dirname(super().get_cache_path())
        return os.path.join(root, f"torch_qnfbs_{_fingerprint():08x}")

    def get_source_stamp(self) -> int:
        return _fingerprint()


class _Entries(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _QuickCache(FunctionCache):
    """Loads without setting up Numba's compiler, which takes most of a second. A miss still sets it up."""

    _impl_class = _Entries

    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with contextlib.suppress(Exception):  # A damaged entry is a miss.
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            try:
                super().save_overload(sig, data)
            except Exception:  # The index is damaged.
                self.flush()
                with contextlib.suppress(Exception):
                    super().save_overload(sig, data)


@global_compiler_lock
def compile_cached(function: Callable[..., None], name: str, kinds: tuple[Any, ...], **options: bool) -> Any:
    """Numba's compile result, from the disk if it is there."""
    variant = with_names(function)
    variant.__qualname__ = name  # Numba's cache goes by name
    dispatcher = numba.njit(**options)(variant)
    dispatcher._cache = _QuickCache(variant)
    dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    formulas = folder.parent / "formulas.py", folder.parents[1] / "regularizers" / "root_potential.py"
    sources = [*sorted(folder.glob("*.py")), *formulas]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))
