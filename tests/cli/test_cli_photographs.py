"""Photographs from phones and cameras, from file to file."""

import numpy as np
import pytest
from benchmarking.photographs import decode, from_pixels, photograph, psnr, read, to_pixels
from PIL import Image
from skimage import data

import torch_qnfbs as qn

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
