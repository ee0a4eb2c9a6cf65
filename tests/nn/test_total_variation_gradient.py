"""The fused backward pass of the prior, against autograd through the tensor form."""

import pytest
import torch

from adjust_torch.priors.total_variation import gradient, smooth, smooth_with_tensors


def inputs(grid):
    generator = torch.Generator().manual_seed(0)
    maps, potential = torch.randn(2, 2, 3, *grid, generator=generator, dtype=torch.float64)
    radius = 0.05 + 0.3 * torch.rand(2, 1, *grid, generator=generator, dtype=torch.float64)
    return [values.requires_grad_() for values in (maps + 0.5, potential, radius)]


def smoothed(function, maps, potential, radius):
    # A flux that is a gradient is zero at the far border, as `smooth` requires.
    return function(maps, 0.1 * gradient(potential, maps.ndim - 2), radius, 4)


@pytest.mark.parametrize("grid", [(5, 7), (1, 6), (6, 1), (3, 4, 5)])
def test_fused_gradient_matches_autograd(grid):
    given = inputs(grid)
    fused, plain = (smoothed(function, *given) for function in (smooth, smooth_with_tensors))
    weights = [torch.randn(part.shape, generator=torch.Generator().manual_seed(1)).double() for part in plain]
    torch.testing.assert_close(fused, plain)
    torch.testing.assert_close(*(torch.autograd.grad(result, given, weights) for result in (fused, plain)))


def test_second_derivatives():
    assert torch.autograd.gradgradcheck(
        lambda *given: smoothed(smooth, *given), inputs((3, 4)), fast_mode=True
    )
