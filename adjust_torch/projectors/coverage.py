"""How a scan covers the lines through the grid: what each ray stands for, and which voxels are fully seen."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.geometry import Geometry, ImageGrid, VectorGeometry
from adjust_torch.geometry.frames import Array, centred

# A step between views of more than this many typical steps is a missing wedge, not coarse sampling.
_WIDEST_STEP = 4.0
# The rim of the field of view, where interpolation runs out of rays, is left out.
_USABLE_RADIUS = 0.97
# A shifted detector's rays fade over at least this many pixels, so that the ramp filter meets no step.
_NARROWEST_FADE = 4
# A scanner travels along its axis if a voxel is seen by less than this share of the views.
_STAYING = 0.9
_HEIGHT_SAMPLES, _COARSE_SIDE, _SECTORS = 256, 24, 12


class OwnScan(NamedTuple):
    """Channels that have the same views and detector columns of a scan, and the geometry of just those."""

    channels: list[int]
    views: list[int]
    columns: slice
    geometry: Geometry


def own_scans(geometry: Geometry, mask: Tensor) -> list[OwnScan]:
    """The scans that a merged one consists of, from its (C, *sinogram_shape) mask of missing rays.

    A channel without any ray is in none of them.
    """
    has_ray = ~mask.reshape(-1, *(1, *geometry.sinogram_shape)[-3:]).all(1)
    groups: dict[tuple[Any, ...], list[int]] = {}
    for channel, rays in enumerate(has_ray):
        if columns := rays.any(0).nonzero()[:, 0].tolist():
            key = (columns[0], columns[-1] + 1, *rays.any(1).nonzero()[:, 0].tolist())
            groups.setdefault(key, []).append(channel)
    scans = []
    for (first, stop, *views), channels in groups.items():
        own = geometry.subset(views) if len(views) < geometry.views else geometry
        if stop - first < geometry.detector_shape[-1]:
            own = own.with_detector(
                (*own.detector_shape[:-1], stop - first), start=(0, first)[3 - own.ndim :]
            )
        own = own.simplified() if isinstance(own, VectorGeometry) and own is not geometry else own
        scans.append(OwnScan(channels, views, slice(first, stop), own))
    return scans


def ray_shares(geometry: Geometry) -> Array:
    """(views, 1 or detectors) radians that each ray stands for, so that every line counts once.

    If the scanner travels along its axis, this is the mean over the rows, and `row_shares` tells them apart.
    """
    if is_on_its_side(geometry):
        return ray_shares(upright(geometry)).mean(1, keepdims=True)
    fan, side = fan_of(geometry)
    own, opposite = _column_windows(side)
    if travels(geometry):
        return np.full((geometry.views, 1), 2 * np.pi / geometry.views_per_voxel) * own / (own + opposite)
    turn = _Turn.of(geometry.angles, 2 * np.pi)
    if geometry.beam not in ("fan", "cone") and not _joins_opposite_views(geometry):
        return _Turn.of(geometry.angles, np.pi).widths[:, None]
    # Where a line is seen twice, fade smoothly between the two sightings.
    own = own * turn.window(geometry.angles[:, None])
    opposite = opposite * turn.window(geometry.angles[:, None] + np.pi - 2 * fan)
    return turn.widths[:, None] * own / (own + opposite)


def row_shares(geometry: Geometry) -> Array:
    """(detector_rows, views, 1) factors on `ray_shares` for a scanner that travels; else 1.

    A voxel is then seen from each direction on several turns, or half turns. Each sighting counts the less
    the nearer it falls to the detector's upper or lower edge, and together they count once. That is exact
    on the line through the grid's centre along the axis.
    """
    if not travels(geometry):
        return np.ones(1)
    rows, count = _rows_of_axis(geometry), geometry.detector_shape[0]
    trust = np.where(np.abs(rows) < (count + 1) / 2, np.cos(np.pi * rows / (count + 1)) ** 2, 0.0)
    # Views of about the same direction share a sector; those of a half turn later, too.
    period = 2 * np.pi if _joins_opposite_views(geometry) else np.pi
    sectors = max(round(min(geometry.views_per_voxel, period / _step(geometry)) / 4), 2)
    apart = (geometry.angles[:, None] / period * sectors - np.arange(sectors) + 1) % sectors - 1
    member = np.maximum(1 - np.abs(apart), 0)
    per_radian = member @ (member.T @ trust) * sectors / period
    shares = trust / np.maximum(per_radian, 1e-12) * geometry.views_per_voxel / period
    # A direction that few views see must not stand in for those that none does.
    shares = np.minimum(shares, _step(geometry) * geometry.views_per_voxel / np.pi)
    order = np.argsort(rows, axis=1)
    by_view = [np.interp(centred(count), r[o], s[o]) for r, s, o in zip(rows, shares, order, strict=True)]
    return np.array(by_view).T[:, :, None]


def travels(geometry: Geometry) -> bool:
    """Whether the scanner moves along its axis, so that each voxel is seen by some of the views only."""
    if geometry.views_per_voxel >= _STAYING * geometry.views:
        return False
    frames, axis = geometry.frames, geometry.orbit.axis
    height = geometry.detector_shape[0] * geometry.detector_spacings[0] / geometry.magnification
    return bool(np.ptp(frames.centre @ axis) > (1 - _STAYING) * height)


def scanned_share(geometry: Geometry, mask: Tensor | None = None) -> float:
    """The share of all directions that the views cover: below 1 if a wedge or a cone of them is missing.

    With a mask as for `own_scans`, the least of any channel.
    """
    if mask is not None:
        return min(scanned_share(own.geometry) for own in own_scans(geometry, mask))
    geometry = upright(geometry)
    if travels(geometry):
        covered = min(geometry.views_per_voxel * _step(geometry), _Turn.of(geometry.angles, np.pi).covered)
    else:
        covered = ray_shares(geometry).mean(1).sum()
    return min(float(covered) / np.pi, 1.0) * float(np.cos(geometry.orbit.tilt))


def field_of_view(geometry: Geometry, mask: Tensor | None = None) -> Tensor:
    """(*grid) True where a voxel is seen from all of the scan's directions; elsewhere an FBP is wrong.

    With a mask as for `own_scans`, where every channel sees it so.
    """
    if isinstance(geometry, ImageGrid):
        return torch.ones(geometry.shape, dtype=torch.bool)
    if mask is not None:
        return torch.stack([field_of_view(own.geometry) for own in own_scans(geometry, mask)]).all(0)
    geometry = upright(geometry)
    _, side = fan_of(geometry)
    near, far = sorted((-side.min(), side.max()))
    is_whole_turn = _joins_opposite_views(geometry) and _Turn.of(geometry.angles, 2 * np.pi).is_whole
    z, y, x = _voxel_centres(geometry)
    first, second, _ = geometry.orbit.basis
    plane = first + 1j * second
    place = y[:, None] * plane[1] + x * plane[0] - geometry.orbit.in_plane(geometry.orbit.pivot)
    radius = np.abs(place + z[:, None, None] * plane[2] if abs(plane[2]) > 1e-9 else place)
    inside = torch.from_numpy(radius <= max(_USABLE_RADIUS * (far if is_whole_turn else near), radius.min()))
    inside = inside.expand(geometry.shape)
    if geometry.ndim == 3 and not geometry.is_circular and (both := inside & _within_rows(geometry)).any():
        return both
    return inside


def is_on_its_side(geometry: Geometry) -> bool:
    """Whether the rotation axis runs along the flat detector's rows rather than its columns."""
    if geometry.is_circular or geometry.frames.radius is not None:
        return False
    across, up, _ = (np.abs(edge @ geometry.orbit.axis).mean() for edge in geometry.frames.directions())
    return bool(across > up + 0.1)


def upright(geometry: Geometry) -> Geometry:
    """With the detector's rows and columns exchanged if it is on its side."""
    if not is_on_its_side(geometry):
        return geometry
    table = replace(geometry.frames, across=geometry.frames.up, up=geometry.frames.across).table(3)
    detectors = geometry.detector_shape[::-1]
    return VectorGeometry(
        geometry.shape, table, detectors, beam=geometry.beam, pixel_size=geometry.pixel_size
    )


def fan_of(geometry: Geometry) -> tuple[Array, Array]:
    """Each column's (detectors,) angle to the ray through the axis, and its signed distance from the axis.

    Both are taken in the plane of rotation, as means over the views.
    """
    if geometry.is_circular and geometry.beam not in ("fan", "cone"):
        return np.zeros(geometry.detector_shape[-1]), geometry.detector_positions()
    views = slice(None, None, max(geometry.views // 64, 1))
    frames, orbit = geometry.frames[views], geometry.orbit
    # Turned back to angle 0, where the source lies towards -i and the detector runs along the real axis.
    back = np.exp(-1j * geometry.angles[views])[:, None]
    pixels = orbit.in_plane(frames.column_centres(centred(geometry.detector_shape[-1])) - orbit.pivot) * back
    if not frames.is_divergent:
        return np.zeros(pixels.shape[1]), pixels.real.mean(0)
    source = orbit.in_plane(frames.source - orbit.pivot)[:, None] * back
    fan = -np.angle((pixels - source) / 1j).mean(0)
    return fan, np.abs(source).mean() * np.sin(fan)


def missing_columns(geometry: Geometry) -> tuple[int, int]:
    """How many columns before the first and after the last would centre the detector on the axis."""
    count = geometry.detector_shape[-1]
    shift = round(
        float(np.clip(2 * geometry.detector_offsets[-1] / geometry.detector_spacings[-1], -count, count))
    )
    return max(shift, 0), max(-shift, 0)


@dataclass(frozen=True)
class _Turn:
    """How angles cover a period.

    Attributes:
        widths: (views,) radians that each view stands for.
        starts, arcs: of the stretches between missing wedges; empty if none is missing.
    """

    period: float
    widths: Array
    starts: Array
    arcs: Array

    @classmethod
    def of(cls, angles: Array, period: float) -> "_Turn":
        turned = np.round(angles % period, 6) % np.round(period, 6)
        distinct, place, repeats = np.unique(turned, return_inverse=True, return_counts=True)
        steps = np.diff(distinct, append=distinct[0] + period)
        typical = np.quantile(steps, 0.75, method="lower")
        is_wedge = (steps > _WIDEST_STEP * typical) & (steps > np.pi / 18)
        covered = np.where(is_wedge, typical, steps)
        widths = ((covered + np.roll(covered, 1)) / 2 / repeats)[place]
        starts, ends = (distinct + steps)[is_wedge] - typical / 2, distinct[is_wedge] + typical / 2
        return cls(period, widths, starts, (np.roll(ends, -1) - starts) % period)

    @property
    def is_whole(self) -> bool:
        return not len(self.starts)

    @property
    def covered(self) -> float:
        return float(self.widths.sum())

    def window(self, angles: Array) -> Array | float:
        """Rises from 0 at the ends of each stretch to 1 in its middle."""
        if self.is_whole:
            return 1.0
        progress = np.minimum((angles[..., None] - self.starts) % self.period / self.arcs, 1)
        window: Array = (np.sin(np.pi * progress) ** 2).sum(-1)
        return window


def _column_windows(side: Array) -> tuple[Array, Array]:
    """The trust in each column, and in the place on the detector that sees its line from behind."""
    pixel = np.ptp(side) / max(len(side) - 1, 1)
    low, high = side.min() - pixel / 2, side.max() + pixel / 2
    if abs(low + high) <= pixel:
        return np.ones(1), np.ones(1)
    fade = max(min(abs(low + high), 2 * min(-low, high)), _NARROWEST_FADE * pixel, 1e-30)
    own, opposite = (np.clip(np.minimum(s - low, high - s) / fade, 0, 1) for s in (side, -side))
    return np.maximum(np.sin(np.pi / 2 * own) ** 2, 1e-12), np.sin(np.pi / 2 * opposite) ** 2


def _joins_opposite_views(geometry: Geometry) -> bool:
    """Whether the detector is shifted, and views more than half a turn apart make up for that."""
    is_shifted = len(_column_windows(fan_of(geometry)[1])[0]) > 1
    half, whole = (_Turn.of(geometry.angles, turns * np.pi).covered for turns in (1, 2))
    return is_shifted and whole > 1.1 * half


def _step(geometry: Geometry) -> float:
    """The usual angle between a travelling scanner's views."""
    angles = geometry.angles[np.argsort(geometry.frames.centre @ geometry.orbit.axis, kind="stable")]
    return max(float(np.median(np.abs(np.angle(np.exp(1j * np.diff(angles)))))), 1e-9)


def _rows_of_axis(geometry: Geometry) -> Array:
    """(views, heights) where points along the axis, over the scanner's whole travel, fall on the detector."""
    axis, frames = geometry.orbit.axis, geometry.frames
    half = geometry.detector_shape[0] * geometry.detector_spacings[0] / geometry.magnification
    heights = (frames.source + (frames.centre - frames.source) / geometry.magnification) @ axis
    count = max(_HEIGHT_SAMPLES, round(16 * np.ptp(heights) / half))
    line = np.linspace(heights.min() - half, heights.max() + half, count)[:, None] * axis
    return np.nan_to_num(frames.shadows(line)[0], nan=1e9)


def _voxel_centres(geometry: Geometry) -> tuple[Array, Array, Array]:
    sides, sizes = (1, *geometry.shape)[-3:], (1.0, *geometry.pixel_sizes)[-3:]
    z, y, x = (centred(side) * size for side, size in zip(sides, sizes, strict=True))
    return z, -y, x


@lru_cache(maxsize=2)
def _within_rows(geometry: Geometry) -> Tensor:
    """(*grid) whether a voxel falls within the detector's rows from every scanned direction."""
    axes = _voxel_centres(geometry)
    picks = [
        np.linspace(0, len(a) - 1, min(len(a), n * _COARSE_SIDE))
        for a, n in zip(axes, (4, 1, 1), strict=True)
    ]
    coarse = np.meshgrid(
        *(np.interp(p, np.arange(len(a)), a) for p, a in zip(picks, axes, strict=True)), indexing="ij"
    )
    points = np.stack(coarse[::-1], axis=-1).reshape(-1, 3)
    sectors = int(np.clip(geometry.views_per_voxel / 4, 1, _SECTORS))
    sector = np.floor(geometry.angles * sectors / np.pi) % sectors
    nearest = np.zeros(len(points))
    for index in np.unique(sector):
        views: NDArray[np.intp] = np.flatnonzero(sector == index)
        views = views[:: max(round(geometry.views_per_voxel / sectors / 4), 1)]
        rows = np.nan_to_num(np.abs(geometry.frames[views].shadows(points)[0]), nan=1e9)
        nearest = np.maximum(nearest, rows.min(0))
    grid = torch.from_numpy(nearest.reshape(1, 1, *coarse[0].shape)).float()
    fine = torch.nn.functional.interpolate(grid, geometry.shape, mode="trilinear", align_corners=True)
    return fine[0, 0] <= geometry.detector_shape[0] / 2
