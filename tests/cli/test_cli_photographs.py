"""Photographs from phones and cameras, from file to file."""

import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
from benchmarking.photographs import decode, from_pixels, photograph, psnr, read, to_pixels
from PIL import Image
from scipy import ndimage
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.pictures.options import Options
from torch_qnfbs.pictures.subject import subject_of
from torch_qnfbs.psf.blind import blurred_area

SCENE = from_pixels(data.coffee()[200:296, 270:366])
KERNEL = qn.motion_kernel(9, 30).numpy()


@pytest.mark.parametrize(
    ("suffix", "in_light", "curve"), [("jpg", True, "srgb"), ("avif", True, "srgb"), ("png", False, "linear")]
)
def test_a_photograph_gets_its_preset_and_its_curve(qnfbs, suffix, in_light, curve):
    b, sharp = photograph(SCENE, KERNEL, in_light=in_light)
    Image.fromarray(to_pixels(b)).save(f"a.{suffix}", quality=95)
    line = qnfbs(f"deblur a.{suffix} -k motion:9,30").out
    assert f"measured gamma {curve}; picked the photo preset" in line
    assert psnr(read(f"a_deblurred.{suffix}"), sharp) > psnr(b, sharp) + 3


def test_a_file_that_says_it_is_linear_is_believed(qnfbs):
    b, sharp = (decode(picture) for picture in photograph(SCENE, KERNEL))
    pixels = np.uint16(65535 * b.transpose(1, 2, 0))
    qn.write_image("a.png", qn.Picture(pixels, "YXS", transfer="linear"))
    assert "gamma" not in qnfbs("deblur a.png -k motion:9,30").out
    result = qn.read_image("a_deblurred.png")
    assert result.transfer == "linear"
    assert psnr(result.pixels.transpose(2, 0, 1) / 65535, sharp) > psnr(b, sharp) + 3


def test_a_dark_raw_file_is_restored_as_linear_data(qnfbs):
    pytest.importorskip("rawpy")
    scene = np.full((1, 104, 104), 0.01)
    scene[:, :, 52:] = 0.04
    light = ndimage.gaussian_filter(scene[0], 2) + np.random.default_rng(0).normal(0, 0.001, scene[0].shape)
    identity = [value for cell in np.eye(3, dtype=int).ravel() for value in (cell, 1)]
    tags = [(33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2)), (50706, 1, 4, (1, 4, 0, 0))]
    tags += [(50717, 4, 1, 65535), (50721, 10, 9, identity), (50728, 5, 3, [1] * 6)]
    tifffile.imwrite("a.dng", np.uint16(65535 * light), photometric="cfa", extratags=tags, metadata=None)
    line = qnfbs("deblur a.dng -k gaussian:2 -o b.tif --dtype uint16").out
    assert "picked the photo preset" in line and "gamma" not in line
    before, after = (qn.read_image(name).pixels[8:-8, :, 1] / 65535 for name in ("a.dng", "b.tif"))
    assert np.diff(after.mean(0)).max() > 1.3 * np.diff(before.mean(0)).max()
    assert after[:, 8:40].std() < 0.7 * before[:, 8:40].std()


def test_a_phones_heic_is_a_photograph(shared_data):
    path = shared_data / "camera/IMG_5195.HEIC"
    outline = qn.Picture(np.zeros((8, 8), np.uint16), "YX", metadata=qn.read_image(path).metadata)
    assert subject_of(outline, Options()) == "photo"


def test_only_the_region_is_restored_with_a_soft_edge(qnfbs):
    np.save("a.npy", b := np.random.default_rng(0).random((48, 64)))
    line = "deblur a.npy -k gaussian:0.7 --mu 0.001 --tol 0 --max-iter 5"
    qnfbs(f"{line} -o whole.npy")
    qnfbs(f"{line} -o part.npy --region 20 0 40 36 --only-region")
    share = (np.load("part.npy") - b) / (np.load("whole.npy") - b)
    assert not share[36:].any() and not share[:, :20].any() and not share[:, 60:].any()
    np.testing.assert_allclose(share[:26, 30:50], 1)
    assert max(np.abs(np.diff(share, axis=axis)).max() for axis in (0, 1)) < 0.25
    qnfbs(f"{line} --only-region", fails="--only-region needs --region")
    qnfbs(f"{line} --only-region --region 40 0 40 36", fails="reaches past the picture")


def test_a_folder_counts_its_unchanged_files_and_says_what_to_try(qnfbs):
    Path("in").mkdir()
    for name in "ab":
        Image.new("L", (64, 64), 90).save(f"in/{name}.png")
    last = qnfbs("deblur in").out.splitlines()[-1]
    assert last.startswith("0 done, 2 unchanged, 0 skipped, 0 failed") and "--kernel shake" in last


def half_blurred():
    """The right half is out of focus. Returns the sharp picture too."""
    sharp = np.float64(data.astronaut()[:256, 64:448, 1])
    b = np.where(np.arange(384) < 192, sharp, ndimage.convolve(sharp, qn.disk_kernel(4)))
    return np.uint8((b + np.random.default_rng(0).normal(0, 1, b.shape)).round().clip(0, 255)), sharp


def test_sharp_parts_stay_as_they_are_and_the_line_says_how_sure_it_is(qnfbs, monkeypatch):
    (b, sharp), search = half_blurred(), Mock(wraps=blurred_area)
    monkeypatch.setattr("torch_qnfbs.psf.blind.blurred_area", search)
    Image.fromarray(b).save("a.png")
    line = qnfbs("deblur a.png --region 192 0 192 256 -o b.png --report").out
    search.assert_called_once()
    record = json.loads(Path("b.json").read_text())["files"][0]
    assert line.startswith("b.png: ") and f"({record['kernel']['confidence']:.0%} sure)" in line
    assert "--smoothing 2" in line and "iteration" not in line and 0.3 < record["left_sharp"] < 0.7
    qnfbs("deblur a.png --calibration b.json --no-keep-sharp -o c.png")
    before, kept, everywhere = (one - sharp for one in (b, *(qn.read_image(f"{n}.png").pixels for n in "bc")))
    assert kept[:, 224:].std() < 0.6 * before[:, 224:].std()
    is_sharp = blurred_area(b, np.array(record["calibration"]["psf"]["weights"])).numpy() < 1e-3
    assert is_sharp[:, :192].mean() > 0.25 and np.array_equal(kept[is_sharp], before[is_sharp])
    assert kept[:, :160].std() < 0.2 * everywhere[:, :160].std()  # the plain wall counts as blurred


def test_the_blur_of_a_part_is_found_only_if_the_sharp_parts_will_stay(qnfbs):
    b, sharp = half_blurred()
    Image.fromarray(b).save("a.png")
    assert "a disk of radius" in qnfbs("deblur a.png -o b.png").out
    before, after = b - sharp, qn.read_image("b.png").pixels - sharp
    assert after[:, 224:].std() < 0.7 * before[:, 224:].std()
    assert after[:, :160].std() < 1.5 * before[:, :160].std()
    assert "written unchanged" in qnfbs("deblur a.png -o c.png --no-keep-sharp").out
    assert "written unchanged" in qnfbs("deblur a.png -o d.png --region 0 0 384 256 --only-region").out
    assert "no blur found" in qnfbs("psf a.png -o k.png").out
    qnfbs("deblur a.png -o e.png --kernel disk --report")
    assert json.loads(Path("e.json").read_text())["files"][0]["kernel"]["radius"] == pytest.approx(
        4, rel=0.05
    )


def test_a_refused_picture_shows_its_best_guess_and_a_named_kind_applies_it(qnfbs):
    Image.fromarray(sharp := data.camera()[80:208, 170:298]).save("a.png")
    line = qnfbs("deblur a.png -o b.png --report --compare").out
    guess = json.loads(Path("b.json").read_text())["files"][0]["kernel"]["guess"]
    kind = guess["kind"].replace("free", "shake")
    assert "written unchanged" in line and f"--kernel {kind} applies the best guess" in line
    sheet = qn.read_image("b_compare.png").pixels[..., 0]
    assert np.array_equal(sheet[30:286:2, 8:264:2], sharp)
    assert not np.array_equal(sheet[30:286:2, 272:528:2], sharp)
    assert sheet[290:].min() < 100  # the reason is written below
    assert "unchanged" not in qnfbs("deblur a.png -o c.png -k shake").out
    assert not np.array_equal(qn.read_image("c.png").pixels, sharp)


def test_the_files_own_curve_takes_the_place_of_srgb(qnfbs):
    qn.write_image("a.png", qn.Picture(to_pixels(photograph(SCENE, KERNEL)[0]), "YXS", transfer=2.0))
    assert "measured gamma 2;" in qnfbs("deblur a.png -k motion:9,30 --tol 0 --max-iter 1").out
