"""Compile a function once per machine."""

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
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


class _QuickCache(FunctionCache):
    """Loads without setting up Numba's compiler, which takes most of a second. A miss still sets it up."""

    def __init__(self, function: Callable[..., None], locator: type | None = None) -> None:
        """With a `locator`, it reads that one's folder, whether or not that can be written."""
        if locator is not None:
            lenient = type("Lenient", (locator,), {"ensure_cache_path": lambda _: None})
            self._impl_class = type("Lenient", (FunctionCache._impl_class,), {"_locator_classes": [lenient]})
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        # A warm cache may be read-only, as in a container. A damaged entry is a miss.
        for locator in (None, *FunctionCache._impl_class._locator_classes[:3]):
            with contextlib.suppress(Exception):
                cache = self if locator is None else _QuickCache(self._function, locator)
                if (found := cache._load_overload(sig, target_context)) is not None:
                    return found
            if numba.config.CACHE_DIR and locator is not None:
                break  # The user has named the one folder to use.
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
    """Numba's compile result. It is kept beside the package, or in the user's cache if that is read-only."""
    variant = with_names(function)
    # Numba's cache goes by name, and sees changes to the function's own file alone.
    variant.__qualname__ = f"{name}_{_fingerprint():08x}"
    dispatcher = numba.njit(**options)(variant)
    try:
        dispatcher._cache = _QuickCache(variant)
    except RuntimeError:  # No folder is writable.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _QuickCache(variant, FunctionCache._impl_class._locator_classes[1])
    dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    formulas = folder.parent / "formulas.py", folder.parents[1] / "regularizers" / "root_potential.py"
    sources = [*sorted(folder.glob("*.py")), *formulas]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))
