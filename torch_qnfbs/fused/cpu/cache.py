"""Compile a function once per machine."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from ..formulas import with_names


class _QuickCache(FunctionCache):
    """Loads without setting up Numba's compiler, which takes most of a second. A miss still sets it up."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        # A damaged entry is a miss.
        with contextlib.suppress(Exception):
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            try:
                super().save_overload(sig, data)
            except Exception:  # The index is damaged.
                self.flush()


@global_compiler_lock
def compile_cached(function: Callable[..., None], name: str, kinds: tuple[Any, ...], **options: bool) -> Any:
    """Numba's compile result. It is kept beside the package, or in the user's cache if that is read-only."""
    variant = with_names(function)
    # Numba's cache goes by name, and sees changes to the function's own file alone.
    variant.__qualname__ = f"{name}_{_fingerprint():08x}"
    dispatcher = numba.njit(**options)(variant)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _QuickCache(variant)
    dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


@functools.cache
def _fingerprint() -> int:
    folder = Path(__file__).parent
    sources = [*sorted(folder.glob("*.py")), folder.parent / "formulas.py"]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))
