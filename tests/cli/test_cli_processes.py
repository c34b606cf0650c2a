"""The command in processes of its own: its three names, a terminal, and several ranks on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from torch_qnfbs.cli import main

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
JOB = "-k gaussian:1 --tol 1e-2 --device cpu --no-fused"

needs_gloo = pytest.mark.skipif(not torch.distributed.is_available(), reason="this torch has no gloo")


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT, capture_output=True, text=True, check=True
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def start_ranks():
    """Starts two ranks with the variables that torchrun sets. `prelude` runs first in rank 1."""
    started = []

    def start(line, prelude=""):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        for rank in "01":
            names = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2", "MASTER_PORT": port}
            names |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
            code = f"{prelude * int(rank)}\nfrom torch_qnfbs.cli import main\nraise SystemExit(main())"
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            started.append(
                subprocess.Popen(
                    [sys.executable, "-c", code, *line.split()], env=ENVIRONMENT | names, **pipes
                )
            )
        return started[-2:]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(ranks):
    results = [rank.communicate(timeout=200) for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0], results
    return [out for out, _ in results]


def test_help_is_the_same_by_each_name_and_does_not_import_torch():
    module = python("-X", "importtime", "-m", "torch_qnfbs", "deblur", "--help")
    assert "--kernel" in module.stdout
    assert python(str(ROOT / "scripts" / "deblur.py"), "--help").stdout == module.stdout
    assert not {"torch", "numpy"} & {line.rpartition("|")[2].strip() for line in module.stderr.splitlines()}


def test_progress_shows_on_a_terminal_only(qnfbs, sharp, monkeypatch, capsys):
    assert not qnfbs(f"deblur photo.png {JOB} -o a.png").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(f"deblur photo.png {JOB} -o b.png".split()) == 0
    assert "photo.png   0%|" in capsys.readouterr().err
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


@needs_gloo
def test_ranks_share_the_tiles_of_one_image(qnfbs, sharp, start_ranks, one_thread):
    line = f"deblur photo.png {JOB} --tile 20 --overlap 9 --dtype float32 --format npy"
    count = """
import atexit, torch_qnfbs.tiling.running as tiling
solve, calls = tiling.deblur, []
tiling.deblur = lambda *given, **named: calls.append(0) or solve(*given, **named)
atexit.register(lambda: print(len(calls)))"""
    ranks = start_ranks(f"{line} -o shared/", count)
    qnfbs(f"{line} -o alone/")
    first, second = finish(ranks)
    assert "9 tiles" in first and second == "4\n"
    assert contents("shared") == contents("alone")


@needs_gloo
def test_a_second_run_finishes_the_folder_after_a_rank_is_killed(qnfbs, sharp, start_ranks, one_thread):
    for name in "def":
        Path(f"photos/{name}.png").write_bytes(Path("photo.png").read_bytes())
    stall_in_the_second_write = """
import pathlib, time, torch_qnfbs.io.png as png
png.write = lambda file, picture: (file.write(b"half"), pathlib.Path("stalled").touch(), time.sleep(300))"""
    line = f"deblur photos {JOB} --skip-existing"
    survivor, victim = start_ranks(f"{line} -o shared", stall_in_the_second_write)
    qnfbs(f"{line} -o alone")
    while not Path("stalled").exists():
        assert victim.poll() is None, victim.communicate()
        time.sleep(0.05)
    victim.kill()
    assert (
        "run again with --skip-existing" in survivor.communicate(timeout=200)[1] and survivor.returncode == 1
    )
    assert {name for name in contents("shared") if name[0] != "."} == {"a.png", "b.tif", "c.pgm", "e.png"}

    first, second = finish(start_ranks(f"{line} -o shared --report report.json"))
    assert "d.png" in first and "f.png" in second and "2 done, 4 skipped" in first
    assert contents("shared") == contents("alone")
    assert len(json.loads(Path("report.json").read_text())["files"]) == 6
