"""Fourier sampling, downsampling, varying blur, composition and probing, against NumPy and dense matrices."""

import numpy as np
import pytest
import torch
from oracles import scipy_blur
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.operators.fourier import Fourier

C, R = torch.complex128, torch.float64


def rand(*shape, dtype=R):
    return torch.randn(*shape, dtype=dtype)


CASES = {
    "one coil": lambda: (qn.MaskedFourier(rand(7) > 0), rand(2, 2, 6, 7, dtype=C)),
    "complex mask": lambda: (qn.MaskedFourier(rand(2, 1, 5, 8, dtype=C)), rand(2, 1, 5, 8, dtype=C)),
    "coils": lambda: (qn.MaskedFourier(rand(6, 7) > 0, rand(2, 3, 6, 7, dtype=C)), rand(2, 1, 6, 7, dtype=C)),
    "volume": lambda: (qn.MaskedFourier(rand(4, 5, 1) > 0, dims=3), rand(1, 1, 4, 5, 3, dtype=C)),
    "volume, coils": lambda: (
        qn.MaskedFourier(rand(3) > -1, rand(1, 2, 4, 5, 3, dtype=C)),
        rand(2, 1, 4, 5, 3, dtype=C),
    ),
    "series": lambda: (qn.MaskedFourier(rand(3, 1, 5) > 0), rand(1, 1, 3, 4, 5, dtype=C)),
    "series, coils": lambda: (
        qn.MaskedFourier(rand(3, 1, 5) > 0, rand(1, 2, 4, 5, dtype=C)),
        rand(2, 1, 3, 4, 5, dtype=C),
    ),
    "downsample": lambda: (qn.Downsample(3), rand(2, 2, 9, 12)),
    "downsample a volume": lambda: (
        qn.Downsample((1, 2, 2), rand(2, 3, 2), boundary="zeros"),
        rand(1, 1, 3, 4, 6),
    ),
    "varying": lambda: (qn.VaryingBlur(rand(2, 3, 3, 4)), rand(2, 2, 7, 9)),
    "varying, valid": lambda: (qn.VaryingBlur(rand(2, 1, 3, 2), "valid"), rand(1, 1, 7, 9, dtype=C)),
    "varying volume": lambda: (qn.VaryingBlur(rand(2, 1, 2, 2, 3, 3), "circular"), rand(1, 1, 4, 5, 6)),
    "composed": lambda: (
        qn.MaskedFourier(rand(4) > -1) @ qn.Downsample(2) @ qn.Blur(rand(3, 3)),
        rand(1, 1, 6, 8, dtype=C),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_adjoints_gradients_and_prepared_maps(name):
    operator, x = CASES[name]()
    y = torch.randn_like(operator(x))
    assert_close((operator(x).conj() * y).sum(), (x.conj() * operator.adjoint(y)).sum())
    maps = operator.prepare_maps(x)
    assert_close((maps.forward(x), maps.adjoint(y)), (operator(x), operator.adjoint(y)))
    assert torch.autograd.gradcheck(operator, x.requires_grad_(), fast_mode=True)
    assert (operator(x).flatten(1).norm(dim=1) <= operator.norm_bound_for(x) * x.flatten(1).norm(dim=1)).all()


@pytest.mark.parametrize("name", list(CASES)[:7])
def test_fourier_sampling_is_numpys_centred_orthonormal_fft(name):
    operator, x = CASES[name]()
    axes, coils = tuple(range(-operator.dims, 0)), 1 if operator.coils is None else operator.coils.numpy()
    coils = coils[:, :, None] if name == "series, coils" else coils
    spectrum = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(coils * x.numpy(), axes), axes=axes, norm="ortho"), axes
    )
    assert_close(operator(x), operator.mask * torch.tensor(spectrum))


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_default_downsampling_is_an_antialiased_bicubic_resize(factor):
    x = rand(1, 1, 12 * factor, 9 * factor)
    expected = torch.nn.functional.interpolate(x, (12, 9), mode="bicubic", antialias=True)
    assert_close(qn.Downsample(factor)(x)[..., 2:-2, 2:-2], expected[..., 2:-2, 2:-2], rtol=0, atol=1e-6)


def test_a_varying_blur_blends_its_kernels_linearly():
    kernels, x = rand(2, 3, 3, 4), rand(7, 9)
    blurs = np.array([[scipy_blur(x.numpy(), k.numpy(), "symmetric") for k in row] for row in kernels])
    y = qn.VaryingBlur(kernels)(x[None, None])[0, 0].numpy()
    assert y[0, 0] == pytest.approx(blurs[0, 0, 0, 0]) and y[6, 4] == pytest.approx(blurs[1, 1, 6, 4])
    assert y[3, 6] == pytest.approx(blurs[:, 1:, 3, 6].mean())


def matrix_map(matrix, side=12):
    return qn.LinearMap(
        lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 1, side, side)
    ), rand(1, 1, side, side)


def pointwise(factor):
    return qn.LinearMap(lambda x: factor * x, lambda y: factor * y), rand(1, 1, *factor.shape)


PROBED = {
    **{name: case for name, case in CASES.items() if "downsample" not in name},
    "dense": lambda: matrix_map(rand(40, 144)),
    "one strong row": lambda: matrix_map(rand(40, 144) * torch.tensor([8.0] + [1.0] * 39)[:, None]),
    "a hole at the centre": lambda: pointwise((torch.arange(144).view(12, 12) % 3 == 1).double()),
    "one strong pixel": lambda: pointwise(
        torch.ones(13, 14, dtype=R).index_put((torch.tensor(2),) * 2, torch.tensor(3.0, dtype=R))
    ),
}


@pytest.mark.parametrize("name", PROBED)
def test_the_symbol_bounds_the_normal_matrix_and_not_by_far(name):
    operator, x = PROBED[name]()
    problem = build_problem(operator(x), operator, 0.1)
    scaled, like = problem.operator, problem.guess
    power, grid, exact = scaled.symbol()
    fourier, maps = scaled.fourier(grid, Fourier), scaled.maps()
    root, columns = (power + 1e-12).rsqrt(), []
    for impulse in torch.eye(like.shape[1] * np.prod(grid), dtype=R).view(-1, 1, like.shape[1], *grid):
        spectrum = root * fourier.forward(impulse.expand(len(like), *impulse.shape[1:]))
        columns.append(maps.forward(fourier.inverse(spectrum, like.shape[2:]))[0].flatten())
    assert 0.5 < torch.linalg.matrix_norm(torch.stack(columns), 2) ** 2 < 1.001
    assert exact == (name in ("one coil", "complex mask", "volume"))


def test_a_subclass_with_its_own_forward_gets_its_own_adjoint_and_norm():
    class Vignetted(qn.Blur):
        def forward(self, x):
            return torch.linspace(1, 3, x.shape[-1], dtype=x.dtype) * super().forward(x)

    operator, x, y = Vignetted(torch.ones(3, 3) / 9), torch.ones(1, 1, 6, 7, dtype=R), rand(1, 1, 6, 7)
    assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())
    assert operator.as_convolution(y) is None and operator.norm_bound_for(x) > 2
    assert_close(qn.QNPDHGLayer(operator, 60)(operator(x)), x, rtol=0, atol=5e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: qn.MaskedFourier(torch.ones(5))(rand(1, 1, 4, 4)), "shape of mask"),
        (lambda: qn.MaskedFourier(torch.ones(4), rand(1, 2, 5, 4))(rand(1, 1, 4, 4)), "shape of coils"),
        (lambda: qn.MaskedFourier(torch.ones(4), rand(1, 2, 4, 4))(rand(1, 3, 4, 4)), "one channel"),
        (lambda: qn.MaskedFourier(torch.ones(4), rand(1, 2, 4, 4)).adjoint(rand(1, 3, 4, 4)), "2 coils"),
        (lambda: qn.MaskedFourier(torch.ones(4), rand(2, 4, 4)), "coils must have"),
        (lambda: qn.MaskedFourier(torch.ones(4) * torch.nan), "not finite"),
        (lambda: qn.Downsample(1.5), "whole number"),
        (lambda: qn.Downsample(2)(rand(1, 1, 7, 8)), "no multiple"),
        (lambda: qn.VaryingBlur(rand(4, 3, 3)), "rows, columns"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
