"""Joseph's method for the fan of cone-beam rays that stand above one ray in the plane.

All of them cross the same columns of voxels, so each step interpolates whole columns, in long vectors. A
ray's weight on a slice is linear in the step until it passes the middle of a slice. So two running sums of
the columns are enough: their sum, and the sum of those sums. A ray looks at them only where it passes such a
middle, and at its end. The adjoint runs the same steps backwards.

A band is laid out as in `kernels`, with a depth that makes each column a whole number of vectors.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, aligned, load, store
from adjust_torch.projectors.rays import FRACTION_BITS, ONE

Array = NDArray[Any]


def band_depth(slices: int, lanes: int) -> int:
    multiple = WIDTH // math.gcd(WIDTH, lanes)
    return -(-(slices + 2) // multiple) * multiple


def walking_order(rays: Array, step: int) -> Array:
    """Rays of about one direction, by where they cross that step. Their columns then stay in cache."""
    return np.argsort(
        (rays["slope"] // (ONE // 2) << 48) + rays["start"] + step * rays["slope"], kind="stable"
    )


@compiled
def walk_cone(
    band: Array,
    values: Array,
    rays: Array,
    top: int,
    forward: bool,
    lanes: tuple[int, ...],
    order: Array,
    reach: Array,
    heights: Array,
    level: float,
    slices: int,
    thickness: float,
) -> None:
    """Add the band's share of each ray's integral to `values` (rays, rows, lanes), or the adjoint of that.

    `heights` (rows,) rise, and are where each meets the detector, in slices of this `thickness` above the
    source. `level` is the source's own place along the band's depth.
    """
    steps, width, depth, _ = band.shape
    size, rows, column = len(lanes), len(heights), depth * len(lanes)
    # The two running sums, each with room for a slice before and after the column.
    sums = -(-size // WIDTH) * WIDTH
    twice = column + 2 * sums + WIDTH
    work = aligned(np.zeros(2 * twice + WIDTH, band.dtype))[: 2 * twice]
    starts, slopes, lengths = np.empty(rows, np.int64), np.empty(rows, np.int64), np.empty(rows)
    # For each step, a chain of the passings just after it: the next one, the row, and the slice.
    latest, passings = np.empty(steps, np.int64), np.empty((rows * (steps + 1), 3), np.int32)
    for index in order:
        ray = rays[index]
        entry = max(ray.first, top)
        count = min(ray.last, top + steps) - entry
        if count <= 0:
            continue
        latest[:count] = -1
        lowest, highest, listed = rows, -1, 0
        for row in range(rows):
            climb = heights[row] * reach[index, 1]
            slope = np.int64(np.rint(climb * ONE))
            start = np.int64(np.rint((heights[row] * reach[index, 0] + level) * ONE)) + entry * slope
            first, last = start >> FRACTION_BITS, (start + (count - 1) * slope) >> FRACTION_BITS
            if max(first, last) < 0:
                continue
            if min(first, last) > slices:
                break
            lowest, highest, starts[row], slopes[row] = min(lowest, row), row, start, slope
            lengths[row] = math.sqrt(ray.length**2 + (climb * thickness) ** 2)
            for middle in range(max(min(first, last) + 1, 0), min(max(first, last), slices + 1) + 1):
                # These integers are exact as floats, whose division is several times faster.
                step = int((middle * ONE - (slope > 0) - start) / slope)
                passings[listed, 0], passings[listed, 1], passings[listed, 2] = latest[step], row, middle
                latest[step], listed = listed, listed + 1
        if highest < 0:
            continue
        used = _slices_at(starts, slopes, lowest, highest, 0, slices)
        final = _slices_at(starts, slopes, lowest, highest, count - 1, slices)
        if not forward:
            for row in range(lowest, highest + 1):
                at, near, far, bend = _end(starts[row], slopes[row], count, lengths[row], slices, size, sums)
                value = load(values, (index * rows + row) * size, lanes)
                _add(work, at, lanes, near * value)
                _add(work, at + size, lanes, far * value)
                _add(work, twice + at, lanes, bend * value)
                _add(work, twice + at + size, lanes, -bend * value)
        before = final
        for turn in range(count):
            step = turn if forward else count - 1 - turn
            across = ray.start + (entry + step) * ray.slope
            own = ((entry + step - top) * width + (across >> FRACTION_BITS)) * column
            share = band.dtype.type((across & (ONE - 1)) / ONE)
            rest = band.dtype.type(1) - share
            low, high = _slices_at(starts, slopes, lowest, highest, step, slices)
            begin, end = low * size & -WIDTH, (high + 1) * size * (low <= high)
            if forward:
                for at in range(begin, end, WIDTH):
                    total = load(work, sums + at, WIDTH)
                    store(work, twice + sums + at, WIDTH, load(work, twice + sums + at, WIDTH) + total)
                    total += rest * load(band, own + at, WIDTH)
                    store(work, sums + at, WIDTH, total + share * load(band, own + column + at, WIDTH))
            passing = latest[step]
            while passing >= 0:
                passing, row, middle = passings[passing, 0], passings[passing, 1], passings[passing, 2]
                scale, at, place = lengths[row] / ONE, sums + middle * size, (index * rows + row) * size
                gap, bend = (
                    abs(middle * ONE - starts[row] - step * slopes[row]) * scale,
                    abs(slopes[row]) * scale,
                )
                if forward:
                    value = gap * _curve(work, at, lanes) + bend * _curve(work, twice + at, lanes)
                    _add(values, place, lanes, value)
                else:
                    _add_curve(work, at, lanes, gap * load(values, place, lanes))
                    _add_curve(work, twice + at, lanes, bend * load(values, place, lanes))
            if forward:
                continue
            # Of a slice that the rays have left, rounding must leave nothing.
            if low > before[0]:
                _clear(work, sums + before[0] * size, twice, lanes)
            if high < before[1]:
                _clear(work, sums + before[1] * size, twice, lanes)
            before = (low, high)
            for at in range(begin, end, WIDTH):
                total = load(work, sums + at, WIDTH)
                _add(band, own + at, WIDTH, rest * total)
                _add(band, own + column + at, WIDTH, share * total)
                store(work, sums + at, WIDTH, total + load(work, twice + sums + at, WIDTH))
        if forward:
            for row in range(lowest, highest + 1):
                at, near, far, bend = _end(starts[row], slopes[row], count, lengths[row], slices, size, sums)
                value = near * load(work, at, lanes) + far * load(work, at + size, lanes)
                value += bend * (load(work, twice + at, lanes) - load(work, twice + at + size, lanes))
                _add(values, (index * rows + row) * size, lanes, value)
        begin, end = (min(used[0], final[0]) - 2) * size, (max(used[1], final[1]) + 3) * size
        for at in range(max(sums + begin & -WIDTH, 0), min(sums + end + WIDTH, twice), WIDTH):
            _clear(work, at, twice, WIDTH)


@compiled(forceinline=True)
def _slices_at(
    starts: Array, slopes: Array, lowest: int, highest: int, step: int, slices: int
) -> tuple[int, int]:
    """The first and the last that the rows from `lowest` to `highest` touch."""
    low = (starts[lowest] + step * slopes[lowest]) >> FRACTION_BITS
    high = ((starts[highest] + step * slopes[highest]) >> FRACTION_BITS) + 1
    return min(max(low, 1), slices + 1), max(min(high, slices), 0)


@compiled(forceinline=True)
def _end(
    start: int, slope: int, count: int, length: float, slices: int, size: int, sums: int
) -> tuple[Any, ...]:
    """Where the sums of a ray's last two slices lie, their weights, and how those change with a step."""
    end = start + (count - 1) * slope
    if not 0 <= end >> FRACTION_BITS <= slices:
        return sums, 0.0, 0.0, 0.0
    far = (end & (ONE - 1)) * length / ONE
    return sums + (end >> FRACTION_BITS) * size, length - far, far, slope * length / ONE


@compiled(forceinline=True)
def _add(array: Array, at: int, count: Any, value: Any) -> None:
    store(array, at, count, load(array, at, count) + value)


@compiled(forceinline=True)
def _clear(work: Array, at: int, twice: int, count: Any) -> None:
    store(work, at, count, 0)
    store(work, twice + at, count, 0)


@compiled(forceinline=True)
def _curve(work: Array, at: int, lanes: tuple[int, ...]) -> Any:
    return load(work, at - len(lanes), lanes) + load(work, at + len(lanes), lanes) - 2 * load(work, at, lanes)


@compiled(forceinline=True)
def _add_curve(work: Array, at: int, lanes: tuple[int, ...], value: Any) -> None:
    _add(work, at - len(lanes), lanes, value)
    _add(work, at, lanes, -2 * value)
    _add(work, at + len(lanes), lanes, value)
