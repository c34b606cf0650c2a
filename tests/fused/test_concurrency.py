"""The fused path beside torch's threads, in Python threads and in forked workers, each in a new process."""

import os
import subprocess
import sys

import pytest

SETUP = """
import warnings, torch, torch_qnfbs as qn
warnings.filterwarnings("error", "the fused kernels")
torch.set_num_threads(2)
torch.manual_seed(0)
images, kernel = torch.rand(6, 150, 160), torch.rand(5, 5) / 12

def solve(index, fused=True):
    return qn.deblur(images[index], kernel, 0.02, tol=0, max_iter=15, fused=fused).x
"""
CHECK = """
assert torch.get_num_threads() == 2
for index, x in enumerate(results):
    torch.testing.assert_close(x, solve(index, fused=False), rtol=0, atol=1e-3)
"""
THREADS = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    results = list(pool.map(solve, [*range(6)] * 3))[-6:]
"""
WORKERS = """
loader = torch.utils.data.DataLoader(
    range(6), None, num_workers=2, collate_fn=solve, multiprocessing_context="fork", timeout=100
)
results = list(loader)
solve(0)
assert all(map(torch.equal, results, loader))
"""


@pytest.mark.parametrize("layer", ["default", "workqueue"])
@pytest.mark.parametrize("body", [THREADS, WORKERS], ids=["threads", "workers"])
def test_no_crash_hang_or_wrong_result(body, layer):
    if body is WORKERS and not hasattr(os, "fork"):
        pytest.skip("this system cannot fork")
    environment = {**os.environ, "NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "4"}
    command = [sys.executable, "-c", SETUP + body + CHECK]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_on_macos_numba_starts_no_second_openmp():
    program = """
import types, numba
from torch_qnfbs.fused.cpu import threads
threads.sys = types.SimpleNamespace(platform="darwin")
threads._parallel_loop()
assert numba.threading_layer() != "omp"
"""
    environment = {name: value for name, value in os.environ.items() if "NUMBA_THREADING" not in name}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
