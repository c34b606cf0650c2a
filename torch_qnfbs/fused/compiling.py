"""Compile the CPU's kernels once per machine. Importing this does not import torch."""

import contextlib
import copy
import functools
import os
import pickle
import subprocess
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, _CacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from .formulas import with_names

_lent_core = contextlib.ExitStack()


class _CheckedFiles(IndexDataCacheFile):
    """Machine code carries a checksum, since damaged code would crash the process on every run."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        """Two processes that save at once can give one file to two dtypes, or to two kinds of processor."""
        entry = super().load(key)
        return entry[1] if entry and entry[0] == key else None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(content + zlib.crc32(content).to_bytes(4))

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        return pickle.loads(content) if zlib.crc32(content[:-4]).to_bytes(4) == content[-4:] else None


class _Locator(_CacheLocator):
    @classmethod
    def from_function(cls, function: Callable[..., None], file: str) -> "_Locator":
        # Unlike Numba's own, it need not be writable: a warm cache may be read-only, as in a container.
        return cls()

    def get_cache_path(self) -> str:
        return _folder()

    def get_source_stamp(self) -> int:
        return _fingerprint()

    def get_disambiguator(self) -> str:
        return "0"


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


class _HelperLibrary(JITCodeLibrary):
    """It is only linked. Numba would optimise it and make machine code again at each level of calls."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCompiler(Compiler):
    def define_pipelines(self) -> Any:
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # It would write into the machine code.
        self.state.library = _HelperLibrary(codegen, self.state.func_id.func_qualname)
        return super().define_pipelines()


def helper(function: Callable[..., Any], **options: bool) -> Any:
    """A part of a kernel. It has no memory manager, so it cannot allocate and counts no references."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(error_model="numpy", pipeline_class=_HelperCompiler, **options)(function)
    # Numba would compile it anew for each constant that it is given.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return dispatcher


@global_compiler_lock
def compile_cached(function: Callable[..., None], name: str, kinds: tuple[Any, ...], **options: bool) -> Any:
    """Numba's compile result, from the disk if it is there."""
    _lent_core.close()
    variant = with_names(function)
    variant.__qualname__ = name  # Numba's cache goes by name
    dispatcher = numba.njit(**options)(variant)
    dispatcher._cache = _QuickCache(variant)
    dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """The first time on a machine, a second process fills the cache while this one starts up and calibrates.

    Nobody waits for it: a kernel that is still missing is compiled where it is needed.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if cores > 1 and os.environ.get("QNFBS_FUSED") != "0":
                os.makedirs(_folder())  # Only one process succeeds, and none if the cache cannot be written.
                command = [sys.executable, "-c", _AHEAD, *sys.path]
                silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                stack.callback(stack.enter_context(subprocess.Popen(command, **silent)).kill)
                stack.callback(_lent_core.close)
                _lend_a_core(cores)
        yield


def _lend_a_core(cores: int) -> None:
    """Until a kernel is needed. Torch's threads would spin while one of them waits for its turn."""
    import torch

    if (threads := torch.get_num_threads()) >= cores:
        torch.set_num_threads(threads - 1)
        _lent_core.callback(torch.set_num_threads, threads)


# The FFT, which a job needs first, then the prior, which it needs last. It can compile the rest meanwhile.
_AHEAD = """import gc, sys
sys.path[:] = sys.argv[1:]
gc.disable()
import torch, torch_qnfbs as qn
from torch_qnfbs.fused import cpu
x = torch.rand(1, 3, 96, 96)  # enough for two threads
cpu.fourier(x.shape[2:], x).forward(x)
cpu.FusedFilterBank(qn.FilterBank())(x, 1.0)
qn.deblur(x, torch.ones(3, 3) / 9, 0.01, tol=0, max_iter=1)"""


def _folder() -> str:
    """Named after the kernels' source. In the package, files that pip does not know would outlive it."""
    root = numba.config.CACHE_DIR or AppDirs("numba", appauthor=False).user_cache_dir
    return os.path.join(root, f"torch_qnfbs_{_fingerprint():08x}")


@functools.cache
def _fingerprint() -> int:
    here = Path(__file__)
    formulas = here.with_name("formulas.py"), here.parents[1] / "regularizers" / "root_potential.py"
    sources = [here, *sorted(here.with_name("cpu").glob("*.py")), *formulas]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))
