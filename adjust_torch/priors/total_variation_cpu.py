"""The dual steps of `total_variation.smooth`, fused for the CPU: a line stays in cache for all of them."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices import empty
from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, aligned, filled, load, maximum, sqrt, store
from adjust_torch.threads import run_in_threads

Array = NDArray[Any]

# Between the lines of a buffer, for the last vector of one and the zero before the next.
_PADDING = WIDTH


def smooth_on_cpu(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """As `total_variation.smooth`."""
    source, before, limits, constants = kernel_arguments(maps, flux, radius, steps)
    after, result = (empty(torch.from_numpy(one)).numpy() for one in (before, source))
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


@compiled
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
    rate, inertias = constants[0], constants[2:]
    ndim, count, slices, rows, cols = before.shape
    down_by, inwards_by, is_taped, order = cols, rows * cols, len(tape) > 0, (3 - ndim, 4 - ndim, 2)
    if ndim == 3 and slices < rows and not is_taped:  # Then fewer lines are under way at a time.
        slices, rows, down_by, inwards_by, order = rows, slices, inwards_by, down_by, (1, 0, 2)
    lines, lag, steps = slices * rows, rows if ndim == 3 else 1, len(inertias)
    volume, pitch, ring = lines * cols, -(-cols // WIDTH) * WIDTH + _PADDING, (steps + 1) * lag + 1
    # For each line under way: the extrapolated flux along each axis, the flux, the image clamped at zero, the
    # maps and the radius. Each has zeros before it, and so has the last slot, which stands for the border.
    flux, image, start, limit, size = 3 * pitch, 6 * pitch, 7 * pitch, 8 * pitch, 9 * pitch
    work, border = aligned(np.zeros((ring + 1) * size + 2 * WIDTH, source.dtype)), ring * size + _PADDING
    down, right = pitch, 2 * pitch
    for front in range(lines + steps * lag):
        if front < lines:
            own = front % ring * size + _PADDING
            at = index * volume + front // rows * inwards_by + front % rows * down_by
            for x in range(0, cols, WIDTH):
                left = cols - x
                store(work, own + start + x, left, load(source, at + x, left))
                store(work, own + limit + x, left, load(limits, at + x, left))
                for axis in range(ndim):
                    value = load(before, axis * count * volume + at + x, left)
                    store(work, own + order[axis] * pitch + x, left, value)
                    store(work, own + flux + order[axis] * pitch + x, left, value)
        for step in range(steps + 1):
            line = front - step * lag
            if 0 <= line < lines:
                own = line % ring * size + _PADDING
                at = index * volume + line // rows * inwards_by + line % rows * down_by
                above = (line - 1) % ring * size + _PADDING if line % rows else border
                behind = (line - rows) % ring * size + _PADDING if line >= rows else border
                for x in range(0, cols, WIDTH):
                    here, left = own + x, cols - x
                    value = load(work, here + start, WIDTH) + load(work, here + down, WIDTH)
                    value += load(work, here + right, WIDTH) - load(work, here + right - 1, WIDTH)
                    value -= load(work, above + down + x, WIDTH)
                    if ndim == 3:
                        value += load(work, here, WIDTH) - load(work, behind + x, WIDTH)
                    if step == steps:
                        store(result, at + x, left, value)
                        for axis in range(ndim):
                            kept = load(work, here + flux + order[axis] * pitch, WIDTH)
                            store(after, axis * count * volume + at + x, left, kept)
                        continue
                    store(work, here + image, WIDTH, maximum(value, 0))
                    if is_taped:
                        store(tape, (step * (ndim + 1) + ndim) * volume + line * cols + x, left, value)
                work[own + image + cols] = work[own + image + cols - 1]
            line -= lag
            if step == steps or not 0 <= line < lines:
                continue
            own = line % ring * size + _PADDING
            below = (line + 1) % ring * size + _PADDING if (line + 1) % rows else own
            beyond = (line + rows) % ring * size + _PADDING if line + rows < lines else own
            # The last step leaves the flux itself as the extrapolated one, for the final image.
            inertia = inertias[step] if step + 1 < steps else constants[1]
            for x in range(0, cols, WIDTH):
                here, left = own + x, cols - x
                middle, radius = load(work, here + image, WIDTH), load(work, here + limit, WIDTH)
                dx = load(work, here + right, WIDTH) + rate * (load(work, here + image + 1, WIDTH) - middle)
                dy = load(work, here + down, WIDTH) + rate * (load(work, below + image + x, WIDTH) - middle)
                dz = filled(work, 0)
                if ndim == 3:
                    dz = load(work, here, WIDTH) + rate * (load(work, beyond + image + x, WIDTH) - middle)
                if is_taped:
                    at = (step * (ndim + 1) + ndim - 1) * volume + line * cols + x
                    store(tape, at, left, dx)
                    store(tape, at - volume, left, dy)
                    if ndim == 3:
                        store(tape, at - 2 * volume, left, dz)
                shrink = radius / maximum(sqrt(dx * dx + dy * dy + dz * dz), radius)
                _advance(work, here + right, flux, left, dx * shrink, inertia)
                _advance(work, here + down, flux, left, dy * shrink, inertia)
                if ndim == 3:
                    _advance(work, here, flux, left, dz * shrink, inertia)


@compiled(forceinline=True)
def _advance(work: Array, at: int, to_flux: int, count: int, flux: Any, inertia: float) -> None:
    store(work, at, count, flux + inertia * (flux - load(work, at + to_flux, WIDTH)))
    store(work, at + to_flux, count, flux)
