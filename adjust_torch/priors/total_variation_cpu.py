"""The dual steps of `total_variation.smooth`, fused for the CPU: a line stays in cache for all of them."""

from typing import Any

import numpy as np
import torch
from numba import types
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices.compilation import compiled
from adjust_torch.threads import run_in_threads

# Numba's types are casts inside compiled code, which its annotations do not say.
uint64: Any = types.uint64

Array = NDArray[Any]

# Between the lines of a buffer. Lines a power of two apart would compete for the same places in the cache.
_PADDING = 24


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


@compiled(fastmath=True)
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
    """Smooth one volume. A `tape` that is not empty gets each step's unshrunk flux, and then its image.

    All steps go through the lines together, each one slice (in 2D one line) behind the step before it.
    So memory is crossed once, and the extrapolated flux is needed only for the lines in between.
    """
    rate, zero, inertias = constants[0], constants[1], constants[2:]
    ndim, _, slices, rows, cols = before.shape
    lines, lag, steps = slices * rows, rows if ndim == 3 else 1, len(inertias)
    ring, volume, width = (steps + 1) * lag + 1, lines * cols, uint64(cols)
    pitch = cols + _PADDING
    # Flat arrays and unsigned offsets: a view of each line would cost as much as the work on it.
    image, start, limit = result[index].reshape(-1), source[index].reshape(-1), limits[index].reshape(-1)
    old_flux, flux, recorded = before.reshape(-1), after.reshape(-1), tape.reshape(-1)
    ahead, moved = np.empty(ring * ndim * pitch, before.dtype), np.empty((ndim + 1) * pitch, before.dtype)
    shrink = uint64(ndim * pitch)  # The last line of `moved`.
    for front in range(lines + steps * lag):
        for axis in range(ndim if front < lines else 0):
            at = uint64((axis * len(source) + index) * volume + front * cols)
            _copy(ahead, uint64((front % ring * ndim + axis) * pitch), old_flux, at, width)
            _copy(flux, at, old_flux, at, width)
        for step in range(steps + 1):
            line = front - step * lag
            if 0 <= line < lines:
                _add_divergence(image, start, ahead, line, ring, ndim, rows, cols)
            line -= lag
            if step == steps or not 0 <= line < lines:
                continue
            here, slot = uint64(line * cols), line % ring * ndim * pitch
            for axis in range(ndim):
                old, new, count = uint64(slot + axis * pitch), uint64(axis * pitch), width
                if axis == ndim - 1:
                    beside, count = here + uint64(1), uint64(cols - 1)
                    moved[new + count] = zero
                elif axis == ndim - 2:
                    beside = here + uint64(cols if (line + 1) % rows else 0)
                else:
                    beside = here + uint64(rows * cols if line + rows < lines else 0)
                for x in range(count):
                    rise = max(image[beside + x], zero) - max(image[here + x], zero)
                    moved[new + x] = ahead[old + x] + rate * rise
            if len(tape):
                for axis in range(ndim):
                    at = uint64((step * (ndim + 1) + axis) * volume) + here
                    _copy(recorded, at, moved, uint64(axis * pitch), width)
                _copy(recorded, uint64((step * (ndim + 1) + ndim) * volume) + here, image, here, width)
            second, third, has_third = uint64(pitch), uint64((ndim - 1) * pitch), ndim == 3
            for x in range(width):
                squared = moved[x] * moved[x] + moved[second + x] * moved[second + x]
                last = moved[third + x]
                squared += last * last if has_third else zero
                moved[shrink + x] = limit[here + x] / max(np.sqrt(squared), limit[here + x])
            # The last step leaves the flux itself in `ahead`, for the final image.
            inertia = inertias[step] if step + 1 < steps else zero
            for axis in range(ndim):
                old, new = uint64(slot + axis * pitch), uint64(axis * pitch)
                at = uint64((axis * len(source) + index) * volume) + here
                for x in range(width):
                    value = moved[new + x] * moved[shrink + x]
                    ahead[old + x] = value + inertia * (value - flux[at + x])
                    flux[at + x] = value


@compiled(inline="always")
def _copy(target: Array, to: Any, source: Array, at: Any, count: Any) -> None:
    for x in range(count):
        target[to + x] = source[at + x]


@compiled(inline="always")
def _add_divergence(
    image: Array, start: Array, flux: Array, line: int, ring: int, ndim: int, rows: int, cols: int
) -> None:
    """On one `line` of a flat volume. `flux` is a flat ring of (lines, axes, columns)."""
    here, width, slot = uint64(line * cols), uint64(cols), line % ring * ndim
    pitch = cols + _PADDING
    down, right = uint64((slot + ndim - 2) * pitch), uint64((slot + ndim - 1) * pitch)
    for x in range(width):
        image[here + x] = start[here + x] + flux[down + x] + flux[right + x]
    second = here + uint64(1)
    for x in range(uint64(cols - 1)):
        image[second + x] -= flux[right + x]
    if line % rows:
        above = uint64(((line - 1) % ring * ndim + ndim - 2) * pitch)
        for x in range(width):
            image[here + x] -= flux[above + x]
    if ndim == 3:
        inwards, before = uint64(slot * pitch), uint64((line - rows) % ring * ndim * pitch)
        for x in range(width):
            image[here + x] += flux[inwards + x]
        for x in range(width if line >= rows else uint64(0)):
            image[here + x] -= flux[before + x]
