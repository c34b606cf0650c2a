import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_qnfbs as qn

KERNEL = qn.gaussian_kernel(1.2).numpy()
every_prior = pytest.mark.parametrize("regularizer", ["tv", "roughness", "starlight"])


def disk(level):
    return level * (np.hypot(*np.mgrid[-24:24, -24:24]) < 10)


def solve(b, regularizer="roughness", **options):
    return qn.deblur(b, KERNEL, noise="poisson", regularizer=regularizer, tol=1e-3, **options)


@every_prior
def test_no_counts_give_zero_at_once(regularizer):
    result = solve(torch.zeros(2, 1, 40, 40), regularizer)
    assert not result.x.any()
    assert result.iterations.max() <= 10


def test_an_empty_channel_stays_empty():
    assert not solve(np.stack([np.random.default_rng(0).poisson(disk(30)), disk(0)])).x[1].any()


@every_prior
def test_one_negative_count_is_taken_for_zero(regularizer):
    b = np.random.default_rng(0).poisson(disk(30) + 1).astype(np.float32)
    b[3, 3] = 0
    expected = solve(b, regularizer).x
    b[3, 3] = -1
    np.testing.assert_allclose(solve(b, regularizer).x, expected, atol=0.05)


@pytest.mark.parametrize("read_noise", [0.0, 6.0])
def test_noise_around_zero_adds_no_light(read_noise):
    rng = np.random.default_rng(0)
    b = rng.poisson(ndimage.convolve(disk(40.0) + 4, KERNEL)) + rng.normal(0, 6, (48, 48))
    assert b.clip(0).mean() > 1.07 * b.mean()
    assert solve(b, read_noise=read_noise).x.mean() == pytest.approx(b.mean(), rel=0.02)


def test_a_map_of_read_noise_discounts_noisy_pixels():
    rng, truth = np.random.default_rng(0), disk(60.0) + 10
    deviation = np.where(rng.random(truth.shape) < 0.05, 40.0, 1.0)
    b = rng.poisson(ndimage.convolve(truth, KERNEL)) + deviation * rng.normal(size=truth.shape)
    errors = [np.mean((solve(b, mu=0.2, read_noise=given).x - truth) ** 2) for given in (deviation, 1.0)]
    assert errors[0] < 0.7 * errors[1]


def test_bad_read_noise_is_named():
    for given, message in [(-1.0, "not negative"), (np.ones((5, 5)), "shape of read_noise")]:
        with pytest.raises(ValueError, match=message):
            solve(disk(30.0), read_noise=given)
