import numpy as np
import pytest
import torch
from scipy.sparse.linalg import lsqr

import adjust_torch as adj

W = adj.Projector(adj.FanBeam((4, 5), np.linspace(0, 6, 9), 8, 9.0, 3.0))
MATRIX = W(torch.eye(20, dtype=torch.float64).view(20, 4, 5)).flatten(1).T.numpy()


@pytest.mark.parametrize(
    ("operator", "matrix"),
    [
        (W.H, MATRIX.T),
        (W.gram, MATRIX.T @ MATRIX),
        (W @ W.T @ W / 4, MATRIX @ MATRIX.T @ MATRIX / 4),
        (np.float64(3) * W.T - W.gram @ W.T, 3 * MATRIX.T - MATRIX.T @ MATRIX @ MATRIX.T),
        (0 * W, 0 * MATRIX),
    ],
)
def test_operators_combine_like_their_matrices(operator, matrix):
    view = operator.to_scipy()
    np.testing.assert_allclose(view @ np.eye(view.shape[1]), matrix, atol=1e-9)
    np.testing.assert_allclose(view.T @ np.eye(view.shape[0]), matrix.T, atol=1e-9)
    assert operator.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-5)


def test_products_take_batches_and_pass_gradients():
    x = torch.rand(3, 4, 5, dtype=torch.float64, requires_grad=True)
    (x * ((W.T @ W) @ x)).sum().backward()
    torch.testing.assert_close(x.grad, 2 * W.T(W(x)))
    assert W.T.T is W


def test_scipy_solves_with_it():
    image = np.random.default_rng(0).random(20)
    np.testing.assert_allclose(
        lsqr(W.to_scipy(), MATRIX @ image, atol=1e-12, btol=1e-12, iter_lim=99)[0], image, atol=1e-6
    )


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(adj.InputError, match=r"\.T missing"):
        W @ W
    with pytest.raises(adj.InputError, match="cannot be added"):
        W + W.T
