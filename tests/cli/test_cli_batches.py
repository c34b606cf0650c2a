"""One file's fault stops no other, no path reaches an input, and the report stays true."""

import errno
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torch_qnfbs.cli import main, run_report
from torch_qnfbs.io.ome.writing import SCHEMA
from torch_qnfbs.pictures.files import FileJob

QUICK = "-k gaussian:1 --mu 0.001 --tol 0 --max-iter 3"
DETOURS = [
    "./",
    "photos/../",
    "new/../",
    "new/deeper/../../",
    "link/../../",
    "here/",
    "new/../here/",
    "photos//../",
]


def report():
    return json.loads(Path("out/report.json").read_text())


@given(
    detours=st.lists(st.sampled_from(DETOURS), max_size=3),
    name=st.sampled_from(["photo.png", "soft.png", "hard.png", "photos/a.png", "link/../a.png", "run.toml"]),
    flag=st.sampled_from(["-o", "--compare", "--report"]),
    absolute=st.booleans(),
)
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_no_spelling_reaches_an_input(qnfbs, sharp, detours, name, flag, absolute):
    if not os.path.exists("link"):
        os.mkdir("photos/inner")
        for target, link in {"photos/inner": "link", ".": "here", "photo.png": "soft.png"}.items():
            os.symlink(target, link)
        os.link("photo.png", "hard.png")
        Path("run.toml").write_text("mask = 'photos/a.png'")
    path = f"{os.getcwd()}/" * absolute + "".join(detours) + name
    flag = "--report" if name == "run.toml" else flag
    qnfbs(f"deblur photo.png {QUICK} --config run.toml --overwrite {flag} {path}", fails="never overwritten")
    assert not os.path.exists("new")


def test_an_unreadable_folder_stops_nothing_else(qnfbs, sharp, monkeypatch):
    def iterdir(folder, listing=Path.iterdir):
        if folder.name == "b":
            raise PermissionError(errno.EACCES, "Permission denied", str(folder))
        return listing(folder)

    os.mkdir("photos/b")
    monkeypatch.setattr(Path, "iterdir", iterdir)
    out = qnfbs(f"deblur photos -r {QUICK} -o out --report", fails="photos/b: Permission denied").out
    assert "3 done, 0 skipped, 1 failed" in out
    assert report()["files"][-1]["input"] == "photos/b"


def test_a_name_too_long_stops_nothing_else(qnfbs, sharp):
    os.link("photo.png", name := "a" * 250 + ".png")
    assert "1 done" in qnfbs(f"deblur {name} photo.png {QUICK} --skip-existing", fails="too long").out


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_standard_output_stops_nothing(sharp, monkeypatch, capsys):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(f"deblur photos {QUICK} -o out".split()) == 0
    assert len(os.listdir("out")) == 3 and capsys.readouterr().err.count("standard output") == 1


def test_files_that_are_passed_over_are_named(qnfbs, sharp):
    for name in ("scan.ims", "notes.txt"):
        Path("photos", name).write_text("?")
    result = qnfbs(f"deblur photos {QUICK} -o out")
    assert "notes.txt" in result.out and "scan.ims" in result.err and "OME-TIFF" in result.err


def test_a_missing_extra_is_named(qnfbs, monkeypatch):
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "torch_qnfbs.io.instruments.nd2", raising=False)
    qnfbs(f"deblur a.nd2 {QUICK}", fails="torch_qnfbs[microscopy]")


@pytest.mark.parametrize("killed", [False, True])
def test_the_report_is_true_of_each_file_after_an_interruption(qnfbs, sharp, monkeypatch, killed):
    def stop_at_the_second_comparison(self, *pictures, compare=FileJob._compare):
        if self.task.source.name == "b.tif":
            raise KeyboardInterrupt
        compare(self, *pictures)

    line = "deblur photos -o out --tol 0 --max-iter 3 --report --compare --skip-existing"
    with monkeypatch.context() as patch:
        patch.setattr(FileJob, "_compare", stop_at_the_second_comparison)
        if killed:  # and so has left only its journal
            patch.setattr(run_report.RunReport, "write", lambda self: None)
            patch.setattr(run_report.RunReport, "close", lambda self, others: None)
        qnfbs(f"{line} -k disk:1 --mu 0.001", fails="interrupted")
    assert killed or [file["status"] for file in report()["files"]] == ["done", "done", "pending"]

    for _ in range(2):
        qnfbs(f"{line} -k disk:2 --mu 0.002")
        made = [
            (file["mu"], file.get("settings", report()["settings"])["kernel"]) for file in report()["files"]
        ]
        assert made == [(0.001, ["disk:1"]), (0.001, ["disk:1"]), (0.002, ["disk:2"])]
    assert len(os.listdir("out")) == 7

    qnfbs(f"deblur photos/a.png {QUICK} -o out/a.png --overwrite")
    qnfbs(f"{line} -k disk:2")
    assert "mu" not in report()["files"][0]


@pytest.mark.parametrize("flag", ["--report", "--compare", "-o"])
def test_a_file_that_an_input_points_to_is_an_input_too(qnfbs, flag):
    tifffile.imwrite("first.ome.tif", pixels := np.ones((9, 9), "u1"))
    pointer = '<OME xmlns="{}"><BinaryOnly MetadataFile="first.ome.tif"/></OME>'
    tifffile.imwrite("a.ome.tif", pixels, description=pointer.format(SCHEMA), metadata=None)
    before = Path("first.ome.tif").read_bytes()
    qnfbs(f"deblur a.ome.tif {QUICK} --overwrite {flag} first.ome.tif", fails="never overwritten")
    assert Path("first.ome.tif").read_bytes() == before


def test_a_closed_standard_error_stops_nothing(sharp, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert main(f"deblur photos {QUICK} -o out".split()) == 0 and len(os.listdir("out")) == 3
