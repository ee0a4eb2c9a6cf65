"""The CPU back end: splits a projection into tasks for the compiled kernels.

Going forward, each task owns some bands and rays; going back, some bands. Results do not depend on the
number of threads.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from threading import Event
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.geometry import ConeBeam, Geometry, VectorGeometry
from adjust_torch.projectors import kernels
from adjust_torch.projectors.cone import band_depth, walk_cone, walking_order
from adjust_torch.projectors.lanes import (
    FEWEST_LANES,
    MOST_LANES,
    MOST_MAPS,
    MOST_STEPS,
    aligned_zeros,
    lanes_for,
    steps_for,
    threads_for,
)
from adjust_torch.projectors.oblique import ObliqueRays
from adjust_torch.projectors.rays import Rays, has_steep_rays, trace
from adjust_torch.projectors.symmetry import orbits
from adjust_torch.threads import run_in_threads

Array = NDArray[Any]

_VOXELS_FOR_ANY_WIDTH = 1 << 18


class CpuBackend:
    """Joseph's projector and its exact adjoint, for every geometry, in float32 or float64."""

    def __init__(self, geometry: Geometry) -> None:
        circle, rise = _as_circle(geometry)
        is_level = geometry.ndim == 2 or (circle.is_circular and not has_steep_rays(circle))
        self._geometry = geometry
        self._rays = _LevelRays(circle, rise) if is_level else ObliqueRays(geometry)

    def forward(self, maps: Tensor) -> Tensor:
        return self._rays.forward(maps)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._rays.adjoint(sinograms)


def _as_circle(geometry: Geometry) -> tuple[Geometry, float]:
    """A slab of a cone lies off the source's plane. Its `ConeBeam` and that height, if it is one."""
    if isinstance(geometry, VectorGeometry) and geometry.beam == "cone":
        source = geometry.frames.source
        rise, corner = (
            -float(source[0, 2]),
            np.hypot(*np.multiply(geometry.shape, geometry.pixel_sizes)[1:]) / 2,
        )
        if rise and np.hypot(*source[:, :2].T).min() > corner and not np.ptp(source[:, 2]):
            centred = replace(geometry, vectors=geometry.frames.moved(np.array([0, 0, rise])).table(3))
            error = np.abs((circle := centred.simplified()).frames.table(3) - centred.vectors).max()
            if circle.is_circular and error < 1e-9 * np.abs(centred.vectors).max():
                return circle, rise
    return geometry, 0.0


@lru_cache(maxsize=8)
def _traced(geometry: Geometry, turns: int) -> Rays | None:
    found = orbits(geometry, turns)
    return None if found is None else trace(geometry, found)


class _LevelRays:
    """For scans whose detector columns each follow one ray in the plane, which is then set up only once."""

    def __init__(self, geometry: Geometry, rise: float) -> None:
        self._geometry, self._rise = geometry, rise
        self._is_cone = isinstance(geometry, ConeBeam)
        # Parallel rays stay in their plane, so the slices of such a volume are just more maps.
        self._row_weights = row_weights(geometry) if geometry.ndim == 3 and not self._is_cone else None
        self._map_shape = geometry.shape if self._is_cone else (1, *geometry.shape[-2:])
        self._detector_rows = geometry.detector_shape[0] if self._is_cone else 1
        self._rays_by_turns: dict[int, Rays | None] = {}

    def forward(self, maps: Tensor) -> Tensor:
        result = np.zeros((len(maps), *self._geometry.sinogram_shape), maps.numpy().dtype)
        if self._row_weights is not None:
            maps = self._row_weights.to(maps.dtype) @ maps.flatten(2)
        source = maps.numpy().reshape(-1, *self._map_shape)
        self._run(_Group.project, source, result.reshape(len(source), self._detector_rows, -1))
        return torch.from_numpy(result)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        places = math.prod(self._geometry.sinogram_shape[-2:])
        source = sinograms.numpy().reshape(-1, self._detector_rows, places)
        target = np.zeros((len(source), *self._map_shape), source.dtype)
        self._run(_Group.spread, target, source)
        result = torch.from_numpy(target)
        if self._row_weights is not None:
            result = self._row_weights.T.to(result.dtype) @ result.view(*sinograms.shape[:2], -1)
        return result.view(len(sinograms), *self._geometry.shape)

    def _run(self, action: Callable[["_Group", int], None], maps: Array, sinograms: Array) -> None:
        chunks = [slice(first, first + MOST_MAPS) for first in range(0, len(maps), MOST_MAPS)]
        groups = [
            _Group(self._geometry, self._rise, self._rays(len(maps[c])), maps[c], sinograms[c])
            for c in chunks
        ]
        threads = torch.get_num_threads()
        if len(groups) >= 4 * threads:
            run_in_threads(lambda index: action(groups[index], 1), len(groups))
            return
        for group in groups:
            samples = len(group.rays.table) * self._detector_rows * max(self._map_shape[1:])
            action(group, threads_for(samples))

    def _rays(self, maps: int) -> Rays:
        """The fewest rays to walk, given the scan's symmetry and the lanes that `maps` leave free."""
        for turns in (4, 2, 1):
            if lanes_for(maps) * turns > MOST_LANES:
                continue
            if turns not in self._rays_by_turns:
                self._rays_by_turns[turns] = _traced(_one_plane(self._geometry), turns)
            if (rays := self._rays_by_turns[turns]) is not None:
                return rays
        raise AssertionError("one turn always exists")


def _one_plane(geometry: Geometry) -> Geometry:
    """With the same rays in the plane. It is the same for all slabs of a scan, which so share their table."""
    if geometry.ndim == 2:
        return geometry
    sizes: dict[str, Any] = {
        "detector_spacing": geometry.detector_spacings[-1],
        "pixel_size": geometry.pixel_sizes,
    }
    plane = replace(
        geometry, shape=(1, *geometry.shape[1:]), detectors=(1, geometry.detector_shape[1]), **sizes
    )
    return replace(plane, detector_offset=(0.0, geometry.detector_offsets[1]))


class _Group:
    """Maps (count, slices, rows, cols) and sinograms (count, detector_rows, places) that share a pass."""

    def __init__(self, geometry: Geometry, rise: float, rays: Rays, maps: Array, sinograms: Array) -> None:
        self.geometry, self.rise, self.rays, self.maps, self.sinograms = geometry, rise, rays, maps, sinograms
        self.turns, self.is_cone = rays.places.shape[1], isinstance(geometry, ConeBeam)
        # A cone's vectors run through the slices, so its lanes need not fill one. But each width is compiled.
        is_exact = self.is_cone and self.turns == 4 and maps[0].size >= _VOXELS_FOR_ANY_WIDTH
        self.map_lanes = len(maps) if is_exact else lanes_for(len(maps))
        self.lanes = max(self.map_lanes * self.turns, FEWEST_LANES)
        self.steps = MOST_STEPS if self.is_cone else steps_for(self.lanes)

    def project(self, parts: int) -> None:
        pixels = aligned_zeros((self.maps[0].size, self.map_lanes), self.maps.dtype)
        self._exchange_pixels(pixels, parts, load=True)

        # Each task lays out its own bands, so tasks share out the bands before they share out the rays. The
        # portions are the same for any number of threads, and with them the order of the sums.
        portions = [(*kind, bands) for kind in self._split() for bands in self._portions(kind[0])]
        sums = [self._values(chosen) for _, chosen, _ in portions]
        shares = -(-parts // max(len(portions), 1))

        def task(index: int) -> None:
            portion, share = divmod(index, shares)
            by_rows, chosen, bands = portions[portion]
            own, rays = _share_of(chosen, share, shares)
            band, layouts = self._band(by_rows), self._layouts(by_rows)
            for top, steps in bands:
                kernels.exchange_band(band, pixels, layouts, top, steps, True, (0,) * self.map_lanes)
                self._walk(band, sums[portion][own], rays, top, forward=True)

        run_in_threads(task, len(portions) * shares, parts)
        for (_, chosen, _), values in zip(portions, sums, strict=True):
            self._exchange_rays(values, chosen, parts, load=False)

    def spread(self, parts: int) -> None:
        pixels = aligned_zeros((self.maps[0].size, self.map_lanes), self.maps.dtype)
        for by_rows, chosen in self._split():
            self._spread_some(pixels, by_rows, chosen, parts)
        self._exchange_pixels(pixels, parts, load=False)

    def _spread_some(self, pixels: Array, by_rows: bool, chosen: slice, parts: int) -> None:
        values, layouts, bands = self._values(chosen), self._layouts(by_rows), self._bands(by_rows)
        self._exchange_rays(values, chosen, parts, load=True)
        tickets, added = iter(range(len(bands))), [Event() for _ in bands]

        def task(_: int) -> None:
            band = self._band(by_rows)
            for index in tickets:
                try:
                    self._walk(band, values, chosen, bands[index][0], forward=False)
                    # Turned copies of different bands overlap; a fixed order keeps the sums repeatable.
                    if index:
                        added[index - 1].wait()
                    kernels.exchange_band(band, pixels, layouts, *bands[index], False, (0,) * self.map_lanes)
                finally:
                    added[index].set()

        run_in_threads(task, parts)

    def _exchange_pixels(self, pixels: Array, parts: int, load: bool) -> None:
        maps = self.maps.reshape(len(self.maps), -1)
        ends, lanes = [len(pixels) * part // parts for part in range(parts + 1)], (0,) * self.map_lanes
        run_in_threads(
            lambda i: kernels.exchange_pixels(pixels, maps, ends[i], ends[i + 1], load, lanes), parts
        )

    def _exchange_rays(self, values: Array, chosen: slice, parts: int, load: bool) -> None:
        def task(part: int) -> None:
            own, rays = _share_of(chosen, part, parts)
            kernels.exchange_rays(values[own], self.sinograms, self.rays.places[rays], self.map_lanes, load)

        run_in_threads(task, parts)

    def _split(self) -> list[tuple[bool, slice]]:
        """The rays that step through rows, and those that step through columns."""
        middle = self.rays.through_rows
        halves = [(True, slice(0, middle)), (False, slice(middle, len(self.rays.table)))]
        return [(by_rows, rays) for by_rows, rays in halves if rays.stop > rays.start]

    def _layouts(self, by_rows: bool) -> Array:
        """Where each turned copy's pixels lie; see `kernels.exchange_band`."""
        rows, cols = self.maps.shape[-2:]
        # First pixel, row stride and column stride of an image turned back by 0, 1, 2 and 3 quarters.
        quarters = [
            (0, cols, 1),
            ((rows - 1) * cols, 1, -cols),
            (rows * cols - 1, -cols, -1),
            (cols - 1, -1, cols),
        ]
        return np.array(
            [
                (first, down, right, rows * cols) if by_rows else (first, right, down, rows * cols)
                for first, down, right in quarters[:: 4 // self.turns]
            ]
        )

    def _bands(self, by_rows: bool) -> list[tuple[int, int]]:
        side = self.maps.shape[-2 if by_rows else -1]
        return [(top, min(self.steps, side - top)) for top in range(0, side, self.steps)]

    def _portions(self, by_rows: bool) -> list[list[tuple[int, int]]]:
        """The bands in two halves, unless the two kinds of rays already make two tasks."""
        bands = self._bands(by_rows)
        return [bands] if len(self._split()) > 1 or len(bands) < 2 else [bands[::2], bands[1::2]]

    def _band(self, by_rows: bool) -> Array:
        depth = band_depth(self.maps.shape[1], self.lanes) if self.is_cone else 1
        shape = (self.steps, self.maps.shape[-1 if by_rows else -2] + 2, depth, self.lanes)
        return aligned_zeros(shape, self.maps.dtype)

    def _values(self, rays: slice) -> Array:
        return aligned_zeros((rays.stop - rays.start, self.sinograms.shape[1], self.lanes), self.maps.dtype)

    def _walk(self, band: Array, values: Array, rays: slice, top: int, forward: bool) -> None:
        arguments = (band, values, self.rays.table[rays], top, forward, (0,) * self.lanes)
        if self.is_cone:
            slices, thickness = self.maps.shape[1], self.geometry.pixel_sizes[0]
            heights, level = self.geometry.detector_positions(0), (slices + 1) / 2 - self.rise / thickness
            order = walking_order(self.rays.table[rays], top + self.steps // 2)
            walk_cone(*arguments, order, self.rays.reach[rays], heights / thickness, level, slices, thickness)
        else:
            kernels.walk_plane(*arguments)


def _share_of(rays: slice, part: int, parts: int) -> tuple[slice, slice]:
    """One of `parts` equal shares of `rays`: counted from their first, and from the first of all rays."""
    first, last = ((rays.stop - rays.start) * end // parts for end in (part, part + 1))
    return slice(first, last), slice(rays.start + first, rays.start + last)


def row_weights(geometry: Geometry) -> Tensor | None:
    """(detector_rows, slices) linear interpolation from slices to detector rows; None if they coincide."""
    slices = geometry.shape[0]
    heights = geometry.detector_positions(0) / geometry.pixel_sizes[0] + (slices - 1) / 2
    if len(heights) == slices and np.allclose(heights, np.arange(slices), rtol=0, atol=1e-9):
        return None
    return torch.from_numpy(np.maximum(1 - np.abs(heights[:, None] - np.arange(slices)), 0))
