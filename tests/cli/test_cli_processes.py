"""The command in processes of its own: its three names, a terminal, and several ranks on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

from ranks import needs_ranks, run_command

from torch_qnfbs.cli import main

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
JOB = "-k gaussian:1 --tol 1e-2 --device cpu --no-fused"


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT, capture_output=True, text=True, check=True
    )


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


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


@needs_ranks
def test_ranks_share_the_tiles_of_one_image(qnfbs, sharp, one_thread):
    line = f"deblur photo.png {JOB} --regularizer tv --tile 20 --overlap 9 --dtype float32 --format npy"
    count = """
        from torch_qnfbs.tiling.problem import TiledProblem
        solve = TiledProblem.solve
        TiledProblem.solve = lambda whole, cuts: print("solved " * len(cuts)) or solve(whole, cuts)
    """
    statuses, outputs = run_command(f"{line} -o shared/", count)
    qnfbs(f"{line} -o alone/")
    first, second = (out.count("solved") for out in outputs)
    assert statuses == [0, 0] and "9 tiles" in outputs[0] and first + second == 9 and min(first, second) > 2
    assert contents("shared") == contents("alone")


@needs_ranks
def test_a_second_run_finishes_the_folder_after_a_rank_is_killed(qnfbs, sharp, one_thread):
    for name in "def":
        Path(f"photos/{name}.png").write_bytes(Path("photo.png").read_bytes())
    killed_while_writing = """
        from torch_qnfbs.io import png
        write = png.write
        if rank == 1:
            png.write = lambda file, picture: os._exit(9) if picture.size("X") > 2 else write(file, picture)
    """
    line = f"deblur photos {JOB} --regularizer tv --skip-existing"
    statuses, (survivor, _) = run_command(f"{line} -o shared", killed_while_writing)
    assert statuses == [1, 9] and "another process stopped" in survivor
    assert {name for name in contents("shared") if name[0] != "."} == {"a.png", "b.tif", "c.pgm", "e.png"}

    statuses, (first, second) = run_command(f"{line} -o shared --report report.json")
    assert statuses == [0, 0] and "d.png" in first and "f.png" in second and "2 done, 4 skipped" in first
    qnfbs(f"{line} -o alone")
    assert contents("shared") == contents("alone")
    assert len(json.loads(Path("report.json").read_text())["files"]) == 6
