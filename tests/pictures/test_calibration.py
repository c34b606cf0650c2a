"""A calibration depends on the picture and the model alone, and repeats a run exactly."""

import dataclasses
import json
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.calibration import survey
from torch_qnfbs.cli import main
from torch_qnfbs.pictures import calibrating, excerpts, restoring, streaming

FEW = {"tol": 0, "max_iter": 2, "device": "cpu"}
SHAPES = {"YX": (), "SYX": (3,), "CYX": (2,), "TYX": (3,), "QYX": (2,)}
MODELS = [
    {},
    {"preset": "photo"},
    {"preset": "microscopy", "background": "auto", "gain": "auto"},
    {"preset": "astronomy", "smoothing": 2},
    {"regularizer": "infconv", "background": "map"},
    {"regularizer": "roughness", "noise": "poisson", "mu": 0.01, "read_noise": "auto"},
]
NEUTRAL = [
    {"tile": 32, "overlap": 6},
    {"memory": "8M"},
    {"mask": np.ones((48, 56), bool)},
    {"saturation": 70000},
    {"bounds": (None, None)},
    {"dtype": "float64", "max_iter": 1},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def picture(axes="YX", seed=0, size=(48, 56)):
    rng = np.random.default_rng(seed)
    top, left = rng.integers(60, 300, 2)
    light = 30 + 4 * ndimage.gaussian_filter(1.0 * data.camera()[top:, left:][: size[0], : size[1]], 1)
    levels = rng.uniform(0.5, 1, (*SHAPES[axes], 1, 1))
    return qn.Picture(np.uint16(20 * rng.poisson(levels * light)), axes)


def through_json(done):
    return json.loads(json.dumps(done.report(), allow_nan=False))


@given(
    axes=st.sampled_from(list(SHAPES)),
    model=st.sampled_from(MODELS),
    neutral=st.lists(st.sampled_from(NEUTRAL), min_size=1, max_size=3),
    seed=st.integers(0, 99),
)
@example(axes="SYX", model=MODELS[1], neutral=NEUTRAL, seed=0)
@example(axes="TYX", model=MODELS[2], neutral=NEUTRAL, seed=1)
@settings(max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
def test_it_is_the_same_however_the_picture_is_solved_and_repeats_exactly(
    monkeypatch, axes, model, neutral, seed
):
    monkeypatch.setattr(excerpts, "MOST_VALUES", 4000)  # so that some pictures are measured on windows
    monkeypatch.setattr(excerpts, "WINDOW", {3: (1, 32, 32)})
    monkeypatch.setattr(survey, "MOST_VALUES", 4000)
    monkeypatch.setattr(survey, "WINDOW_SIDE", {2: 40})
    keywords = {"kernel": "gaussian:1", **FEW, **model}
    first = qn.restore(b := picture(axes, seed), **keywords)
    for options in neutral:
        keywords |= options
    with tempfile.TemporaryDirectory() as folder, monkeypatch.context() as patch:
        patch.setattr(streaming, "BUDGET_PER_HELD_VALUE", 2**40)  # every TIFF is streamed
        qn.write_image(source := Path(folder, "a.tif"), b)
        streamed = qn.restore_file(source, **keywords)
        assert streamed.report()["calibration"] == first.report()["calibration"]
    assert streamed.calibration == first.calibration
    assert hash(streamed.calibration) == hash(first.calibration)

    with monkeypatch.context() as patch:
        for name in ("find_psf", "measure_group", "measure_detector", "measure_background"):
            patch.setattr(calibrating, name, lambda *_, **__: pytest.fail("it measured"))
        for stored in (pickle.loads(pickle.dumps(first.calibration)), through_json(first)):
            again = qn.restore(b, calibration=stored, device="cpu")
            assert again.calibration == first.calibration
            np.testing.assert_array_equal(again.picture.pixels, first.picture.pixels, strict=True)


@pytest.mark.parametrize("model", MODELS[1:4])
def test_it_is_the_same_on_any_number_of_threads(model):
    threads, found = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            found.append(qn.restore(picture(size=(200, 200)), kernel="disk:2", **FEW, **model).calibration)
    finally:
        torch.set_num_threads(threads)
    assert found[0] == found[1]


def test_the_commands_tiles_share_one_model(monkeypatch):
    """The iterations are fixed, as each tile would otherwise stop by itself."""
    pixels = np.hstack([data.camera()[100:164, 200:264], 200 - 150 * (np.indices((64, 64)).sum(0) % 16 < 1)])
    qn.write_image("a.png", qn.Picture(np.uint8(ndimage.gaussian_filter(1.0 * pixels, 1)), "YX"))
    solved, solve = [], restoring.solve_group
    monkeypatch.setattr(restoring, "solve_group", lambda *given: solved.append(given[1]) or solve(*given))
    for name, flags in (("whole", ""), ("tiles", "--tile 48")):
        assert not main(
            f"deblur a.png -k gaussian:1 -o {name}.png --report --tol 0 --max-iter 40 {flags}".split()
        )
    whole, tiles = (json.loads(Path(f"{name}.json").read_text())["files"][0] for name in ("whole", "tiles"))
    assert tiles["tiles"] > 3 and tiles["calibration"] == whole["calibration"] and solved[0] == solved[1]
    difference = qn.read_image("tiles.png").pixels - 1.0 * qn.read_image("whole.png").pixels
    assert np.sqrt(np.mean(difference**2)) < 1


def test_it_is_frozen_and_prints_readably():
    calibration = qn.restore(picture("CYX"), kernel="disk:1", background="auto", **FEW).calibration
    head, kernel, *channels = str(calibration).splitlines()
    assert "poisson noise (the microscopy preset)" in head and kernel == "  kernel: 3 x 3, as given"
    for number, (line, one) in enumerate(zip(channels, calibration.channels, strict=True)):
        assert line.startswith(f"  channel {number}: background {one.background:.4g}, gain 1, mu ")
    with pytest.raises(dataclasses.FrozenInstanceError):
        calibration.noise = "camera"
    with pytest.raises(ValueError, match="read-only"):
        calibration.psf.picture.pixels[0] = 0


def test_it_serves_another_frame_and_keywords_beside_it_win():
    first = qn.restore(picture(), kernel="disk:1", background="auto", **FEW).calibration
    (channel,) = first.channels

    def beside(**keywords):
        return qn.restore(picture("TYX", 1, (30, 30)), calibration=first, **keywords).calibration

    assert beside() == beside(tol=0, bounds=(0, 1), kernel="disk:1") == first
    assert beside(mu=0.5).channels[0].measures == (dataclasses.replace(channel.measures[0], mu=0.5),)
    assert beside(mu=0.5).regularizer == first.regularizer
    assert beside(smoothing=3).channels[0].measures[0].mu == 3 * channel.measures[0].mu
    assert beside(background=7).channels[0].background == 7
    for changed in (beside(kernel="disk:2"), beside(regularizer="tv"), beside(denoise=True)):
        assert changed.channels[0].background == channel.background
        assert changed.channels[0].measures != channel.measures
    assert beside(kernel="disk:2").psf.shape == [5, 5] and beside(denoise=True).psf is None
    with pytest.raises(ValueError, match="is of 1 channel, but the image has 2"):
        qn.restore(picture("CYX"), calibration=first)


def test_measures_that_do_not_carry_over_are_taken_again():
    keywords = {"kernel": "disk:1", "regularizer": "tv", **FEW}
    floats = qn.Picture(np.float32(picture().pixels), "YX")
    for old, new, cause in ((picture("QYX"), picture("TYX"), "another number"), (picture(), floats, "scale")):
        with pytest.warns(UserWarning, match=f"{cause}.*only its PSF and its levels"):
            again = qn.restore(new, calibration=qn.restore(old, **keywords).calibration)
        assert again.calibration == qn.restore(new, **keywords).calibration
    with pytest.raises(ValueError, match="mu is for values on a scale of 65535"):
        qn.restore(floats, calibration=qn.restore(picture(), mu=0.01, **keywords).calibration)


def test_a_report_serves_from_another_folder(monkeypatch):
    np.save("k.npy", qn.gaussian_kernel(6))
    np.save("mask.npy", 1.0 * (picture().pixels > 2000))
    done = qn.restore(picture(), kernel="k.npy", mask="mask.npy", mu=0.01, **FEW)
    Path("other").mkdir()
    monkeypatch.chdir("other")
    np.save("mask.npy", np.ones((48, 56)))
    again = qn.restore(picture(), calibration=through_json(done))
    np.testing.assert_array_equal(again.picture.pixels, done.picture.pixels)


def test_a_kernel_that_was_an_array_serves_with_new_options():
    done = qn.restore(picture(), kernel=qn.disk_kernel(1), mu=0.01, **FEW)
    part = qn.restore(picture(), calibration=through_json(done), region=(0, 0, 40, 40), only_region=True)
    np.testing.assert_allclose(part.picture.pixels[:20, :20], done.picture.pixels[:20, :20], atol=1)


@pytest.mark.parametrize(
    ("keywords", "form"),
    [
        ({"kernel": "disk:3"}, "weights"),
        ({"kernel": qn.gaussian_kernel(6)}, "weights"),
        ({"kernel": "gaussian:6"}, "recipe"),
        ({"kernel": "k.npy", "centre_kernel": True}, "recipe"),
        (
            {"na": 1, "wavelength": 600, "immersion": "oil", "spacing": (0.04, 0.04), "pinhole": "none"},
            "recipe",
        ),
    ],
)
def test_a_psf_is_stored_as_its_weights_or_its_recipe(keywords, form):
    np.save("k.npy", np.pad(qn.gaussian_kernel(5), (2, 0)))
    done = qn.restore(picture(), mu=0.01, **keywords, **FEW)
    record = through_json(done)
    assert form in record["calibration"]["psf"]
    again = qn.restore(picture(), calibration=record)
    assert again.calibration == done.calibration == qn.Calibration.from_record(record["calibration"])
    np.testing.assert_array_equal(again.picture.pixels, done.picture.pixels)


def test_what_a_report_cannot_give_back_is_named():
    np.save("k.npy", qn.gaussian_kernel(6))
    done = qn.restore(picture(), kernel="k.npy", mask=(mask := picture().pixels > 2000), mu=0.01, **FEW)
    with pytest.raises(ValueError, match="`mask=` was an array"):
        qn.restore(picture(), calibration=through_json(done))
    again = qn.restore(picture(), calibration=through_json(done), mask=mask)
    np.testing.assert_array_equal(again.picture.pixels, done.picture.pixels)
    np.save("k.npy", qn.gaussian_kernel(6.1))
    with pytest.raises(ValueError, match=r"k\.npy has changed"):
        qn.restore(picture(), calibration=through_json(done), mask=mask)


def test_each_file_of_a_folder_gets_its_own_entry(capsys):
    for seed, name in enumerate(("in/a.tif", "in/b.tif", "moved/b.tif", "moved/c.tif")):
        qn.write_image(name, picture(seed=min(seed, 1)))
    np.save("mask.npy", np.uint8(picture().pixels > 2000))
    assert not main(
        [
            "deblur",
            "in",
            "-k",
            "disk:1",
            "--mask",
            "mask.npy",
            "--tol",
            "0",
            "--max-iter",
            "2",
            "-o",
            "out",
            "--report",
        ]
    )
    assert not main(["deblur", "in", "--calibration", "out/report.json", "-o", "again"])
    assert main(["deblur", "moved", "--calibration", "out/report.json", "-o", "later"]) == 1
    assert "none is moved/c.tif" in capsys.readouterr().err
    for name in ("again/a.tif", "again/b.tif", "later/b.tif"):
        assert Path(name).read_bytes() == Path("out", Path(name).name).read_bytes()
    for flags in ("-o mask.npy", "--report out/report.json"):
        assert main(f"deblur in/a.tif --calibration out/report.json --overwrite {flags}".split()) == 1
        assert "never overwritten" in capsys.readouterr().err
