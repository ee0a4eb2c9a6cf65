"""Filtered back projection, for previews and warm starts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import suits_cpu_kernel
from adjust_torch.geometry import ConeBeam, Geometry, ParallelBeam
from adjust_torch.geometry.frames import Array, centred, unit
from adjust_torch.projectors.coverage import (
    fan_of,
    is_on_its_side,
    missing_columns,
    own_scans,
    row_shares,
    upright,
)
from adjust_torch.projectors.coverage import field_of_view as field_of_view
from adjust_torch.projectors.coverage import ray_shares as ray_shares
from adjust_torch.projectors.coverage import scanned_share as scanned_share

Adjoint = Callable[[Tensor], Tensor]

_RAYS_PER_SLICE = 2.5
# From so many voxels times views on, a cone is back projected voxel by voxel, with up to so many pixels to a
# voxel. It takes at most so many slices and rows at a time.
_LARGE_SCAN, _FINEST, _MOST_SLICES, _MOST_ROWS = 1 << 29, 1.25, 128, 256
_FILTERED_AT_ONCE = 1 << 17
_SERIES_TOLERANCE, _MOST_HARMONICS = 1e-3, 12


def filtered_back_projection(
    sinograms: Tensor,
    geometry: Geometry,
    adjoint_of: Callable[[Geometry], Adjoint],
    mask: Tensor | None = None,
    backend: str = "",
) -> Tensor:
    """(..., *sinogram_shape) to (..., *shape). `adjoint_of` gives the `backend`'s back projector."""
    if mask is not None:
        each = sinograms.reshape(-1, *geometry.sinogram_shape)
        images = each.new_zeros(len(each), *geometry.shape)
        for own in own_scans(geometry, mask.expand_as(sinograms)):
            rays = each[own.channels][..., own.views, own.columns]
            images[own.channels] = filtered_back_projection(rays, own.geometry, adjoint_of, None, backend)
        return images.view(*sinograms.shape[: -geometry.ndim], *geometry.shape)
    if is_on_its_side(geometry):
        geometry, sinograms = upright(geometry), sinograms.transpose(-1, -3)
    filtering = Filtering(geometry)
    if filtering.is_by_voxel(sinograms, backend):
        each = sinograms.reshape(-1, *geometry.sinogram_shape)
        images = filtering.by_voxel(lambda rows: each[:, rows.start : rows.stop], range(geometry.shape[0]))
        return images.view(*sinograms.shape[:-3], *geometry.shape)
    adjoint, rows = adjoint_of(filtering.geometry), range(math.prod(filtering.geometry.detector_shape[:-1]))
    filtered = filtering(lambda _: sinograms, rows)
    if geometry.beam == "fan":
        return _back_project_fan(filtered, filtering.geometry, adjoint)
    return filtering.within_sight(adjoint(filtered), range(geometry.shape[0]))


class Filtering:
    """All that comes before the back projection, for any run of detector rows.

    Attributes:
        geometry: whose adjoint is to follow. Its rows are so dense that all slices get equally many rays.
            A circular cone also gets copies of its outermost rows. Without them, the slices that only some
            views see would come out too faint.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._scanned, self._shares = geometry, (ray_shares(geometry), row_shares(geometry))
        # The filter spreads a view beyond the short side of a shifted detector, and voxels there need that.
        self._padding = before, after = missing_columns(geometry)
        if before or after:
            wider = (*geometry.detector_shape[:-1], geometry.detector_shape[-1] + before + after)
            geometry = geometry.with_detector(wider, start=(0, -before)[3 - geometry.ndim :])
        self._widened, self._copies = geometry, _rows_beyond(geometry)
        if any(self._copies):
            taller = (geometry.detector_shape[0] + sum(self._copies), geometry.detector_shape[1])
            geometry = geometry.with_detector(taller, start=(-self._copies[0], 0))
        self._taller = self.geometry = geometry
        self._density = _density(geometry)
        if self._density > 1:
            rows, detectors = geometry.detector_shape
            self.geometry = geometry.with_detector(
                (rows * self._density, detectors), step=(1 / self._density, 1)
            )

    def __call__(self, read: Callable[[range], Tensor], rows: range) -> Tensor:
        """Those `rows` of `geometry`. `read` gives a run of the scan's own rows."""
        density, count = self._density, math.prod(self._scanned.detector_shape[:-1])
        reach, (below, above) = int(density > 1), self._copies
        stop = min(-(-rows.stop // density) + reach, below + count + above)
        own = range(max(rows.start // density - reach, 0), stop)
        copied = (np.array(own) - below).clip(0, count - 1)
        filtered = self._filtered(read, range(copied[0], copied[-1] + 1))
        if below or above:
            filtered = filtered.index_select(-3, torch.from_numpy(copied - copied[0]).to(filtered.device))
        filtered = filtered * torch.from_numpy(_spread(self._taller, slice(own.start, stop)) / density).to(
            filtered
        )
        if density == 1:
            return filtered
        planes = filtered.flatten(-2).reshape(-1, 1, len(own), math.prod(filtered.shape[-2:]))
        planes = torch.nn.functional.interpolate(planes, scale_factor=(density, 1), mode="bilinear")
        dense = planes.view(*filtered.shape[:-3], -1, *filtered.shape[-2:])
        return dense.narrow(-3, rows.start - own.start * density, len(rows))

    def within_sight(self, images: Tensor, slices: range) -> Tensor:
        """Those `slices` of the back projection, without what the copied rows put where no view sees."""
        geometry = self._scanned
        if not any(self._copies) or not isinstance(geometry, ConeBeam):
            return images
        z, y, x = (
            centred(side) * size for side, size in zip(geometry.shape, geometry.pixel_sizes, strict=True)
        )
        # A slice's thickness and a row's height both widen what is seen.
        edges = geometry.detector_positions(0)[[0, -1]] / geometry.magnification
        beyond = np.maximum(edges[0] - z, z - edges[1])[slices.start : slices.stop] - geometry.pixel_sizes[0]
        if beyond.max() <= 0:
            return images
        slopes = np.abs(np.where(z < edges[0], *edges))[slices.start : slices.stop] / geometry.source_origin
        is_seen = beyond[:, None, None] <= slopes[:, None, None] * np.hypot(y[:, None], x).astype(np.float32)
        return images * torch.from_numpy(is_seen).to(images.device)

    def is_by_voxel(self, like: Tensor, backend: str) -> bool:
        """Whether `by_voxel` suits. It interpolates, so it would skip pixels finer than voxels."""
        geometry = self._widened
        return (
            isinstance(geometry, ConeBeam)
            and backend in ("auto", "cpu")
            and math.prod(geometry.shape) * geometry.views >= _LARGE_SCAN
            and geometry.pixel_sizes[0] * geometry.magnification <= _FINEST * geometry.detector_spacings[0]
            and max(geometry.pixel_sizes[1:]) * geometry.magnification
            <= _FINEST * geometry.detector_spacings[1]
            and like.dtype == torch.float32
            and suits_cpu_kernel(like)
        )

    def by_voxel(self, read: Callable[[range], Tensor], slices: range, most_rows: int = _MOST_ROWS) -> Tensor:
        """(K, slices, rows, cols) of the (K, detector_rows, views, detectors) that are `read`."""
        from adjust_torch.projectors.fdk_cpu import back_projected  # numba is slow to import.

        assert isinstance(self._widened, ConeBeam)
        count, filtered = len(read(range(1))), partial(self._filtered, read)
        runs = [slices[first : first + _MOST_SLICES] for first in range(0, len(slices), _MOST_SLICES)]
        slabs = [
            self.within_sight(back_projected(self._widened, filtered, count, run, most_rows), run)
            for run in runs
        ]
        return torch.cat(slabs, 1) if len(slabs) > 1 else slabs[0]

    def _filtered(self, read: Callable[[range], Tensor], rows: range) -> Tensor:
        """Of the scan's own `rows`."""
        sinograms, place, (by_ray, by_row) = read(rows), slice(rows.start, rows.stop), self._shares
        weights = (by_ray, by_row[place] if by_row.ndim == 3 else by_row, _slant(self._scanned, place))
        weighted = sinograms * math.prod(torch.from_numpy(weight).to(sinograms) for weight in weights)
        del sinograms
        if any(self._padding):
            weighted = torch.nn.functional.pad(weighted, self._padding)
        return apply_filter(weighted, _ramp_of(self._widened).to(weighted))


def ramp_response(detectors: int) -> Tensor:
    """The ramp |f| in cycles per pixel, for `apply_filter`. Sampled in space, which keeps the mean right."""
    length = 2 * detectors
    distance = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    taps[0] = 0.25
    return torch.from_numpy(np.fft.rfft(taps).real.copy())


def apply_filter(sinograms: Tensor, response: Tensor) -> Tensor:
    """Filter along the detector, padded with zeros to twice its width. `response` is (..., detectors + 1)."""
    detectors = sinograms.shape[-1]
    if suits_cpu_kernel(sinograms, response) and sinograms.ndim >= response.ndim:
        if (response == response[..., :1]).all():  # As for images, which have no ramp to undo.
            return sinograms * response[..., :1]
        if np.broadcast_shapes(sinograms.shape[:-1], response.shape[:-1]) == sinograms.shape[:-1]:
            return _filtered_in_cache(sinograms, response.expand(*sinograms.shape[:-1], -1))
    spectrum = torch.fft.rfft(sinograms, 2 * detectors) * response
    filtered: Tensor = torch.fft.irfft(spectrum, 2 * detectors)[..., :detectors]
    return filtered


def _filtered_in_cache(sinograms: Tensor, response: Tensor, filtered: Tensor | None = None) -> Tensor:
    """A few lines at a time, for a `response` that has one for each."""
    filtered = sinograms.new_empty(sinograms.shape) if filtered is None else filtered
    detectors, step = sinograms.shape[-1], _FILTERED_AT_ONCE * torch.get_num_threads() // sinograms[0].numel()
    if sinograms.ndim > 2 and not step:
        for parts in zip(sinograms, response, filtered, strict=True):
            _filtered_in_cache(*parts)
        return filtered
    step = max(step, 1) if sinograms.ndim > 1 else detectors + 1
    for lines, gains, out in zip(*(one.split(step) for one in (sinograms, response, filtered)), strict=True):
        spectrum = torch.fft.rfft(lines, 2 * detectors).mul_(gains)
        out.copy_(torch.fft.irfft(spectrum, 2 * detectors)[..., :detectors])
    return filtered


def _ramp_of(geometry: Geometry) -> Tensor:
    """On an arc about the source, the ramp's taps fall with the sine of the angle between two rays."""
    count, frames = geometry.detector_shape[-1], geometry.frames
    ramp = ramp_response(count)
    if frames.radius is None:
        return ramp
    distance = np.minimum(np.arange(2 * count), 2 * count - np.arange(2 * count))
    angles = np.minimum(distance * np.mean(frames.arc_constants()[:, 3]), 0.9 * np.pi)
    return torch.fft.rfft(torch.fft.irfft(ramp) / torch.from_numpy(np.sinc(angles / np.pi) ** 2)).real


def _typical_rays(geometry: Geometry, rows: slice) -> Array:
    """([detector_rows,] views, detectors, xyz) from the source to each pixel; one view if all are alike."""
    frames = geometry.frames
    rays = frames.centre - frames.source
    shape = [
        np.vecdot(a, b)
        for a in (rays, frames.up, geometry.orbit.axis)
        for b in (rays, frames.across, frames.up)
    ]
    if np.ptp(shape, axis=1).max() < 1e-6 * np.abs(shape).max():
        frames = frames[:1]
    rays = frames.column_centres(centred(geometry.detector_shape[-1])) - frames.source[:, None]
    if geometry.ndim == 3:
        rays = rays + centred(geometry.detector_shape[0])[rows, None, None, None] * frames.up[:, None]
    return rays


def _slant(geometry: Geometry, rows: slice) -> Array:
    """Cosine of each ray's angle with the beam's middle, broadcastable to the sinogram."""
    if geometry.beam == "parallel":
        return np.ones(1)
    elevation = np.arcsin(np.clip(unit(_typical_rays(geometry, rows)) @ geometry.orbit.axis, -1, 1))
    cosines: Array = np.cos(fan_of(geometry)[0]) * np.cos(elevation - geometry.orbit.tilt)
    return cosines


def _spread(geometry: Geometry, rows: slice) -> Array:
    """Undoes the density of rays per voxel that the adjoint includes; broadcastable to the sinogram."""
    frames, orbit, voxel = geometry.frames, geometry.orbit, math.prod(geometry.pixel_sizes)
    if geometry.ndim == 2:
        return np.cos(fan_of(geometry)[0]) / voxel
    if not frames.is_divergent:
        # The distance between rows, at right angles to the rays and to the rows themselves.
        height = np.abs(np.vecdot(frames.up, unit(np.cross(frames.across, frames.heading)))).mean()
        return np.full(1, height * np.cos(orbit.tilt) / voxel)
    radius = np.abs(orbit.in_plane(frames.source - orbit.pivot)).mean()
    spread: Array = (
        geometry.detector_spacings[0]
        * radius
        / voxel
        / np.linalg.norm(_typical_rays(geometry, rows), axis=-1)
    )
    return spread


def _back_project_fan(filtered: Tensor, geometry: Geometry, adjoint: Adjoint) -> Tensor:
    """Back project with the squared magnification that a fan needs; its adjoint has one power only.

    The missing factor 1 / (1 - e cos(view - azimuth)), for a pixel at e source distances from the axis, is a
    quickly falling Fourier series in the view angle. Each term is a plain back projection.
    """
    down, right = (
        centred(side) * size for side, size in zip(geometry.shape, geometry.pixel_sizes, strict=True)
    )
    orbit = geometry.orbit
    radius = np.abs(orbit.in_plane(geometry.frames.source - orbit.pivot)).mean()
    place = (down[:, None] + orbit.pivot[1] + 1j * (right - orbit.pivot[0])) / radius
    # A grid off the axis may reach beyond the source's path, where nothing can be reconstructed.
    place = np.where(np.abs(place) < 1, place, 0)
    root = np.sqrt(1 - np.abs(place) ** 2)
    ratio = place / (1 + root)
    image = adjoint(filtered)
    for order in range(1, _MOST_HARMONICS + 1):
        amplitude, phase = 2 * ratio**order, np.exp(1j * order * geometry.angles)[:, None]
        if np.abs(amplitude).max() < _SERIES_TOLERANCE:
            break
        for part in (np.real, np.imag):
            term = adjoint(filtered * torch.tensor(part(phase)).to(filtered))
            image = image + term * torch.tensor(part(amplitude)).to(filtered)
    return image / torch.from_numpy(root).to(filtered)


def _rows_beyond(geometry: Geometry) -> tuple[int, int]:
    """The rows to add below and above, so that all views of a cone see each voxel that any of them does."""
    if not isinstance(geometry, ConeBeam):
        return 0, 0
    (height, *sides), radius = np.multiply(geometry.shape, geometry.pixel_sizes) / 2, geometry.source_origin
    edges = geometry.detector_positions(0)[[0, -1]] * [-1, 1] / geometry.magnification
    highest = np.minimum(edges + np.abs(edges) * max(sides) / radius, height)
    lacking = np.maximum(*(highest * radius / (radius + side) for side in (-max(sides), max(sides)))) - edges
    rows = np.ceil(lacking * geometry.magnification / geometry.detector_spacings[0])
    below, above = rows.clip(0, geometry.detector_shape[0]).astype(int).tolist()
    return below, above


def _density(geometry: Geometry) -> int:
    """How many rows to back project from for each of the detector's."""
    if geometry.ndim == 2:
        return 1
    thickness = geometry.pixel_sizes[2 - np.abs(geometry.orbit.axis).argmax()]
    slices_per_ray = geometry.detector_spacings[0] / geometry.magnification / thickness
    if isinstance(geometry, ParallelBeam) and math.isclose(slices_per_ray, 1):
        return 1
    return math.ceil(_RAYS_PER_SLICE * slices_per_ray)
