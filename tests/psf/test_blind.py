"""The blind estimate finds known kernels, leaves sharp pictures alone, and can be steered."""

import io
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, optimize, signal
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.psf.blind import estimate_kernel, find_blur, whittle
from torch_qnfbs.psf.blind.canvas import Canvas, power
from torch_qnfbs.psf.blind.picture import linear_grey
from torch_qnfbs.psf.blind.pyramid import Pyramid
from torch_qnfbs.psf.blind.quadratic import Quadratic

scenes = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "scripts/benchmarking/blind_scenes.py"))
)
SCENE = scenes.leaves(0, 200)
SHAKE = scenes.shake(3, 13)


def blurred(kernel, x=SCENE, noise=0.005):
    return scenes.blurred(x, np.asarray(kernel), noise)[0]


def likeness(found, true):
    """The kernels' correlation at their best offset, smoothed so that half a pixel does not count."""
    a, b = (ndimage.gaussian_filter(np.pad(np.asarray(k), 3), 0.8) for k in (found, true))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("kind", "make", "numbers"),
    [
        ("disk", qn.disk_kernel, {"radius": 4.3}),
        ("gaussian", qn.gaussian_kernel, {"sigma": 2.0}),
        ("motion", qn.motion_kernel, {"length": 13.0, "angle": 30.0}),
    ],
)
def test_a_shape_is_recognised_and_measured(kind, make, numbers):
    found = find_blur(blurred(make(**numbers)))
    assert found.kind == kind
    assert found.numbers == pytest.approx(numbers, rel=0.1)
    torch.testing.assert_close(found.kernel, make(**found.numbers))
    assert "pixels" in found.description and found.reason is None


def test_shake_is_found_the_right_way_round_and_the_same_each_time():
    b = torch.from_numpy(blurred(SHAKE))
    kernel = estimate_kernel(b)
    assert likeness(kernel, SHAKE) > 0.95 > likeness(kernel, SHAKE[::-1, ::-1])
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    assert torch.equal(kernel, estimate_kernel(b))


def test_shake_is_found_on_a_shaded_page():
    b = blurred(SHAKE, scenes.text(1, 200) - np.linspace(0, 0.15, 200, dtype=np.float32))
    assert likeness(estimate_kernel(b), SHAKE) > 0.95


def test_shake_is_found_through_colour_gamma_and_jpeg():
    light = np.stack([blurred(SHAKE, SCENE**power, 0) for power in (1.8, 2.2, 2.6)], 2)
    file = io.BytesIO()
    Image.fromarray((255 * light ** (1 / 2.2)).round().astype(np.uint8)).save(file, "JPEG", quality=90)
    found = find_blur(np.asarray(Image.open(file)).transpose(2, 0, 1), gamma=2.2)
    assert likeness(found.kernel, SHAKE) > 0.95


def test_missing_pixels_do_not_count():
    b = blurred(SHAKE)
    b[np.random.default_rng(0).random(b.shape) < 0.1] = np.nan
    b[40:70, 90:130] = np.inf
    assert likeness(estimate_kernel(b), SHAKE) > 0.95


def test_clipped_lights_are_left_out_but_white_paper_is_not():
    night = 0.3 * torch.from_numpy(SCENE).repeat(3, 1, 1)
    night[0, 50:60, 50:60] = 1
    hidden = linear_grey(night, 1.0).isnan()
    assert hidden[44:66, 44:66].all() and not hidden[80:].any()
    assert not linear_grey(torch.from_numpy(scenes.chart(0, 200))[None], 1.0).isnan().any()


def test_a_lamp_is_left_out_with_its_halo_but_a_bright_subject_is_not():
    night = 0.2 * torch.from_numpy(SCENE)[None]
    night[:, 50:90, 50:60], night[:, 50:90, 60:80] = 1, 0.8
    assert linear_grey(night, 1.0)[50:90, 50:86].isnan().all()
    night[:, 100:, 100:] = 0.8
    assert not linear_grey(night, 1.0)[100:, 100:].isnan().any()


def test_a_faint_tail_is_found_on_a_page():
    kernel = np.zeros((25, 25))
    kernel[12, 3:22], kernel[12, 3] = 1, 20
    kernel = ndimage.gaussian_filter(kernel, 1.2) / kernel.sum()
    found = find_blur(blurred(kernel, scenes.text(0, 200)), shape="free")
    assert found.numbers["width"] > 17 and likeness(found.kernel, kernel) > 0.95


def test_the_marks_of_resizing_are_no_blur():
    assert find_blur(data.moon()[128:384, 128:384], gamma=2.2).kind == "none"


def test_the_spectrums_fit_is_scipys_minimum_with_the_grain_at_its_limit():
    radius = torch.linspace(0.01, 0.5, 200)
    laplacian, weights = (2 * torch.sin(torch.pi * radius)).square(), torch.full((200,), 1 / 200)
    gain = (-300 * radius.square()).exp() + 1e-4
    powers = whittle.Powers(gain + 0.2 * laplacian, laplacian, weights, radius, [], 1e-4)
    fit = powers.fit(gain[None])
    assert fit.grain[0, 0] == pytest.approx(2 * np.log(whittle.MOST_GRAIN))

    usual, firmness, least, most = np.array(list(whittle.PRIORS.values())[:5]).T
    r, white = radius.double(), 1e-4 * laplacian
    clear = float(weights @ (1 - 2 * white / (powers.observed + white)).clamp_min(0).square())

    def cost(n):
        scene = (n[2] + n[3] * (r / 0.05 + 0.05).log() - 10 * n[4] * r**2).exp()
        model = gain * scene + (n[0] - 10 * n[1] * r**2).exp() * laplacian + white
        misfit = (model.log() + 7 * (powers.observed / (6 * model)).log1p()).mean() / 2
        return float(misfit) + clear * firmness @ (n - usual) ** 2 / 2

    best = optimize.minimize(cost, [-4, 0, 0, 0, 0], bounds=optimize.Bounds(least, most))
    assert float(fit.cost) == pytest.approx(best.fun, abs=5e-3)


@pytest.mark.parametrize("draw", ["leaves", "text", "chart", "fence", "sky", "noise"])
def test_a_sharp_picture_has_no_blur(draw):
    found = find_blur(blurred([[1.0]], getattr(scenes, draw)(1, 160)))
    assert found.kind == "none" and found.kernel.tolist() == [[1]]
    assert found.reason in found.description


def test_chance_dips_in_the_spectrum_of_a_bare_sky_are_no_disk():
    b = scenes.blurred(scenes.sky(2, 256), np.ones((1, 1)), seed=7)[0]
    assert find_blur((255 * b).round(), gamma=2.2).kind == "none"


def test_clouds_are_not_taken_for_blurred_noise():
    assert "no edges" in find_blur(blurred(qn.gaussian_kernel(2.0), scenes.noise(0, 160), 0.001)).reason


@pytest.mark.parametrize(
    "b", [np.zeros((64, 64)), np.full((64, 64), np.nan), np.ones((1, 500)), np.ones((3, 9, 9))]
)
def test_a_blank_or_tiny_picture_has_no_blur(b):
    assert estimate_kernel(b, gamma=2.2).tolist() == [[1]]


def test_each_sample_gets_its_kernel_in_any_units():
    soft = blurred(qn.disk_kernel(3.0))[:128, :128].astype(np.float64)
    batch = torch.from_numpy(np.stack([soft, SCENE[:128, :128], 1e-9 * soft + 1]))[:, None].requires_grad_()
    kernels = estimate_kernel(batch, shape="disk")
    assert kernels.shape == (3, 1, 7, 7) and kernels.dtype == torch.float64 and not kernels.requires_grad
    assert kernels[1, 0, 3, 3] == kernels[1].sum() == 1
    torch.testing.assert_close(kernels[0], kernels[2])
    torch.testing.assert_close(kernels[0, 0].float(), qn.disk_kernel(3.0), atol=0.005, rtol=0)


@pytest.mark.parametrize("options", [{}, qn.preset("photo")], ids=["TV", "photo"])
def test_deblur_restores_a_blurred_sample_and_leaves_a_sharp_one(options):
    soft, sharp = (x[:96, :96] for x in scenes.blurred(SCENE, qn.disk_kernel(3.0).numpy(), 0.005))
    result = qn.deblur(np.stack([soft, sharp])[:, None], **options)
    assert np.std(result.x[0, 0] - sharp) < 0.6 * np.std(soft - sharp)
    np.testing.assert_array_equal(result.x[1, 0], sharp)
    assert result.kernel.shape == (2, 1, 7, 7)


def test_a_region_chooses_among_two_blurs():
    b = np.hstack([blurred(qn.disk_kernel(radius))[:120, :180] for radius in (3.0, 6.0)])
    radii = [find_blur(b, shape="disk", region=(left, 0, 180, 120)).numbers["radius"] for left in (0, 180)]
    assert radii == pytest.approx([3, 6], rel=0.05)


@pytest.mark.parametrize("size", [3, 8])
def test_size_bounds_the_kernel(size):
    assert max(estimate_kernel(blurred(qn.disk_kernel(5.0))[:96, :96], size=size).shape) <= size


def test_a_large_picture_is_judged_by_its_detailed_parts():
    picture = torch.full((1500, 1500), 0.5)
    picture[1100:1300, 200:400] = torch.from_numpy(SCENE)
    tiles = Pyramid(picture).telling_tiles(0, 25)
    assert tiles.numel() <= 2**18
    assert (tiles[0] != 0.5).sum() > 0.8 * SCENE.size


@pytest.mark.parametrize("side", [5, 23], ids=["dense", "by FFT"])
def test_the_kernel_step_is_non_negative_least_squares(side):
    x, b = torch.randn(2, 48, 48)
    b += x + x.roll(1, 0)
    canvas, start = Canvas(x[None], 0.0, 0), torch.full((side, side), side**-2.0)
    spectrum = torch.fft.rfft2(x)
    misfit = canvas.transfer(start) * spectrum - torch.fft.rfft2(b)
    model = Quadratic.from_spectra(canvas, start, spectrum.conj() * misfit, power(spectrum))
    shifts = np.ndindex(side, side)
    matrix = np.stack(
        [np.roll(x.numpy(), np.subtract(shift, side // 2), (0, 1)).ravel() for shift in shifts], 1
    )
    exact, _ = optimize.nnls(matrix, b.numpy().ravel())
    np.testing.assert_allclose(model.minimum().flatten(), exact / exact.sum(), atol=5e-3)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((64, 64), {"shape": "star"}, "shape must be one of"),
        ((64, 64), {"size": 2.5}, "size must be"),
        ((64, 64), {"gamma": 0}, "gamma must be"),
        ((64, 64), {"region": (0, 0, 64)}, "four whole numbers"),
        ((64, 64), {"region": (10, 0, 60, 60)}, "not within the picture"),
        ((64, 64, 3), {}, "channels last"),
        ((1, 1, 8, 64, 64), {}, "only in 2-D"),
        ((0, 64), {}, "empty"),
        ((2, 1, 64, 64), {}, "one picture"),
    ],
)
def test_bad_input_names_its_cause(shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        find_blur(torch.zeros(shape), **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch finds no CUDA device")
def test_a_cuda_tensor_gives_a_cuda_kernel():
    kernel = estimate_kernel(torch.from_numpy(blurred(SHAKE)).cuda(), gamma=2.2)
    assert kernel.is_cuda and likeness(kernel.cpu(), SHAKE) > 0.95
