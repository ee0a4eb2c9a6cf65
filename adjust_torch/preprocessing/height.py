"""A grid that is tall enough for a long object.

The outermost rays of a cone, or of a tilted scan, leave a grid that is only as tall as the detector. What
they cross beyond it is then unexplained, and looks like a wrong geometry.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.frames import centred
from adjust_torch.preprocessing.corrections import Corrections
from adjust_torch.preprocessing.extent import faintest_shadows
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.sample import SampledRows, channel_mean
from adjust_torch.preprocessing.statement import Statement

# The share of a row's path through the object that may lie outside the grid.
_TOLERATED_LOSS = 0.01
# Steeper rays are a laminography's, whose flat object no height of the grid follows. In radians.
_STEEPEST_RAY = 0.3
_VIEWS, _COLUMNS, _DEPTHS = 256, 15, 9


def with_added_slices(
    geometry: Geometry,
    scan: Statement,
    sample: SampledRows,
    corrections: Corrections,
    observations: Observations,
) -> Geometry:
    """With more slices at both ends, if the object goes on beyond them and the user has not counted them."""
    if geometry.ndim == 2 or np.abs(geometry.frames.heading[:, 2]).max() > _STEEPEST_RAY:
        return geometry
    if not sample.contrasts.any():
        return geometry
    extra, goes_on = 0, False
    for row in (0, len(scan.rows) - 1):
        if _beyond(geometry, row, _widest(geometry))[0] < _TOLERATED_LOSS:
            continue
        nearest_first = np.argsort(np.abs(np.array(sample.rows) - row))
        shadow = _sinogram(scan, corrections, row)
        if np.isnan(shadow).mean() > 0.7:  # A gap or a dead border.
            shadow = sample.sinograms[nearest_first[0]]
        is_shadowed = (shadow > faintest_shadows(sample).max()).mean(0) > 0.02
        if not is_shadowed.any():
            continue
        radius = np.abs(geometry.detector_positions()[is_shadowed]).max() / geometry.magnification
        loss, slices = _beyond(geometry, row, min(radius, _widest(geometry)))
        if loss < _TOLERATED_LOSS:
            continue
        extra = max(extra, slices)
        # An object that ends with the grid darkens this row less than the rows within, by what is lost.
        inner = (k for k in nearest_first if _beyond(geometry, sample.rows[k], radius)[0] < loss / 10)
        within = next(inner, None) if geometry.is_circular else None
        goes_on |= within is None or bool(
            np.nanmean(shadow) > (1 - 0.6 * loss) * np.nanmean(sample.sinograms[within])
        )
    if not extra:
        return geometry

    shape = (geometry.shape[0] + 2 * extra, *geometry.shape[1:])
    if goes_on and scan.stated_sides < 3:
        observations.notes.append(
            f"Added {extra} slice{'s' * (extra > 1)} at each end of the grid, because the outermost rays "
            "cross the object there. Those slices are only partly measured (geometry.shape)."
        )
        return replace(geometry, shape=shape)
    observations.notes.append(
        "The outermost rays see the object and leave the grid. If the object goes on beyond the grid's "
        f"first or last slice, set geometry.shape=[{','.join(map(str, shape))}]."
    )
    return geometry


def _widest(geometry: Geometry) -> float:
    return float(max(np.multiply(geometry.shape, geometry.pixel_sizes)[1:]) / 2)


def _sinogram(scan: Statement, corrections: Corrections, row: int) -> NDArray[np.float32]:
    """(about 64 views, detectors) mean of the channels, NaN where it is bad."""
    return np.asarray(channel_mean(corrections.glance(slice(scan.rows[row], scan.rows[row] + 1)))[0])


def _beyond(geometry: Geometry, row: int, radius: float) -> tuple[float, int]:
    """The share of a row's paths through a cylinder that the grid misses, and the slices that they span."""
    frames = geometry.frames[np.linspace(0, geometry.views - 1, min(geometry.views, _VIEWS)).astype(int)]
    rows, columns = geometry.detector_shape
    ends = frames.column_centres(np.linspace(-0.5, 0.5, _COLUMNS) * (columns - 1))
    ends += centred(rows)[row] * frames.up[:, None]
    rays = frames.source[:, None] - ends * frames.is_divergent
    rays /= np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
    nearest = ends - rays * np.vecdot(ends[..., :2], rays[..., :2])[..., None]
    halves = np.sqrt((radius**2 - np.vecdot(nearest[..., :2], nearest[..., :2])).clip(0))
    if not halves.any():
        return 0.0, 0
    heights = nearest[..., 2:] + (rays[..., 2] * halves)[..., None] * centred(_DEPTHS) * 2 / _DEPTHS
    # The projector interpolates between the slices' centres, and towards zero beyond the outermost.
    excess = np.abs(heights) / geometry.pixel_sizes[0] - (geometry.shape[0] - 1) / 2
    loss = np.average(excess.clip(0, 1).mean(-1), weights=halves)
    return float(loss), math.ceil(excess[halves > 0].max())
