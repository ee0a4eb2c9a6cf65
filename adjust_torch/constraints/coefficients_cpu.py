"""The projection of the coefficients, compiled for the CPU. `coefficients.py` explains the method.

`values` always holds the input minus the prices found so far. The entries that matter are then of order
one, so the sums come out exact however large the input was.
"""

import numba
import numpy as np
from numpy.typing import NDArray

TOLERANCE = 1e-13  # On the row sums.
MOST_NEWTON_STEPS = 2000
MOST_TRIALS = 200  # Of one line search.
SHORTEST_REACH = 16.0  # Reach: how far a step may go in a direction without curvature.

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def project(batch: NDArray, rows_are_full: bool) -> NDArray:
    """Project every matrix of a float64 (B, M, D) array."""
    projected = np.empty_like(batch)
    for item in range(len(batch)):
        _project_matrix(batch[item].copy(), rows_are_full, projected[item])
    return projected


@_compiled
def _project_matrix(values: NDArray, rows_are_full: bool, projected: NDArray) -> None:
    rows, columns = values.shape
    for value in values.flat:
        if not np.isfinite(value):
            projected[:] = np.nan
            return
    # A price cannot fall below zero. That of a row which must be full has no floor, as if it were infinite.
    row_prices, column_prices = np.full(rows, np.inf if rows_are_full else 0.0), np.zeros(columns)
    for i in range(rows):  # Unless two rows want the same column, this start is the answer.
        row_prices[i] = _lower_onto_simplex(values[i], row_prices[i])
    direction, shortfall = np.zeros(rows), np.empty(rows)
    new_values, new_prices = np.empty_like(values), np.empty(columns)
    _try_step(values, column_prices, direction, 0.0, new_values, new_prices, shortfall)

    reach = SHORTEST_REACH
    for _ in range(MOST_NEWTON_STEPS):
        values, new_values, column_prices, new_prices = new_values, values, new_prices, column_prices
        error = 0.0
        for i in range(rows):
            error = max(error, abs(shortfall[i]) if row_prices[i] > 0 else -shortfall[i])
        if error <= TOLERANCE:
            break
        damping = max(error / reach, TOLERANCE)
        _newton_direction(values, column_prices, row_prices, shortfall, damping, direction)

        first_slope, size, longest = 0.0, 0.0, np.inf
        for i in range(rows):
            first_slope += direction[i] * shortfall[i]
            size = max(size, abs(direction[i]))
            if direction[i] < 0:
                longest = min(longest, row_prices[i] / -direction[i])
        # Find a length at which the slope has nearly vanished but has not changed sign.
        low, high, length = 0.0, np.inf, min(1.0, longest)
        for trial in range(MOST_TRIALS):
            slope = _try_step(values, column_prices, direction, length, new_values, new_prices, shortfall)
            if slope > 0.1 * TOLERANCE * size:
                high = length
            elif slope < 0.1 * first_slope and length < longest:
                low = length
            else:
                break
            if high - low <= 1e-15 * low or trial == MOST_TRIALS - 1:
                break
            length = min(4 * low, longest) if high == np.inf else (low + high) / 2
        for i in range(rows):
            hits_floor = direction[i] < 0 and row_prices[i] / -direction[i] <= length
            row_prices[i] = 0.0 if hits_floor else row_prices[i] + length * direction[i]
        reach = max(SHORTEST_REACH, 4 * length * size)

    for i in range(rows):
        for j in range(columns):
            projected[i, j] = max(values[i, j], 0.0)


@_compiled
def _lower_onto_simplex(line: NDArray, price: float) -> float:
    """Shift a row or column in place until its positive part sums to 1 or its price is 0; the new price."""
    largest = -price
    for value in line:
        largest = max(largest, value)
    price += largest
    threshold = max(-1.0, -price)
    for _ in range(len(line)):
        total, count = 0.0, 0
        for value in line:
            if value - largest > threshold:
                total += value - largest
                count += 1
        if count == 0 or (total - 1) / count <= threshold:
            break
        threshold = (total - 1) / count
    for k in range(len(line)):
        line[k] = line[k] - largest - threshold
    return price + threshold


@_compiled
def _try_step(
    values: NDArray,
    column_prices: NDArray,
    direction: NDArray,
    length: float,
    new_values: NDArray,
    new_prices: NDArray,
    shortfall: NDArray,
) -> float:
    """Move the row prices and fill the last three arrays. Returns the objective's slope along `direction`."""
    rows, columns = values.shape
    shortfall[:] = 1.0
    for j in range(columns):
        for i in range(rows):
            new_values[i, j] = values[i, j] - length * direction[i]
        new_prices[j] = _lower_onto_simplex(new_values[:, j], column_prices[j])
        for i in range(rows):
            shortfall[i] -= max(new_values[i, j], 0.0)
    slope = 0.0
    for i in range(rows):
        slope += direction[i] * shortfall[i]
    return slope


@_compiled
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
