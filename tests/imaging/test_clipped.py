"""A pixel at `clipped_at` means "at least this"."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import blur_matrix, difference_matrices
from scipy import ndimage

import torch_qnfbs as qn

PSF = qn.gaussian_kernel(1.0).double().numpy()


@pytest.mark.parametrize("metric", ["auto", "scalar"])
@pytest.mark.parametrize(("noise", "mu"), [("gaussian", 1.0), ("poisson", 0.02)])
def test_the_minimum_is_that_of_cvxpy(noise, mu, metric):
    scene = np.full((10, 12), 20.0)
    scene[3:7, 4:8] = 200
    b = np.random.default_rng(0).poisson(ndimage.convolve(scene, PSF, mode="wrap") + 5).clip(max=120.0)
    settings = {"noise": noise, "metric": metric, "background": 5, "clipped_at": 120, "tol": 1e-6}
    ours = qn.deblur(b, PSF, mu, "circular", **settings).x

    x, clipped = cp.Variable(b.size, nonneg=noise == "poisson"), b.ravel() == 120
    predicted, excess = blur_matrix(PSF, b.shape, "circular") @ x + 5, cp.Variable(b.size, nonneg=True)
    seen = predicted - cp.multiply(clipped, excess)
    fit = cp.sum(cp.kl_div(b.ravel(), seen)) if noise == "poisson" else cp.sum_squares(seen - b.ravel()) / 2
    variation = cp.norm(cp.vstack([d @ x for d in difference_matrices(b.shape, True)]), axis=0)
    objective = fit + mu * cp.sum(variation)
    least = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    x.value = ours.ravel()
    excess.value = (predicted.value - 120).clip(0)
    assert objective.value == pytest.approx(least, rel=1e-4) and ours.max() > 150


@pytest.mark.parametrize("tissue", [0, 90])
def test_white_stays_white(tissue):
    scene = np.full((48, 48), 400.0)
    scene[14:34, 14:34] = tissue
    b = np.uint8(np.random.default_rng(0).poisson(ndimage.convolve(scene, PSF)).clip(max=255))
    b = b if tissue else np.uint8(255 * (b > 128))
    x = qn.deblur(b, PSF, **qn.preset("microscopy")).x
    assert x[:10].min() > 245 and x[18:30, 18:30].mean() == pytest.approx(tissue, abs=5)


def test_a_stated_saturation_still_means_missing():
    b = np.full((20, 20), 10.0)
    b[8:12, 8:12] = 255
    assert qn.deblur(b, PSF, 1.0, saturation=255, clipped_at=255).x.max() < 11
    assert qn.deblur(b, PSF, 1.0, clipped_at=255).x.max() > 255
