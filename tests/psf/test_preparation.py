import numpy as np
import pytest
import torch
from scipy import special

import torch_qnfbs as qn
from torch_qnfbs.psf.optics import microscope_psf
from torch_qnfbs.psf.preparation import centre_psf, crop_psf, is_off_centre, psf_offset, resample_psf


def gaussian_on_pixels(sigma, shape, centre=None):
    """A Gaussian's exact integral over each pixel."""
    centre = centre or [n // 2 for n in shape]
    lines = [
        np.diff(special.ndtr((np.arange(n + 1) - 0.5 - c) / sigma))
        for n, c in zip(shape, centre, strict=True)
    ]
    return torch.from_numpy(np.prod(np.meshgrid(*lines, indexing="ij"), 0))


@pytest.mark.parametrize("ratio", [4, 2.6, 1.3, 0.5])
@pytest.mark.parametrize("size", [41, 40])
def test_resampling_gives_what_the_other_pixels_would_see(ratio, size):
    result = resample_psf(gaussian_on_pixels(3, (size, size)), (0.3, 0.3), (0.3 * ratio, 0.3 * ratio))
    expected = gaussian_on_pixels(3 / ratio, result.shape)
    assert (result - expected).abs().sum() < 0.01
    assert result.sum() == pytest.approx(1)


def test_planes_are_picked_out_for_each_channel():
    fine = torch.stack([microscope_psf(1.4, w, (0.1, 0.1, 0.1), shape=(19, 15, 15)) for w in (0.5, 0.6)])
    expected = torch.stack([microscope_psf(1.4, w, (0.3, 0.1, 0.1), shape=(7, 15, 15)) for w in (0.5, 0.6)])
    torch.testing.assert_close(resample_psf(fine, (0.1, 0.1, 0.1), (0.3, 0.1, 0.1)), expected)


def test_a_cropped_psf_is_accepted_and_stays_centred():
    kernel = crop_psf(gaussian_on_pixels(2, (41, 40, 41)), (6, 16, 30))
    assert kernel.shape == (11, 31, 29)
    assert kernel.sum() == pytest.approx(1)
    assert psf_offset(kernel) == pytest.approx((0, 0, 0), abs=1e-6)
    assert qn.deblur(torch.rand(6, 16, 30), kernel, 0.1, tol=0, max_iter=1, fused=False).x.shape == (
        6,
        16,
        30,
    )
    assert crop_psf(torch.ones(5, 6), (20, 20)).shape == (5, 6)


@pytest.mark.parametrize(
    ("shape", "centre", "roll", "offset", "warns"),
    [
        ((31, 31), (15, 15), (0, 0), (0, 0), False),
        ((32, 32), (15.5, 15.5), (0, 0), (-0.5, -0.5), False),
        ((32, 32), (15, 15), (0, 0), (-1, -1), True),
        ((41, 41), (20, 28), (0, 0), (0, 8), True),
        ((31, 32), (15, 16), (-15, -16), (-15, -16), True),
        ((32, 32), (15.5, 15.5), (16, 16), (-16.5, -16.5), True),
        ((21, 25, 25), (10, 12, 12), (-10, 0, 0), (-10, 0, 0), True),
    ],
)
def test_every_way_to_store_a_centre(shape, centre, roll, offset, warns):
    kernel = gaussian_on_pixels(2, shape, centre).roll(roll, list(range(len(shape))))
    assert psf_offset(kernel) == pytest.approx(offset, abs=0.01)
    assert is_off_centre(kernel) == warns
    centred = centre_psf(kernel)
    assert (centred - gaussian_on_pixels(2, centred.shape)).abs().sum() < 0.005


def test_a_corner_impulse_and_a_widefield_cone_are_centred():
    impulse = torch.zeros(8, 8)
    impulse[0, 0] = 1
    assert centre_psf(impulse).argmax() == centre_psf(impulse).numel() // 2
    cone = microscope_psf(shape=(41, 31, 31))[:25]
    assert psf_offset(cone) == pytest.approx((8, 0, 0), abs=0.05)


def test_named_shapes_and_camera_shake_are_not_off_centre(shared_data):
    shakes = [np.load(path) for path in sorted((shared_data / "levin09" / "kernels").iterdir())]
    shapes = [
        qn.disk_kernel(6),
        qn.motion_kernel(15, 30),
        qn.motion_kernel(9),
        torch.ones(4, 4),
        torch.ones(1, 1),
    ]
    assert [is_off_centre(kernel) for kernel in shakes + shapes] == [False] * 13


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="each spatial axis"):
        resample_psf(torch.ones(5, 5), (1, 1, 1), (1, 1, 1))
    with pytest.raises(ValueError, match="positive and finite"):
        resample_psf(torch.ones(5, 5), (1, 0), (1, 1))
    with pytest.raises(ValueError, match="past the limit"):
        resample_psf(torch.ones(5, 5), (1, 1), (1e-6, 1e-6))
    with pytest.raises(ValueError, match="no positive value"):
        centre_psf(torch.zeros(5, 5))
    with pytest.raises(ValueError, match="centre it first"):
        crop_psf(torch.eye(31)[:1].T @ torch.eye(31)[:1], (4, 4))
