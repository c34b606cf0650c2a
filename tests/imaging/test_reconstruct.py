"""`reconstruct`, and every kind of term, against CVXPY."""

import cvxpy as cp
import numpy as np
import own_terms
import pytest
import torch
from oracles import blur_matrix, difference_matrices, observe, scene
from skimage import data
from torch.testing import assert_close

import torch_qnfbs as qn

SIZE = (8, 10)
KERNEL = np.random.default_rng(1).dirichlet(np.ones(9)).reshape(3, 3)
KEPT = torch.tensor(np.random.default_rng(0).random((64, 64)) < 0.3)
DOWN, RIGHT = difference_matrices(SIZE, circular=False)


def sharp(channels=1, is_complex=False):
    x = torch.tensor(scene(*SIZE, channels=channels))[None]
    return x * torch.exp(1j * torch.linspace(0, 2, SIZE[1])) if is_complex else x


def matrix_of(operator, x):
    impulses = torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape)
    return torch.stack([operator(impulse).flatten() for impulse in impulses], 1).detach().numpy()


def lengths(*rows):
    return cp.norm(cp.vstack(rows), 2, axis=0)


def tv(*planes):
    return cp.sum(lengths(*(d @ plane for plane in planes for d in (DOWN, RIGHT))))


def assert_optimal(cost, variable, x, tol=1e-4):
    best = cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    variable.value = np.reshape(x.detach().numpy(), variable.shape)
    assert -1e-6 < cost.value / best - 1 < tol


def dense_map(matrix):
    return qn.LinearMap(lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix.conj()).view(-1, 1, *SIZE))


OPERATORS = {
    "one coil": lambda: (qn.MaskedFourier(torch.rand(SIZE) < 0.5), True),
    "coils": lambda: (
        qn.MaskedFourier(torch.rand(10) < 0.5, torch.randn(1, 3, *SIZE, dtype=torch.cdouble)),
        True,
    ),
    "complex matrix": lambda: (dense_map(torch.randn(30, 80, dtype=torch.cdouble) / 10), True),
    "complex blur": lambda: (qn.Blur(KERNEL), True),
    "matrix": lambda: (dense_map(torch.randn(40, 80).double() / 10), False),
    "downsample": lambda: (qn.Downsample(2), False),
    "downsample, circular": lambda: (qn.Downsample(2, KERNEL, boundary="circular"), False),
    "varying": lambda: (qn.VaryingBlur(torch.rand(2, 2, 3, 3) / 4), False),
    "composed": lambda: (qn.Downsample(2) @ qn.Blur(KERNEL), False),
}


@pytest.mark.parametrize("options", [{}, {"fused": False}, {"method": "iqn"}], ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_reaches_the_optimum(name, options):
    operator, is_complex = OPERATORS[name]()
    x = sharp(is_complex=is_complex)
    y = operator(x) + 0.02 * torch.randn_like(operator(x))
    result, v = qn.reconstruct(y, operator, 0.02, tol=2e-5, **options), cp.Variable(80, complex=is_complex)
    penalty = tv(cp.real(v), cp.imag(v)) if is_complex else tv(v)
    assert result.x.dtype == x.dtype and result.x.shape == x.shape
    assert_optimal(
        cp.sum_squares(matrix_of(operator, x) @ v - y.flatten().numpy()) / 2 + 0.02 * penalty, v, result.x
    )


@pytest.mark.parametrize("fused", [True, False])
def test_uncoupled_complex_channels_still_share_a_length_between_their_parts(fused):
    operator = qn.MaskedFourier(torch.rand(SIZE) < 0.6)
    y, options = operator(sharp(2, True)), {"tol": 1e-7, "fused": fused}
    together = qn.reconstruct(y, operator, 0.05, couple_channels=False, **options).x
    assert_close(
        together[0], qn.reconstruct(y.transpose(0, 1), operator, 0.05, **options).x[:, 0], rtol=0, atol=2e-3
    )


def blurred():
    b, v = observe(scene(*SIZE), KERNEL, "symmetric"), cp.Variable(80)
    return torch.tensor(b)[None], v, blur_matrix(KERNEL, SIZE, "symmetric") @ v - b.ravel()


def hessian_rows(size, spacing):
    """Each second difference as a matrix, with zero rows where it would reach past the image."""
    index = np.arange(np.prod(size)).reshape(size)
    steps, rows = np.eye(len(size), dtype=int), []
    for i in range(len(size)):
        for j in range(len(size)):
            matrix = np.zeros((index.size, index.size))
            taps = [(-steps[i], 1), (0 * steps[i], -2), (steps[i], 1)]
            if i != j:
                taps = [(0 * steps[i], 1), (steps[i], -1), (steps[j], -1), (steps[i] + steps[j], 1)]
            for place in np.ndindex(size):
                if all((place + shift >= 0).all() and (place + shift < size).all() for shift, _ in taps):
                    for shift, weight in taps:
                        matrix[index[place], index[tuple(place + shift)]] = weight / (spacing[i] * spacing[j])
            rows.append(matrix)
    return rows


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize(("size", "spacing"), [(SIZE, (1, 1)), ((4, 5, 4), (2, 1, 1))])
def test_the_hessian(size, spacing, metric):
    kernel = KERNEL.reshape((1,) * (len(size) - 2) + KERNEL.shape)
    b, v = observe(scene(*size), kernel, "symmetric"), cp.Variable(80)
    x = qn.deblur(
        torch.tensor(b),
        kernel,
        0.01,
        "symmetric",
        regularizer="hessian",
        spacing=spacing,
        metric=metric,
        tol=2e-5,
    ).x
    penalty = cp.sum(lengths(*(matrix @ v for matrix in hessian_rows(size, spacing))))
    assert_optimal(
        cp.sum_squares(blur_matrix(kernel, size, "symmetric") @ v - b.ravel()) / 2 + 0.01 * penalty, v, x
    )


def filter_penalty(prior, v):
    return cp.sum(lengths(*(rows @ v for rows in np.split(matrix_of(prior.operator, sharp()), 3))))


def charbonnier(_, v):
    return sum(cp.sum(lengths(d @ v, np.full(80, 0.125))) for d in (DOWN, RIGHT))


def circular_energy(_, v):
    return 0.02 * 32 * sum(cp.sum_squares(d @ v) for d in difference_matrices(SIZE, circular=True))


PRIORS = {
    "sparse gradient": (lambda: qn.Sparsity(qn.Gradient()), lambda _, v: tv(v)),
    "filters": (own_terms.filters, filter_penalty),
    "flat": (lambda: qn.Sparsity(lambda x: x.flatten(1).diff()), lambda _, v: cp.norm1(cp.diff(v))),
    "prox": (own_terms.Anisotropic, lambda _, v: cp.norm1(DOWN @ v) + cp.norm1(RIGHT @ v)),
    "value": (own_terms.Charbonnier, charbonnier),
    "gradient": (own_terms.CharbonnierWithGradient, charbonnier),
    "denoiser": (lambda: qn.Denoiser(own_terms.Smoother()), circular_energy),
}


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("name", PRIORS)
def test_every_kind_of_regularizer(name, metric):
    (b, v, residual), (make, penalty) = blurred(), PRIORS[name]
    prior, settles = make().double(), name in ("value", "gradient", "denoiser")
    with torch.no_grad():
        result = qn.deblur(
            b, qn.Blur(KERNEL), 0.02, regularizer=prior, metric=metric, tol=1e-8 if settles else 2e-5
        )
    assert_optimal(cp.sum_squares(residual) / 2 + 0.02 * penalty(prior, v), v, result.x)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize(
    ("term", "mu", "cost", "tol"),
    [
        (own_terms.Laplace(), 0.2, cp.norm1, 1e-3),
        (own_terms.HuberWithCurvature(), 0.005, lambda r: cp.sum(cp.huber(r, 0.02)) / 2, 3e-4),
        # The corners of TV are rounded off.
        (own_terms.Huber(), 0.005, lambda r: cp.sum(cp.huber(r, 0.02)) / 2, 1e-2),
    ],
)
def test_every_kind_of_data_term(term, mu, cost, tol, metric):
    b, v, residual = blurred()
    x = qn.deblur(b + 0.3, qn.Blur(KERNEL), mu, noise=term, background=0.3, metric=metric).x
    assert_optimal(cost(residual) + mu * tv(v), v, x, tol)


@pytest.mark.parametrize("metric", ["spectral", "scalar"])
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_weights_an_anchor_and_a_mu_for_each_direction(noise, metric):
    (b, v, residual), rng = blurred(), np.random.default_rng(0)
    weights, anchor, pull = (
        50 * rng.random(SIZE) * (rng.random(SIZE) > 0.2),
        rng.random(SIZE),
        3 * rng.random(SIZE),
    )
    mu, counts = 0.5 + rng.random((1, 1, 2, *SIZE)), b.abs().numpy().ravel()
    options = {"weights": weights, "anchor": anchor, "anchor_weight": pull, "bounds": (0, 0.8), "tol": 2e-5}
    x = qn.deblur(b.abs(), qn.Blur(KERNEL), mu, noise=noise, metric=metric, **options).x
    mean = residual + b.numpy().ravel()
    fit = cp.square(mean - counts) / 2 if noise == "gaussian" else cp.kl_div(counts, mean)
    cost = (
        weights.ravel() @ fit
        + pull.ravel() @ cp.square(v - anchor.ravel()) / 2
        + 1e4 * cp.sum(cp.pos(v - 0.8) + cp.neg(v))
    )
    assert_optimal(
        cost + sum(m.ravel() @ cp.abs(d @ v) for m, d in zip(mu[0, 0], (DOWN, RIGHT), strict=True)), v, x
    )


@pytest.mark.parametrize(
    ("options", "ran"),
    [
        ({}, ("fbs", "spectral")),
        ({"method": "qn"}, ("fbs", "spectral")),
        ({"method": "iqn", "metric": "scalar"}, ("iqn", "scalar")),
        ({"method": "qn", "metric": "scalar", "noise": "poisson"}, ("fbs", "scalar")),
        ({"method": qn.Method(inertia=0.2)}, ("ifbs", "spectral")),
        ({"method": qn.Method(metric=qn.SR1())}, ("qn", "scalar")),
        ({"method": qn.Method(metric=qn.SR1(), relaxation=qn.Projection())}, ("rqn", "scalar")),
        ({"regularizer": own_terms.Charbonnier()}, ("qn", "spectral")),
    ],
)
def test_a_result_says_what_ran(options, ran):
    result = qn.deblur(blurred()[0].abs(), KERNEL, 0.01, tol=0, max_iter=3, **options)
    assert (result.method, result.metric) == ran and np.array_equal(result.kernel, KERNEL)


@pytest.mark.parametrize("metric", ["auto", "spectral"])
@pytest.mark.parametrize("block", ["primal", "full"])
def test_the_papers_sr1_reaches_the_optimum(block, metric):
    (b, v, residual), method = blurred(), qn.Method(metric=qn.SR1(block=block))
    x = qn.deblur(b, qn.Blur(KERNEL), 0.02, method=method, metric=metric, tol=3e-4).x
    assert_optimal(cp.sum_squares(residual) / 2 + 0.02 * tv(v), v, x, 1e-3)


def cameraman():
    return torch.nn.functional.avg_pool2d(torch.tensor(data.camera())[None, None] / 255, 8)


@pytest.mark.parametrize(
    "operator",
    [qn.MaskedFourier(torch.arange(64) % 5 < 3), qn.Downsample(2), qn.LinearMap(KEPT.mul, KEPT.mul)],
    ids=["mri", "down", "inpainting"],
)
def test_the_automatic_mu_is_near_the_best_and_repeats(operator):
    x = cameraman()
    y = operator(x) + 0.03 * torch.randn_like(operator(x)) * (operator(x) != 0)

    def psnr(**options):
        return -10 * (qn.reconstruct(y, operator, tol=1e-3, **options).x - x).abs().square().mean().log10()

    best = max(psnr(mu=mu) for mu in (1e-3, 3e-3, 1e-2, 3e-2))
    assert min(psnr(), psnr(noise_level=0.03 / (1 + y.is_complex()) ** 0.5)) > best - 0.7
    y = (y[0, 0] if operator.spatial_dims else y).numpy()
    first = qn.reconstruct(y, operator)
    assert_close(qn.reconstruct(y, operator, first.mu).x, first.x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("boundary", ["unknown", "zeros"])
@pytest.mark.parametrize(
    "offset", [1e4, torch.tensor([0, 1e4, -3e3])[:, None, None]], ids=["flat", "by channel"]
)
def test_an_offset_changes_nothing(offset, boundary):
    kernel = qn.gaussian_kernel(1.5)
    blur = qn.Blur(kernel, "symmetric" if boundary == "unknown" else boundary)
    x = cameraman().expand(1, 3, -1, -1).double()
    noise = 0.01 * torch.randn_like(x)
    plain, raised = (
        qn.deblur((blur(x + level) + noise).float(), kernel, 7e-4, boundary) for level in (0, offset)
    )
    assert raised.converged and (raised.x - offset - plain.x).square().mean().sqrt() < 6e-3


def test_a_masked_array_hides_its_pixels():
    b = blurred()[0][0, 0].numpy()
    hidden = np.ma.masked_array(np.where(b > 0.6, -9999, b), b > 0.6)
    assert np.array_equal(qn.deblur(hidden, KERNEL, 0.01).x, qn.deblur(b, KERNEL, 0.01, mask=b <= 0.6).x)


def test_smoothing_beside_a_given_mu_warns():
    with pytest.warns(UserWarning, match="smoothing"):
        qn.deblur(blurred()[0], KERNEL, 0.01, smoothing=3)


Y, BLUR = torch.rand(1, 1, *SIZE), qn.Blur(KERNEL)
RANDOM = dense_map(torch.randn(600, 80, generator=torch.Generator().manual_seed(0)))


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"operator": (BLUR, lambda y: 2 * BLUR.adjoint(y))}, ValueError, "adjoint is wrong"),
        ({"operator": (lambda x: x.roll(1, 3),) * 2}, ValueError, "adjoint is wrong"),
        ({"operator": (lambda x: x[..., 1:], torch.clone)}, ValueError, "adjoint must give the shape"),
        ({"operator": RANDOM}, ValueError, r"shape \(1, 1, 8, 10\)"),
        ({"operator": RANDOM, "y": torch.ones(1, 600).double()}, ValueError, "float64"),
        ({"operator": RANDOM, "y": RANDOM(Y - 0.5), "mu": "auto"}, ValueError, "pass noise_level"),
        ({"operator": torch.exp}, ValueError, "not linear"),
        ({"operator": KERNEL}, TypeError, r"Blur\(kernel\)"),
        ({"y": Y.cfloat(), "bounds": (0, 1)}, ValueError, "real image"),
        ({"y": Y.cfloat(), "noise": "poisson"}, ValueError, "real data"),
        ({"mu": "auto", "noise_level": -1}, ValueError, "noise_level"),
        ({"mu": "auto", "regularizer": own_terms.Charbonnier()}, ValueError, "no automatic weight"),
        ({"regularizer": own_terms.Charbonnier}, ValueError, "or a Regularizer"),
        ({"regularizer": qn.Denoiser(lambda x, _: x[0])}, ValueError, "keep the shape"),
        (
            {"regularizer": qn.Sparsity((torch.clone, torch.neg))},
            ValueError,
            "regularizer's adjoint is wrong",
        ),
        ({"weights": -Y}, ValueError, "weights"),
        ({"anchor": torch.ones(3, 3)}, ValueError, "shape of anchor"),
        ({"boundry": "zeros"}, TypeError, "boundry"),
    ],
)
def test_bad_input_names_the_cause(changes, error, cause):
    with pytest.raises(error, match=cause):
        qn.reconstruct(**{"y": Y, "operator": BLUR, "mu": 0.01, **changes})


def test_a_list_of_masked_arrays_keeps_its_masks():
    b = blurred()[0][0, 0].numpy()
    hidden = np.ma.masked_greater(np.where(np.eye(*SIZE), 1e6, b), 100)
    x = qn.deblur([hidden, hidden], KERNEL, 0.02).x
    np.testing.assert_allclose(x, qn.deblur(np.stack([hidden.filled(np.nan)] * 2), KERNEL, 0.02).x)


def test_a_bright_point_converges_and_leaves_the_rest_alone():
    x, blur = cameraman(), qn.Blur(qn.gaussian_kernel(1.5))
    star, noise = torch.zeros_like(x), 0.01 * torch.randn_like(x)
    star[..., 10, 10] = 1000
    plain, starry = (qn.deblur(blur(scene) + noise, blur.kernel, 7e-4) for scene in (x, x + star))
    assert starry.converged and (starry.x - plain.x)[..., 32:, 32:].square().mean().sqrt() < 0.005
