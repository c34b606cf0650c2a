"""Errors, folders, and files that must not be lost."""

import errno
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_qnfbs.io import png

QUICK = "-k gaussian:1 --mu 0.001 --tol 0 --max-iter 3"


def snapshot():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nothing.png -k gaussian:1", "nothing.png: No such file"),
        ("text.png -k gaussian:1", "text.png: not an image"),
        ("empty.npy -k gaussian:1", "empty"),
        ("nan.npy -k gaussian:1", "no pixel is left"),
        ("photo.png -k auto -k disk:1", "takes no other --kernel"),
        ("photo.png --region 40 0 32 32", "56 wide and 48 high"),
        ("photo.png --region 0 0 0 32", "--region is empty"),
        ("photo.png -k disk:1 --na 1.4", "--kernel names another"),
        ("photo.png --na 1.4", "needs --wavelength, --immersion and --spacing Y X"),
        ("photo.png -k disk:1 --mu 0.1 --mu 0.2", "2 values, but the image has 1 channel"),
        ("photo.png -k disk:1 --background zero.npy", "background is 5 x 5"),
        ("photo.png -k disk:1 --variance zero.npy", "no positive value"),
        ("photo.png -k nothing.npy", "nothing.npy: No such file"),
        ("photo.png -k photos", "photos: not a regular file"),
        ("photo.png -k zero.npy", "kernel is all zero"),
        ("photo.png -k nan.npy", "not finite"),
        ("photo.png -k gaussian:1,1,1", "kernel is a stack"),
        ("photo.png -k gaussian:1 -k gaussian:2", "2 different channels"),
        ("photo.png -k disk:40", "too small"),
        ("photo.png -k disk:1 --mu -1e-3", "--mu must be a finite number that is not negative"),
        ("photo.png -k disk:1 --mu nan", "--mu must be"),
        ("photo.png -k disk:1 --mu 0,01", "decimals with a point"),
        ("photo.png -k disk:1 --mu 0.1 --smoothing 2", "needs --mu auto"),
        ("photo.png -k disk:1 --bounds 1 0", "crossed"),
        ("photo.png -k disk:1 --bounds 0 255", "1 is the stored value 255"),
        ("photo.png -k disk:1 --saturation 0.9", "no pixel is left"),
        ("photo.png -k disk:1 --mask zero.npy", "mask is 5 x 5"),
        ("photo.png -k disk:1 --axes ZYX", "do not fit"),
        ("photo.png -k disk:1 --boundary circle", "did you mean circular?"),
        ("photo.png -k disk:1 --tolerance 1", "does not take --tolerance"),
        ("photo.png -k disk:1 --memory 2", "with its unit"),
        ("photo.png -k disk:1 --memory 1k", "allow more memory"),
        ("photo.png -k disk:1 --device gpu", "must be auto, cpu, cuda"),
        (f"photo.png -k disk:1 --device cuda:{torch.cuda.device_count()}", "not available"),
        ("photo.png -k disk:1 -o a.gif", "unknown image format"),
        ("photo.png -k disk:1 -o photo.png/a.png", "cannot be written"),
        ("photo.png -k disk:1 -o a.png --compare a.png", "written twice"),
        ("photo.png -k disk:1 -o a.png --dtype float32", "PNG cannot hold float32"),
        ("photo.png -k disk:1 -o text.png", "exists already"),
        ("photo.png -k disk:1 --compare text.png", "exists already"),
        ("photo.png -k disk:1 --report text.png --skip-existing", "exists already"),
        ("photos -k disk:1 -o a.png", "give a folder"),
        ("photos -k disk:1 --format gif", "unknown image format"),
        ("photos photos/a.png -k disk:1 -o out", "written twice"),
    ],
)
def test_errors_take_one_line_and_change_nothing(qnfbs, sharp, arguments, cause):
    Path("text.png").write_text("not a picture")
    for name, array in {
        "empty": np.zeros((0, 5)),
        "zero": np.zeros((5, 5)),
        "nan": np.full((5, 5), np.nan),
    }.items():
        np.save(name, array)
    before = snapshot()
    qnfbs(f"deblur {arguments}", fails=cause)
    assert snapshot() == before


@pytest.mark.parametrize(
    "flags",
    [
        "-o photo.png",
        "-o .",
        "-o photos/../photo.png",
        "-o nope/../photo.png",
        "--compare nope/../photo.png",
        "--report nope/deeper/../../soft.png",
        "-o soft.png",
        "-o hard.png",
        "-o photos/a.png -k photos/a.png",
        "-o photos/a.png --mask photos/a.png",
        "-o photos/a.png --background photos/a.png",
        "-o photos/b.tif --variance photos/b.tif:0",
        "--compare photo.png",
        "--report photo.png",
    ],
)
def test_inputs_are_never_overwritten(qnfbs, sharp, flags):
    os.symlink("photo.png", "soft.png")
    os.link("photo.png", "hard.png")
    before = snapshot()
    qnfbs(f"deblur photo.png {QUICK} --overwrite {flags}", fails="inputs are never overwritten")
    assert snapshot() == before


def test_outputs_are_replaced_on_request(qnfbs, sharp):
    Path("a.png").write_text("old")
    qnfbs(f"deblur photo.png {QUICK} -o a.png --overwrite")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("fault", "cause", "status"),
    [
        (None, "a.png: No space left", 1),
        (signal.SIGINT, "interrupted", 130),
        (signal.SIGTERM, "interrupted", 143),
    ],
)
def test_a_write_that_is_cut_off_leaves_nothing(qnfbs, sharp, monkeypatch, fault, cause, status):
    def write_half(file, picture):
        file.write(b"\x89PNG")
        if fault:
            signal.raise_signal(fault)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(png, "write", write_half)
    earlier, before = signal.signal(signal.SIGINT, signal.default_int_handler), snapshot()
    assert qnfbs(f"deblur photo.png {QUICK} -o a.png", fails=cause).status == status
    signal.signal(signal.SIGINT, earlier)
    assert snapshot() == before


def test_a_bad_file_does_not_stop_the_folder_and_a_second_run_finishes_it(qnfbs, sharp):
    Path("photos/b.tif").rename("b.tif")
    Path("photos/b.tif").write_bytes(b"II*\0")
    Path("photos/notes.txt").write_text("Monday")
    Path("photos/._a.png").write_text("a resource fork")
    out = qnfbs(f"deblur photos {QUICK} -o out --report", fails="b.tif").out
    assert out.endswith("2 done, 0 skipped, 1 failed; 1 passed over as not images\n")
    assert names("out") == ["a.png", "c.pgm", "report.json"]

    Path("b.tif").replace("photos/b.tif")
    written = Path("out/a.png").stat().st_mtime_ns
    assert "1 done, 2 skipped" in qnfbs(f"deblur photos {QUICK} -o out --report --skip-existing").out
    assert Path("out/a.png").stat().st_mtime_ns == written
    files = json.loads(Path("out/report.json").read_text())["files"]
    assert [(file["status"], file["mu"]) for file in files] == [
        ("skipped", 0.001),
        ("done", 0.001),
        ("skipped", 0.001),
    ]


def test_a_tree_keeps_its_shape_and_its_own_outputs_are_not_inputs(qnfbs, sharp):
    os.renames("photos/c.pgm", "photos/deep/a.PGM")
    np.save("photos/psf.npy", np.ones((2, 2)))
    for _ in range(2):
        qnfbs(
            "deblur photos -k photos/psf.npy --tol 1 -r -o photos/out --format png --compare seen",
            "--overwrite",
        )
    assert names("photos/out") == ["a.png", "b.png", "deep/a.png"]
    assert names("seen") == ["a_compare.png", "b_compare.png", "deep/a_compare.png"]


def test_odd_names_stay_text(qnfbs, sharp):
    name = "Größe [1] $x$ {0}\x1b[2J\n\udcff.png"
    os.rename("photo.png", name)
    out = qnfbs(f"deblur {QUICK} -o out/ --report r.json", name).out
    assert "\x1b" not in out and out.count("\n") == 1
    assert names("out") == [name]
    assert json.loads(Path("r.json").read_text())["files"][0]["input"] == name
