"""The blind estimate finds known kernels, leaves sharp pictures alone, and can be steered."""

import io

import numpy as np
import pytest
import torch
from benchmarking import blind_scenes as scenes
from PIL import Image
from scipy import ndimage, optimize, signal
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.psf.blind import blurred_area, estimate_kernel, find_blur, network, search, whittle
from torch_qnfbs.psf.blind.canvas import Canvas, power
from torch_qnfbs.psf.blind.pyramid import Pyramid
from torch_qnfbs.psf.blind.quadratic import Quadratic
from torch_qnfbs.psf.blind.taps import anchored, with_room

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
    assert "pixels" in found.description and found.reason is None and found.confidence > 0.5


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


def test_shake_is_found_at_night_among_clipped_lamps():
    light = 0.03 * SCENE**2.2
    light[tuple(np.random.default_rng(0).integers(200, size=(2, 40)))] = 40
    b = blurred(SHAKE, ndimage.gaussian_filter(light, 0.7), 2e-4).clip(0, 1) ** (1 / 2.2)
    assert likeness(estimate_kernel(b, gamma=2.2), SHAKE) > 0.9


def test_a_stuck_pixel_does_not_hide_the_defocus_of_a_dim_picture():
    b = 0.1 * blurred(qn.disk_kernel(4.0))
    b[70, 90] = 1
    assert find_blur(b, gamma=2.2).numbers == pytest.approx({"radius": 4}, rel=0.05)


def test_shake_is_found_within_a_frame_and_guessed_behind_a_caption():
    b = blurred(SHAKE)
    assert likeness(estimate_kernel(np.pad(b, 10)), SHAKE) > 0.95
    b[-40:-10, 20:150][scenes.text(1, 200)[:30, :130] < 0.5] = 1
    assert likeness(estimate_kernel(np.pad(b, 10), shape="free"), SHAKE) > 0.9


def test_the_kernel_fits_the_blurred_half_alone():
    b, sharp = scenes.blurred(scenes.leaves(1, 256), SHAKE, 0.005)
    assert blurred_area(b, SHAKE).mean() > 0.99
    b[:, :120] = sharp[:, :120]
    area = blurred_area(b, SHAKE)
    assert area.shape == b.shape and area.diff().abs().max() < 0.15
    assert area[:, :100].mean() < 0.05 and area[:, 140:].mean() > 0.9


def test_a_frame_stays_and_all_within_it_is_restored():
    kernel = qn.motion_kernel(13, 30)
    area = blurred_area(
        np.pad(blurred(kernel, data.camera()[:300, 100:400] / 255), 25, constant_values=1), kernel
    )
    assert area[30:-30, 30:-30].mean() > 0.95 and not area[:25].any()


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("crop", [np.s_[150:], np.s_[:150], np.s_[:, 225:]], ids=str)
def test_a_soft_background_is_no_shake(crop, partial):
    assert find_blur(data.chelsea()[crop].transpose(2, 0, 1) / 255, gamma=2.2, partial=partial).kind == "none"


def test_a_picture_is_not_called_sharp_if_only_small_kernels_were_tried():
    found = find_blur(blurred(qn.gaussian_kernel(2.0)), size=3)
    assert found.kind == "none" and not found.is_sharp


def test_the_area_of_a_picture_in_blocks_lies_in_the_right_place():
    b, sharp = (np.tile(x[:180, :180], (1, 4))[:100] for x in scenes.blurred(SCENE, SHAKE, 0.005))
    b[:, 580:] = sharp[:, 580:]
    area = blurred_area(b, SHAKE)
    assert area[:, 600:].mean() < 0.05 and area[:, 400:520].mean() > 0.9


@pytest.mark.parametrize("kernel", [np.zeros((3, 3)), np.ones(3), np.full((3, 3), np.nan)])
def test_the_area_needs_a_kernel(kernel):
    with pytest.raises(ValueError, match="the kernel must be"):
        blurred_area(SCENE, kernel)


def test_a_faint_tail_is_found_on_a_page():
    kernel = np.zeros((25, 25))
    kernel[12, 3:22], kernel[12, 3] = 1, 20
    kernel = ndimage.gaussian_filter(kernel, 1.2) / kernel.sum()
    found = find_blur(blurred(kernel, scenes.text(0, 200)), shape="free")
    assert found.numbers["width"] > 17 and likeness(found.kernel, kernel) > 0.95


@pytest.mark.parametrize("axes", [(), (0, 1)])
def test_a_kernel_that_is_half_a_turn_out_is_turned_back(axes):
    kernel = with_room(torch.from_numpy(SHAKE), 4, 33)
    found = search._network_rounds(torch.from_numpy(blurred(SHAKE))[None], kernel.flip(axes), 0)
    assert likeness(found, SHAKE) > 0.95


def test_a_wide_kernel_keeps_its_fine_path_and_gets_back_its_faint_tail():
    fine = torch.zeros(21, 61)
    fine[10, 10:50] = 1 / 40
    coarse = torch.from_numpy(ndimage.gaussian_filter(fine.numpy(), 1.5))
    eroded = fine * torch.linspace(2, 0, 61)
    mended = anchored(eroded / eroded.sum(), coarse)
    assert mended[:, 30:].sum() > eroded[:, 30:].sum() + 0.05
    assert mended[10].sum() > 0.9 and mended.sum() == pytest.approx(1)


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
    assert found.reason in found.description and found.guess.kind != "none"
    assert found.is_sharp or draw in ("sky", "noise") or (draw == "fence" and "repeating" in found.reason)


@pytest.mark.parametrize("shape", ["disk", "gaussian", "motion", "free"])
def test_a_named_shape_gives_its_best_guess_however_unsure(shape):
    found = find_blur(blurred([[1.0]])[:96, :96], shape=shape)
    assert found.kind == shape and found.kernel.sum() == pytest.approx(1) and 0 <= found.confidence <= 1


def test_chance_dips_in_the_spectrum_of_a_bare_sky_are_no_disk():
    b = scenes.blurred(scenes.sky(2, 256), np.ones((1, 1)), seed=7)[0]
    assert find_blur((255 * b).round(), gamma=2.2).kind == "none"


def test_the_default_dtype_and_inference_mode_change_nothing():
    b = blurred(SHAKE)[:96, :96]
    expected = estimate_kernel(b)
    network.trained_network.cache_clear()
    torch.set_default_dtype(torch.float64)
    try:
        state = torch.get_rng_state()
        with torch.inference_mode():
            kernel = estimate_kernel(b)
        assert blurred_area(b, kernel).dtype == torch.float32
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(state, torch.get_rng_state())
    assert likeness(kernel, expected) > 0.999


@pytest.mark.parametrize(
    "b", [np.zeros((64, 64)), np.full((64, 64), np.nan), np.ones((1, 500)), np.ones((3, 9, 9))]
)
def test_a_blank_or_tiny_picture_has_no_blur(b):
    assert estimate_kernel(b, gamma=2.2).tolist() == [[1]]


def test_each_sample_gets_its_kernel_in_any_units():
    soft = blurred(qn.disk_kernel(3.0))[:128, :128].astype(np.float64)
    batch = torch.from_numpy(np.stack([soft, SCENE[:128, :128], 1e-9 * soft + 1]))[:, None].requires_grad_()
    kernels = estimate_kernel(batch)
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
    tiles = Pyramid(picture).tiles(0, 60, 2**18)
    assert tiles.numel() <= 2**18
    assert (tiles[0] != 0.5).sum() > 0.8 * SCENE.size


@pytest.mark.parametrize("side", [5, 25], ids=["dense", "by FFT"])
def test_the_kernel_step_is_non_negative_least_squares(side):
    x, b = torch.randn(2, 48, 48)
    b += x + x.roll(1, 0)
    canvas, start = Canvas(x[None], 0), torch.full((side, side), side**-2.0)
    spectrum = torch.fft.rfft2(x)
    misfit = canvas.transfer(start) * spectrum - torch.fft.rfft2(b)
    model = Quadratic.from_spectra(canvas, start, spectrum.conj() * misfit, power(spectrum))
    shifts = np.ndindex(side, side)
    matrix = np.stack(
        [np.roll(x.numpy(), np.subtract(shift, side // 2), (0, 1)).ravel() for shift in shifts], 1
    )
    exact, _ = optimize.nnls(matrix, b.numpy().ravel())
    np.testing.assert_allclose(model.minimum(start > 0).flatten(), exact / exact.sum(), atol=5e-3)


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
