"""`restore` and `restore_file` do what the command does, with Python's values and words."""

import json
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.cli import main
from torch_qnfbs.io import read_images, write_images
from torch_qnfbs.pictures.options import OPTIONS

FEW = {"tol": 0, "max_iter": 4}
QUICK = {"kernel": "gaussian:1", "mu": 0.002, **FEW}
LIGHT = ndimage.gaussian_filter(0.8 * data.camera()[100:132, 200:236], 1)
COUNTS = np.random.default_rng(0).poisson(LIGHT)
PICTURE = qn.Picture(np.float32(COUNTS), "YX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(picture=PICTURE, **keywords):
    return qn.restore(picture, **QUICK | keywords).picture.pixels


@pytest.mark.parametrize(
    ("name", "dtype", "preset"),
    [
        ("a.png", "u2", "photo"),
        ("a.tif", "u2", "microscopy"),
        ("a.fits", "f4", "astronomy"),
        ("a.npy", "u1", None),
    ],
)
def test_python_and_the_command_agree_and_python_prints_nothing(name, dtype, preset, capsys):
    qn.write_image(name, qn.Picture(COUNTS.astype(dtype), "YX"))
    in_memory = qn.restore(qn.read_image(name), kernel="disk:1.5", smoothing=2, **FEW)
    on_disk = qn.restore_file(name, "python/", kernel="disk:1.5", smoothing=2, **FEW)
    assert capsys.readouterr() == ("", "")
    assert not main(f"deblur {name} -k disk:1.5 --smoothing 2 --tol 0 --max-iter 4 -o command/".split())
    assert Path("python", name).read_bytes() == Path("command", name).read_bytes()
    assert in_memory.calibration == on_disk.calibration and on_disk.calibration.preset == preset
    for done in (in_memory, on_disk):
        np.testing.assert_array_equal(done.picture.pixels, qn.read_image(f"command/{name}").pixels)


def test_arrays_tensors_and_pictures_serve_as_files_do():
    kernel, rng = 3 * qn.motion_kernel(4, 20).numpy(), np.random.default_rng(1)
    maps = {"mask": rng.random(COUNTS.shape) > 0.1, "background": rng.random(COUNTS.shape, np.float32)}
    maps |= {"variance": 1 + maps["background"], "kernel": kernel}
    for name, array in maps.items():
        np.save(name, 1.0 * array)
    expected = result(**{name: Path(f"{name}.npy") for name in maps})
    assert np.abs(expected - result()).max() > 1
    for form in (np.asarray, torch.from_numpy, lambda array: qn.Picture(1.0 * array, "YX")):
        np.testing.assert_array_equal(result(**{name: form(array) for name, array in maps.items()}), expected)
    np.testing.assert_array_equal(result(kernel=kernel.tolist()), result(kernel=qn.read_kernel("kernel.npy")))


def test_numbers_come_in_any_form():
    two = qn.Picture(np.float32([COUNTS, COUNTS]), "CYX")
    expected = result(two, mu=["0.5", "2"], bounds=("0", "none"), memory="64M", max_iter="4")
    natural = result(two, mu=np.array([0.5, 2]), bounds=(0, None), memory=2**26, max_iter=torch.tensor(4))
    np.testing.assert_array_equal(natural, expected)
    np.testing.assert_array_equal(natural[1], result(mu=np.float32(2), bounds=[0, np.inf]))


def test_denoising_and_a_named_preset():
    done = qn.restore(PICTURE, denoise=True, mu=5, tol=1e-6)
    np.testing.assert_allclose(done.picture.pixels, qn.denoise(PICTURE.pixels, 5, tol=1e-6).x, atol=0.05)
    assert done.calibration.psf is None
    Path("own.toml").write_text("regularizer = 'hessian'")
    named = qn.restore(PICTURE, kernel="disk:1", preset="microscopy", config="own.toml", **FEW).calibration
    assert (named.preset, named.regularizer, named.noise) == ("microscopy", "hessian", "poisson")


@pytest.mark.parametrize(
    ("keywords", "kind", "cause"),
    [
        ({"mu": -1}, ValueError, "`mu=` must be a finite number that is not negative"),
        ({"mu": None}, ValueError, "`mu=` must be"),
        ({"tol": True}, ValueError, "`tol=` must be"),
        ({"bounds": 1}, ValueError, "`bounds=` must be a list of 2"),
        ({"noise": "poison"}, ValueError, "did you mean poisson?"),
        ({"kernel": qn.Blur(torch.ones(3, 3))}, ValueError, "`kernel=` takes no Blur"),
        ({"white": 1}, TypeError, "one of deblur's"),
        ({"kernel": np.ones((3, 3)) * 1j}, ValueError, "`kernel=` must hold real numbers"),
        ({"kernel": np.zeros((3, 3))}, ValueError, "all zero"),
        ({"mask": np.ones((3, 3))}, ValueError, "mask is 3 x 3"),
        ({"gain": (1, 2), "noise": "poisson"}, ValueError, "`gain=` has 2 values"),
        ({"preset": "photos"}, ValueError, "not 'photos'"),
        ({"smothing": 2}, TypeError, "did you mean smoothing?"),
        ({"overwrite": True}, TypeError, "keyword of restore_file"),
        ({"calibration": 3}, TypeError, "takes a Calibration"),
        ({"calibration": {}}, ValueError, "not a report that holds a calibration"),
    ],
)
def test_faults_name_their_keyword(keywords, kind, cause):
    with pytest.raises(kind, match=re.escape(cause)):
        result(**keywords)


def test_an_array_or_a_path_is_pointed_elsewhere():
    for wrong, hint in ((COUNTS, "deblur takes arrays"), ("a.png", "restore_file")):
        with pytest.raises(TypeError, match=hint):
            qn.restore(wrong)


def test_no_message_of_the_library_names_a_flag():
    flag = "|".join(name.replace("_", "-") for name in OPTIONS)
    sources = Path(qn.__file__).with_name("pictures").rglob("*.py")
    found = [(path.name, word) for path in sources for word in re.findall(f"--(?:{flag})", path.read_text())]
    assert found == [("report.py", "--calibration")]  # the report's "repeat"


def test_what_needs_attention_is_a_warning():
    with pytest.warns(qn.ConvergenceWarning, match="`max_iter=`"):
        result(tol=1e-9)
    with pytest.warns(UserWarning, match="no blur found"):
        assert qn.restore(PICTURE).picture is PICTURE


def test_a_file_with_its_comparison_report_and_progress():
    qn.write_image("a.tif", PICTURE)
    shares = []
    done = qn.restore_file(
        Path("a.tif"), compare=True, report=True, tile=20, progress=lambda *at: shares.append(at[0]), **QUICK
    )
    assert sorted(os.listdir()) == ["a.tif", "a_deblurred.json", "a_deblurred.tif", "a_deblurred_compare.png"]
    (entry,) = (report := json.loads(Path("a_deblurred.json").read_text()))["files"]
    assert (entry | {"settings": report["settings"]}).items() > done.report().items()
    assert len(set(shares)) > 1 and shares[-1] == 1
    with pytest.raises(FileExistsError, match="`overwrite=True`"):
        qn.restore_file("a.tif", **QUICK)
    with pytest.raises(ValueError, match="never overwritten"):
        qn.restore_file("a.tif", "a.tif", overwrite=True, **QUICK)
    assert qn.restore_file("a.tif", skip_existing=True, **QUICK) is None


def test_a_streamed_result_can_be_read_after_its_tiles_are_gone():
    pytest.importorskip("zarr")
    qn.write_image("a.zarr", PICTURE)
    done = qn.restore_file("a.zarr", "b.zarr", tile=20, **QUICK)
    assert sorted(os.listdir()) == ["a.zarr", "b.zarr"]
    np.testing.assert_array_equal(np.asarray(done.picture.pixels), result(tile=20))


def test_scenes_that_differ_each_have_their_calibration():
    write_images("a.tif", [PICTURE, qn.Picture(3 * PICTURE.pixels[:24], "YX")])
    with warnings.catch_warnings(action="error"):
        done = qn.restore_file("a.tif", "b.tif", kernel="disk:1", background="auto", report=True, **FEW)
    assert done.calibrations[0] != done.calibrations[1]
    for number, calibration in enumerate(["b.json", done.calibrations]):
        again = qn.restore_file("a.tif", f"{number}.tif", calibration=calibration)
        assert again.calibrations == done.calibrations
        for old, new in zip(done.pictures, read_images(f"{number}.tif"), strict=True):
            np.testing.assert_array_equal(new.pixels, old.pixels)
