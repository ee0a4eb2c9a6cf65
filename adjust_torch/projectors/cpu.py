"""The CPU back end: splits a projection into tasks for the compiled kernels.

Going forward, each task owns some rays; going back, some rows or columns. No two write the same value, so
results do not depend on the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.geometry import ConeBeam, Geometry
from adjust_torch.projectors import kernels
from adjust_torch.projectors.rays import trace
from adjust_torch.threads import run_in_threads

Array = NDArray[Any]

_MOST_LANES = 8
_BAND_STEPS = 32
_CACHE_LINE = 64
# Below this many samples, waking a thread costs more than it saves.
_SAMPLES_FOR_THREADS = 500_000


class CpuBackend:
    """Joseph's projector and its exact adjoint, for every geometry, in float32 or float64."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._rays = trace(geometry)
        self._is_cone = isinstance(geometry, ConeBeam)
        # Parallel rays stay in their plane, so the slices of such a volume are just more maps.
        self._row_weights = _row_weights(geometry) if geometry.ndim == 3 and not self._is_cone else None
        self._slices = geometry.shape[0] if self._is_cone else 1
        self._detector_rows = geometry.detector_shape[0] if self._is_cone else 1

    def forward(self, maps: Tensor) -> Tensor:
        geometry, batch = self._geometry, len(maps)
        if self._row_weights is not None:
            maps = self._row_weights.to(maps.dtype) @ maps.flatten(2)
        source = maps.reshape(-1, self._slices, *geometry.shape[-2:]).numpy()
        result = maps.new_zeros(batch, *geometry.sinogram_shape)
        target = result.view(len(source), self._detector_rows, -1).numpy()
        groups, rays = _groups(len(source)), len(self._rays.table)
        parts = math.lcm(len(groups), torch.get_num_threads()) // len(groups) if len(groups) < 8 else 1

        def project(task: int) -> None:
            group, part = groups[task // parts], task % parts
            for by_rows, chosen in self._split(rays * part // parts, rays * (part + 1) // parts):
                band, values = self._band(source[group], by_rows), self._values(source[group], chosen)
                for top in self._tops(by_rows):
                    kernels.exchange_band(band, source[group], top, by_rows, True)
                    self._walk(band, values, chosen, top, forward=True)
                kernels.exchange_rays(values, target[group], self._rays.places[chosen], False)

        self._run(project, len(groups) * parts, len(groups))
        return result

    def adjoint(self, sinograms: Tensor) -> Tensor:
        geometry = self._geometry
        source = sinograms.reshape(-1, self._detector_rows, math.prod(geometry.sinogram_shape[-2:])).numpy()
        result = sinograms.new_zeros(len(source), self._slices, *geometry.shape[-2:])
        target, groups = result.numpy(), _groups(len(source))
        for by_rows, chosen in self._split(0, len(self._rays.table)):
            self._spread(source, target, groups, by_rows, chosen)
        if self._row_weights is not None:
            result = self._row_weights.T.to(result.dtype) @ result.view(*sinograms.shape[:2], -1)
        return result.view(len(sinograms), *geometry.shape)

    def _spread(self, source: Array, target: Array, groups: list[slice], by_rows: bool, rays: slice) -> None:
        parts = math.lcm(len(groups), torch.get_num_threads()) // len(groups) if len(groups) < 8 else 1

        def spread(task: int) -> None:
            group, part = groups[task // parts], task % parts
            band, values = self._band(target[group], by_rows), self._values(target[group], rays)
            kernels.exchange_rays(values, source[group], self._rays.places[rays], True)
            for top in self._tops(by_rows)[part::parts]:
                band.fill(0)
                self._walk(band, values, rays, top, forward=False)
                kernels.exchange_band(band, target[group], top, by_rows, False)

        self._run(spread, len(groups) * parts, len(groups))

    def _split(self, first: int, last: int) -> list[tuple[bool, slice]]:
        """A range of rays, as those that step through rows and those that step through columns."""
        middle = min(max(self._rays.through_rows, first), last)
        halves = [(True, slice(first, middle)), (False, slice(middle, last))]
        return [(by_rows, rays) for by_rows, rays in halves if rays.stop > rays.start]

    def _tops(self, by_rows: bool) -> range:
        return range(0, self._geometry.shape[-2 if by_rows else -1], _BAND_STEPS)

    def _band(self, maps: Array, by_rows: bool) -> Array:
        across = self._geometry.shape[-1 if by_rows else -2]
        depth = self._slices + 2 if self._is_cone else 1
        return _aligned_zeros((_BAND_STEPS, across + 2, depth, _lanes(len(maps))), maps.dtype)

    def _values(self, maps: Array, rays: slice) -> Array:
        return _aligned_zeros((rays.stop - rays.start, self._detector_rows, _lanes(len(maps))), maps.dtype)

    def _walk(self, band: Array, values: Array, rays: slice, top: int, forward: bool) -> None:
        arguments = (band, values, self._rays.table[rays], top, forward, (0,) * band.shape[-1])
        if self._is_cone:
            thickness = self._geometry.pixel_sizes[0]
            heights = self._geometry.detector_positions(0) / thickness
            kernels.walk_cone(*arguments, self._rays.reach[rays], heights, thickness)
        else:
            kernels.walk_plane(*arguments)

    def _run(self, task: Callable[[int], None], count: int, groups: int) -> None:
        samples = groups * len(self._rays.table) * self._detector_rows * max(self._geometry.shape[-2:])
        if samples >= _SAMPLES_FOR_THREADS:
            run_in_threads(task, count)
        else:
            for index in range(count):
                task(index)


def _groups(maps: int) -> list[slice]:
    return [slice(first, first + _MOST_LANES) for first in range(0, maps, _MOST_LANES)]


def _lanes(maps: int) -> int:
    """The next power of two."""
    return 1 << (maps - 1).bit_length()


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _row_weights(geometry: Geometry) -> Tensor | None:
    """(detector_rows, slices) linear interpolation from slices to detector rows; None if they coincide."""
    slices = geometry.shape[0]
    heights = geometry.detector_positions(0) / geometry.pixel_sizes[0] + (slices - 1) / 2
    if len(heights) == slices and np.allclose(heights, np.arange(slices), rtol=0, atol=1e-9):
        return None
    return torch.from_numpy(np.maximum(1 - np.abs(heights[:, None] - np.arange(slices)), 0))
