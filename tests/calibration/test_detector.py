import numpy as np
import pytest
from scipy import ndimage

from torch_qnfbs.calibration.detector import background_map, estimate_background, estimate_detector


def blobs(shape, peak, seed=0):
    """Blurred objects that cover about a third of a dark field."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    light = ndimage.gaussian_filter((field - 0.5 * field.std()).clip(0), 1.5)
    return peak * light / light.max()


def record(photons, gain, read_noise, offset):
    rng = np.random.default_rng(1)
    return gain * rng.poisson(photons) + rng.normal(offset, read_noise, photons.shape)


@pytest.mark.parametrize("shape", [(256, 256), (16, 96, 96)])
@pytest.mark.parametrize(
    ("gain", "read_noise", "offset", "peak"), [(1, 0, 0, 50), (2.2, 4, 100, 500), (0.4, 6, 0, 3e4)]
)
def test_the_detector_and_the_background_are_found(shape, gain, read_noise, offset, peak):
    image = record(blobs(shape, peak) + 5, gain, read_noise, offset)
    noise = np.hypot(gain * 5**0.5, read_noise)
    assert estimate_background(image) == pytest.approx(offset + 5 * gain, abs=0.25 * noise)
    found = estimate_detector(image)
    assert found.gain == pytest.approx(gain, rel=0.08)
    dark = found.gain * (offset + 5 * gain - found.offset) + found.read_noise**2
    assert dark == pytest.approx(noise**2, rel=0.1)
    if read_noise:
        assert estimate_detector(image, offset).read_noise == pytest.approx(read_noise, rel=0.12)


def test_gaps_hot_pixels_padding_and_clipping_change_little():
    image = np.minimum(record(blobs((256, 256), 2000) + 20, 3, 0, 0), 4095)
    image[::37, ::41], image[100:120], image[:, :20] = 4000, np.nan, 0
    assert estimate_detector(image).gain == pytest.approx(3, rel=0.08)
    assert estimate_background(image) == pytest.approx(60, abs=2)


def test_an_even_image_is_taken_for_pure_photon_noise():
    assert estimate_detector(record(np.full((200, 200), 80.0), 2, 0, 0)).gain == pytest.approx(2, rel=0.15)


def test_a_dark_field_has_no_background():
    assert estimate_background(record(blobs((128, 128), 50), 1, 0, 0)) < 0.05
    assert estimate_background(np.zeros((3, 3))) == 0


def test_a_map_follows_the_sky_and_not_the_stars():
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:256, :320] / 256
    sky = 200 + 100 * x + 40 * np.sin(2 * y)
    stars = ndimage.gaussian_filter(2e4 * (rng.random(sky.shape) < 0.001), 1.5)
    image = rng.poisson(sky + stars).astype(float)
    image[:70, :70] = np.nan
    error = (background_map(image).numpy() - sky)[np.isfinite(image)]
    assert np.sqrt(np.mean(error**2)) < 1.5


def test_bad_input_is_named():
    for image, message in [
        (np.ones((64, 64)), "no noise"),
        (np.ones((4, 4)), "too small"),
        (np.ones(9), "one channel"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_detector(image)
    with pytest.raises(ValueError, match="no measured pixels"):
        estimate_background(np.full((9, 9), np.nan))
    with pytest.raises(ValueError, match="at least 16"):
        background_map(np.ones((64, 64)), 2)


def test_a_frame_that_the_scene_fills_gives_a_warning():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 6)
    with pytest.warns(UserWarning, match="camera's offset"):
        estimate_background(record(200 * np.exp(0.4 * field / field.std()), 1, 2, 100))
