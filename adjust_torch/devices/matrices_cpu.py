"""Many small matrices at once, in compiled loops. The batch is the last axis; each takes `first:stop`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, aligned, filled, load, maximum, store

Array = NDArray[Any]


@compiled
def solve(matrices: Array, ridges: Array, vectors: Array, solutions: Array, first: int, stop: int) -> None:
    """For (M, M, batch or 1) positive definite matrices, in their precision. Their upper triangle is read.

    The (M, batch) `ridges` are added to their diagonals, unless they are empty.
    """
    (size, batch), is_shared = vectors.shape, matrices.shape[2] == 1
    pitch = (size + 1) * WIDTH
    table = aligned(np.empty(size * pitch + WIDTH, matrices.dtype))
    for at in range(first, stop, WIDTH):
        left = stop - at
        for row in range(size):
            for column in range(row, size):
                if is_shared:
                    value = filled(table, matrices[row, column, 0])
                else:
                    value = load(matrices, (row * size + column) * batch + at, left)
                if row == column and len(ridges):
                    value += load(ridges, row * batch + at, left)
                store(table, row * pitch + column * WIDTH, WIDTH, value)
            store(table, row * pitch + size * WIDTH, WIDTH, load(vectors, row * batch + at, left))
        eliminate(table, size, solutions, at, left)


@compiled(forceinline=True)
def eliminate(table: Array, size: int, solutions: Array, at: int, left: int) -> None:
    """Solve the (M, M + 1, WIDTH) `table` of upper triangles and vectors, for `solutions[:, at:]`."""
    least, pitch, batch = np.sqrt(np.finfo(table.dtype).tiny), (size + 1) * WIDTH, solutions.shape[1]
    for pivot in range(size):
        own = pivot * pitch
        inverse = 1 / maximum(load(table, own + pivot * WIDTH, WIDTH), least)
        store(table, own + pivot * WIDTH, WIDTH, inverse)
        for row in range(pivot + 1, size):
            factor = load(table, own + row * WIDTH, WIDTH) * inverse
            for column in range(row * WIDTH, pitch, WIDTH):
                value = load(table, row * pitch + column, WIDTH) - factor * load(table, own + column, WIDTH)
                store(table, row * pitch + column, WIDTH, value)
    for row in range(size - 1, -1, -1):
        value = load(table, row * pitch + size * WIDTH, WIDTH)
        for column in range(row + 1, size):
            known = load(table, column * pitch + size * WIDTH, WIDTH)
            value -= load(table, row * pitch + column * WIDTH, WIDTH) * known
        value *= load(table, row * pitch + row * WIDTH, WIDTH)
        store(table, row * pitch + size * WIDTH, WIDTH, value)
        store(solutions, row * batch + at, left, value)


@compiled
def invert(matrices: Array, inverses: Array, pivots: Array, first: int, stop: int) -> None:
    """Of (M, M, batch) positive definite matrices. The (M, batch) `pivots` multiply to the determinant."""
    size, _, batch = matrices.shape
    least, pitch = np.sqrt(np.finfo(matrices.dtype).tiny), size * WIDTH
    table = aligned(np.empty(size * pitch + WIDTH, matrices.dtype))
    for at in range(first, stop, WIDTH):
        left = stop - at
        for entry in range(size * size):
            store(table, entry * WIDTH, WIDTH, load(matrices, entry * batch + at, left))
        for index in range(size):
            own = index * pitch
            pivot = maximum(load(table, own + index * WIDTH, WIDTH), least)
            store(pivots, index * batch + at, left, pivot)
            store(table, own + index * WIDTH, WIDTH, 1)
            inverse = 1 / pivot
            for column in range(own, own + pitch, WIDTH):
                store(table, column, WIDTH, load(table, column, WIDTH) * inverse)
            for row in range(0, size * pitch, pitch):
                if row != own:
                    factor = load(table, row + index * WIDTH, WIDTH)
                    store(table, row + index * WIDTH, WIDTH, 0)
                    for column in range(0, pitch, WIDTH):
                        value = load(table, row + column, WIDTH) - factor * load(table, own + column, WIDTH)
                        store(table, row + column, WIDTH, value)
        for entry in range(size * size):
            store(inverses, entry * batch + at, left, load(table, entry * WIDTH, WIDTH))


@compiled
def multiply(matrices: Array, vectors: Array, products: Array, first: int, stop: int) -> None:
    """(M, batch) vectors by matrices that have the batch first: (batch, M, M)."""
    size = np.uint64(len(vectors))
    for at in range(np.uint64(first), np.uint64(stop)):
        for row in range(size):
            total = products.dtype.type(0)
            for column in range(size):
                total += matrices[at, row, column] * vectors[column, at]
            products[row, at] = total


@compiled
def normal_equations(
    slopes: Array, weights: Array, residual: Array, curvature: Array, pull: Array, first: int, stop: int
) -> None:
    """(M, M, batch) and (M, batch), from (C, M, batch) slopes and the (C, batch) others."""
    channels, size, batch = slopes.shape
    # Copied together, because rows a power of two apart would compete for the same places in the cache.
    pitch = (size + 2) * WIDTH
    table = aligned(np.empty(channels * pitch + WIDTH, slopes.dtype))
    for at in range(first, stop, WIDTH):
        left = stop - at
        for channel in range(channels):
            own = channel * pitch
            for row in range(size):
                store(
                    table, own + row * WIDTH, WIDTH, load(slopes, (channel * size + row) * batch + at, left)
                )
            store(table, own + size * WIDTH, WIDTH, load(residual, channel * batch + at, left))
            store(table, own + (size + 1) * WIDTH, WIDTH, load(weights, channel * batch + at, left))
        for row in range(size):
            for column in range(row, size + 1):
                total = filled(table, 0)
                for own in range(0, channels * pitch, pitch):
                    weighted = load(table, own + row * WIDTH, WIDTH) * load(table, own + pitch - WIDTH, WIDTH)
                    total += weighted * load(table, own + column * WIDTH, WIDTH)
                if column == size:
                    store(pull, row * batch + at, left, total)
                else:
                    store(curvature, (row * size + column) * batch + at, left, total)
                    store(curvature, (column * size + row) * batch + at, left, total)
