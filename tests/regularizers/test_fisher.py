import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, special

import torch_qnfbs as qn
from torch_qnfbs.fused import cpu
from torch_qnfbs.regularizers.fisher import LEAST_LIGHT, POWER, REACH, RootGradient, light_and_detail

FISHER = {"noise": "poisson", "regularizer": "fisher"}


def roughness(x, weights, spacing, circular):
    """The manual's formula, for one channel."""
    total = 0.0
    for axis, h in enumerate(spacing):
        u, w = (np.moveaxis(one, axis, 0) for one in (np.sqrt(x), weights))
        u, w = (np.concatenate([one, one[: int(circular)]]) for one in (u, w))
        total += np.sum((w[1:] + w[:-1]) * (np.diff(u, axis=0) / h) ** 2)
    return total


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize(
    ("size", "spacing"), [((7, 50), (1, 1)), ((3, 5, 18), (2.5, 1, 1)), ((1, 2), (1, 2)), ((4, 1), (1, 1))]
)
def test_value_and_gradient_are_the_formulas(fused, circular, size, spacing):
    root, direction = torch.randn(2, 2, 2, *size, dtype=torch.float64)
    detail = torch.rand_like(root)
    mu = torch.tensor([0.5, 2.0], dtype=torch.float64).view(2, *[1] * (len(size) + 1))
    term = RootGradient(mu=mu, light=detail, detail=detail, spacing=spacing, circular=circular)
    value, gradient = (term.on_kernels(cpu) if fused else term).evaluate(root)

    def expected(root):
        pairs = zip(root.square().flatten(0, 1), (mu / (mu + detail)).flatten(0, 1), strict=True)
        return np.reshape([roughness(x.numpy(), w.numpy(), spacing, circular) for x, w in pairs], (2, 2)).sum(
            1
        )

    np.testing.assert_allclose(value, expected(root))
    slope = (expected(root + 1e-7 * direction) - expected(root - 1e-7 * direction)) / 2e-7
    np.testing.assert_allclose((gradient * direction).flatten(1).sum(1), slope, rtol=1e-5)


def test_the_detail_is_the_manuals():
    image = 50 * torch.rand(1, 1, 30, 40, dtype=torch.float64)

    def smooth(x):
        return ndimage.gaussian_filter(x, (1.2, 2.0), radius=REACH)

    once = smooth(image[0, 0].numpy())
    band = once - smooth(once)
    amplitude = smooth(smooth(np.abs(band - smooth(band))))
    light = np.maximum(smooth(smooth(once)), LEAST_LIGHT * amplitude)
    y, x = np.ogrid[-12:13, -12:13]
    kernel = torch.from_numpy(np.exp(-0.5 * ((y / 1.2) ** 2 + (x / 2) ** 2)))[None, None]
    np.testing.assert_allclose(
        light_and_detail(image, kernel)[1][0, 0], (amplitude**2 / light) ** POWER, 1e-4
    )


@pytest.mark.parametrize("start", ["the data", "noise"])
def test_the_result_is_scipys_minimum_from_any_start(start):
    rng, kernel, gain, background, mu = (
        np.random.default_rng(0),
        qn.gaussian_kernel(0.7).double(),
        2.0,
        3.0,
        0.02,
    )

    def blur(x):
        return ndimage.convolve(x, kernel.numpy(), mode="wrap")

    b = gain * rng.poisson(blur(40 * rng.random((9, 10)) ** 6)) + background
    detail = light_and_detail(torch.from_numpy(b - background)[None, None], kernel[None, None], True)[1]
    weights = gain * mu / (gain * mu + detail[0, 0].numpy())

    def objective(x):
        x = x.reshape(b.shape)
        return (special.kl_div(b, blur(x) + background).sum() + roughness(x, weights, (1, 1), True)) / gain

    theirs = optimize.minimize(objective, b.ravel(), method="L-BFGS-B", bounds=[(1e-9, None)] * b.size)
    x0 = None if start == "the data" else 200 * rng.random(b.shape) ** 8
    ours = qn.deblur(
        b, kernel, mu, "circular", (0, None), gain=gain, background=background, tol=1e-10, x0=x0, **FISHER
    )
    assert objective(ours.x) == pytest.approx(theirs.fun, rel=1e-4)
    assert ours.method == "qn"


def test_the_layer_takes_it_and_gives_gradients():
    b = (5 + 20 * torch.rand(1, 1, 8, 9, dtype=torch.float64)).requires_grad_()
    layer = qn.QNPDHGLayer(
        qn.Blur(qn.gaussian_kernel(0.7)), mu=0.05, iterations=60, backward="implicit", **FISHER
    )
    layer = layer.double()
    probe, direction = torch.randn(2, *b.shape, dtype=torch.float64)
    (gradient,) = torch.autograd.grad((layer(b) * probe).sum(), b)
    with torch.no_grad():
        slope = ((layer(b + 1e-4 * direction) - layer(b - 1e-4 * direction)) * probe).sum() / 2e-4
    assert float((gradient * direction).sum()) == pytest.approx(float(slope), rel=0.01)


def test_an_upper_bound_holds():
    b = np.random.default_rng(0).poisson(ndimage.gaussian_filter(np.pad([[4000.0]], 12), 1.2) + 2)
    free, held = (
        qn.deblur(b, qn.gaussian_kernel(1.2), 0.01, bounds=(None, top), **FISHER) for top in (None, 700)
    )
    assert 690 < held.x.max() <= 700 < free.x.max()


def test_complex_images_are_refused():
    with pytest.raises(ValueError, match="complex"):
        qn.reconstruct(torch.ones(1, 1, 8, 8) + 0j, qn.MaskedFourier(torch.ones(8, 8)), 0.1, "fisher")
