"""One geometry that holds the views of several scans of the same grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.frames import Array, unit
from adjust_torch.geometry.vectors import VectorGeometry

# Rays are the same if they stay within this many voxels of each other, all through the grid.
_SAME_RAY = 0.05
# A scan has at most about this many views that are alike, from turns that it repeats.
_MOST_REPEATS = 16


@dataclass(frozen=True)
class ViewLayout:
    """Where the rays of each scan lie in the merged one.

    Attributes:
        geometry: the first scan's views in their order, then those that each further scan adds.
        views: for each scan, (its views,) their indices in `geometry`.
        margins: for each scan, (detector axes, 2) the pixels of `geometry` before and after its own.
    """

    geometry: Geometry
    views: list[NDArray[np.intp]]
    margins: list[NDArray[np.intp]]


def merge_views(geometries: Sequence[Geometry]) -> ViewLayout:
    """Views that several scans share are held once. The result is circular if only the angles differ."""
    _check(geometries)
    first, tolerance = geometries[0], _SAME_RAY * min(geometries[0].pixel_sizes)
    if all(one is first or one == first for one in geometries):
        none = np.zeros((first.ndim - 1, 2), np.intp)
        return ViewLayout(first, [np.arange(first.views)] * len(geometries), [none] * len(geometries))
    widened, margins = zip(*(_widened(one, geometries) for one in geometries), strict=True)
    first, known = widened[0], _outlines(widened[0])
    views, added, is_circular = [np.arange(first.views)], [first], first.is_circular
    for geometry in widened[1:]:
        outlines = _outlines(geometry)
        views.append(places := _matched(outlines, known, tolerance))
        if (is_new := places >= len(known)).any():
            added.append(geometry.subset(is_new))
            known = np.concatenate([known, outlines[is_new]])
            is_circular = (
                is_circular
                and np.abs(_outlines(replace(first, angles=geometry.angles)) - outlines).max() < tolerance
            )
    if is_circular:
        merged = replace(first, angles=np.concatenate([one.angles for one in added]))
    else:
        table = np.concatenate([one.frames.table(first.ndim) for one in added])
        merged = VectorGeometry(
            first.shape, table, first.detectors, beam=first.beam, pixel_size=first.pixel_size
        )
    return ViewLayout(merged, views, list(margins))


def _check(geometries: Sequence[Geometry]) -> None:
    first = geometries[0]
    for other in geometries[1:]:
        if other.shape != first.shape or not np.allclose(other.pixel_sizes, first.pixel_sizes, 1e-5, 0):
            raise InputError(
                f"All channels need the same grid, but one has shape={first.shape} and pixel_size="
                f"{first.pixel_size}, and another shape={other.shape} and pixel_size={other.pixel_size}."
            )
        if other.beam != first.beam:
            raise InputError(
                f"One channel's beam is {first.beam} and another's {other.beam}. Give all the same kind; a "
                "distant source stands for parallel rays."
            )
        if first.beam != "images" and (other.frames.radius is None) != (first.frames.radius is None):
            raise InputError(
                "One channel's detector is curved and another's flat. Give the flat one a large radius."
            )


def _widened(geometry: Geometry, every: Sequence[Geometry]) -> tuple[Geometry, NDArray[np.intp]]:
    """On the pixels of the largest detector, as nearly in their place as can be; and the margins."""
    sides = np.array([one.detector_shape for one in every])
    wanted = np.array([every[index].detector_offsets[axis] for axis, index in enumerate(sides.argmax(0))])
    extra = sides.max(0) - geometry.detector_shape
    before = np.rint(extra / 2 + (geometry.detector_offsets - wanted) / geometry.detector_spacings)
    before = before.clip(0, extra).astype(np.intp)
    wider = geometry.with_detector(sides.max(0).tolist(), start=-before) if extra.any() else geometry
    return wider, np.column_stack([before, extra - before])


def _outlines(geometry: Geometry) -> Array:
    """(views, n) where the rays to the detector's corners enter and leave the ball that holds the grid."""
    frames, (rows, columns) = geometry.frames, (1, *geometry.detector_shape)[-2:]
    ends = frames.column_centres(np.array([-0.5, 0.5]) * (columns - 1))
    ends = np.concatenate([ends + side * (rows - 1) * frames.up[:, None] for side in (-0.5, 0.5)], 1)
    rays = unit(frames.source[:, None] - ends * frames.is_divergent)
    nearest = ends - rays * np.vecdot(ends, rays)[..., None]
    radius = np.linalg.norm(np.multiply(geometry.shape, geometry.pixel_sizes)) / 2
    return np.concatenate([nearest - radius * rays, nearest + radius * rays], 1).reshape(geometry.views, -1)


def _matched(outlines: Array, known: Array, tolerance: float) -> NDArray[np.intp]:
    """For each view the nearest known one that is the same and still free, or else the next new index."""
    from scipy.spatial import KDTree

    if len(outlines) <= len(known) and np.abs(outlines - known[: len(outlines)]).max() < tolerance:
        return np.arange(len(outlines))
    alike = KDTree(known).query(outlines, _MOST_REPEATS, p=np.inf, distance_upper_bound=tolerance)[1]
    places, taken = np.full(len(outlines), -1), {len(known)}  # That index stands for no neighbour.
    for view in np.flatnonzero(alike[:, 0] < len(known)):
        places[view] = next((index for index in alike[view] if index not in taken), -1)
        taken.add(places[view])
    places[places < 0] = len(known) + np.arange((places < 0).sum())
    return places
