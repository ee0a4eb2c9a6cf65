"""The projection of the coefficients on a GPU: `coefficients_cpu.py` step for step, one program a matrix.

The loops end on the device, so the host never waits to learn whether they have converged.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs, allow-incomplete-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from adjust_torch.constraints import newton_settings
from adjust_torch.devices import ALL_REGISTERS, OPTIONS

TOLERANCE = tl.constexpr(newton_settings.TOLERANCE)
COARSE_TOLERANCE = tl.constexpr(newton_settings.COARSE_TOLERANCE)
MOST_NEWTON_STEPS = tl.constexpr(newton_settings.MOST_NEWTON_STEPS)
MOST_TRIALS = tl.constexpr(newton_settings.MOST_TRIALS)
REACH = tl.constexpr(newton_settings.REACH)
INFINITY = tl.constexpr(float("inf"))


def project(batch: Tensor, rows_are_full: bool) -> Tensor:
    projected = torch.empty_like(batch)
    count, rows, columns = batch.shape
    height, width = (max(2, triton.next_power_of_2(side)) for side in (rows, columns))
    # More than a few entries a thread would spill from the registers, and take long to compile.
    warps = max(height * width // 256, 4)
    options = {"num_warps": warps, **ALL_REGISTERS, **OPTIONS}
    projection_kernel[(count,)](batch, projected, rows, columns, rows_are_full, height, width, **options)
    return projected


@triton.jit
def projection_kernel(
    batch_at, result_at, rows, columns, ROWS_ARE_FULL: tl.constexpr, HEIGHT: tl.constexpr, WIDTH: tl.constexpr
):
    row, column = tl.arange(0, HEIGHT), tl.arange(0, WIDTH)
    offsets = (tl.program_id(0).to(tl.int64) * rows + row[:, None]) * columns + column[None, :]
    exists = (row[:, None] < rows) & (column[None, :] < columns)
    values = tl.load(batch_at + offsets, mask=exists, other=0.0).to(tl.float64)
    is_finite = tl.min((tl.abs(values) < INFINITY).to(tl.int32)) == 1
    # Padding is infinitely unattractive, and a padded row need not be full.
    values = tl.where(exists, tl.where(is_finite, values, 0.0), -INFINITY)
    row_prices = tl.zeros((HEIGHT,), tl.float64)
    if ROWS_ARE_FULL:
        row_prices = tl.where(row < rows, INFINITY, row_prices)
    column_prices = tl.zeros((WIDTH,), tl.float64)
    capacity = tl.full((), 1.0, tl.float64)
    values, row_prices = _lower_onto_simplex(values, row_prices, capacity, 1)

    may_coarsen = tl.full((), 1, tl.int1)
    steps_left = tl.full((), MOST_NEWTON_STEPS, tl.int32)
    while steps_left > 0:
        steps_left -= 1
        values, column_prices = _lower_onto_simplex(values, column_prices, capacity, 0)
        shortfall = capacity - tl.sum(tl.maximum(values, 0.0), 1)
        error = tl.max(tl.where(row_prices > 0, tl.abs(shortfall), -shortfall)) / capacity
        if (capacity == 1) & (error <= TOLERANCE):
            steps_left *= 0
        elif (capacity > 1) & (error <= COARSE_TOLERANCE):
            capacity = tl.maximum(capacity / REACH, 1.0)
            may_coarsen = tl.full((), 0, tl.int1)
        else:
            damping = tl.maximum(error / REACH, TOLERANCE)
            direction = _newton_direction(values, column_prices, row_prices, shortfall, damping, rows, HEIGHT)
            to_floor = tl.where(
                direction < 0, row_prices / tl.where(direction < 0, -direction, 1.0), INFINITY
            )
            length = _line_search(values, column_prices, capacity, direction, shortfall, tl.min(to_floor))
            values -= length * direction[:, None]
            row_prices = tl.where(to_floor <= length, 0.0, row_prices + length * direction)
            distance = length * tl.max(tl.abs(direction))
            capacity = tl.where(may_coarsen & (distance > 4 * REACH * capacity), distance, capacity)
    tl.store(result_at + offsets, tl.where(is_finite, tl.maximum(values, 0.0), float("nan")), mask=exists)


@triton.jit
def _lower_onto_simplex(values, prices, capacity, AXIS: tl.constexpr):
    largest = tl.maximum(tl.max(values, AXIS), -prices)
    values -= tl.expand_dims(largest, AXIS)
    prices += largest
    threshold = tl.maximum(-prices, -capacity)
    has_risen = tl.full((), 1, tl.int1)
    while has_risen:
        kept = values > tl.expand_dims(threshold, AXIS)
        count = tl.maximum(tl.sum(kept.to(tl.float64), AXIS), 1.0)
        raised = (tl.sum(tl.where(kept, values, 0.0), AXIS) - capacity) / count
        has_risen = tl.max((raised > threshold).to(tl.int32)) == 1
        threshold = tl.maximum(threshold, raised)
    return values - tl.expand_dims(threshold, AXIS), prices + threshold


@triton.jit
def _line_search(values, column_prices, capacity, direction, shortfall, longest):
    first_slope = tl.sum(direction / capacity * shortfall)
    negligible = 0.1 * TOLERANCE * tl.max(tl.abs(direction))
    low, high = tl.full((), 0.0, tl.float64), tl.full((), INFINITY, tl.float64)
    length = tl.minimum(longest, 1.0)
    trials_left = tl.full((), MOST_TRIALS, tl.int32)
    while trials_left > 0:
        moved = _lower_onto_simplex(values - length * direction[:, None], column_prices, capacity, 0)[0]
        slope = tl.sum(direction / capacity * (capacity - tl.sum(tl.maximum(moved, 0.0), 1)))
        is_long, is_short = slope > negligible, (slope < 0.1 * first_slope) & (length < longest)
        high, low = tl.where(is_long, length, high), tl.where(is_short, length, low)
        next_length = tl.where(high == INFINITY, tl.minimum(4 * low, longest), (low + high) / 2)
        length = tl.where(is_long | is_short, next_length, length)
        trials_left = tl.where(is_long | is_short, trials_left - 1, 0)
    return length


@triton.jit
def _newton_direction(values, column_prices, row_prices, shortfall, damping, rows, HEIGHT: tl.constexpr):
    row = tl.arange(0, HEIGHT)
    is_diagonal = row[:, None] == row[None, :]
    support = (values > 0).to(tl.float64)
    shares = tl.where(column_prices > 0, 1 / tl.maximum(tl.sum(support, 0), 1.0), 0.0)
    hessian = tl.where(is_diagonal, tl.sum(support, 1)[:, None] + damping, 0.0)
    for k in range(rows):
        shared = tl.sum(support * (_row_of(support, row == k) * shares)[None, :], 1)
        hessian -= tl.where(row[None, :] == k, shared[:, None], 0.0)

    is_free = (row_prices > 0) | (shortfall < 0)
    direction = tl.zeros((HEIGHT,), tl.float64)
    is_unsettled = tl.full((), 1, tl.int1)
    while is_unsettled:
        system = tl.where(is_free[:, None] & is_free[None, :], hessian, is_diagonal.to(tl.float64))
        direction = tl.where(is_free, -shortfall, 0.0)
        for pivot in range(rows):
            is_pivot = row == pivot
            pivot_column = tl.sum(tl.where(is_pivot[None, :], system, 0.0), 1)
            factors = tl.where(is_pivot, 0.0, pivot_column / tl.sum(tl.where(is_pivot, pivot_column, 0.0)))
            direction -= factors * tl.sum(tl.where(is_pivot, direction, 0.0))
            system -= factors[:, None] * _row_of(system, is_pivot)[None, :]
        direction /= tl.sum(tl.where(is_diagonal, system, 0.0), 1)
        is_blocked = (row_prices <= 0) & (direction < 0)
        is_free = tl.where(is_blocked, False, is_free)
        is_unsettled = tl.max(is_blocked.to(tl.int32)) == 1
    return direction


@triton.jit
def _row_of(matrix, is_wanted):
    """Triton cannot index a tile, so a row is taken by a masked sum."""
    return tl.sum(tl.where(is_wanted[:, None], matrix, 0.0), 0)
