"""A page's image is held below its paper."""

import math

import pytest
import torch
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.calibration.page import find_paper

PAPER = 0.6 + 0.1 * torch.linspace(0, 1, 128)


def blurred_page():
    ink = (torch.rand(1, 1, 32, 32) < 0.08).repeat_interleave(4, 2).repeat_interleave(4, 3)
    return qn.Blur(qn.disk_kernel(3))(PAPER * (1 - 0.8 * ink)) + 0.003 * torch.randn(1, 1, 128, 128)


def test_the_paper_of_a_shaded_page_is_found_and_a_photograph_is_no_page():
    photograph = torch.tensor(data.camera()[::4, ::4])[None, None] / 255
    planes, is_page = find_paper(torch.cat([blurred_page(), photograph]))
    assert is_page.tolist() == [True, False]
    assert planes[0, 0].tolist() == pytest.approx([0.65, 0, 0.1], abs=0.012)


@pytest.mark.parametrize("variant", ["as it is", "with a hole", "with weights", "in tiles"])
def test_a_kernel_that_is_too_large_rings_less_on_paper(variant):
    b, options = blurred_page(), qn.preset("photo") | {"gamma": "linear"}
    b[..., 0, 0] = math.nan if variant == "with a hole" else b[..., 0, 0]
    options |= {"with weights": {"weights": torch.ones(128, 128)}, "in tiles": {"tile": 64}}.get(variant, {})
    deblur = qn.deblur_tiled if "tile" in options else qn.deblur

    def overshoot(page):
        x = deblur(b, qn.disk_kernel(3.5), 0.01, page=page, **options).x
        return (x - PAPER).clamp_min(0).square().mean().sqrt()

    assert overshoot(True) < 0.5 * overshoot(False)
