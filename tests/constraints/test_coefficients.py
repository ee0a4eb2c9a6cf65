import numpy as np
import pytest
import quadprog
import torch
from scipy.optimize import linear_sum_assignment
from torch.autograd import gradcheck, gradgradcheck

from adjust_torch.constraints import project_coefficients
from adjust_torch.errors import InputError

both_row_sums = pytest.mark.parametrize("row_sum", ["equal", "at_most"])


def solve_quadratic_programme(values, row_sum):
    rows, columns = values.shape
    sums = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    constraints = np.vstack([-sums, np.eye(values.size)]).T
    # quadprog gives up on constraints that depend on each other exactly, so they get a little room.
    limits = np.r_[-np.ones(rows), -np.ones(columns) - 1e-10, np.full(values.size, -1e-12)]
    equalities = rows if row_sum == "equal" else 0
    solution = quadprog.solve_qp(np.eye(values.size), values.ravel(), constraints, limits, equalities)[0]
    return solution.reshape(rows, columns)


def contested(rows, columns, count=12):
    """Random matrices. In half of them all rows want the same columns, and a third have ties."""
    random = np.random.default_rng(rows * columns)
    values = random.normal(size=(count, rows, columns))
    values[::2] = 0.3 * values[::2] + random.normal(size=(len(values[::2]), 1, columns))
    values[::3] = values[::3].round()
    return values


@both_row_sums
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 3), (4, 9), (6, 7), (7, 7)])
@pytest.mark.parametrize("scale", [0.05, 1, 300])
def test_matches_a_qp_solver(shape, scale, row_sum):
    values = contested(*shape) * scale
    expected = [solve_quadratic_programme(matrix, row_sum) for matrix in values]
    np.testing.assert_allclose(project_coefficients(values, row_sum), expected, atol=1e-8)


@both_row_sums
@pytest.mark.parametrize("shape", [(15, 15), (8, 42)])
@pytest.mark.parametrize("scale", [1e6, 1e12, 1e30])
def test_huge_input_gives_a_best_assignment(shape, scale, row_sum):
    values = contested(*shape)
    projected = project_coefficients(values * scale, row_sum).numpy()
    assert projected.min() >= 0 and max(projected.sum(1).max(), projected.sum(2).max()) < 1 + 1e-12
    for matrix, found in zip(values, projected, strict=True):
        gains = matrix if row_sum == "equal" else matrix.clip(min=0)
        assert (matrix * found).sum() == pytest.approx(
            gains[linear_sum_assignment(gains, True)].sum(), abs=1e-5
        )
    if row_sum == "equal":
        np.testing.assert_allclose(projected.sum(2), 1, atol=1e-12)


def test_huge_entries_do_not_blur_the_others():
    values = contested(4, 9)
    moderate, huge = values.copy(), values.copy()
    moderate[:, 0, 0], moderate[:, :, 5] = 100, -100
    huge[:, 0, 0], huge[:, :, 5] = 1e30, -1e30
    torch.testing.assert_close(project_coefficients(huge), project_coefficients(moderate))


def test_more_rows_than_columns_need_room_to_be_empty():
    values = contested(5, 3)
    expected = [solve_quadratic_programme(matrix, "at_most") for matrix in values]
    np.testing.assert_allclose(project_coefficients(values, "at_most"), expected, atol=1e-8)
    with pytest.raises(InputError, match="5 materials"):
        project_coefficients(values)


def test_batches_keep_their_shape_and_precision_and_nan_stays_in_its_matrix():
    values = torch.from_numpy(contested(3, 5)).float().view(4, 3, 3, 5)
    values[1, 2, 0, 0] = torch.inf
    projected = project_coefficients(values)
    assert projected.dtype == torch.float32
    assert projected.isnan().flatten(2).any(2).nonzero().tolist() == [[1, 2]]
    assert torch.equal(projected[3, 1], project_coefficients(values[3, 1]))


@both_row_sums
@pytest.mark.parametrize("shape", [(3, 5), (4, 4)])
def test_first_and_second_derivatives(shape, row_sum):
    values = (0.5 * torch.from_numpy(contested(*shape)[[1, 2, 4]])).requires_grad_()
    assert gradcheck(project_coefficients, (values, row_sum))
    assert gradgradcheck(project_coefficients, (values, row_sum), fast_mode=True)


def test_single_precision_finds_the_same_gradient():
    values, weights = torch.from_numpy(contested(6, 11, 24)[1::3]), torch.from_numpy(contested(6, 11, 8))
    gradients = [
        torch.autograd.grad(project_coefficients(x.requires_grad_()), x, weights.to(x))[0]
        for x in (values.float(), values)
    ]
    torch.testing.assert_close(gradients[0], gradients[1].float())


def test_compiles_as_one_graph_with_its_backward_pass():
    values, weights = (
        torch.from_numpy(contested(3, 5)).requires_grad_(),
        torch.from_numpy(contested(3, 5)) ** 2,
    )
    compiled = torch.compile(project_coefficients, backend="aot_eager", fullgraph=True)
    found, expected = (
        torch.autograd.grad(f(values), values, weights) for f in (compiled, project_coefficients)
    )
    torch.testing.assert_close(found, expected)


def test_bad_arguments():
    with pytest.raises(InputError, match="row_sum"):
        project_coefficients(torch.ones(2, 3), "exact")
    with pytest.raises(InputError, match="shape"):
        project_coefficients(torch.ones(3))
