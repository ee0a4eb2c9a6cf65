"""Compiled loops of the CPU projector: packing maps into bands, and walking rays through a band.

A band is a few consecutive rows (or columns) of up to eight maps, small enough to stay in cache while all
rays cross it. It is laid out (steps, across + 2, depth, lanes), with a border of zeros. Depth is 1 in the
plane and slices + 2 for a cone.
"""

import math
from typing import Any

from numba import njit
from numpy.typing import NDArray

from adjust_torch.projectors.rays import ONE
from adjust_torch.projectors.simd import spread_along, sum_along

Array = NDArray[Any]
Lanes = tuple[int, ...]

compiled = njit(cache=True, nogil=True, error_model="numpy")

# Columns are moved in blocks of this width, so that the strided side of the copy stays in cache.
_BLOCK = 32


@compiled
def exchange_band(band: Array, maps: Array, top: int, by_rows: bool, load: bool) -> None:
    """Fill `band` from the rows or columns of `maps` (lanes, slices, rows, cols) from `top` on, or add it."""
    count, slices, rows, cols = maps.shape
    border = (band.shape[2] - slices) // 2
    steps = min(len(band), (rows if by_rows else cols) - top)
    for row in range(steps if by_rows else rows):
        width = cols if by_rows else steps
        for left in range(0, width, _BLOCK):
            right = min(left + _BLOCK, width)
            for z in range(slices):
                for lane in range(count):
                    if by_rows:
                        inside = band[row, 1 + left : 1 + right, border + z, lane]
                        outside = maps[lane, z, top + row, left:right]
                    else:
                        inside = band[left:right, 1 + row, border + z, lane]
                        outside = maps[lane, z, row, top + left : top + right]
                    if load:
                        for index in range(right - left):
                            inside[index] = outside[index]
                    else:
                        for index in range(right - left):
                            outside[index] += inside[index]


@compiled
def exchange_rays(values: Array, sinograms: Array, places: Array, load: bool) -> None:
    """Copy between `values` (rays, detector_rows, lanes) and `sinograms` (lanes, detector_rows, places)."""
    for row in range(sinograms.shape[1]):
        for ray in range(len(places)):
            place = places[ray]
            for lane in range(len(sinograms)):
                if load:
                    values[ray, row, lane] = sinograms[lane, row, place]
                else:
                    sinograms[lane, row, place] = values[ray, row, lane]


@compiled
def walk_plane(band: Array, values: Array, rays: Array, top: int, forward: bool, lanes: Lanes) -> None:
    """Add the band's share of each ray's integral to `values` (rays, 1, lanes), or the adjoint of that."""
    stride = band.shape[1] * ONE
    for index in range(len(rays)):
        ray = rays[index]
        first = max(ray.first, top)
        count = min(ray.last, top + len(band)) - first
        if count > 0:
            path = (ray.start + first * ray.slope + (first - top) * stride, ray.slope + stride)
            if forward:
                sum_along(band, values, index, ray.length, count, path, lanes)
            else:
                spread_along(band, values, index, ray.length, count, path, lanes)


@compiled
def walk_cone(
    band: Array,
    values: Array,
    rays: Array,
    top: int,
    forward: bool,
    lanes: Lanes,
    reach: Array,
    heights: Array,
    thickness: float,
) -> None:
    """As `walk_plane`, for the column of rays above each in-plane ray.

    `heights` (detector_rows,) is where each meets the detector, in slices of the given `thickness`.
    """
    steps, width, depth, _ = band.shape
    ceiling = (depth - 1) * ONE - 1
    for index in range(len(rays)):
        ray = rays[index]
        entry, end = max(ray.first, top), min(ray.last, top + steps)
        if end <= entry:
            continue
        for row in range(len(heights)):
            climb = heights[row] * reach[index, 1]
            z_start = int((heights[row] * reach[index, 0] + (depth - 1) / 2) * ONE)
            z_slope = int(climb * ONE)
            first, last = entry, end
            while first < last and not 0 <= z_start + first * z_slope <= ceiling:
                first += 1
            while first < last and not 0 <= z_start + (last - 1) * z_slope <= ceiling:
                last -= 1
            across = ray.start + first * ray.slope + (first - top) * width * ONE
            path = (z_start + first * z_slope, z_slope, across, ray.slope + width * ONE, depth)
            length = math.sqrt(ray.length**2 + (climb * thickness) ** 2)
            if forward:
                sum_along(band, values, index * len(heights) + row, length, last - first, path, lanes)
            else:
                spread_along(band, values, index * len(heights) + row, length, last - first, path, lanes)
