import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from torch_qnfbs.psf.shapes import airy_kernel, disk_kernel, gaussian_kernel, moffat_kernel, motion_kernel


@pytest.mark.parametrize("sigma", [0.4, 2, (1, 3), (2, 0.7, 0.7), (0, 1, 1)])
def test_gaussian_is_scipys(sigma):
    kernel = gaussian_kernel(sigma)
    impulse = np.zeros(kernel.shape)
    impulse[tuple(n // 2 for n in kernel.shape)] = 1
    np.testing.assert_allclose(kernel, ndimage.gaussian_filter(impulse, sigma, mode="constant"), atol=1e-7)


@pytest.mark.parametrize("radius", [0.7, 1, 2.5, 4.2])
def test_disk_weights_are_covered_areas(radius):
    kernel = disk_kernel(radius)
    side, fine = len(kernel), 200
    points = (np.arange(side * fine) + 0.5) / fine - side / 2
    areas = (np.hypot(points[:, None], points) <= radius).reshape(side, fine, side, fine).mean((1, 3))
    np.testing.assert_allclose(kernel * math.pi * radius**2, areas, atol=2e-3)


def test_motion_along_an_axis_is_a_box():
    torch.testing.assert_close(motion_kernel(9, 0), torch.full((1, 9), 1 / 9))
    torch.testing.assert_close(motion_kernel(5, 90), torch.full((5, 1), 1 / 5))


@pytest.mark.parametrize("angle", [20, 45, 110, -30])
def test_motion_has_its_length_and_direction(angle):
    kernel = motion_kernel(21, angle).double().numpy()
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    variances, axes = np.linalg.eigh(np.cov([columns, -rows], aweights=kernel.ravel(), ddof=0))
    assert math.sqrt(12 * variances[1]) == pytest.approx(21, abs=0.5)
    assert math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180 == pytest.approx(angle % 180, abs=0.5)
    np.testing.assert_allclose(kernel, kernel[::-1, ::-1], atol=1e-7)


def test_moffat_and_airy_are_astropys():
    convolution = pytest.importorskip("astropy.convolution")
    moffat, airy = moffat_kernel(3, 2.5), airy_kernel(2.7)
    gamma = 1.5 / math.sqrt(2 ** (1 / 2.5) - 1)
    np.testing.assert_allclose(moffat, convolution.Moffat2DKernel(gamma, 2.5, x_size=len(moffat)), atol=1e-7)
    np.testing.assert_allclose(airy, convolution.AiryDisk2DKernel(2.7, x_size=len(airy)), atol=1e-7)
    with pytest.raises(ValueError, match="beta"):
        moffat_kernel(3, 1)


@pytest.mark.parametrize("shape", [gaussian_kernel, disk_kernel, motion_kernel, moffat_kernel, airy_kernel])
def test_sizes(shape):
    assert shape(0).tolist() == [[1.0]]
    assert shape(3.3).dtype == torch.float32
    assert shape(3.3).sum() == pytest.approx(1, abs=1e-6)
    for bad in (-1, math.nan, math.inf):
        with pytest.raises(ValueError, match="finite and not negative"):
            shape(bad)
    with pytest.raises(ValueError, match="past the limit"):
        shape(1e9)
