import math

import numpy as np
import pytest
import torch
from scipy import special

from torch_qnfbs.psf.optics import microscope_psf


def difference(ours, theirs):
    """The share of the light that lies in other voxels."""
    return np.abs(ours.numpy() - theirs / theirs.sum()).sum() / 2


@pytest.mark.parametrize(
    ("na", "index", "wavelength", "spacing"),
    [(1.4, 1.515, 0.52, (0.2, 0.08)), (1.1, 1.33, 0.65, (0.3, 0.1)), (0.5, 1.0, 0.45, (1.0, 0.2))],
)
def test_widefield_is_psfmodels(na, index, wavelength, spacing):
    psfmodels = pytest.importorskip("psfmodels")
    dz, dxy = spacing
    media = dict.fromkeys(("ns", "ni", "ni0"), index)
    theirs = psfmodels.make_psf(15, 41, dxy=dxy, dz=dz, NA=na, wvl=wavelength, oversample_factor=7, **media)
    assert difference(microscope_psf(na, wavelength, (dz, dxy, dxy), index, (15, 41, 41)), theirs) < 0.01


@pytest.mark.parametrize(("na", "depth"), [(1.25, 8.0), (1.4, 3.0)])
def test_index_mismatch_is_psfmodels(na, depth):
    psfmodels = pytest.importorskip("psfmodels")
    optics = {"dxy": 0.08, "NA": na, "wvl": 0.52, "ns": 1.33, "pz": depth, "oversample_factor": 5}
    places = depth + np.arange(-2, 2, 0.01)
    focus = places[psfmodels.make_psf(places, 1, **optics).argmax()]
    theirs = psfmodels.make_psf(focus + 0.2 * np.arange(-8, 9), 31, **optics)
    ours = microscope_psf(na, shape=(17, 31, 31), sample_index=1.33, depth=depth)
    assert difference(ours, theirs) < 0.03
    assert difference(ours.flip(0), theirs) > 0.1
    assert ours.argmax() == ours.numel() // 2


@pytest.mark.parametrize("pinhole", [0.5, 1.0, 2.0])
def test_confocal_is_the_laser_times_the_light_through_the_pinhole(pinhole):
    from scipy import signal

    from torch_qnfbs import disk_kernel

    grid = {"spacing": (0.2, 0.02, 0.02), "shape": (9, 101, 101)}
    disk = disk_kernel(pinhole * 0.61 * 0.52 / 1.4 / 0.02)[None]
    passed = signal.fftconvolve(microscope_psf(**grid), disk, "same")
    expected = microscope_psf(wavelength=0.488, **grid).numpy() * passed
    assert difference(microscope_psf(pinhole=pinhole, excitation=0.488, **grid), expected) < 0.01


def test_a_small_aperture_gives_airys_pattern():
    ours = microscope_psf(0.05, 0.5, (0.25, 0.25), 1.0, (81, 81))
    v = 2 * math.pi * 0.05 / 0.5 * 0.25 * np.hypot(*np.mgrid[-40:41, -40:41]) + 1e-9
    assert difference(ours, (special.j1(v) / v) ** 2) < 0.003


@pytest.mark.parametrize("confocal", [False, True])
def test_gradients_are_finite_differences(confocal):
    probe = torch.rand(5, 9, 9, dtype=torch.float64)

    def score(values):
        na, wavelength, dz, dxy, immersion, index, depth, pinhole, laser = values
        more = {"pinhole": pinhole, "excitation": laser} if confocal else {}
        psf = microscope_psf(
            na, wavelength, (dz, dxy, dxy), immersion, (5, 9, 9), sample_index=index, depth=depth, **more
        )
        return (psf * probe).sum()

    values = torch.tensor([1.4, 0.52, 0.2, 0.08, 1.515, 1.35, 2, 1, 0.488], dtype=torch.float64)
    assert torch.autograd.gradcheck(score, values.requires_grad_(), atol=1e-6, rtol=1e-3)


def test_shapes():
    default = microscope_psf()
    assert default.dtype == torch.float32
    assert default.sum() == pytest.approx(1, abs=1e-5)
    assert default.argmax() == default.numel() // 2
    assert microscope_psf(shape=(4, 6, 8))[2, 3, 4] == microscope_psf(shape=(4, 6, 8)).max()
    assert microscope_psf(image_shape=(5, 8, 400)).shape[:2] == (9, 15)
    assert microscope_psf(spacing=(0.08, 0.08)).ndim == 2
    oblong = microscope_psf(spacing=(0.04, 0.08), shape=(21, 21))
    assert oblong[14, 10].item() == pytest.approx(oblong[10, 12].item(), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"na": 1.4, "immersion": 1.0}, "below the immersion"),
        ({"wavelength": 520}, "micrometres"),
        ({"spacing": (200, 80, 80), "shape": (9, 9, 9)}, "micrometres"),
        ({"spacing": (0.2, 0, 0.1)}, "spacing must be"),
        ({"spacing": (2e-7, 8e-8, 8e-8)}, "past the limit"),
        ({"depth": -1}, "depth must be"),
        ({"depth": 1e7, "sample_index": 1.33, "shape": (3, 3, 3)}, "micrometres"),
        ({"na": math.nan}, "na must be"),
        ({"shape": (9, 9)}, "shape must be 3"),
        ({"excitation": 0.488}, "pinhole"),
        ({"pinhole": 50}, "Airy units"),
    ],
)
def test_bad_optics_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        microscope_psf(**options)


def test_a_widefield_psf_carries_light_through_the_whole_stack():
    planes = microscope_psf(1.2, 0.52, (0.3, 0.13, 0.13), 1.33, image_shape=(16, 200, 200)).sum((1, 2))
    assert len(planes) == 31
    assert planes.min() > 0.9 * planes.max()
    assert microscope_psf(1.2, 0.52, (0.3, 0.13, 0.13), 1.33, image_shape=(16, 20, 30)).shape == (31, 39, 29)


def test_two_photons_square_the_lasers_light():
    one, two = (microscope_psf(1.0, 0.9, (0.3, 0.02, 0.02), 1.33, (5, 41, 41), photons=n) for n in (1, 2))
    torch.testing.assert_close(two, one.square() / one.square().sum(), rtol=0.02, atol=1e-6)
