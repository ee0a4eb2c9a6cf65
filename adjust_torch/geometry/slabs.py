"""Parts of a 3D scan: some slices of the grid, and the detector rows and views that see them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.circular import ParallelBeam
from adjust_torch.geometry.frames import centred

# On a curved detector the extreme shadow of an edge may lie between its ends.
_POINTS_PER_CURVED_EDGE = 16
_VIEWS_AT_ONCE = 64


def cropped(geometry: Geometry, slices: range, rows: range) -> Geometry:
    """The scan of some `slices` on some detector `rows`. Its rays and voxels are the whole scan's own."""
    rise = (slices.start + slices.stop - geometry.shape[0]) / 2 * geometry.pixel_sizes[0]
    part = geometry.with_detector((len(rows), geometry.detector_shape[1]), start=(rows.start, 0))
    part = replace(part, shape=(len(slices), *geometry.shape[1:]))
    if isinstance(part, ParallelBeam):
        height, offset = part.detector_offsets
        is_level = abs(height - rise) < 1e-9 * part.pixel_sizes[0]
        return replace(part, detector_offset=(0.0 if is_level else height - rise, offset))
    return part.with_volume_at(z=rise) if rise else part


def central_plane(geometry: Geometry) -> Geometry:
    """The 2D geometry of the central row of a circular scan."""
    if geometry.ndim == 2:
        return geometry
    values = geometry.to_dict() | {
        "shape": geometry.shape[-2:],
        "detectors": geometry.detector_shape[-1],
        "pixel_size": geometry.pixel_sizes[-2:],
        "detector_spacing": geometry.detector_spacings[-1],
        "detector_offset": geometry.detector_offsets[-1],
    }
    return Geometry.from_dict(values | {"beam": str(values["beam"]).replace("cone", "fan")})


@dataclass(frozen=True)
class Sight:
    """Which detector rows see which slices. It may name a row too many, but never one too few.

    Attributes:
        first, stop: (slices, views) the rays of no other rows than range(first, stop) touch the slice.
    """

    first: NDArray[np.int32]
    stop: NDArray[np.int32]

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        (slices, rows, cols), (thickness, height, width) = geometry.shape, geometry.pixel_sizes
        # Interpolation lets a voxel reach as far as the centres of its neighbours.
        along = np.linspace(-1, 1, 2 if geometry.frames.radius is None else _POINTS_PER_CURVED_EDGE)
        outline = np.unique([(t, end)[::way] for t in along for end in (-1, 1) for way in (1, -1)], axis=0)
        points = np.empty((slices + 2, len(outline), 3))
        points[..., :2] = outline * [(cols + 1) * width / 2, (rows + 1) * height / 2]
        points[..., 2] = centred(slices + 2)[:, None] * thickness
        count, margin = geometry.detector_shape[0], -1e-6 if geometry.frames.radius is None else 0.5
        first, stop = np.empty((2, slices, geometry.views), np.int32)
        for start in range(0, geometry.views, _VIEWS_AT_ONCE):
            views = slice(start, start + _VIEWS_AT_ONCE)
            shadows = geometry.frames[views].shadows(points.reshape(-1, 3))[0] + (count - 1) / 2
            shadows = shadows.reshape(-1, *points.shape[:2]).swapaxes(0, 1)
            shadows = np.concatenate([shadows[:-2], shadows[2:]], axis=2)
            # A slice that reaches behind the source may be seen by any row.
            first[:, views] = np.nan_to_num(np.ceil(shadows.min(2) - margin), nan=0).clip(0, count)
            stop[:, views] = np.nan_to_num(np.floor(shadows.max(2) + margin) + 1, nan=count).clip(0, count)
        return cls(first, stop)

    def rays_through(self, slices: range) -> tuple[range, NDArray[np.intp]]:
        """The detector rows, and the indices of the views, that see any of `slices`. Both may be empty."""
        first, stop = self.first[slices.start : slices.stop], self.stop[slices.start : slices.stop]
        sees = stop > first
        rows = range(first[sees].min(), stop[sees].max()) if sees.any() else range(0)
        return rows, np.flatnonzero(sees.any(0))

    def slices_seen(self, rows: range, views: slice | NDArray[np.intp] = slice(None)) -> range:
        """The slices that the rays of `rows` touch in any of `views`."""
        sees = np.minimum(self.stop[:, views], rows.stop) > np.maximum(self.first[:, views], rows.start)
        seen = np.flatnonzero(sees.any(1))
        return range(seen[0], seen[-1] + 1) if len(seen) else range(0)
