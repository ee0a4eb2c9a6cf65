"""The projection of the coefficients, compiled for the CPU. `coefficients.py` explains the method.

`values` always holds the input minus the prices found so far. The entries that matter are then of order
one, so the sums come out exact however large the input was. Where prices must move far, Newton's method
would zigzag: the `capacity` of rows and columns is then raised from 1 to that distance, and lowered in
stages.
"""

import numpy as np
from numpy.typing import NDArray

from adjust_torch.constraints.newton_settings import (
    COARSE_TOLERANCE,
    MOST_NEWTON_STEPS,
    MOST_TRIALS,
    REACH,
    TOLERANCE,
)
from adjust_torch.devices.compilation import compiled


@compiled
def project(batch: NDArray, rows_are_full: bool) -> NDArray:
    """Project every matrix of a float64 (B, M, D) array."""
    projected = np.empty_like(batch)
    for item in range(len(batch)):
        _project_matrix(batch[item].copy(), rows_are_full, projected[item])
    return projected


@compiled
def _project_matrix(values: NDArray, rows_are_full: bool, projected: NDArray) -> None:
    rows, columns = values.shape
    for value in values.flat:
        if not np.isfinite(value):
            projected[:] = np.nan
            return
    # A price cannot fall below zero. That of a row which must be full has no floor, as if it were infinite.
    row_prices, column_prices = np.full(rows, np.inf if rows_are_full else 0.0), np.zeros(columns)
    for i in range(rows):  # Unless two rows want the same column, this start is the answer.
        row_prices[i] = _lower_onto_simplex(values[i], row_prices[i], 1.0)
    direction, shortfall = np.zeros(rows), np.empty(rows)
    trial = np.empty_like(values), np.empty(columns), shortfall

    capacity, length, may_coarsen = 1.0, 0.0, True
    for _ in range(MOST_NEWTON_STEPS):
        _try_step(values, column_prices, capacity, direction, length, (values, column_prices, shortfall))
        error = 0.0
        for i in range(rows):
            error = max(error, (abs(shortfall[i]) if row_prices[i] > 0 else -shortfall[i]) / capacity)
        if capacity == 1 and error <= TOLERANCE:
            break
        if capacity > 1 and error <= COARSE_TOLERANCE:
            capacity, length, may_coarsen = max(1.0, capacity / REACH), 0.0, False
            continue
        damping = max(error / REACH, TOLERANCE)
        _newton_direction(values, column_prices, row_prices, shortfall, damping, direction)

        first_slope, size, longest = 0.0, 0.0, np.inf
        for i in range(rows):
            first_slope += direction[i] / capacity * shortfall[i]
            size = max(size, abs(direction[i]))
            if direction[i] < 0:
                longest = min(longest, row_prices[i] / -direction[i])
        # Find a length at which the slope has nearly vanished but has not changed sign.
        low, high, length = 0.0, np.inf, min(1.0, longest)
        for _ in range(MOST_TRIALS):
            slope = _try_step(values, column_prices, capacity, direction, length, trial)
            if slope > 0.1 * TOLERANCE * size:
                high = length
            elif slope < 0.1 * first_slope and length < longest:
                low = length
            else:
                break
            length = min(4 * low, longest) if high == np.inf else (low + high) / 2
        for i in range(rows):
            hits_floor = direction[i] < 0 and row_prices[i] / -direction[i] <= length
            row_prices[i] = 0.0 if hits_floor else row_prices[i] + length * direction[i]
        if may_coarsen and length * size > 4 * REACH * capacity:
            capacity = length * size

    for i in range(rows):
        for j in range(columns):
            projected[i, j] = max(values[i, j], 0.0)


@compiled
def _lower_onto_simplex(line: NDArray, price: float, capacity: float) -> float:
    """Shift a row or column in place until its positive part sums to `capacity`; returns its new price."""
    largest = -price
    for value in line:
        largest = max(largest, value)
    price += largest
    threshold = max(-capacity, -price)
    for _ in range(len(line)):
        total, count = 0.0, 0
        for value in line:
            if value - largest > threshold:
                total += value - largest
                count += 1
        if count == 0 or (total - capacity) / count <= threshold:
            break
        threshold = (total - capacity) / count
    for k in range(len(line)):
        line[k] = line[k] - largest - threshold
    return price + threshold


@compiled
def _try_step(
    values: NDArray,
    column_prices: NDArray,
    capacity: float,
    direction: NDArray,
    length: float,
    outcome: tuple[NDArray, NDArray, NDArray],
) -> float:
    """Move the row prices and fill `outcome`. Returns the objective's slope along `direction`."""
    new_values, new_prices, shortfall = outcome
    rows, columns = values.shape
    shortfall[:] = capacity
    for j in range(columns):
        for i in range(rows):
            new_values[i, j] = values[i, j] - length * direction[i]
        new_prices[j] = _lower_onto_simplex(new_values[:, j], column_prices[j], capacity)
        for i in range(rows):
            shortfall[i] -= max(new_values[i, j], 0.0)
    slope = 0.0
    for i in range(rows):
        slope += direction[i] / capacity * shortfall[i]
    return slope


@compiled
def _newton_direction(
    values: NDArray,
    column_prices: NDArray,
    row_prices: NDArray,
    shortfall: NDArray,
    damping: float,
    direction: NDArray,
) -> None:
    """Fill `direction` with the damped Newton step, holding the prices that it would push below zero."""
    rows, columns = values.shape
    hessian = np.zeros((rows, rows))
    for j in range(columns):
        count = 0
        for i in range(rows):
            count += values[i, j] > 0
        for i in range(rows):
            if values[i, j] > 0:
                hessian[i, i] += 1
                for k in range(rows if column_prices[j] > 0 else 0):
                    hessian[i, k] -= (values[k, j] > 0) / count

    is_free = np.empty(rows, np.bool_)
    for i in range(rows):
        is_free[i] = row_prices[i] > 0 or shortfall[i] < 0
    is_settled = False
    while not is_settled:
        # Gauss-Jordan elimination; the matrix is diagonally dominant, so it needs no pivoting.
        system = hessian.copy()
        for i in range(rows):
            system[i, i] += damping
            direction[i] = -shortfall[i] if is_free[i] else 0.0
        for pivot in range(rows):
            for i in range(rows):
                if i != pivot and is_free[i] and is_free[pivot]:
                    factor = system[i, pivot] / system[pivot, pivot]
                    direction[i] -= factor * direction[pivot]
                    for k in range(rows):
                        system[i, k] -= factor * system[pivot, k]
        is_settled = True
        for i in range(rows):
            direction[i] /= system[i, i]
            if row_prices[i] <= 0 and direction[i] < 0:
                is_free[i] = is_settled = False
