"""Compiled kernels on disk: damage is repaired, and a cache that cannot be written is still read."""

import os
import subprocess
import sys
import time

import numba
import pytest
import torch

from torch_qnfbs.fused import compiling

SCRIPT = """
import sys, numba, numpy
from numba.core import caching
from torch_qnfbs.fused import compiling as cache

def refuse(*_):
    raise PermissionError

if sys.argv[1] == "read-only":
    caching._CacheLocator.ensure_cache_path = refuse
saves, save = [], cache._QuickCache.save_overload
cache._QuickCache.save_overload = lambda *arguments: saves.append(save(*arguments))

def double(x):
    for i in range(len(x)):
        x[i] *= 2

x = numpy.ones(3)
cache.compile_cached(double, "double", (numba.typeof(x),)).entry_point(x)
print(x[0], "compiled" if saves else "loaded")
"""


def test_a_damaged_entry_is_rebuilt_and_a_read_only_one_is_used(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONPATH": os.pathsep.join(sys.path)}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}

    def run(mode):
        command = [sys.executable, tmp_path / "script.py", mode]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout

    assert run("writable") == "2.0 compiled\n"
    (entry,) = tmp_path.rglob("*.nbc")
    assert entry.is_relative_to(tmp_path / "home")  # not beside the source, though that is writable
    content = bytearray(entry.read_bytes())
    content[500:1500] = bytes(1000)
    entry.write_bytes(content)
    assert run("writable") == "2.0 compiled\n"
    assert run("read-only") == "2.0 loaded\n"


def test_one_process_fills_an_empty_cache_and_ends_with_its_parent(tmp_path, monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", (threads := []).append)
    with compiling.compiling_ahead(), compiling.compiling_ahead():
        (child,) = started
        while child.poll() is None and not any(tmp_path.rglob("*divergence*.nbc")):
            time.sleep(0.1)
    assert threads == [1, 2]
    assert child.returncode != 0  # It had kernels left to compile.
    assert all(any(tmp_path.rglob(f"*{name}*.nbc")) for name in ("_evaluate", "divergence"))


@pytest.mark.parametrize(("cores", "fused"), [({0}, "1"), ({0, 1}, "0")])
def test_no_process_starts_on_one_core_or_without_kernels(tmp_path, monkeypatch, cores, fused):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a process was started"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
    monkeypatch.setenv("QNFBS_FUSED", fused)
    with compiling.compiling_ahead():
        assert not any(tmp_path.iterdir())


def test_two_processes_that_save_at_once_cannot_swap_their_code(tmp_path):
    first, second = (compiling._CheckedFiles(str(tmp_path), "kernel", 0) for _ in range(2))
    first.save("float32", "single")
    assert first.load("float32") == "single"
    # The second read the index before the first wrote it, and the first's index is the one that stays.
    second._load_index, second._save_index = dict, lambda _: None
    second.save("float64", "double")
    assert first.load("float32") is None
