"""`mu="auto"` is near the best mu, and what is not noise does not move it."""

import numpy as np
import pytest
from benchmarking import blind_scenes
from benchmarking.photographs import from_pixels, photograph, psnr
from scipy import ndimage, signal
from skimage import data

import torch_qnfbs as qn

KERNEL = qn.gaussian_kernel(1.5).numpy()
SCENE = data.camera()[100:228, 180:308] / 255
each_regularizer = pytest.mark.parametrize("regularizer", ["tv", "learned"])
each_model = pytest.mark.parametrize("model", [{}, qn.preset("photo")], ids=["tv", "photo"])


def observed(scene, noise=0.01, seed=0):
    blurred = signal.fftconvolve(np.pad(scene, len(KERNEL) // 2, "symmetric"), KERNEL, "valid")
    return np.float32(blurred + noise * np.random.default_rng(seed).standard_normal(scene.shape))


def chosen(b, regularizer):
    return float(qn.deblur(b, KERNEL, regularizer=regularizer, tol=0, max_iter=1).mu)


@each_regularizer
@pytest.mark.parametrize("noise", [0.004, 0.03])
def test_no_other_weight_is_much_better(regularizer, noise):
    b = observed(SCENE, noise)
    scores = [psnr(qn.deblur(b, KERNEL, regularizer=regularizer, smoothing=s).x, SCENE) for s in (1, 0.5, 2)]
    assert scores[0] > max(scores) - 0.3


@each_regularizer
@pytest.mark.parametrize("stars", [[(15, 15)], [(15, 15), (20, 100), (8, 60)]])
def test_bright_points_do_not_spoil_the_rest(regularizer, stars):
    starry = SCENE.copy()
    starry[tuple(zip(*stars, strict=True))] += 4000
    # TV goes on sharpening the points for thousands of steps, long after the rest has settled.
    options = {"regularizer": regularizer, "tol": 0, "max_iter": 60}
    plain, found = (qn.deblur(observed(scene), KERNEL, **options) for scene in (SCENE, starry))
    assert float(found.mu) == pytest.approx(float(plain.mu), rel=0.35)
    assert psnr(found.x[56:], SCENE[56:]) > psnr(plain.x[56:], SCENE[56:]) - 0.5


def test_a_star_field_shows_its_noise():
    rng = np.random.default_rng(0)
    stars = (rng.random(SCENE.shape) < 0.003) * rng.pareto(0.7, SCENE.shape)
    assert chosen(observed(0.2 + stars), "learned") == pytest.approx(0.01, rel=0.5)


@each_regularizer
@pytest.mark.parametrize(("place", "value"), [((10, 10), 300), ((64, 64), 300), ((70, 30), -3000)])
def test_a_hot_pixel_does_not_move_it(regularizer, place, value):
    b = observed(SCENE)
    usual, b[place] = chosen(b, regularizer), value
    assert chosen(b, regularizer) == pytest.approx(usual, rel=0.1)


@each_regularizer
def test_an_offset_does_not_move_it(regularizer):
    b = np.float64(observed(SCENE))
    plain, raised = (qn.deblur(b + offset, KERNEL, regularizer=regularizer) for offset in (0, 1e5))
    assert float(raised.mu) == pytest.approx(float(plain.mu), rel=0.05)
    assert psnr(raised.x - 1e5, SCENE) == pytest.approx(psnr(plain.x, SCENE), abs=0.1)


@each_regularizer
def test_it_follows_the_datas_scale(regularizer):
    b = observed(SCENE)
    assert chosen(1e-6 * b, regularizer) == pytest.approx(1e-6 * chosen(b, regularizer), rel=0.03)


@each_regularizer
def test_like_frames_get_like_weights(regularizer):
    mus = [chosen(observed(SCENE, seed=seed), regularizer) for seed in range(5)]
    assert max(mus) < 1.2 * min(mus)


@each_model
@pytest.mark.parametrize(
    "sharp",
    [
        photograph(from_pixels(data.astronaut()[60:252:2, 140:332:2]), np.ones((1, 1)), quality=90)[0],
        data.grass()[:96, :96] / 255,
        blind_scenes.chart(0, 96),
        blind_scenes.text(0, 96),
    ],
    ids=["jpeg", "grass", "chart", "text"],
)
def test_a_sharp_picture_gets_no_softer(model, sharp):
    x = qn.deblur(sharp, qn.gaussian_kernel(1), **model).x.clip(0, 1)
    assert np.abs(np.diff(x)).mean() > np.abs(np.diff(sharp)).mean()


def test_sharp_white_text_on_black_is_not_taken_for_an_error():
    sharp = 1.08 - blind_scenes.text(0, 96)
    x = qn.deblur(sharp, qn.gaussian_kernel(1), **qn.preset("photo")).x.clip(0, 1)
    assert np.abs(np.diff(x)).mean() > 0.8 * np.abs(np.diff(sharp)).mean()


@each_model
def test_paper_stays_clean_under_an_estimated_kernel(model):
    """The camera has left almost no fine noise, so the kernel's error must set the weight."""
    page = np.full((1, 150, 150), 0.7)
    page[0, 10:70] = 0.8 * blind_scenes.text(3, 150)[:60].clip(max=0.875)
    true = ndimage.gaussian_filter(np.pad(blind_scenes.shake(5, 14), 3), 1)
    given = true * np.exp(ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(true.shape), 1))
    b, sharp = photograph(page, true, 0.003, grain=0.8)
    x = qn.deblur(b, given / given.sum(), **model).x
    assert x[:, 70:].std() < 0.005
    assert psnr(x, sharp) > psnr(b, sharp)


@pytest.mark.parametrize("name", ["night_lamps", "text"])
def test_real_photographs_get_a_weight_far_above_their_noises(shared_data, name):
    b, kernel = qn.read_image(shared_data / f"photos/{name}.png"), shared_data / f"photos/{name}_kernel.png"
    assert qn.deblur(from_pixels(b.pixels), qn.read_kernel(kernel).pixels, tol=0, max_iter=1).mu > 5e-4
