"""A page's image is held below its paper."""

import torch
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.functions import camera
from torch_qnfbs.functions.page import paper_of

PAPER = 0.6 + 0.1 * torch.linspace(0, 1, 128)


def blurred_page():
    ink = (torch.rand(1, 1, 32, 32) < 0.08).repeat_interleave(4, 2).repeat_interleave(4, 3)
    return qn.Blur(qn.disk_kernel(3))(PAPER * (1 - 0.8 * ink)) + 0.003 * torch.randn(1, 1, 128, 128)


def test_the_paper_of_a_shaded_page_is_found_and_a_photograph_is_no_page():
    photograph = torch.tensor(data.camera()[::4, ::4])[None, None] / 255
    paper, is_page = paper_of(torch.cat([blurred_page(), photograph]))
    assert is_page.tolist() == [True, False]
    assert (paper[0] - PAPER).abs().max() < 0.015


def test_a_kernel_that_is_too_large_rings_less_on_paper(monkeypatch):
    b = blurred_page()

    def overshoot():
        x = qn.deblur(b, qn.disk_kernel(3.5), 0.01, gamma="linear", **qn.preset("photo")).x
        return (x - PAPER).clamp_min(0).square().mean().sqrt()

    held = overshoot()
    monkeypatch.setattr(camera, "PAPER_WEIGHT", 0.0)
    assert held < 0.5 * overshoot()
