import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_qnfbs.fused import cpu
from torch_qnfbs.fused.cpu.fft import PanelFourier
from torch_qnfbs.operators.fourier import Fourier


def check_against_numpy(grid, size, dtype, tolerance):
    x = torch.randn(2, 2, *size, dtype=dtype)
    fourier = PanelFourier(grid, x)
    spectrum = fourier.forward(x)
    expected = np.fft.fftn(x.double().numpy(), grid, range(2, x.ndim))
    *outer, last = (index.numpy() for index in fourier.frequencies())
    expected = expected[(..., *outer, last % grid[-1])]
    filled = (last <= grid[-1] // 2) & (np.arange(fourier.pitch)[:, None] < grid[-2])
    error = spectrum.numpy() - (expected * filled).reshape(spectrum.shape)
    assert np.abs(error).max() < tolerance * np.sqrt(np.prod(grid))
    torch.testing.assert_close(fourier.inverse(spectrum, size), x, rtol=0, atol=tolerance)


@given(st.lists(st.tuples(st.integers(1, 40), st.integers(0, 20)), min_size=2, max_size=3))
def test_any_small_grid_with_any_padding(axes):
    check_against_numpy([n + extra for n, extra in axes], [n for n, _ in axes], torch.float64, 1e-13)


@pytest.mark.parametrize("grid", [(512, 540), (127, 2 * 7 * 11), (1, 1), (6, 64, 75)])
def test_single_precision(grid):
    check_against_numpy(grid, grid, torch.float32, 5e-6)


def test_large_primes_fall_back_to_torch():
    assert type(cpu.fourier((131, 64), torch.empty(0))) is Fourier


@pytest.mark.parametrize("kind", [Fourier, PanelFourier])
@pytest.mark.parametrize("grid", [(5, 7), (18, 32), (3, 6, 20)])
def test_the_mean_of_a_multiplier_is_its_response_to_an_impulse(kind, grid):
    like = torch.zeros(1, 1, *grid)
    fourier = kind(grid, like)
    assert fourier.mean(fourier.laplacian([1.0] * len(grid))[None, None]) == pytest.approx(2 * len(grid))
    assert fourier.mean(like.new_full((1,) * like.ndim, 3.0)) == pytest.approx(3)
