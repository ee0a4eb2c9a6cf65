"""The proximal step of total variation, by accelerated ascent on its dual (Beck and Teboulle 2009)."""

import torch
from torch import Tensor

from adjust_torch.solvers.joint.total_variation_cpu import smooth_on_cpu


def smooth(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Move towards the non-negative maps that minimise half the squared distance plus radius * |gradient|.

    Args:
        maps: (..., *grid).
        flux: (grid axes, ..., *grid) the dual variable from the previous call, or zeros.
        radius: positive, broadcastable to `maps`.

    Returns:
        The smoothed maps, not yet clamped at zero, and the new flux.
    """
    is_traced = torch.is_grad_enabled() and any(values.requires_grad for values in (maps, flux, radius))
    if maps.device.type == "cpu" and not is_traced and not torch.compiler.is_compiling():
        return smooth_on_cpu(maps, flux, radius, steps)
    return smooth_with_tensors(maps, flux, radius, steps)


def smooth_with_tensors(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """As `smooth`, differentiable and on any device."""
    ndim, ahead = len(flux), flux
    for step in range(steps):
        moved = ahead + gradient((maps + divergence(ahead)).relu(), ndim) / (4 * ndim)
        # The maximum comes before the root, whose slope at zero is infinite.
        moved = moved * (radius * moved.square().sum(0).maximum(radius.square()).rsqrt())
        ahead, flux = moved + step / (step + 3) * (moved - flux), moved
    return maps + divergence(flux), flux


def gradient(maps: Tensor, ndim: int) -> Tensor:
    """(ndim, ...) forward differences along the last `ndim` axes; zero at the far border."""
    return torch.stack([maps.diff(dim=axis, append=maps.narrow(axis, -1, 1)) for axis in range(-ndim, 0)])


def divergence(flux: Tensor) -> Tensor:
    """The negative adjoint of `gradient`, for a flux that is zero at the far border."""
    parts = [
        part.diff(dim=axis, prepend=torch.zeros_like(part.narrow(axis, 0, 1)))
        for axis, part in enumerate(flux, -len(flux))
    ]
    return sum(parts[1:], parts[0])
