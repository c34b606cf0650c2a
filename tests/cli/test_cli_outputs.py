"""One writer for each output, what is never replaced, and what messages name."""

import json
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import torch_qnfbs as qn
from torch_qnfbs.io import Optics
from torch_qnfbs.io.atomic import claim, tiles_folder
from torch_qnfbs.pictures import restoring

QUICK = "-k gaussian:1 --mu 0.001 --tol 0 --max-iter 3"
NOISE = np.random.default_rng(0).integers(10, 250, (2, 16, 16)).astype(np.uint16)


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(restoring, "solve_group", lambda *_: pytest.fail("it solved"))


def test_a_second_run_to_one_output_is_refused_before_its_solve(qnfbs, sharp, no_solve):
    def first_run():
        with claim(Path("b.png")):
            started.set()
            may_end.wait(60)

    started, may_end = threading.Event(), threading.Event()
    (other := threading.Thread(target=first_run)).start()
    try:
        started.wait(60)
        qnfbs(f"deblur photo.png {QUICK} -o b.png", fails="error: b.png: another run is writing it")
    finally:
        may_end.set()
        other.join()


def test_a_foreign_store_and_a_report_named_as_one_are_refused_before_the_solve(qnfbs, sharp, no_solve):
    pytest.importorskip("zarr").open_group("project.zarr", mode="w")
    Path("project.zarr/notes.txt").write_text("mine")
    qnfbs(f"deblur photo.png {QUICK} -o project.zarr --overwrite", fails="never replaced")
    qnfbs(f"deblur photo.png {QUICK} --report x.zarr", fails="x.zarr: this is the name of an OME-Zarr")
    assert Path("project.zarr/notes.txt").read_text() == "mine"


def test_a_skipped_output_loses_the_tiles_that_a_killed_run_left(qnfbs, sharp):
    qnfbs(f"deblur photo.png {QUICK} -o out/")
    tiles_folder(Path("out/photo.png")).mkdir(parents=True)
    qnfbs(f"deblur photo.png {QUICK} -o out/ --skip-existing")
    assert os.listdir("out") == ["photo.png"]


def test_an_unchanged_input_is_written_as_its_outputs_name_says(qnfbs):
    Image.fromarray(np.uint8(NOISE[0])).save("a.png", "JPEG")
    fits.writeto("a.fits.gz", NOISE[0])
    assert "unchanged" in qnfbs("deblur a.png -o b.png").out
    assert "unchanged" in qnfbs("deblur a.fits.gz -o b.fits -k disk").out
    assert Path("b.png").read_bytes()[:4] == b"\x89PNG" and Path("b.fits").read_bytes()[:6] == b"SIMPLE"


def test_a_comparison_keeps_the_suffix_only_where_two_would_collide(qnfbs, sharp):
    os.rename("photos/b.tif", "photos/a.tif")
    qn.write_image("photos/d.ome.tif", qn.Picture(NOISE[0], "YX"))
    qnfbs(f"deblur photos {QUICK} -o out --compare seen")
    assert sorted(os.listdir("seen")) == [f"{stem}_compare.png" for stem in ("a.png", "a.tif", "c", "d")]


def test_an_error_starts_with_the_file_at_fault(qnfbs, sharp):
    qnfbs(f"deblur photo.png {QUICK} --compare photos/a.png", fails="error: photos/a.png: exists already")
    qnfbs(f"deblur photo.png {QUICK} --axes ZYX", fails="error: photo.png: axes")
    qnfbs("psf photo.png --kernel-size 4000", fails="error: photo.png: a picture of 48 x 56 is too small")


def test_keywords_become_flags_but_not_within_a_files_name(qnfbs, sharp):
    os.rename("photo.png", "photos/my `axes=` `mu=1`.png")
    qnfbs(f"deblur photos {QUICK} -o out")
    result = qnfbs(
        f"deblur {QUICK} -o out --report", "--", "photos/my `axes=` `mu=1`.png", fails="--overwrite"
    )
    assert "out/my `axes=` `mu=1`.png: exists already; give --overwrite" in result.err
    assert json.loads(Path("out/my `axes=` `mu=1`.json").read_text())["files"][0]["error"] in result.err


@pytest.mark.parametrize(
    ("flags", "advice"), [("", "a larger --mu"), ("--metric scalar", "try --metric auto")]
)
def test_a_solve_that_diverges_is_advised_what_was_not_tried(qnfbs, sharp, monkeypatch, flags, advice):
    def diverge(*given, solve=restoring.solve_group):
        (solved := solve(*given)).facts["not_finite"] = 1
        return solved

    monkeypatch.setattr(restoring, "solve_group", diverge)
    assert "--method" not in qnfbs(f"deblur photo.png {QUICK} {flags}", fails=advice).err


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_max_is_the_limit_that_the_file_states(qnfbs, dtype):
    frame = NOISE[0].astype(dtype)
    frame[3, 3:5] = 16383
    fits.writeto("a.fits", frame, fits.Header({"SATURATE": 16383}))
    assert "2 pixels treated as missing" in qnfbs(f"deblur a.fits {QUICK} --saturation max").out


def test_one_wavelength_does_not_reach_a_channel_of_transmitted_light(qnfbs):
    optics = tuple(Optics(name=name, na=1.2, immersion=1.333) for name in ("GFP", "DIC"))
    qn.write_image("a.ome.tif", qn.Picture(NOISE, "CYX", optics=optics, pixel_size=(0.1, 0.1), unit="um"))
    qnfbs("deblur a.ome.tif --wavelength 520 --mu 1e-4 --tol 0 --max-iter 3 -o b.ome.tif")
    assert (qn.read_image("b.ome.tif").pixels == NOISE).all((1, 2)).tolist() == [False, True]
