import numpy as np
import pytest
import torch
from oracles import dense, difference_matrices

import torch_qnfbs as qn


@pytest.mark.parametrize("boundary", ["neumann", "circular"])
@pytest.mark.parametrize(("shape", "spacing"), [((4, 5), None), ((1, 2), None), ((3, 4, 2), (2.5, 1, 0.5))])
def test_matrix_adjoint_and_norm(boundary, shape, spacing):
    gradient = qn.Gradient(boundary, spacing=spacing)
    matrix = np.vstack([d.toarray() for d in difference_matrices(shape, boundary == "circular", spacing)])
    assert np.allclose(dense(gradient, shape), matrix, rtol=0, atol=1e-12)
    assert np.allclose(dense(gradient.adjoint, (len(shape), *shape)), matrix.T, rtol=0, atol=1e-12)
    assert gradient.norm_bound((1, 1, *shape)) >= np.linalg.norm(matrix, 2)


def test_spacing_is_checked():
    with pytest.raises(ValueError, match="positive"):
        qn.Gradient(spacing=(1, 0))
    with pytest.raises(ValueError, match="2 spatial axes"):
        qn.Gradient(spacing=(1, 1, 1))(torch.ones(1, 1, 4, 4))


def test_a_map_from_callables_estimates_its_norm_from_above():
    matrix = torch.randn(30, 20)
    operator = qn.LinearMap(lambda x: x @ matrix.T, lambda y: y @ matrix)
    ratio = operator.norm_bound((2, 20)) / torch.linalg.matrix_norm(matrix, 2)
    assert ((ratio >= 1) & (ratio < 1.11)).all()
