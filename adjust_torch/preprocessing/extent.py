"""A grid that holds the whole object, also where the detector is offset or too narrow."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import DivergentBeam, Geometry
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.opposite_rays import is_full_turn
from adjust_torch.preprocessing.sample import SampledRows

# A ray is in the shadow above this log attenuation, this share of the object's, and six times the noise.
_FAINTEST, _FAINTEST_SHARE = 0.02, 0.05
# The radius of a truncated object's grid, in radii of the field of view.
_LEAST_PADDING, _MOST_PADDING = 1.1, 2.0
# A round body that ends a quarter of a pixel beyond the detector falls to this share over two columns.
_STEEPEST_EDGE = 0.52
# In radians.
_ALONG_GRID = 0.1


def fitted_grid(
    geometry: Geometry,
    sample: SampledRows,
    sees_air: NDArray[np.bool_],
    may_grow: bool,
    observations: Observations,
) -> Geometry:
    """`geometry` on a wider grid, if the object needs one and it `may_grow`.

    Args:
        sees_air: (K, 2) the ends of the sampled rows that are known to lie outside the object.
    """
    rows = np.flatnonzero(sample.contrasts)
    if not rows.size or geometry.views < 8:
        return geometry
    sinograms = sample.sinograms[rows]
    faintest = faintest_shadows(sample)
    ends = [sample.columns[0], sample.columns[-1]]
    air = np.where(sees_air[rows], np.nanmean(sinograms[..., ends], 1), np.nan)
    faintest += np.nan_to_num(np.nanmax(air, 1)).clip(0)
    is_dark = sinograms > faintest[:, None, None]
    is_shadowed = is_dark.sum(1) >= max(2, 0.02 * geometry.views)
    is_covered = (is_shadowed[:, ends] & ~sees_air[rows]).any(0)
    is_covered &= [not _only_touches(sinograms, sample.columns[::step][:3]) for step in (1, -1)]

    radii = _radii(geometry)
    pitch = geometry.detector_spacings[-1] / geometry.magnification
    reach = radii[ends].max() + pitch / 2
    # In a full turn the end that is further from the axis sees all that the nearer one misses.
    is_cut = is_covered & (radii[ends] > reach - 1.5 * pitch) if is_full_turn(geometry.angles) else is_covered
    held = min(np.multiply(geometry.shape, geometry.pixel_sizes)[-2:]) / 2
    if is_cut.any() and held > reach - pitch and _is_clear_along_grid(is_dark[..., ends], geometry):
        observations.notes.append(
            "The object's corners leave the detector in some views, but the grid holds them."
        )
        return geometry
    if is_cut.any():
        estimates = [_outer_radius(sinograms, radii, sample.columns, side) for side in (0, 1) if is_cut[side]]
        wanted = max(*estimates, reach)
    elif radii[is_shadowed.any(0)].max(initial=0) > held or (is_covered.any() and reach > held + pitch):
        wanted = np.abs(geometry.detector_positions()).max() / geometry.magnification + pitch / 2
    else:
        return geometry

    grown = _grown(geometry, wanted) if may_grow else geometry
    grid = " by ".join(map(str, grown.shape[-2:]))
    if is_cut.any():
        remedy = ""
        if grown != geometry:
            remedy = f" The grid was padded to {grid} pixels to hold the object."
        elif (needed := _grown(geometry, wanted)) != geometry:
            remedy = f" A grid that holds the object lessens the bias: geometry.shape={needed.shape[-1]}."
        measured = radii[ends][is_cut].min() / geometry.pixel_sizes[-1]
        observations.warnings.append(
            "The object leaves the detector, so the projections are truncated. The maps are not measured "
            f"beyond {measured:.0f} pixels from the axis, and their values are biased within.{remedy}"
        )
    elif grown != geometry:
        observations.notes.append(
            f"Widened the grid to {grid} pixels, the field of view of the offset detector (geometry.shape)."
        )
    elif (
        radii[is_shadowed.any(0)].max(initial=0)
        > math.hypot(*np.multiply(geometry.shape, geometry.pixel_sizes)[-2:]) / 2
    ):
        observations.warnings.append(
            f"The object is wider than the grid of {grid} pixels, which biases the maps. "
            f"Set geometry.shape={_grown(geometry, wanted).shape[-1]}, or leave it out."
        )
    return grown


def faintest_shadows(sample: SampledRows) -> NDArray[np.floating]:
    """The least log attenuation that counts as the object's, for each sampled row that shows it."""
    rows = np.flatnonzero(sample.contrasts)
    body = np.nanquantile(sample.sinograms[rows], 0.75, (1, 2))
    return np.asarray(np.maximum(np.maximum(_FAINTEST_SHARE * body, 6 * sample.noise[rows]), _FAINTEST))


def _radii(geometry: Geometry) -> NDArray[np.float64]:
    """(detectors,) how far from the axis each column's ray passes."""
    positions = np.abs(geometry.detector_positions())
    if not isinstance(geometry, DivergentBeam):
        return positions
    return (
        geometry.source_origin
        * positions
        / np.hypot(positions, geometry.source_origin + geometry.origin_detector)
    )


def _is_clear_along_grid(is_dark: NDArray[np.bool_], geometry: Geometry) -> bool:
    """Whether the ends (K, views, 2) see air in the views along the grid's sides, which then enclose all."""
    sides = np.arange(4) * np.pi / 2
    period = 2 * np.pi if isinstance(geometry, DivergentBeam) else np.pi
    turns = np.abs((geometry.angles - sides[:, None] + period / 2) % period - period / 2)
    return bool(turns.min(1).max() < _ALONG_GRID and not is_dark[:, turns.argmin(1)].any())


def _only_touches(sinograms: NDArray, columns: range) -> bool:
    """Whether the deepest shadows fall so steeply over the outermost `columns` that they end with them."""
    outer, inner = sinograms[..., columns[0]], sinograms[..., columns[-1]]
    deepest = outer >= 0.5 * np.nanmax(outer)
    return bool(np.nanquantile(outer[deepest] / inner[deepest], 0.75) < _STEEPEST_EDGE)


def _outer_radius(sinograms: NDArray, radii: NDArray[np.float64], columns: range, side: int) -> float:
    """Where the shadow would end. A round body's squared chord is linear in the squared radius."""
    outer = np.array(columns[:: 1 - 2 * side][: max(4, len(columns) // 10)])
    lines = sinograms[..., outer].reshape(-1, len(outer)).astype(np.float64)
    lines = lines[np.isfinite(lines).all(1)]
    end = radii[outer[0]]
    if not len(lines):
        return _MOST_PADDING * end
    slopes, offsets = np.polyfit(radii[outer] ** 2, lines.T**2, 1)
    estimates = np.sqrt(np.where(slopes < 0, -offsets / slopes, np.inf).clip(0, (_MOST_PADDING * end) ** 2))
    # Inserts near the end make single views err either way, and the deepest shadows reach furthest.
    deepest = lines[:, 0] >= np.median(lines[:, 0])
    return float(np.clip(1.05 * np.median(estimates[deepest]), _LEAST_PADDING * end, _MOST_PADDING * end))


def _grown(geometry: Geometry, radius: float) -> Geometry:
    sizes = np.array(geometry.pixel_sizes[-2:])
    sides = np.ceil(2 * radius / sizes - 1e-6)
    if isinstance(geometry, DivergentBeam):
        sides = np.minimum(sides, np.floor(0.98 * math.sqrt(2) * geometry.source_origin / sizes))
    sides = np.maximum(sides, geometry.shape[-2:]).astype(int)
    return replace(geometry, shape=(*geometry.shape[:-2], *sides.tolist()))
