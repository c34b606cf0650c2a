import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import blur_matrix, dense, scipy_blur
from torch import nn

import torch_qnfbs as qn
from torch_qnfbs.operators.blur import BOUNDARIES

SIZES = [(3, 3), (4, 4), (2, 2), (1, 3), (4, 1), (1, 1), (5, 6), (2, 3, 4)]
every_blur = pytest.mark.parametrize(
    ("boundary", "algorithm"), [(b, a) for b in BOUNDARIES for a in ("direct", "fft")]
)


@every_blur
@pytest.mark.parametrize("size", SIZES)
def test_matches_scipy_and_has_an_exact_adjoint(boundary, algorithm, size):
    kernel = torch.randn(size).double()
    x = torch.randn(1, 3, *(5, 17, 19)[-len(size) :]).double()
    blur = qn.Blur(kernel, boundary, algorithm=algorithm)
    expected = np.stack([scipy_blur(channel, kernel.numpy(), boundary) for channel in x[0].numpy()])
    assert np.abs(blur(x)[0].numpy() - expected).max() < 1e-12
    y = torch.randn_like(blur(x))
    assert abs((blur(x) * y).sum() - (x * blur.adjoint(y)).sum()) < 1e-12


@given(
    size=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    shape=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    boundary=st.sampled_from(BOUNDARIES[:-1]),
    signed=st.booleans(),
)
def test_matrix_adjoint_and_norm_even_if_the_kernel_is_larger_than_the_image(size, shape, boundary, signed):
    kernel = np.random.default_rng(0).random(size) - signed / 2
    blur, matrix = qn.Blur(kernel, boundary), blur_matrix(kernel, shape, boundary).toarray()
    assert np.allclose(dense(blur, shape), matrix, rtol=0, atol=1e-10)
    assert np.allclose(dense(blur.adjoint, shape), matrix.T, rtol=0, atol=1e-10)
    assert blur.norm_bound((1, 1, *shape)) >= np.linalg.norm(matrix, 2)


@pytest.mark.parametrize("algorithm", ["direct", "fft"])
def test_even_kernels_do_not_shift(algorithm):
    impulse = torch.zeros(1, 1, 9, 9)
    impulse[..., 4, 4] = 1
    blur = qn.Blur(torch.arange(1, 17).reshape(4, 4), algorithm=algorithm)
    assert blur(impulse)[0, 0, 4, 4].item() == pytest.approx(11)


def test_norm_bound_counts_copied_pixels():
    kernel = torch.zeros(3, 3)
    kernel[0, 0] = 1
    assert 4 <= qn.Blur(kernel, "reflect").norm_bound((1, 1, 8, 8)) ** 2 < 4.01


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_norm_bound_is_tight_for_a_blur(boundary):
    kernel = np.triu(np.ones((5, 5))) / 15
    norm = np.linalg.norm(blur_matrix(kernel, (20, 20), boundary).toarray(), 2)
    assert norm <= qn.Blur(kernel, boundary).norm_bound((1, 1, 20, 20)) < 1.15 * norm


@every_blur
def test_kernels_per_sample_and_channel(boundary, algorithm):
    kernel, x = torch.rand(2, 3, 3, 4), torch.rand(2, 3, 8, 9)
    blur = qn.Blur(kernel, boundary, algorithm=algorithm)
    alone = qn.Blur(kernel[1, 2], boundary)(x[1:, 2:])
    torch.testing.assert_close(blur(x)[1:, 2:], alone)
    torch.testing.assert_close(
        blur.norm_bound(x.shape)[1], qn.Blur(kernel[1:], boundary).norm_bound((1, 3, 8, 9))
    )


@every_blur
def test_gradients(boundary, algorithm):
    def normal(kernel, x):
        blur = qn.Blur(kernel, boundary, algorithm=algorithm)
        return blur.adjoint(blur(x))

    inputs = [torch.rand(shape).double().requires_grad_() for shape in ((2, 3), (1, 1, 4, 5))]
    assert torch.autograd.gradcheck(normal, inputs, fast_mode=True)


def test_nothing_stale_after_a_cast_a_step_or_a_load():
    x, first = torch.rand(1, 1, 12, 12), torch.rand(5, 5)
    blur = qn.Blur(nn.Parameter(first.clone()), "circular")
    blur(x).sum().backward()
    torch.optim.SGD(blur.parameters(), 0.1).step()
    blur = blur.double()
    assert torch.equal(blur(x.double()), qn.Blur(blur.kernel.detach(), "circular")(x.double()))
    copy, original = qn.Blur(first, "circular"), first.clone()
    copy.load_state_dict(blur.state_dict())
    assert torch.equal(copy(x), blur(x))
    assert torch.equal(first, original)


def test_half_precision_is_computed_in_single():
    x, blur = torch.rand(1, 1, 30, 45), qn.Blur(torch.rand(7, 7) / 25)
    with torch.autocast("cpu"):
        assert torch.equal(blur(x.bfloat16()), blur(x.bfloat16().float()).bfloat16())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: qn.Blur(torch.zeros(3, 3)), "zero"),
        (lambda: qn.Blur(torch.eye(2).reshape(2, 2, 1, 1)), "zero"),
        (lambda: qn.Blur([[1, np.nan]]), "not finite"),
        (lambda: qn.Blur(torch.ones(0, 3)), "empty"),
        (lambda: qn.Blur(torch.ones(3)), "shape"),
        (lambda: qn.Blur(np.ones((3, 3), complex)), "real"),
        (lambda: qn.Blur(torch.ones(3, 3), "unknown"), "boundary"),
        (lambda: qn.Blur(torch.ones(3, 3))(torch.ones(8, 8)), "shape"),
        (lambda: qn.Blur(torch.ones(3, 3))(torch.ones(1, 1, 0, 8)), "empty"),
        (lambda: qn.Blur(torch.ones(1, 2, 3, 3))(torch.ones(1, 3, 8, 8)), "2 channels"),
        (lambda: qn.Blur(torch.ones(9, 9), "valid")(torch.ones(1, 1, 8, 8)), "as large as the kernel"),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
