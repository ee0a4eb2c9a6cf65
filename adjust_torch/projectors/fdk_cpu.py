"""The back projection of a large circular cone's filtered views, voxel by voxel.

Columns of voxels that stand close together have nearly the same magnification. So the few detector columns
behind such a tile are interpolated to its slices once, and each column of voxels is then a blend of two of
them, in long vectors. That is several times quicker than the adjoint, but serves no other purpose.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.devices.compilation import compiled
from adjust_torch.devices.vectors import WIDTH, aligned, filled, load, store
from adjust_torch.geometry import ConeBeam
from adjust_torch.geometry.frames import centred
from adjust_torch.projectors.lanes import aligned_zeros
from adjust_torch.threads import run_in_shares

Array = NDArray[Any]

# A tile's outermost columns are misplaced by at most about this share of a slice, at the ends of the grid.
_MISPLACED, _WIDEST_TILE = 0.4, 8
# Views whose sum is taken in registers, and the side in tiles of a block for which they stay in cache.
_VIEWS_AT_ONCE, _BLOCK = 8, 6
_ROWS_AT_ONCE = 4
# So many maps are interpolated at once, and so many values of a column are summed at once.
_MAPS, _RUN = (0,) * 8, 3 * WIDTH


def back_projected(
    geometry: ConeBeam, read: Callable[[range], Tensor], count: int, slices: range, most_rows: int
) -> Tensor:
    """(count, slices, rows, cols) from (count, rows, views, detectors) float32 rows, a few at a time.

    The outermost rows stand for those beyond them.
    """
    (depth, height, width), (rows, columns) = geometry.shape, geometry.detector_shape
    (thickness, *sizes), (row_pitch, pitch) = geometry.pixel_sizes, geometry.detector_spacings
    radius, distance = geometry.source_origin, geometry.source_origin + geometry.origin_detector
    # With a slice more at each end. In rows and in columns, times the depth of a voxel.
    z = (np.arange(slices.start - 1, slices.stop + 1) - (depth - 1) / 2) * thickness * distance / row_pitch
    y, x = -centred(height) * sizes[0], centred(width) * sizes[1]
    level, middle = -geometry.detector_positions(0)[0] / row_pitch, -geometry.detector_positions(1)[0] / pitch
    reach = np.outer(z[[0, -1]], 1 / (radius + np.array([-1, 1]) * math.hypot(y[0], x[0]))) + level
    first, last = (int(np.clip(end, 0, rows - 1)) for end in (reach.min() - 1, reach.max() + 1))
    tile = int(np.clip(4 * _MISPLACED * radius / (depth * thickness), 1, _WIDEST_TILE))
    voxels = _tiles(height, width, tile)
    y, x = y[voxels // width], x[voxels % width]
    sums = aligned_zeros((*voxels.shape, -(-len(z) * count // _RUN) * _RUN), np.dtype(np.float32))
    constants = np.array([radius, distance / pitch, middle, level, rows - 1])
    for start in range(first, last + 1, most_rows):
        stop = min(start + most_rows, last + 1)
        # Zeros flank each view, and follow it for the last vector.
        views = np.zeros((geometry.views + 1, columns + 2, stop + 1 - start, count), np.float32)
        for row in range(start, min(stop + 1, rows), _ROWS_AT_ONCE):
            some = read(range(row, min(row + _ROWS_AT_ONCE, stop + 1, rows))).contiguous()
            _lay_out(views, some.numpy(), row - start)
        task = partial(_add_views, sums, views, start, geometry.angles.copy(), z, y, x, constants)
        run_in_shares(task, len(sums))
        del views, task
    images = np.empty((count, len(slices), height * width), np.float32)
    _gather(images, sums, voxels)
    return torch.from_numpy(images).unflatten(2, (height, width))


def _tiles(height: int, width: int, side: int) -> Array:
    """(tiles, side²) flat indices of voxels, in blocks. Those beyond the grid repeat its last ones."""
    down, across = (
        np.minimum(np.arange(0, end, side)[:, None] + np.arange(side), end - 1) for end in (height, width)
    )
    tiles = (down[:, None, :, None] * width + across[:, None]).reshape(len(down), len(across), -1)
    bands = np.split(tiles, range(_BLOCK, len(down), _BLOCK))
    return np.concatenate([band.swapaxes(0, 1).reshape(-1, side**2) for band in bands])


@compiled
def _gather(images: Array, sums: Array, voxels: Array) -> None:
    """A voxel is as thick as its slice, so its neighbours get the same share of it as in the adjoint."""
    count, slices, _ = images.shape
    for tile, own in enumerate(voxels):
        for at in range(count * slices):
            image, column = images[at % count, at // count], sums[tile, :, at:]
            for voxel, place in enumerate(own):
                image[place] = (column[voxel, 0] + 10 * column[voxel, count] + column[voxel, 2 * count]) / 12


@compiled
def _lay_out(views: Array, some: Array, first_row: int) -> None:
    """(count, rows, views, columns) into (views, columns, rows, count)."""
    count, rows, _, columns = some.shape
    for view in range(some.shape[2]):
        for row in range(rows):
            for index in range(count):
                source, target = some[index, row, view], views[view, 1:, first_row + row, index]
                for column in range(np.uint64(columns)):
                    target[column] = source[column]


@compiled(fastmath=True)
def _add_views(
    sums: Array,
    views: Array,
    first_row: int,
    angles: Array,
    z: Array,
    y: Array,
    x: Array,
    constants: Array,
    first: int,
    stop: int,
) -> None:
    """To some tiles of the (tiles, voxels, slices * maps) `sums`, whose voxels lie at `y` and `x`."""
    (_, columns, rows, count), (_, voxels, length) = views.shape, sums.shape
    lines = aligned(np.zeros(_VIEWS_AT_ONCE * columns * length + 2 * WIDTH, np.float32))
    places, shares = np.empty(len(z), np.int32), np.empty((2, len(z)), np.float32)
    starts, origins = np.empty((_VIEWS_AT_ONCE, voxels), np.int32), np.empty(_VIEWS_AT_ONCE, np.int64)
    weights, cosines, sines = (
        np.empty((_VIEWS_AT_ONCE, 2, voxels), np.float32),
        np.cos(angles),
        np.sin(angles),
    )
    for block in range(first, stop, _BLOCK**2):
        for group in range(0, len(angles), _VIEWS_AT_ONCE):
            for tile in range(block, min(block + _BLOCK**2, stop)):
                taken, used, ups, rights = min(_VIEWS_AT_ONCE, len(angles) - group), 0, y[tile], x[tile]
                up, right = (ups[0] + ups[-1]) / 2, (rights[0] + rights[-1]) / 2
                for view in range(taken):
                    cos, sin = cosines[group + view], sines[group + view]
                    low, high = _across(starts, weights, view, ups, rights, cos, sin, constants, columns)
                    _along(
                        places, shares, z, constants[0] + up * cos - right * sin, constants, first_row, rows
                    )
                    origins[view] = used - low * length
                    for column in range((group + view) * columns + low, (group + view) * columns + high + 2):
                        _interpolate(lines, used, views, column * rows * count, places, shares, count)
                        used += length
                for voxel in range(voxels):
                    for run in range(0, length, _RUN):
                        _blend(
                            sums,
                            (tile * voxels + voxel) * length,
                            lines,
                            run,
                            origins,
                            starts,
                            weights,
                            taken,
                            np.uint64(voxel),
                        )


@compiled(fastmath=True, forceinline=True)
def _across(
    starts: Array,
    weights: Array,
    view: int,
    y: Array,
    x: Array,
    cos: float,
    sin: float,
    constants: Array,
    columns: int,
) -> tuple[int, int]:
    """Each voxel's column, and its weights for that one and the next. Returns the lowest and the highest."""
    (radius, focus, middle, _, _), low, high = constants, columns, 0
    for voxel in range(np.uint64(len(y))):
        nearness = 1 / (radius + y[voxel] * cos - x[voxel] * sin)
        place = min(max((x[voxel] * cos + y[voxel] * sin) * focus * nearness + middle + 1, 0), columns - 1)
        column, weight = min(int(place), columns - 2), radius * focus * nearness * nearness
        weights[view, 0, voxel], weights[view, 1, voxel] = (
            weight * (column + 1 - place),
            weight * (place - column),
        )
        starts[view, voxel], low, high = column, min(low, column), max(high, column)
    return low, high


@compiled(fastmath=True, forceinline=True)
def _along(
    places: Array, shares: Array, z: Array, depth: float, constants: Array, first: int, rows: int
) -> None:
    """Each slice's row, and its shares of that one and the next. They are 0 beyond the rows that are held."""
    level, last, nearness = constants[3], constants[4], 1 / depth
    for own in range(np.uint64(len(z))):
        place = min(max(z[own] * nearness + level, 0), last) - first
        is_held = (place >= 0) & (place < rows - 1)
        places[own] = row = int(place) * is_held
        shares[0, own], shares[1, own] = (row + 1 - place) * is_held, (place - row) * is_held


@compiled(forceinline=True)
def _interpolate(
    lines: Array, to: int, views: Array, source: int, places: Array, shares: Array, count: int
) -> None:
    """One detector column at the slices. A store may run over into the next slice, written later."""
    for first in range((count - 1) // len(_MAPS) * len(_MAPS), -1, -len(_MAPS)):
        for own in range(np.uint64(len(places))):
            at = source + first + places[own] * count
            value = load(views, at, _MAPS) * shares[0, own] + load(views, at + count, _MAPS) * shares[1, own]
            store(lines, to + first + np.int64(own) * count, _MAPS, value)


@compiled(forceinline=True)
def _blend(
    sums: Array,
    at: int,
    lines: Array,
    run: int,
    origins: Array,
    starts: Array,
    weights: Array,
    views: int,
    voxel: int,
) -> None:
    a = b = c = d = e = f = filled(sums, 0)
    for view in range(np.uint64(views)):
        near = origins[view] + starts[view, voxel] * sums.shape[2] + run
        far, rest, share = near + sums.shape[2], weights[view, 0, voxel], weights[view, 1, voxel]
        a, d = a + rest * load(lines, near, WIDTH), d + share * load(lines, far, WIDTH)
        b, e = b + rest * load(lines, near + WIDTH, WIDTH), e + share * load(lines, far + WIDTH, WIDTH)
        c, f = (
            c + rest * load(lines, near + 2 * WIDTH, WIDTH),
            f + share * load(lines, far + 2 * WIDTH, WIDTH),
        )
    for number, total in enumerate((a + d, b + e, c + f)):
        store(sums, at + run + number * WIDTH, WIDTH, load(sums, at + run + number * WIDTH, WIDTH) + total)
