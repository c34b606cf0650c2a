"""Which model a command solves: what it picks, and what it must leave as users know it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.cli.arguments import parse
from torch_qnfbs.imaging.presets import PRESETS, preset_file
from torch_qnfbs.pictures.config import read_config
from torch_qnfbs.pictures.options import Options
from torch_qnfbs.pictures.subject import subject_of

KERNEL = qn.gaussian_kernel(1)
FEW = {"tol": 0, "max_iter": 6}
RUN = "deblur a.tif -k gaussian:1 --tol 0 --max-iter 6 -o b.npy --dtype float32 --overwrite"


@pytest.fixture
def counts(qnfbs):
    """Writes a.tif, a photograph of 8 bits with one saturated pixel."""
    light = ndimage.gaussian_filter(0.8 * data.camera()[100:132, 200:236], 1)
    counts = np.uint8(np.random.default_rng(0).poisson(light))
    counts[5, 5] = 255
    qn.write_image("a.tif", qn.Picture(counts, "YX"))
    return counts


def assert_solves(counts, **options):
    saturation = options.pop("saturation", None) and 1.0
    gain = {"gain": 1 / 255} if options.get("noise") == "poisson" else {}
    expected = qn.deblur(np.float32(counts / 255), KERNEL, saturation=saturation, **gain, **options | FEW).x
    np.testing.assert_allclose(np.load("b.npy") / 255, expected, atol=2e-4)


@pytest.mark.parametrize("name", PRESETS)
def test_python_gets_the_settings_of_the_command(qnfbs, counts, name):
    assert json.dumps(qn.preset(name)) == json.dumps(read_config(name))
    assert f"; the {name} preset\n" in qnfbs(f"{RUN} --config {name}").out
    on_counts = qn.deblur(counts, KERNEL, **qn.preset(name) | FEW).x
    np.testing.assert_allclose(np.load("b.npy"), on_counts, atol=0.1)
    assert not qn.preset(name).get("background")


def test_an_unknown_preset_is_named():
    with pytest.raises(ValueError, match="'photo', 'microscopy', 'astronomy', not 'photos'"):
        qn.preset("photos")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--mu 0.01", {"mu": 0.01}),
        ("--mu auto", {}),
        ("--regularizer infconv", {"regularizer": "infconv"}),
        ("--noise poisson", {"noise": "poisson"}),
        ("--metric scalar", {"metric": "scalar"}),
        ("--config own.toml", {}),
        ("--config photo.toml", {"bounds": (0.1, None)}),
    ],
)
def test_a_stated_model_gets_no_preset(qnfbs, counts, flags, options):
    Path("own.toml").write_text("quiet = false")
    Path("photo.toml").write_text("bounds = [0.1, 'none']")
    assert "preset" not in qnfbs(f"{RUN} {flags}").out
    assert_solves(counts, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("photo", {"bounds": (0, None)}),
        ("microscopy", {"noise": "poisson", "saturation": True}),
        ("astronomy", {"saturation": True}),
    ],
)
def test_a_bare_mu_keeps_its_meaning_under_a_preset(qnfbs, counts, name, options):
    Path("mu.toml").write_text("mu = 0.05")
    shutil.copy(preset_file(name), f"{name}.toml")
    for flags in (f"--config {name} --mu 0.05", f"--config {name}.toml --config mu.toml"):
        assert f"the {name} preset with TV" in qnfbs(f"{RUN} {flags}").out
        assert_solves(counts, mu=0.05, **options)


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize(
    ("flags", "changes"),
    [
        ("--regularizer tv", {"regularizer": "tv"}),
        ("--regularizer hessian --mu 1", {"regularizer": "hessian", "mu": 1}),
        ("--noise gaussian", {"noise": "gaussian"}),
        ("--metric scalar --mu auto", {"metric": "scalar"}),
        ("--smoothing 2 --saturation none", {"smoothing": 2, "saturation": None}),
    ],
)
def test_other_flags_change_just_their_own_setting(name, flags, changes):
    line = f"deblur a.png --config {name}"
    assert parse(f"{line} {flags}".split()).options.record() == parse(line.split()).options.record() | changes


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--smoothing 2 --gamma 2.2",
        "--config photo --mu 0.01",
        "--config astronomy --mu 0.01",
        "--config microscopy --background 5 --saturation none",
        "--noise poisson --bounds 0.1 none",
    ],
)
def test_a_report_repeats_its_run(qnfbs, counts, flags):
    qnfbs(f"{RUN} {flags} --report")
    repeat, first = json.loads(Path("b.json").read_text())["files"][0]["repeat"], Path("b.npy").read_bytes()
    assert repeat == "--calibration b.json"
    for line in ("deblur a.tif -o b.npy --overwrite", f"{RUN} {flags}"):
        qnfbs(f"{line} {repeat}")
        assert Path("b.npy").read_bytes() == first


def test_the_picked_preset_is_named_and_is_the_one_that_ran(qnfbs, counts):
    assert "picked the photo preset" in qnfbs(f"{RUN} --report").out
    assert_solves(counts, **qn.preset("photo"))
    report = json.loads(Path("b.json").read_text())
    assert (report["files"][0]["preset"], report["settings"]["regularizer"]) == ("photo", "learned")


@pytest.mark.parametrize(
    ("name", "dtype", "axes", "facts", "expected"),
    [
        ("a.jpg", "u1", "YXS", {}, "photo"),
        ("a.png", "u2", "YX", {}, "photo"),
        ("a.tif", "u2", "YXS", {}, "photo"),
        ("a.tif", "u1", "YX", {"dpi": (300, 300)}, "photo"),
        ("a.tif", "u2", "YX", {}, "microscopy"),
        ("a.tif", "u1", "QYX", {}, "microscopy"),
        ("a.tif", "f4", "ZYX", {}, "microscopy"),
        ("a.tif", "u1", "YX", {"pixel_size": (0.1, 0.1), "unit": "um"}, "microscopy"),
        ("a.fits", "u1", "YX", {}, "astronomy"),
        ("a.tif", "f4", "YX", {}, None),
        ("a.npy", "f4", "YX", {}, None),
    ],
)
def test_what_each_kind_of_file_gets(tmp_path, name, dtype, axes, facts, expected):
    shape = [{"S": 3, "Y": 9, "X": 9}.get(axis, 5) for axis in axes]
    qn.write_image(path := tmp_path / name, qn.Picture(np.ones(shape, dtype), axes, **facts))
    assert subject_of(qn.read_image(path), Options()) == expected


@pytest.mark.parametrize(
    "arguments",
    [
        "a.tif --method rqn --boundary valid",
        "a.tif --bounds none 0.5 --spacing 2 1",
        "a.fits --background -3",
        "stack.tif --bounds none -1",
        "stack.tif --volume --couple-channels",
    ],
)
def test_a_picked_preset_refuses_nothing(qnfbs, counts, arguments):
    fits.writeto("a.fits", counts - 100.0)
    qn.write_image("stack.tif", qn.Picture(np.stack([counts - 100.0] * 3), "ZYX"))
    np.save("k.npy", [[-0.1, 1, 0.1]])
    qnfbs(f"deblur {arguments} -k k.npy --max-iter 3 -o b.npy --dtype float32")
    assert np.isfinite(np.load("b.npy")).all()


def test_a_picked_preset_that_cannot_hold_gives_way(qnfbs, counts):
    result = qnfbs(f"{RUN} --bounds none -0.5")
    assert "photo preset does not suit" in result.err and "preset" not in result.out
    assert_solves(counts, bounds=(None, -0.5))
    qnfbs(f"{RUN} --bounds none -0.5 --config photo", fails="crossed")


def test_a_solve_that_fails_is_not_tried_again(qnfbs, counts, monkeypatch):
    def fail(group, *_):
        tried.append(group.model["regularizer"])
        raise ValueError("not this one")

    tried = []
    monkeypatch.setattr("torch_qnfbs.pictures.restoring.solve_group", fail)
    qnfbs(RUN, fails="not this one")
    assert tried == ["learned"]


@pytest.mark.parametrize(("flags", "gamma"), [("--gamma 1.8", 1.8), ("--gamma srgb", "srgb")])
def test_gamma_reaches_the_camera_model(qnfbs, counts, flags, gamma):
    qnfbs(f"{RUN} {flags}")
    assert_solves(counts, **qn.preset("photo"), gamma=gamma)
    assert "--gamma has no effect without --noise camera" in qnfbs(f"{RUN} {flags} --mu 0.01").err
