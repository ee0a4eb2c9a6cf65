"""A scan as the GPU kernels read it: a few numbers for each detector column of each view, none for each ray.

Places are in voxels and detector rows, counted from the index `side // 2`, where floats are finest. A ray
steps along the axis that it crosses fastest. At step k it lies at `start + k * slope` on the outer axis
beside that one, and likewise on the inner one; see `oblique.AXES`.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from adjust_torch.geometry import Geometry
from adjust_torch.projectors.oblique import Array, Beams
from adjust_torch.projectors.rays import TIE

VIEW_NUMBERS = 20


class Kind(IntEnum):
    """What a column's numbers are.

    FLAT: a 2D scan. Its ray's axis, outer start and slope, and the length of a step.
    UPRIGHT: the detector's columns run along z, and no ray steps along z. All rays of a column then share
        the first four numbers. Row r has the inner start a + r b and slope c + r d, and (a, b, c, d) follow;
        then the thickness of a slice.
    OBLIQUE: any other. For z, y and x: a point of the middle row's ray, its heading, what a row adds to the
        point (and in a cone to the heading), and the voxel's size. A cone's source is at point - heading.
    """

    FLAT = 0
    UPRIGHT = 1
    OBLIQUE = 2

    @classmethod
    def of(cls, geometry: Geometry) -> "Kind":
        if geometry.ndim == 2:
            return cls.FLAT
        beams = Beams.of(geometry)
        leans = np.abs(beams.up[:, 1:]).max() * beams.rows > 1e-9
        return cls.OBLIQUE if leans or _axes_used(beams)[:, 0].any() else cls.UPRIGHT


NUMBERS = {Kind.FLAT: 4, Kind.UPRIGHT: 9, Kind.OBLIQUE: 12}


class ColumnTable(NamedTuple):
    """Attributes:

    columns: (views, detectors, NUMBERS[kind]) float64.
    views: (views, VIEW_NUMBERS) float32: a 3 x 4 matrix from voxels to detector pixels, both counted from
        the very centre; whether any ray may step along each axis; and `Frames.arc_constants`.
    """

    columns: Array
    views: Array

    @classmethod
    def of(cls, geometry: Geometry, kind: Kind) -> "ColumnTable":
        beams = Beams.of(geometry)
        point, heading, up = _middle_rays(beams)
        if kind == Kind.OBLIQUE:
            columns = np.stack(np.broadcast_arrays(point, heading, up, beams.sizes), -1)
        else:
            columns = _upright_columns(beams, point, heading, up[..., 0])[..., : NUMBERS[kind]]

        views = np.zeros((geometry.views, VIEW_NUMBERS), np.float32)
        matrices = geometry.frames.projection_matrices()
        matrices[:, :, :3] = matrices[:, :, 2::-1] * [1, -1, 1] * beams.sizes
        views[:, :12], views[:, 12:15] = matrices.reshape(-1, 12), _axes_used(beams)
        if geometry.frames.radius is not None:
            views[:, 15:19] = geometry.frames.arc_constants()
        return cls(np.ascontiguousarray(columns).reshape(geometry.views, -1, NUMBERS[kind]), views)


def _middle_rays(beams: Beams) -> tuple[Array, Array, Array]:
    """Point, heading and step between rows, each (views, detectors, zyx). The point is near the grid."""
    up, source = beams.up[:, None], beams.sources[:, None]
    pixels = beams.pixels + beams.rows // 2 * up - beams.sides // 2
    if not beams.is_divergent:
        point = pixels - source * (np.vecdot(pixels, source) / np.vecdot(source, source))[..., None]
        return point, np.broadcast_to(source, point.shape), np.broadcast_to(up, point.shape)
    source = source - beams.sides // 2
    share = np.sqrt(np.vecdot(source, source) / np.vecdot(pixels - source, pixels - source))[..., None]
    heading = share * (pixels - source)
    return source + heading, heading, share * up


def _axes_used(beams: Beams) -> Array:
    """(views, 3) whether a ray may step along each axis. It errs towards yes, and visits no row."""
    heading, spread = beams.sources[:, None], np.zeros(1)
    if beams.is_divergent:
        spread = (beams.rows - 1) / 2 * beams.up[:, None]
        heading = beams.pixels + spread - heading
    most, least = np.abs(heading) + np.abs(spread), np.abs(heading) - np.abs(spread)
    used: Array = (most * (1 + 10 * TIE) >= least.max(-1, keepdims=True)).any(1)
    return used


def _upright_columns(beams: Beams, point: Array, heading: Array, rise: Array) -> Array:
    by_columns = np.abs(heading[..., 2]) > np.abs(heading[..., 1]) * (
        1 + np.copysign(TIE, heading[..., 1] * heading[..., 2])
    )

    def turned(values: Array) -> tuple[Array, Array]:
        """Along the ray's axis, and along the outer one."""
        y, x = values[..., 1], values[..., 2]
        return np.where(by_columns, x, y), np.where(by_columns, y, x)

    (along, outer), (pace, drift), (size, outer_size) = map(turned, (point, heading, beams.sizes))
    slope, climb = drift / pace, heading[..., 0] / pace
    start, length = outer - along * slope, np.hypot(size, slope * outer_size)
    spreading = rise / pace * beams.is_divergent
    if beams.is_divergent:
        # A ray that heads away from the grid may cross it behind the source. It is moved far off.
        steps, side = turned(beams.sides)
        edges = np.array([-1 - side // 2, side - side // 2])
        ends = (edges - start) / np.copysign(np.maximum(np.abs(slope), 1e-12), slope)
        middle = ends.clip(-(steps // 2), (steps - 1) // 2).mean(0)
        start = np.where((middle - along) / pace < -1, 4.0 * beams.sides.max(), start)
    inner = (point[..., 0] - along * climb, rise - along * spreading, climb, spreading)
    return np.stack(np.broadcast_arrays(1.0 + by_columns, start, slope, length, *inner, beams.sizes[0]), -1)
