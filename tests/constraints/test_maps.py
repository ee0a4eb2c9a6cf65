import numpy as np
import pytest
import quadprog
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import gradcheck, gradgradcheck

from adjust_torch.constraints import project_maps
from adjust_torch.constraints.maps import project_with_tensors
from adjust_torch.errors import InputError


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def solve_quadratic_programme(values, steps, bound):
    count = len(values)
    constraints = np.column_stack([-np.ones(count), np.eye(count)])
    return quadprog.solve_qp(np.diag(1 / steps), values / steps, constraints, np.r_[-bound, np.zeros(count)])[
        0
    ]


@pytest.mark.parametrize("materials", [1, 2, 5, 17])
@pytest.mark.parametrize("bound", [1.0, 0.3])
def test_both_versions_match_a_qp_solver(materials, bound):
    maps = normal(materials, 60) * torch.logspace(-2, 1, 60)
    maps[:, :10] = (100 * maps[:, :10]).round() / 2  # Ties.
    steps = (2 * normal(materials, 60, seed=1)).exp()
    expected = [
        solve_quadratic_programme(*pair, bound) for pair in zip(maps.T.numpy(), steps.T.numpy(), strict=True)
    ]
    for found in (
        project_maps(maps, bound, steps=steps),
        project_with_tensors(maps[None], steps[None], bound)[0],
    ):
        np.testing.assert_allclose(found.T, expected, atol=1e-9)


@pytest.mark.parametrize("dim", [0, 1, 2, -1])
def test_any_axis_and_any_shape_of_steps(dim):
    maps = normal(5, 300, 3, 2).permute(2, 0, 3, 1)
    for steps in (normal(maps.shape[dim]).exp(), normal(2, 300).exp(), normal(3, 5, 1, 1).exp()):
        moved = maps.movedim(dim, -1)
        full = (
            steps.expand_as(moved) if steps.ndim == 1 else steps.expand_as(maps).movedim(dim, -1)
        ).flatten(0, 2)
        expected = project_with_tensors(moved.flatten(0, 2)[..., None], full[..., None], 1.0).view(
            moved.shape
        )
        torch.testing.assert_close(project_maps(maps, dim=dim, steps=steps).movedim(dim, -1), expected)


def test_work_split_into_tasks_covers_every_voxel():
    maps = normal(2, 3, 40_001).float()
    torch.testing.assert_close(
        project_maps(maps, dim=1), project_with_tensors(maps, torch.ones(2, 3, 1), 1.0)
    )


@pytest.mark.parametrize("scale", [1e3, 1e9, 1e30])
def test_huge_input_still_sums_to_the_bound(scale):
    maps = normal(6, 500).float().abs() * scale
    for found in (project_maps(maps), project_with_tensors(maps[None], torch.ones(1, 6, 1), 1.0)[0]):
        torch.testing.assert_close(found.sum(0), torch.ones(500))


def test_feasible_maps_are_unchanged_and_nan_is_not_hidden():
    maps = normal(4, 50).float().softmax(0) * 0.99
    assert torch.equal(project_maps(maps), maps)
    maps[2, 7] = torch.nan
    assert project_maps(maps).isnan().any(0).nonzero().tolist() == [[7]]


def test_without_a_bound_only_negatives_change():
    assert project_maps(np.array([-1.0, 3.0, 2.0]), None).tolist() == [0, 3, 2]


@pytest.mark.parametrize("steps_shape", [(4,), (2, 4, 3)])
def test_first_and_second_derivatives(steps_shape):
    inputs = ((0.7 * normal(2, 4, 3)).requires_grad_(), normal(*steps_shape, seed=1).exp().requires_grad_())

    def function(maps, steps):
        return project_maps(maps, dim=1, steps=steps)

    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs)


def test_compiles_as_one_graph_with_its_backward_pass():
    maps, weights = normal(3, 4, 5).requires_grad_(), normal(3, 4, 5, seed=1)
    compiled = torch.compile(project_maps, backend="aot_eager", fullgraph=True)
    found, expected = (torch.autograd.grad(f(maps), maps, weights) for f in (compiled, project_maps))
    torch.testing.assert_close(found, expected)


def test_the_tensor_version_never_reads_a_gpu_tensor():
    with FakeTensorMode():
        maps = torch.empty(2, 5, 9, device="cuda")
        assert project_with_tensors(maps, maps.new_ones(2, 5, 1), 1.0).device == maps.device


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"bound": 0}, "positive"), ({"dim": 2}, "not an axis"), ({"steps": torch.ones(4)}, r"shape \(3,\)")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        project_maps(torch.ones(3, 4), **arguments)
