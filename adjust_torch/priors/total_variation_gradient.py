"""The backward pass of `total_variation.smooth`, fused for the CPU.

It redoes the dual steps of one map and walks back through them, so autograd keeps only their inputs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices.compilation import compiled
from adjust_torch.priors.total_variation_cpu import Array, ascend, kernel_arguments
from adjust_torch.threads import run_in_threads


def gradient_on_cpu(
    of_result: Tensor, of_flux: Tensor, maps: Tensor, flux: Tensor, radius: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients for `maps`, `flux` and `radius` (shaped like `maps`), from those of the two results."""
    source, before, limits, constants = kernel_arguments(maps, flux, radius, steps)
    ndim, count, grid = len(flux), len(source), source.shape[1:]
    result, after = np.empty_like(source), np.empty_like(before)
    for_maps = of_result.detach().clone(memory_format=torch.contiguous_format)
    for_flux = of_flux.detach().clone(memory_format=torch.contiguous_format)
    for_radius = torch.zeros_like(for_maps)
    # With the grid flattened, a neighbour lies one stride on, wherever `inside` is 1.
    strides = np.array([math.prod(grid[axis + 1 :]) for axis in range(3 - ndim, 3)])
    inside = np.ones((ndim, *grid), source.dtype)
    for axis in range(-ndim, 0):
        np.moveaxis(inside[axis], axis, 0)[-1] = 0
    flat_maps, flat_radius, flat_limits = (
        values.reshape(count, -1) for values in (for_maps.numpy(), for_radius.numpy(), limits)
    )
    flat_flux = for_flux.numpy().reshape(ndim, count, -1)

    def one_map(index: int) -> None:
        tape = np.empty((steps, ndim + 1, *grid), source.dtype)
        ascend(source, before, limits, result, after, index, constants, tape)
        flat_flux[:, index] = _walk_back(
            tape.reshape(steps, ndim + 1, -1),
            flat_limits[index],
            flat_maps[index],
            flat_flux[:, index] * inside.reshape(ndim, -1),
            flat_radius[index],
            inside.reshape(ndim, -1),
            strides,
            constants,
        )

    run_in_threads(one_map, count)
    return for_maps, for_flux, for_radius


@compiled(fastmath=True)
def _walk_back(
    tape: Array,
    limit: Array,
    for_maps: Array,
    for_flux: Array,
    for_radius: Array,
    inside: Array,
    strides: Array,
    constants: Array,
) -> Array:
    """Add to `for_maps` and `for_radius`; return the gradient of the first flux."""
    rate, zero, inertias = constants[0], constants[1], constants[2:]
    ndim, size = for_flux.shape
    for_ahead = np.zeros_like(for_flux)
    along, shrink, for_image = np.empty_like(limit), np.empty_like(limit), np.empty_like(limit)
    _subtract_gradient(for_flux, for_maps, inside, strides)
    for step in range(len(inertias) - 1, -1, -1):
        moved, image, inertia = tape[step], tape[step, ndim], inertias[step]
        for i in range(size):
            along[i] = shrink[i] = for_image[i] = zero
        for axis in range(ndim):
            pull, earlier, value = for_ahead[axis], for_flux[axis], moved[axis]
            for i in range(size):
                carried = inertia * pull[i]
                pull[i] += earlier[i] + carried
                earlier[i] = -carried
                along[i] += pull[i] * value[i]
                shrink[i] += value[i] * value[i]
        for i in range(size):
            length = max(np.sqrt(shrink[i]), limit[i])
            outwards = along[i] / length if length > limit[i] else zero
            for_radius[i] += outwards
            along[i], shrink[i] = outwards / length, limit[i] / length
        for axis in range(ndim):
            pull, value, beside = for_ahead[axis], moved[axis], for_image[strides[axis] :]
            for i in range(size):
                pull[i] = shrink[i] * (pull[i] - along[i] * value[i])
                for_image[i] -= pull[i]
            for i in range(len(beside)):
                beside[i] += pull[i]
        for i in range(size):
            for_image[i] = rate * for_image[i] if image[i] > zero else zero
            for_maps[i] += for_image[i]
        _subtract_gradient(for_ahead, for_image, inside, strides)
    for axis in range(ndim):
        for i in range(size):
            for_flux[axis, i] += for_ahead[axis, i]
    return for_flux


@compiled(fastmath=True)
def _subtract_gradient(flux: Array, image: Array, inside: Array, strides: Array) -> None:
    for axis in range(len(flux)):
        part, mask, beside = flux[axis], inside[axis], image[strides[axis] :]
        for i in range(len(beside)):
            part[i] -= mask[i] * (beside[i] - image[i])
