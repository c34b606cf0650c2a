"""Sums of priors, constraints, TGV and the robust data terms, against CVXPY and finite differences."""

import pickle

import cvxpy as cp
import numpy as np
import own_terms
import pytest
import torch
from oracles import blur_matrix, difference_matrices, observe, scene
from skimage import data
from torch import nn
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.formulations.building import build_problem
from torch_qnfbs.fused.steppers import FusedStepper, FusedSumStepper, start_stepper

SIZE = (8, 10)
KERNEL = np.random.default_rng(1).dirichlet(np.ones(9)).reshape(3, 3)
BLUR = qn.Blur(KERNEL)
B = torch.tensor(observe(scene(*SIZE), KERNEL, "symmetric"))[None]
MATRIX = blur_matrix(KERNEL, SIZE, "symmetric")
DOWN, RIGHT = difference_matrices(SIZE, circular=False)
FULL_SR1 = qn.Method(metric=qn.SR1(block="full"))
both_metrics = pytest.mark.parametrize("metric", ["spectral", "scalar"])


def lengths(*rows):
    return cp.sum(cp.norm(cp.vstack(rows), 2, axis=0))


def tv(v, differences=(DOWN, RIGHT)):
    return lengths(*(d @ v for d in differences))


def charbonnier(v):
    return sum(lengths(d @ v, np.full(80, 0.125)) for d in (DOWN, RIGHT))


def squares(v):
    return cp.sum_squares(MATRIX @ v - B.numpy().ravel()) / 2


def error(cost, v, x, constraints=()):
    """The relative objective error of `x`. Other variables of the cost take their best values."""
    best = cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver="CLARABEL")
    v.value = x.detach().numpy().ravel()
    assert all(np.max(constraint.violation()) < 1e-7 for constraint in constraints)
    return cp.Problem(cp.Minimize(cost), [v == v.value]).solve(solver="CLARABEL") / best - 1


def mean_of_a_half(x):
    return x - x.mean((1, 2, 3), keepdim=True) + 0.5


def pixels():
    return qn.Sparsity(nn.Identity())


TV = qn.TotalVariation
SUMS = {
    "module": (TV, lambda v: (tv(v), [])),
    "wrapped": (
        lambda: TV("circular", spacing=(2, 1)),
        lambda v: (tv(v, difference_matrices(SIZE, True, (2, 1))), []),
    ),
    "two dual": (lambda: 0.5 * pixels() + TV() * 2, lambda v: (0.5 * cp.norm1(v) + 2 * tv(v), [])),
    "nested": (
        lambda: 0.5 * ("tv" + 3 * own_terms.Anisotropic()),
        lambda v: (0.5 * tv(v) + 1.5 * (cp.norm1(DOWN @ v) + cp.norm1(RIGHT @ v)), []),
    ),
    "dual and smooth": (
        lambda: TV() + 2 * own_terms.Charbonnier(),
        lambda v: (tv(v) + 2 * charbonnier(v), []),
    ),
    "two smooth": (
        lambda: sum([own_terms.Charbonnier(), own_terms.Charbonnier()]),
        lambda v: (2 * charbonnier(v), []),
    ),
    "box": (lambda: qn.Box(0.2, 0.7), lambda v: (0, [v >= 0.2, v <= 0.7])),
    "ball": (lambda: TV() + qn.L2Ball(3.0, dim=(1, 2, 3)), lambda v: (tv(v), [cp.norm(v) <= 3])),
    "smooth in a box": (
        lambda: own_terms.Charbonnier() + qn.Box(high=0.6),
        lambda v: (charbonnier(v), [v <= 0.6]),
    ),
    "two sets": (
        lambda: qn.Constraint(mean_of_a_half) + qn.Box(0.2) + "tv",
        lambda v: (tv(v), [cp.sum(v) == 40, v >= 0.2]),
    ),
}


@both_metrics
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_reaches_the_optimum_within_its_constraints(name, metric):
    make, oracle = SUMS[name]
    with torch.no_grad():
        tol = 1e-8 if name == "two smooth" else 2e-5
        result = qn.reconstruct(B, BLUR, 0.02, make().double(), tol=tol, metric=metric)
    penalty, constraints = oracle(v := cp.Variable(80))
    assert result.metric == metric and result.mu == pytest.approx(0.02)
    assert error(squares(v) + 0.02 * penalty, v, result.x, constraints) < 1e-4


def test_a_constraint_holds_on_the_frame_beside_bounds_and_unknown_borders():
    b = observe(scene(*SIZE), KERNEL, "valid")
    prior = "tv" + qn.Constraint(mean_of_a_half)
    result, v = (
        qn.deblur(torch.tensor(b), KERNEL, 0.02, regularizer=prior, bounds=(0.1, None), tol=2e-5),
        cp.Variable(80),
    )
    cost = cp.sum_squares(blur_matrix(KERNEL, SIZE, "valid") @ v - b.ravel()) / 2 + 0.02 * tv(v)
    frame = np.arange(80).reshape(SIZE)[1:-1, 1:-1].ravel()
    assert result.x.mean() == pytest.approx(0.5, abs=1e-8)
    assert error(cost, v, result.uncropped, [cp.sum(v[frame]) == 24, v >= 0.1]) < 1e-4


def test_denoising_with_no_weight_is_the_projection():
    x = qn.denoise(B, 0.0, regularizer=qn.Box(0.2, 0.7), tol=1e-7).x
    assert_close(x, B.clamp(0.2, 0.7), rtol=0, atol=1e-3)


def test_a_denoiser_and_a_weight_each_take_mu_in_their_own_units():
    with torch.no_grad():
        prior = qn.Denoiser(own_terms.Smoother().double()) + 0.3 * TV()
        x, v = qn.reconstruct(100 * B, qn.Blur(2 * KERNEL), 0.04, prior, tol=1e-10).x, cp.Variable(80)
    energy = 32 * sum(cp.sum_squares(d @ v) for d in difference_matrices(SIZE, circular=True))
    fit = cp.sum_squares(2 * MATRIX @ v - 100 * B.numpy().ravel()) / 2
    assert error(fit + 0.04**2 * energy + 0.012 * tv(v), v, x) < 1e-4


@pytest.mark.parametrize(
    ("name", "noise"), [("learned", "gaussian"), ("roughness", "poisson"), ("tv", "camera")]
)
def test_the_smooth_route_takes_a_constraint(name, noise):
    options = {"noise": noise, "gain": 0.01, "tol": 1e-2} | ({"gamma": "linear"} if noise == "camera" else {})
    free, held = (
        qn.deblur(B.abs().float(), KERNEL, 0.02, regularizer=r, **options).x
        for r in (name, name + qn.Box(0, 0.8))
    )
    assert free.max() > 0.85 and held.max() <= 0.8 and (held - free.clamp(0, 0.8)).abs().mean() < 0.05


def tgv(v, size, spacing):
    """Each slope lies between two pixels. Differences that would reach past the image are left out."""
    steps, dims = difference_matrices(size, False, spacing), range(len(size))
    place = np.indices(size).reshape(len(size), -1)
    last, w = place == np.array(size)[:, None] - 1, [cp.Variable(v.shape) for _ in dims]

    def strain(i, j):
        if i == j:
            return cp.multiply(~last[i] & (place[i] > 0), steps[i].T @ w[i])
        return cp.multiply(~last[i] & ~last[j], steps[j] @ w[i] + steps[i] @ w[j]) / 2

    pitch = np.mean(np.power(spacing, -2.0)) ** -0.5
    second = lengths(*(strain(i, j) for i in dims for j in dims))
    return lengths(*(steps[i] @ v - w[i] for i in dims)) + 2 * pitch * second


@pytest.mark.parametrize(
    ("size", "spacing", "options"),
    [(SIZE, (1, 1), {}), ((4, 5, 4), (2, 1, 1.5), {}), (SIZE, (1, 1), {"metric": "scalar"})],
)
def test_tgv_reaches_the_optimum(size, spacing, options):
    kernel = KERNEL.reshape((1,) * (len(size) - 2) + KERNEL.shape)
    b, v = observe(scene(*size), kernel, "symmetric"), cp.Variable(80)
    x = qn.deblur(
        torch.tensor(b), kernel, 0.01, "symmetric", regularizer="tgv", spacing=spacing, tol=2e-5, **options
    ).x
    fit = cp.sum_squares(blur_matrix(kernel, size, "symmetric") @ v - b.ravel()) / 2
    assert error(fit + 0.01 * tgv(v, size, spacing), v, x) < 1e-4


def test_tgv_adds():
    x, v = qn.reconstruct(B, BLUR, 0.01, "tgv" + 0.5 * TV() + qn.Box(0.1), tol=2e-5).x, cp.Variable(80)
    assert error(squares(v) + 0.01 * (tgv(v, SIZE, (1, 1)) + 0.5 * tv(v)), v, x, [v >= 0.1]) < 1e-4


def test_tgv_keeps_a_ramp_that_tv_flattens():
    ramp = torch.linspace(0, 1, 16).double().expand(16, 16)
    errors = [
        (qn.denoise(ramp, 0.2, regularizer=name, tol=0, max_iter=500).x - ramp).abs().max()
        for name in ("tgv", "tv")
    ]
    assert errors[0] < 1e-3 < 0.1 < errors[1]


@both_metrics
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("noise", "mu", "cost"), [("l1", 0.2, cp.abs), (qn.Huber(0.03), 0.005, lambda r: cp.huber(r, 0.03) / 2)]
)
def test_a_robust_term_reaches_the_optimum(noise, mu, cost, weighted, metric):
    b, v = B.clone(), cp.Variable(80)
    b[..., 1::3, 2::4] = 2.0
    weights = np.random.default_rng(0).choice([0, 1, 3], SIZE) if weighted else None
    x = qn.reconstruct(
        b + 0.3, BLUR, mu, noise=noise, background=0.3, weights=weights, metric=metric, tol=2e-4
    ).x
    terms = cost(MATRIX @ v - b.numpy().ravel())
    assert error((weights.ravel() @ terms if weighted else cp.sum(terms)) + mu * tv(v), v, x) < 5e-4


def test_hubers_default_threshold_is_a_twentieth_of_the_spread():
    stated = qn.Huber(0.05 * float(B.std(correction=0)))
    assert_close(
        *(qn.reconstruct(B, BLUR, 0.005, noise=noise).x for noise in ("huber", stated)), rtol=0, atol=1e-4
    )


def cameraman():
    return nn.functional.avg_pool2d(torch.tensor(data.camera())[None, None] / 255, 8)


@pytest.mark.parametrize(
    ("options", "outliers"),
    [
        ({"regularizer": "tgv"}, 0),
        ({"regularizer": TV() + 0.5 * qn.Sparsity(qn.Gradient()) + qn.Box(0, 1)}, 0),
        ({"noise": "l1"}, 0.1),
        ({"noise": "huber"}, 0.1),
        ({"noise": own_terms.Laplace()}, 0.1),
        ({"noise": own_terms.HuberWithCurvature()}, 0.1),
    ],
    ids=["tgv", "sum", "l1", "huber", "own l1", "own huber"],
)
def test_the_automatic_mu_is_near_the_best(options, outliers):
    x, blur = cameraman(), qn.Blur(qn.gaussian_kernel(1.2))
    b = blur(x) + 0.01 * torch.randn_like(x)
    b = torch.where(torch.rand_like(x) < outliers, torch.rand_like(x).round(), b)

    def psnr(smoothing):
        return (
            -10 * (qn.deblur(b, blur, smoothing=smoothing, tol=1e-3, **options).x - x).square().mean().log10()
        )

    assert psnr(1) > max(24, *map(psnr, (0.25, 0.5, 2))) - 0.7


def test_l1_removes_spikes_from_k_space_and_keeps_its_peak():
    x, mri = cameraman(), qn.MaskedFourier((torch.arange(64) % 5 < 2) | ((torch.arange(64) - 32).abs() < 5))
    y = mri(x + 0.01 * torch.randn_like(x.cfloat()))
    y[..., 2::20, ::10] += 3  # Near the centre, a spike could not be told from the image.
    assert (qn.reconstruct(y, mri, noise="l1", tol=1e-3).x - x).abs().square().mean().sqrt() < 0.05


def test_outliers_do_not_reach_the_learned_priors_start():
    x, blur = cameraman(), qn.Blur(qn.gaussian_kernel(1.2))
    b = torch.where(torch.rand_like(x) < 0.1, torch.rand_like(x).round(), blur(x))
    assert (
        qn.deblur(b, blur, noise="l1", regularizer="learned", tol=1e-3).x - x
    ).square().mean().sqrt() < 0.05


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("bands", ["wavedec2", "fswavedec2"])
def test_wavelets_come_as_lists_and_dicts(bands, paired):
    ptwt = pytest.importorskip("ptwt")

    def forward(x):
        return getattr(ptwt, bands)(x, "haar", level=1, mode="zero")

    def inverse(c):
        return getattr(ptwt, bands.replace("dec", "rec"))(c, "haar")

    x = qn.reconstruct(B, BLUR, 0.02, qn.Sparsity((forward, inverse) if paired else forward), tol=2e-5).x
    haar = [np.kron(np.eye(n // 2), [[1, 1], [1, -1]]) / 2**0.5 for n in SIZE]
    v = cp.Variable(80)
    assert error(squares(v) + 0.02 * cp.norm1(np.kron(*haar) @ v), v, x) < 1e-4


def test_complex_images_take_a_sum():
    x, mri = B * torch.exp(1j * torch.linspace(0, 2, 10)), qn.MaskedFourier(torch.rand(SIZE) < 0.6)
    halves = 0.5 * TV() + 0.5 * qn.Sparsity(qn.Gradient())
    assert_close(
        *(qn.reconstruct(mri(x), mri, 0.05, r, tol=1e-7).x for r in ("tv", halves)), rtol=0, atol=2e-3
    )


@pytest.mark.parametrize("operator", [BLUR, qn.Blur(KERNEL, "circular"), qn.Downsample(2) @ BLUR])
@pytest.mark.parametrize("prior", [0.5 * pixels() + TV() + qn.Box(0.2), "tgv", "hessian" + pixels()])
def test_a_sum_keeps_the_kernels_and_the_plain_iterates(prior, operator):
    b = operator(torch.tensor(scene(*SIZE, channels=4)).view(2, 2, *SIZE))
    problem = build_problem(b, operator, torch.tensor([0.02, 0.1]), regularizer=prior, bounds=(0, 0.9))
    fused, plain = (start_stepper(problem, "auto", "auto", fused) for fused in (True, False))
    for stepper in (fused, plain):
        stepper.advance(5)
    assert isinstance(fused, FusedSumStepper)
    assert_close(fused.image(), plain.image())


@pytest.mark.parametrize(("size", "coupled"), [((5, 33), False), ((3, 4, 16), True), ((1, 1), True)])
def test_tgvs_kernels_give_the_plain_iterates(size, coupled):
    b, spacing = torch.rand(2, 2, *size, dtype=torch.float64), (2, 1, 1.5)[-len(size) :]
    options = {"regularizer": "tgv", "spacing": spacing, "couple_channels": coupled}
    mu = 0.05 * (b[:, :1] if coupled else b)
    fused, plain = (qn.denoise(b, mu, tol=0, max_iter=12, fused=f, **options) for f in (True, False))
    assert_close((fused.x, fused.dual), (plain.x, plain.dual))


@pytest.mark.parametrize("options", [{"regularizer": 2 * TV()}, {"noise": "l1"}, {"noise": "huber"}])
def test_the_whole_step_is_fused(options):
    problem = build_problem(B.float(), BLUR, 0.02, **options)
    assert isinstance(start_stepper(problem, "auto", "auto", True), FusedStepper)


MODELS = {
    "sum": lambda f: {"regularizer": TV() + f * qn.Sparsity(torch.diff) + qn.Constraint(mean_of_a_half)},
    "factor on TV": lambda f: {"regularizer": f * TV() + qn.Box(0.2)},
    "smooth": lambda f: {"regularizer": "tv" + f * own_terms.Charbonnier().double()},
    "tgv": lambda f: {"regularizer": f * ("tgv" + qn.Box())},
    "l1": lambda f: {"regularizer": 10 * f * TV(), "noise": "l1"},
    "huber": lambda f: {"regularizer": f * TV(), "noise": "huber"},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_layers_gradients_match_finite_differences(name):
    def restore(b, factor):
        return qn.QNPDHGLayer(BLUR, 4, 0.02, **MODELS[name](factor)).double()(b)

    inputs = B.clone().requires_grad_(), torch.tensor(0.7).double().requires_grad_()
    assert torch.autograd.gradcheck(restore, inputs, atol=1e-5, fast_mode=True)


# TGV's dual variable still circles when its image has settled, which the layer warns of.
@pytest.mark.parametrize(
    "name", ["sum", "smooth", pytest.param("tgv", marks=pytest.mark.filterwarnings("ignore:backward"))]
)
def test_the_implicit_gradient_is_the_solutions(name):
    def loss(factor, **options):
        return (qn.QNPDHGLayer(None, 200, 0.05, **options, **MODELS[name](factor)).double()(B) * B).sum()

    factor = nn.Parameter(torch.tensor(0.7).double())
    loss(factor, backward="implicit").backward()
    with torch.no_grad():
        assert float(factor.grad) == pytest.approx(float(loss(0.701) - loss(0.699)) / 0.002, rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_the_layer_infers_what_it_trains(name):
    layer = qn.QNPDHGLayer(BLUR, 4, 0.02, per_iteration=True, **MODELS[name](0.7)).double()
    trained = layer(B)
    with torch.no_grad():
        assert_close(layer(B), trained)


def test_a_layer_trains_and_stores_its_factor():
    def make():
        return qn.QNPDHGLayer(
            BLUR, 3, regularizer=TV() + nn.Parameter(torch.tensor(0.5)) * pixels(), learn=()
        )

    layer, fresh = make(), make()
    optimiser, before = torch.optim.SGD(layer.parameters(), 0.1), layer(B)
    for _ in range(2):
        layer(B).sum().backward()
        optimiser.step()
    fresh.load_state_dict(layer.state_dict())
    assert not torch.allclose(layer(B), before)
    assert torch.equal(fresh(B), layer(B)) and torch.equal(pickle.loads(pickle.dumps(layer))(B), layer(B))


def test_a_factor_for_each_sample():
    pair = qn.reconstruct(B.expand(2, -1, -1, -1), BLUR, 0.02, torch.tensor([1.0, 3.0]) * TV() + pixels()).x
    assert_close(pair[1:], qn.reconstruct(B, BLUR, 0.02, 3 * TV() + pixels()).x)


@pytest.mark.parametrize(
    ("call", "kind", "cause"),
    [
        (lambda: -1 * TV(), ValueError, "not negative"),
        (lambda: torch.ones(1, 1, 8, 10) * TV(), ValueError, "one for each sample"),
        (lambda: TV() + "wavelets", ValueError, "must be one of"),
        (lambda: TV() + 1, TypeError, "unsupported"),
        (lambda: qn.Constraint(3), TypeError, "callable"),
        (lambda: qn.deblur(B, BLUR, 0.1, regularizer="tgv", method=FULL_SR1), ValueError, "block='primal'"),
        (lambda: qn.Huber(0), ValueError, "delta"),
        (lambda: qn.reconstruct(B, BLUR, 0.1, torch.ones(3) * TV()), ValueError, "3 factors"),
        (lambda: qn.reconstruct(B, BLUR, 0.1, qn.Constraint(torch.sum)), ValueError, "keep the shape"),
        (lambda: qn.reconstruct(B, BLUR, 0.1, qn.Sparsity(lambda x: [x, None])), TypeError, "NoneType"),
        (
            lambda: qn.reconstruct(B, BLUR, 0.1, qn.Sparsity(nn.Conv2d(1, 2, 3).double())),
            ValueError,
            "not linear",
        ),
        (lambda: qn.reconstruct(B, BLUR, 0.1, "tgv", noise=own_terms.Huber()), ValueError, "smooth route"),
        (lambda: qn.reconstruct(B, BLUR, "auto", "tv" + own_terms.Charbonnier()), ValueError, "no automatic"),
    ],
)
def test_bad_input_names_the_cause(call, kind, cause):
    with pytest.raises(kind, match=cause):
        call()
