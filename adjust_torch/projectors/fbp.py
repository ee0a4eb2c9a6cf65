"""Filtered back projection, for previews and warm starts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.geometry import DivergentBeam, FanBeam, Geometry

Adjoint = Callable[[Tensor], Tensor]

_RAYS_PER_SLICE = 2.5
# A step between views of more than this many typical steps is a missing wedge, not coarse sampling.
_WIDEST_STEP = 4.0
_SERIES_TOLERANCE, _MOST_HARMONICS = 1e-3, 12


def filtered_back_projection(
    sinograms: Tensor, geometry: Geometry, adjoint_of: Callable[[Geometry], Adjoint]
) -> Tensor:
    """(..., *sinogram_shape) to (..., *shape). `adjoint_of` gives a geometry's back projector."""
    cosines = _ray_cosines(geometry)
    before = torch.from_numpy(ray_shares(geometry) * cosines).to(sinograms)
    # Undoes the density of rays per voxel that the adjoint includes.
    scale = np.prod(geometry.detector_spacings[:-1]) / np.prod(geometry.pixel_sizes)
    after = torch.from_numpy(cosines * scale / geometry.magnification ** (geometry.ndim - 2)).to(sinograms)
    filtered = apply_filter(sinograms * before, ramp_response(geometry.detector_shape[-1]).to(sinograms))
    if isinstance(geometry, FanBeam):
        return _back_project_fan(filtered * after, geometry, adjoint_of(geometry))
    if geometry.ndim == 3:
        return _back_project_volume(filtered * after, geometry, adjoint_of)
    return adjoint_of(geometry)(filtered * after)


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
    spectrum = torch.fft.rfft(sinograms, 2 * detectors) * response
    filtered: Tensor = torch.fft.irfft(spectrum, 2 * detectors)[..., :detectors]
    return filtered


def scanned_share(geometry: Geometry) -> float:
    """The share of all directions that the views cover: below 1 if a wedge is missing."""
    return min(float(ray_shares(geometry).mean(1).sum()) / np.pi, 1.0)


def field_of_view(geometry: Geometry) -> Tensor:
    """(*grid) True where every view sees a voxel; elsewhere a back projection is wrong."""
    reach = np.abs(geometry.detector_positions()).max() / geometry.magnification
    sides = zip(geometry.shape[-2:], geometry.pixel_sizes[-2:], strict=True)
    y, x = ((np.arange(side) - (side - 1) / 2) * size for side, size in sides)
    radius = np.hypot(y[:, None], x)
    return torch.from_numpy(radius <= max(0.97 * reach, radius.min())).expand(geometry.shape)


def _ray_cosines(geometry: Geometry) -> NDArray[np.float64]:
    """Cosine of each ray's angle with the central ray, broadcastable to the sinogram."""
    if not isinstance(geometry, DivergentBeam):
        return np.ones(1)
    distance = geometry.source_origin + geometry.origin_detector
    height = geometry.detector_positions(0)[:, None, None] if geometry.ndim == 3 else 0.0
    return distance / np.sqrt(distance**2 + geometry.detector_positions() ** 2 + height**2)


def ray_shares(geometry: Geometry) -> NDArray[np.float64]:
    """(views, 1 or detectors) radians that each ray stands for, so that every line counts once."""
    period = 2 * np.pi if isinstance(geometry, DivergentBeam) else np.pi
    turned = np.round(geometry.angles % period, 6) % np.round(period, 6)
    distinct, place, repeats = np.unique(turned, return_inverse=True, return_counts=True)
    steps = np.diff(distinct, append=distinct[0] + period)
    typical = np.quantile(steps, 0.75, method="lower")
    is_wedge = (steps > _WIDEST_STEP * typical) & (steps > np.pi / 18)
    covered = np.where(is_wedge, typical, steps)
    widths = ((covered + np.roll(covered, 1)) / 2 / repeats)[place, None]
    if not isinstance(geometry, DivergentBeam):
        return widths
    if not is_wedge.any():
        return widths / 2

    # A short scan sees some lines twice: fade smoothly between the two sightings.
    gap = int(np.argmax(steps))
    start, arc = distinct[gap] + steps[gap] - typical / 2, period - steps[gap] + typical

    def window(angles: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.sin(np.pi * np.minimum((angles - start) % period / arc, 1)) ** 2

    fan = np.arctan(geometry.detector_positions() / (geometry.source_origin + geometry.origin_detector))
    own, opposite = window(turned[:, None]), window(turned[:, None] + np.pi - 2 * fan)
    return widths * own / (own + opposite)


def _back_project_fan(filtered: Tensor, geometry: FanBeam, adjoint: Adjoint) -> Tensor:
    """Back project with the squared magnification that a fan needs; its adjoint has one power only.

    The missing factor 1 / (1 - e cos(view - azimuth)), for a pixel at e source distances from the axis, is a
    quickly falling Fourier series in the view angle. Each term is a plain back projection.
    """
    up, right = (
        (np.arange(side) - (side - 1) / 2) * size
        for side, size in zip(geometry.shape, geometry.pixel_sizes, strict=True)
    )
    place = (up[:, None] + 1j * right) / geometry.source_origin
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


def _back_project_volume(
    filtered: Tensor, geometry: Geometry, adjoint_of: Callable[[Geometry], Adjoint]
) -> Tensor:
    """Back project from detector rows so dense that all slices get the same share of rays."""
    (rows, detectors), (row_spacing, spacing) = geometry.detector_shape, geometry.detector_spacings
    slices_per_ray = row_spacing / geometry.magnification / geometry.pixel_sizes[0]
    if not isinstance(geometry, DivergentBeam) and math.isclose(slices_per_ray, 1):
        return adjoint_of(geometry)(filtered)
    factor = math.ceil(_RAYS_PER_SLICE * slices_per_ray)
    dense = replace(
        geometry, detectors=(rows * factor, detectors), detector_spacing=(row_spacing / factor, spacing)
    )
    planes = filtered.reshape(-1, 1, rows, geometry.views * detectors)
    planes = torch.nn.functional.interpolate(planes / factor, scale_factor=(factor, 1), mode="bilinear")
    return adjoint_of(dense)(planes.reshape(*filtered.shape[:-3], *dense.sinogram_shape))
