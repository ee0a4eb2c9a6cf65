"""Joseph's method for rays in any direction, in compiled loops.

Each ray steps along the grid axis that it crosses fastest, so none skips a voxel, and interpolates along the
other two. It is set up from its view's vectors whenever it is needed; no table of all rays is kept.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices.compilation import compiled
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.frames import centred
from adjust_torch.projectors.lanes import (
    FEWEST_LANES,
    MOST_MAPS,
    MOST_STEPS,
    aligned_zeros,
    lanes_for,
    threads_for,
)
from adjust_torch.projectors.rays import ONE, TIE
from adjust_torch.projectors.simd import spread_along, sum_along
from adjust_torch.threads import run_in_threads

Array = NDArray[Any]

# For rays that step along slices, rows or columns: that axis, then the outer and the inner one beside it.
AXES = ((0, 1, 2), (1, 2, 0), (2, 1, 0))
# The voxels that so many rows of neighbouring columns cross stay in cache.
_ROWS_TOGETHER = 16


class Beams(NamedTuple):
    """A geometry in fractional (slice, row, column) indices. A 2D grid is one slice.

    Attributes:
        sources: (views, 3) positions, or directions of parallel rays.
        pixels: (views, detectors, 3) of detector row 0; `up` (views, 3) leads to the next row.
        sides, sizes: (3,) voxels along each axis, and their lengths.
    """

    sources: Array
    pixels: Array
    up: Array
    sides: Array
    sizes: Array
    rows: int
    is_divergent: bool

    @classmethod
    def of(cls, geometry: Geometry) -> "Beams":
        frames, (rows, columns) = geometry.frames, (1, *geometry.detector_shape)[-2:]
        sides, sizes = np.array((1, *geometry.shape)[-3:]), np.array((1.0, *geometry.pixel_sizes)[-3:])
        pixels = frames.column_centres(centred(columns)) - (rows - 1) / 2 * frames.up[:, None]
        sources, pixels, up = (v[..., ::-1] * [1, -1, 1] / sizes for v in (frames.source, pixels, frames.up))
        middle = (sides - 1) / 2
        vectors = map(np.ascontiguousarray, (sources + middle * frames.is_divergent, pixels + middle, up))
        return cls(next(vectors), next(vectors), next(vectors), sides, sizes, rows, frames.is_divergent)


class ObliqueRays:
    """The projector of any 3D geometry. Results do not depend on the number of threads."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._beams = geometry, Beams.of(geometry)
        used = axes_used(self._beams)
        self._views = {axis: np.flatnonzero(used[:, axis]) for axis in range(3) if used[:, axis].any()}
        self._samples = math.prod(geometry.sinogram_shape) * max(geometry.shape)

    def forward(self, maps: Tensor) -> Tensor:
        sinograms = maps.new_zeros(len(maps), *self._geometry.sinogram_shape)
        self._run(maps, sinograms, forward=True)
        return sinograms

    def adjoint(self, sinograms: Tensor) -> Tensor:
        maps = sinograms.new_zeros(len(sinograms), *self._geometry.shape)
        self._run(maps, sinograms, forward=False)
        return maps

    def _run(self, maps: Tensor, sinograms: Tensor, forward: bool) -> None:
        for some_maps, some_sinograms in zip(maps.split(MOST_MAPS), sinograms.split(MOST_MAPS), strict=True):
            for axis in self._views:
                self._along(axis, some_maps, some_sinograms.numpy(), forward)

    def _along(self, axis: int, maps: Tensor, sinograms: Array, forward: bool) -> None:
        """Going forward, each task owns some views; going back, some planes of the volume."""
        turned, views = maps.permute(*(1 + index for index in AXES[axis]), 0), self._views[axis]
        steps, outer, inner, count = turned.shape
        lanes = max(lanes_for(count), FEWEST_LANES)
        volume = aligned_zeros((steps, outer + 2, inner + 2, lanes), sinograms.dtype)
        inside = torch.from_numpy(volume)[:, 1:-1, 1:-1, :count]
        parts = threads_for(self._samples)

        def task(part: int) -> None:
            own = np.ascontiguousarray(views[part::parts]) if forward else views
            planes = (0, steps) if forward else (steps * part // parts, steps * (part + 1) // parts)
            _walk(volume, sinograms, self._beams, own, axis, *planes, forward, (0,) * lanes)

        if forward:
            inside.copy_(turned)
        run_in_threads(task, parts)
        if not forward:
            turned += inside


@compiled(inline="always")
def _line(beams: Beams, view: int, row: int, column: int) -> tuple[Any, Any]:
    """A point of the ray, which is the source if there is one, and its direction."""
    base, up, source = beams.pixels[view, column], beams.up[view], beams.sources[view]
    z, y, x = base[0] + row * up[0], base[1] + row * up[1], base[2] + row * up[2]
    if beams.is_divergent:
        return (source[0], source[1], source[2]), (z - source[0], y - source[1], x - source[2])
    return (z, y, x), (source[0], source[1], source[2])


@compiled(inline="always")
def _fastest_axis(heading: Any) -> int:
    """The same choice as in `rays.trace`."""
    z, y, x = abs(heading[0]), abs(heading[1]), abs(heading[2])
    if z > max(y, x) * (1 + TIE):
        return 0
    return 2 if x > y * (1 + math.copysign(TIE, heading[1] * heading[2])) else 1


@compiled(inline="always")
def _crossing(point: float, rate: float, before: float, side: int, first: int, last: int) -> tuple[int, ...]:
    """Fixed-point start and slope along one axis, and which of the steps [first, last) touch the grid."""
    start = int(np.rint(min(max(point - before * rate + 1, -(2.0**29)), 2.0**29) * ONE))
    slope, top = int(np.rint(rate * ONE)), (side + 1) * ONE - 1
    low, high = start + first * slope, start + (last - 1) * slope
    if max(low, high) < 0 or min(low, high) > top:
        return start, slope, 0, 0
    if min(low, high) < 0 or max(low, high) > top:
        # These integers are exact as floats, whose division is several times faster.
        rising = top - start if slope < 0 else start
        first = max(first, math.ceil(-rising / abs(slope)))
        last = min(last, math.floor((top - rising) / abs(slope)) + 1)
    return start, slope, first, last


@compiled(inline="always")
def _ray(beams: Beams, point: Any, heading: Any, axis: int) -> tuple[Any, ...]:
    """(outer start, outer slope, inner start, inner slope, first step, last step + 1, length of a step)."""
    outer, inner = (2 if axis == 1 else 1), (2 if axis == 0 else 0)
    per_step, sides, sizes = 1 / heading[axis], beams.sides, beams.sizes
    start, slope, first, last = _crossing(
        point[outer], heading[outer] * per_step, point[axis], sides[outer], 0, sides[axis]
    )
    inner_start = inner_slope = 0
    if first < last:
        inner_start, inner_slope, first, last = _crossing(
            point[inner], heading[inner] * per_step, point[axis], sides[inner], first, last
        )
    if beams.is_divergent and ((first + last - 1) / 2 - point[axis]) * per_step < 0:
        first = last = 0  # The grid lies behind the source.
    squared = (heading[0] * sizes[0]) ** 2 + (heading[1] * sizes[1]) ** 2 + (heading[2] * sizes[2]) ** 2
    return start, slope, inner_start, inner_slope, first, last, math.sqrt(squared) * abs(per_step)


@compiled
def axes_used(beams: Beams) -> Array:
    """(views, 3) whether any ray of a view steps along each axis."""
    views, columns, _ = beams.pixels.shape
    used = np.zeros((views, 3), np.bool_)
    for view in range(views):
        for column in range(columns):
            for row in range(beams.rows):
                used[view, _fastest_axis(_line(beams, view, row, column)[1])] = True
    return used


@compiled
def _walk(
    volume: Array,
    sinograms: Array,
    beams: Beams,
    views: Array,
    axis: int,
    top: int,
    bottom: int,
    forward: bool,
    lanes: tuple[int, ...],
) -> None:
    """Walk the rays that step along `axis` through the planes [top, bottom) of the interleaved `volume`."""
    _, width, depth, _ = volume.shape
    maps, rows, _, columns = sinograms.shape
    value = np.zeros(len(lanes), volume.dtype)
    for low in range(0, rows, _ROWS_TOGETHER):
        for view in views:
            for column in range(columns):
                for row in range(low, min(low + _ROWS_TOGETHER, rows)):
                    point, heading = _line(beams, view, row, column)
                    if _fastest_axis(heading) != axis:
                        continue
                    start, slope, inner, rise, first, last, length = _ray(beams, point, heading, axis)
                    first, last = max(first, top), min(last, bottom)
                    if first >= last:
                        continue
                    for lane in range(maps):
                        value[lane] = 0 if forward else sinograms[lane, row, view, column]
                    for step in range(first, last, MOST_STEPS):
                        outer = start + step * (slope + width * ONE)
                        path = (inner + step * rise, rise, outer, slope + width * ONE, depth)
                        if forward:
                            sum_along(volume, value, 0, length, min(last - step, MOST_STEPS), path, lanes)
                        else:
                            spread_along(volume, value, 0, length, min(last - step, MOST_STEPS), path, lanes)
                    if forward:
                        for lane in range(maps):
                            sinograms[lane, row, view, column] = value[lane]
