"""The functions of `filters`, each in one pass over memory."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices import empty
from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, filled, load, sqrt, store
from adjust_torch.threads import run_in_shares

Array = NDArray[Any]

_VALUES_FOR_A_THREAD = 1 << 17


def filtered(maps: Tensor, ndim: int, taps: list[int]) -> Tensor:
    """The mean with an odd number of whole weights along each of the last one to three axes."""
    sides = (1, 1, *maps.shape[-ndim:])[-3:]
    source = maps.detach().contiguous().numpy().reshape(-1, *sides)
    target, weights = empty(torch.from_numpy(source)).numpy(), np.array(taps, source.dtype)
    each = (*[weights[:1] / weights[0]] * (3 - ndim), *[weights] * ndim)
    run_in_shares(
        lambda first, stop: _filter(source, target, *each, sum(taps) ** ndim, first, stop),
        len(source) * sides[0],
        _VALUES_FOR_A_THREAD // (sides[1] * sides[2]),
    )
    return torch.from_numpy(target).view(maps.shape)


def steepness_on_cpu(maps: Tensor, ndim: int) -> Tensor:
    """As `filters.steepness`."""
    source = maps.detach().contiguous().view(-1, *(1, 1, *maps.shape[-ndim:])[-3:])
    target = empty(source)
    planes, fewest = source.shape[:2].numel(), _VALUES_FOR_A_THREAD // source.shape[2:].numel()
    run_in_shares(partial(_steepness, source.numpy(), target.numpy()), planes, fewest)
    return target.view(maps.shape)


@compiled
def _steepness(source: Array, target: Array, first: int, stop: int) -> None:
    _, slices, rows, cols = source.shape
    for index in range(first, stop):
        inwards = rows * cols * (index % slices + 1 < slices)
        for row in range(rows):
            own, down = (index * rows + row) * cols, cols * (row + 1 < rows)
            for x in range(0, cols, WIDTH):
                here = load(source, own + x, cols - x)
                dz, dy = load(source, own + x + inwards, cols - x), load(source, own + x + down, cols - x)
                across = (dz - here) * (dz - here) + (dy - here) * (dy - here)
                store(target, own + x, cols - x, sqrt(across))
                # The last column has no neighbour on its right.
                dx = load(source, own + x + 1, cols - x - 1) - here
                store(target, own + x, cols - x - 1, sqrt(across + dx * dx))


@compiled
def _filter(
    source: Array,
    target: Array,
    inwards: Array,
    down: Array,
    across: Array,
    total: int,
    first: int,
    stop: int,
) -> None:
    """Some of the planes of (volumes, slices, rows, cols)."""
    _, slices, rows, cols = source.shape
    reach, flat = len(across) // 2, source.reshape(-1)
    plane, line = (
        np.empty(rows * cols * (len(inwards) > 1), source.dtype),
        np.empty(cols + 2 * reach, source.dtype),
    )
    for index in range(first, stop):
        summed, origin = flat, index * rows * cols
        if len(inwards) > 1:
            volume, own = divmod(index, slices)
            _add_lines(plane, 0, flat, volume * slices * rows * cols, own, slices, rows * cols, inwards)
            summed, origin = plane, 0
        for row in range(rows):
            _add_lines(line, reach, summed, origin, row, rows, cols, down)
            for beyond in range(reach):
                line[beyond], line[reach + cols + beyond] = line[reach], line[reach + cols - 1]
            for x in range(0, cols, WIDTH):
                value = filled(line, 0)
                for tap in range(len(across)):
                    value += across[tap] * load(line, x + tap, cols - x)
                store(target, (index * rows + row) * cols + x, cols - x, value / total)


@compiled(forceinline=True)
def _add_lines(
    target: Array, to: int, source: Array, origin: int, own: int, count: int, length: int, taps: Array
) -> None:
    """The weighted sum of those around the `own` one of `count` lines, which begin at `origin`."""
    for x in range(0, length, WIDTH):
        value = filled(target, 0)
        for tap in range(len(taps)):
            near = min(max(own + tap - len(taps) // 2, 0), count - 1)
            value += taps[tap] * load(source, origin + near * length + x, length - x)
        store(target, to + x, length - x, value)
