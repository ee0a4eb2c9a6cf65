"""The dual steps of `total_variation.smooth`, fused for the CPU: a map stays in cache for all of them."""

from typing import Any

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.threads import run_in_threads

Array = NDArray[Any]

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath=True)


def smooth_on_cpu(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """As `total_variation.smooth`."""
    source, before, limits, constants = kernel_arguments(maps, flux, radius, steps)
    after, result = np.empty_like(before), np.empty_like(source)
    no_tape = np.empty((0,) * 5, source.dtype)
    run_in_threads(
        lambda index: ascend(source, before, limits, result, after, index, constants, no_tape), len(source)
    )
    return torch.from_numpy(result).view(maps.shape), torch.from_numpy(after).view(flux.shape)


def kernel_arguments(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Array, ...]:
    """The maps, flux and radius as stacks of volumes, and the constants in their precision."""
    ndim = len(flux)
    volumes = (-1, *(1,) * (3 - ndim), *maps.shape[-ndim:])
    source, limits = (
        values.detach().reshape(volumes).contiguous().numpy() for values in (maps, radius.expand_as(maps))
    )
    before = flux.detach().reshape(ndim, *source.shape).contiguous().numpy()
    constants = np.array([1 / (4 * ndim), 0, *(step / (step + 3) for step in range(steps))], source.dtype)
    return source, before, limits, constants


@_compiled
def ascend(
    source: Array,
    before: Array,
    limits: Array,
    result: Array,
    after: Array,
    index: int,
    constants: Array,
    tape: Array,
) -> None:
    """Smooth one volume. A `tape` that is not empty gets each step's unshrunk flux, and then its image."""
    rate, zero, inertias = constants[0], constants[1], constants[2:]
    ndim, _, slices, rows, cols = before.shape
    image, ahead = result[index], np.empty((ndim, slices, rows, cols), before.dtype)
    for axis in range(ndim):
        _copy(ahead[axis].reshape(-1), before[axis, index].reshape(-1))
        _copy(after[axis, index].reshape(-1), before[axis, index].reshape(-1))
    moved, shrink = np.empty((ndim, cols), before.dtype), np.empty(cols, before.dtype)
    for step in range(len(inertias) + 1):
        _add_divergence(image, source[index], ahead)
        if step == len(inertias):
            return
        # The last step leaves the flux itself in `ahead`, for the final image.
        inertia = inertias[step] if step + 1 < len(inertias) else zero
        for z in range(slices):
            for y in range(rows):
                here = image[z, y]
                for axis in range(ndim):
                    old, new = ahead[axis, z, y], moved[axis]
                    if axis == ndim - 1:
                        beside, count = here[1:], cols - 1
                        new[count] = zero
                    elif axis == ndim - 2:
                        beside, count = image[z, min(y + 1, rows - 1)], cols
                    else:
                        beside, count = image[min(z + 1, slices - 1), y], cols
                    for x in range(count):
                        new[x] = old[x] + rate * (max(beside[x], zero) - max(here[x], zero))
                if len(tape):
                    for axis in range(ndim):
                        _copy(tape[step, axis, z, y], moved[axis])
                    _copy(tape[step, ndim, z, y], here)
                _shrinkage(shrink, moved, limits[index, z, y])
                for axis in range(ndim):
                    new, flux, leading = moved[axis], after[axis, index, z, y], ahead[axis, z, y]
                    for x in range(cols):
                        value = new[x] * shrink[x]
                        leading[x] = value + inertia * (value - flux[x])
                        flux[x] = value


@njit(cache=True, inline="always")
def _copy(target: Array, source: Array) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@njit(cache=True, inline="always")
def _shrinkage(shrink: Array, flux: Array, limit: Array) -> None:
    first, middle, last = flux[0], flux[1], flux[-1]
    for x in range(len(shrink)):
        squared = first[x] * first[x] + last[x] * last[x]
        if len(flux) == 3:
            squared += middle[x] * middle[x]
        shrink[x] = limit[x] / max(np.sqrt(squared), limit[x])


@_compiled
def _add_divergence(image: Array, source: Array, flux: Array) -> None:
    ndim, slices, rows, cols = flux.shape
    for z in range(slices):
        for y in range(rows):
            line, start, down, right = image[z, y], source[z, y], flux[ndim - 2, z, y], flux[ndim - 1, z, y]
            for x in range(cols):
                line[x] = start[x] + down[x] + right[x]
            _accumulate(line[1:], right, True)
            if y:
                _accumulate(line, flux[ndim - 2, z, y - 1], True)
            if ndim == 3:
                _accumulate(line, flux[0, z, y], False)
                if z:
                    _accumulate(line, flux[0, z - 1, y], True)


@njit(cache=True, inline="always")
def _accumulate(target: Array, source: Array, subtract: bool) -> None:
    for index in range(len(target)):
        target[index] += -source[index] if subtract else source[index]
