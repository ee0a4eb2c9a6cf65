"""Local means and slopes of maps."""

import torch
from torch import Tensor

from adjust_torch.devices import suits_cpu_kernel
from adjust_torch.priors.filters_cpu import filtered, steepness_on_cpu


def blur(maps: Tensor, ndim: int, width: int) -> Tensor:
    """A box filter of odd `width` along the last `ndim` axes, with the borders repeated."""
    if suits_cpu_kernel(maps):
        return filtered(maps, ndim, [1] * width)
    for axis in range(-ndim, 0):
        padded, side = _padded(maps, axis, width // 2), maps.shape[axis]
        maps = padded.narrow(axis, 0, side).clone()
        for shift in range(1, width):
            maps += padded.narrow(axis, shift, side)
    return maps / width**ndim


def soften(maps: Tensor, ndim: int) -> Tensor:
    """The binomial filter (1, 2, 1) / 4 along the last `ndim` axes, with the borders repeated."""
    if suits_cpu_kernel(maps):
        return filtered(maps, ndim, [1, 2, 1])
    for axis in range(-ndim, 0):
        padded, side = _padded(maps, axis, 1), maps.shape[axis]
        maps = (padded.narrow(axis, 0, side) + padded.narrow(axis, 2, side)).add_(maps, alpha=2)
    return maps / 4**ndim


def steepness(maps: Tensor, ndim: int) -> Tensor:
    """The size of the forward differences along the last `ndim` axes, which are zero at the far border."""
    if suits_cpu_kernel(maps):
        return steepness_on_cpu(maps, ndim)
    squares = torch.zeros_like(maps)
    for axis in range(-ndim, 0):
        rise = maps.diff(dim=axis)
        squares.narrow(axis, 0, rise.shape[axis]).addcmul_(rise, rise)
    return squares.sqrt_()


def _padded(maps: Tensor, axis: int, count: int) -> Tensor:
    return torch.cat([*[maps.narrow(axis, 0, 1)] * count, maps, *[maps.narrow(axis, -1, 1)] * count], axis)
