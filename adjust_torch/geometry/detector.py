"""Where the axis and the source's plane fall on the detector, and the scan of some of its rows."""

import math
from dataclasses import replace

import numpy as np

from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.circular import ConeBeam, ParallelBeam

# In radians.
_NEAR_PLANE = 0.005


def centre_column(geometry: Geometry) -> float:
    """The detector column, counted from 0, onto which the rotation axis falls."""
    return (geometry.detector_shape[-1] - 1) / 2 - geometry.detector_offsets[-1] / geometry.detector_spacings[
        -1
    ]


def central_row(geometry: Geometry) -> int:
    """The detector row nearest to the plane in which the source moves."""
    return int(np.abs(geometry.detector_positions(0)).argmin()) if geometry.ndim == 3 else 0


def is_in_plane(geometry: Geometry, row: int) -> bool:
    """Whether the row sees the same slice from all sides, near enough."""
    if not isinstance(geometry, ConeBeam):
        return True
    height = abs(geometry.detector_positions(0)[row])
    return bool(height < _NEAR_PLANE * (geometry.source_origin + geometry.origin_detector))


def with_rows(geometry: Geometry, rows: range) -> Geometry:
    """The geometry of a run of detector rows.

    Where parallel rays tie each row to one slice, the grid shrinks to those slices. Otherwise it stays whole.
    """
    if geometry.ndim == 2 or len(rows) == geometry.detector_shape[0]:
        return geometry
    detectors = (len(rows), geometry.detector_shape[1])
    if (
        isinstance(geometry, ParallelBeam)
        and geometry.shape[0] == geometry.detector_shape[0]
        and math.isclose(geometry.pixel_sizes[0], geometry.detector_spacings[0])
    ):
        return replace(geometry, shape=(len(rows), *geometry.shape[1:]), detectors=detectors)
    if not geometry.is_circular:
        return geometry.with_detector(detectors, start=(rows.start, 0))
    rise = float(geometry.detector_positions(0)[rows.start : rows.stop].mean())
    return replace(geometry, detectors=detectors, detector_offset=(rise, geometry.detector_offsets[1]))
