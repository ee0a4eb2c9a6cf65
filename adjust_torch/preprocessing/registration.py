"""How far the object lies from one channel to another, measured in their projections.

Channels differ in contrast, so their centres of mass differ too. Their edges, however, lie in the same
places. In each view the edges are matched, and a shift of the object must explain the matches of all views.
Images are interpolated here only to be compared.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.frames import centred, unit
from adjust_torch.preprocessing.faults import FEWEST_VIEWS, filled

Floats = NDArray[np.floating]
# In detector pixels. Where contrasts differ, edges that are close together seem to move by less than this.
LEAST_SHIFT = 0.2
# The edges are blurred by the first of these widths at which they agree so well.
_BLURS, _LEAST_AGREEMENT = (1.0, 2.0, 4.0, 8.0), 0.7
# The share of the edges that a shift must bring closer, and the rows in which a rise can be told.
_MOST_EDGES, _FEWEST_ROWS = 0.75, 8


@dataclass(frozen=True)
class Shift:
    """Attributes:
    sample: (xyz,) how far the object has moved on the stage, in the geometry's lengths.
    axis: by how many columns the rotation axis has moved on the detector.
    unexplained: in pixels, what the views disagree by if no such shift explains it; else 0.
    """

    sample: Floats
    axis: float = 0.0
    unexplained: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.axis or self.sample.any())


def find_shift(reference: Floats, moved: Floats, geometry: Geometry) -> Shift | None:
    """None if their edges cannot be matched. What is within the uncertainty is left at zero.

    Args:
        reference, moved: (rows, views, detectors) log attenuation of neighbouring rows, NaN where it is bad.
        geometry: of those views.
    """
    has_rays = (np.isfinite(reference + moved).mean((0, 2)) > 0.5).nonzero()[0]
    if len(has_rays) < FEWEST_VIEWS or reference.shape[2] < 16:
        return None
    for blur in _BLURS:
        if 16 * blur > reference.shape[2]:
            return None
        edges = [_edges(one[:, has_rays], blur) for one in (reference, moved)]
        agreement, columns, rows, level = _matches(*edges)
        if np.median(agreement) > _LEAST_AGREEMENT:
            break
    else:
        return None
    frames, least = geometry.frames[has_rays], LEAST_SHIFT * np.sqrt(blur)
    if np.quantile(np.hypot(columns, rows), 0.75) < least / 2:
        return Shift(np.zeros(3))
    sizes = np.array(geometry.detector_spacings)[[0, -1]] / geometry.magnification
    design = np.column_stack([np.ones(len(has_rays)), unit(frames.across)[:, :2]])
    (axis, *sample), errors, scatter = _robust_fit(design, columns)
    (rise,), (rise_error,), _ = _robust_fit(design[:, :1], rows)
    steps = design @ [axis, *sample]
    size = np.sqrt(np.mean(steps**2))
    # Noise scatters the views one by one, whereas what a shift does not explain changes smoothly.
    noise = 1.4826 * np.median(np.abs(np.diff(columns - steps))) / np.sqrt(2)
    misfit = np.sqrt(max(scatter**2 - 1.5 * noise**2, 0))
    is_explained = size > max(3 * misfit, 1.5 * scatter, least / 2)
    is_explained = is_explained and _share_moved(edges, steps, level, blur) > _MOST_EDGES
    has_moved = is_explained and np.hypot(*sample) > max(least, 3 * np.hypot(*errors[1:]))
    has_risen, apart = abs(rise) > max(least, 8 * rise_error), float(np.hypot(size, misfit))
    return Shift(
        np.array([*np.multiply(sample, sizes[1] * has_moved), rise * sizes[0] * has_risen]),
        float(axis * (is_explained and abs(axis) > max(least, 3 * errors[0]))),
        0.0 if is_explained or apart < 2 * max(least, noise) else apart,
    )


def brackets(angles: Floats, wanted: Floats) -> tuple[NDArray[np.intp], Floats]:
    """(2, n) the views on both sides of each wanted angle, and their weights; NaN in a missing wedge."""
    order = np.argsort(turned := angles % (2 * np.pi))
    ring = np.concatenate([turned[order[-1:]] - 2 * np.pi, turned[order], turned[order[:1]] + 2 * np.pi])
    after = np.searchsorted(ring, wanted % (2 * np.pi), "right").clip(1, len(ring) - 1)
    gaps = ring[after] - ring[after - 1]
    share = (wanted % (2 * np.pi) - ring[after - 1]) / np.maximum(gaps, 1e-12)
    share = np.where(gaps * np.minimum(share, 1 - share) > np.quantile(np.diff(ring), 0.75), np.nan, share)
    return order[np.array([after - 2, after - 1]) % len(order)], np.array([1 - share, share])


def resampled(values: Floats, own: Geometry, rows: range, other: Geometry) -> Floats:
    """(rows, views, detectors) as those `rows` of the `other` scan would show the plane of the axis."""
    from scipy.ndimage import map_coordinates

    places = []
    for axis, wanted in ((0, np.array(rows)[:, None, None]), (1, np.arange(other.detector_shape[-1]))):
        (start, pitch), (other_start, other_pitch) = (_centre_and_pitch(one, axis) for one in (own, other))
        places.append(start + (wanted - other_start) * other_pitch / pitch)
    places[0] = places[0] - rows.start if own.ndim == 3 else 0 * places[0]
    grid = np.broadcast_arrays(places[0].clip(0, len(rows) - 1), np.arange(own.views)[:, None], places[1])
    return np.asarray(map_coordinates(_bridged(values), grid, order=1, cval=np.nan))


def _centre_and_pitch(geometry: Geometry, axis: int) -> tuple[Floats, float]:
    """Along rows or columns: (views, 1) the pixel that sees the grid's centre, and a pixel's size there."""
    count = (1, *geometry.detector_shape)[-2:][axis]
    shadow = geometry.frames.shadows(np.zeros((1, 3)))[axis]
    return shadow - centred(count)[0], geometry.detector_spacings[-axis] / geometry.magnification


def _bridged(values: Floats) -> Floats:
    return np.nan_to_num(filled(values.astype(np.float32), np.isnan(values)))


def _edges(values: Floats, blur: float) -> Floats:
    """The second derivative along the detector, which is zero where the values are bad."""
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    smooth = gaussian_filter(_bridged(values), (blur, 0, blur), mode="nearest")
    edges = np.diff(smooth, 2, prepend=0, append=0)
    edges[..., : int(2 * blur) + 1] = edges[..., -int(2 * blur) - 1 :] = 0
    edges *= gaussian_filter1d(np.isnan(values).astype(np.float32), blur) < 0.45
    # The strongest edges are those whose contrast changes most with energy, and must not outvote the rest.
    return np.asarray(np.tanh(edges / (np.quantile(np.abs(edges), 0.95) + 1e-12)))


def _matches(reference: Floats, moved: Floats) -> tuple[Floats, Floats, Floats, int]:
    """(views,) the highest correlation and its shifts along columns and rows; and the rows for all views."""
    from scipy.fft import irfft, next_fast_len, rfft

    rows, views, columns = reference.shape
    reach = rows // 3 * (rows >= _FEWEST_ROWS)
    length, rises = next_fast_len(columns + columns // 3), np.arange(-reach, reach + 1)
    steps = np.arange(-(columns // 4), columns // 4 + 1)
    spectra = [rfft(one, length) for one in (reference, moved)]
    energies = [(one**2).sum(2) for one in (reference, moved)]
    scores = np.empty((len(rises), views, len(steps)))
    for score, rise in zip(scores, rises, strict=True):
        here, there = _overlap(rows, rise)
        norms = np.sqrt(energies[0][here].sum(0) * energies[1][there].sum(0)) + 1e-12
        score[:] = (
            irfft((spectra[0][here].conj() * spectra[1][there]).sum(0), length)[:, steps] / norms[:, None]
        )
    best = scores.max(2)
    # An object that is the same at all heights matches anywhere, and is then taken not to have risen.
    gain = best.mean(1).max() - best.mean(1).min()
    is_distinct = gain > 0.02 and gain > 6 * np.std(best - best.mean(0) - best.mean(1)[:, None]) / views**0.5
    level = best.mean(1).argmax() if is_distinct else len(rises) // 2
    heights = rises[0] + _peaks(best.T) if is_distinct else np.zeros(views)
    return best[level], steps[0] + _peaks(scores[level]), heights, int(rises[level])


def _overlap(rows: int, rise: int) -> list[slice]:
    return [slice(max(0, -way), rows - max(0, way)) for way in (rise, -rise)]


def _share_moved(edges: list[Floats], steps: Floats, rise: int, blur: float) -> float:
    """The share of the edges that match better for the (views,) `steps`.

    A shift moves them all, whereas a layer of another material on one side moves only its own.
    """
    from scipy.ndimage import gaussian_filter1d

    is_far = np.abs(steps) >= np.median(np.abs(steps))
    reference, moved = (
        one[rows][:, is_far] for one, rows in zip(edges, _overlap(len(edges[0]), rise), strict=True)
    )
    # Unlike a linear interpolation, this shift leaves the noise as it is.
    phases = np.exp(2j * np.pi * np.fft.rfftfreq(moved.shape[2]) * steps[is_far, None])
    back = np.fft.irfft(np.fft.rfft(moved) * phases, moved.shape[2])

    def local(one: Floats, other: Floats) -> Floats:
        return np.asarray(gaussian_filter1d((one * other).sum(0), 2 * blur))

    before, after = (local(reference, one) / np.sqrt(local(one, one) + 1e-9) for one in (moved, back))
    return float(np.average(after > before, weights=local(reference, reference)))


def _peaks(scores: Floats) -> Floats:
    """Where each line is highest, by a parabola through three values."""
    middle = scores.argmax(1).clip(1, scores.shape[1] - 2)
    before, top, after = (scores[np.arange(len(scores)), middle + step] for step in (-1, 0, 1))
    return np.asarray(
        middle + ((after - before) / np.maximum(4 * top - 2 * (before + after), 1e-9)).clip(-1, 1)
    )


def _robust_fit(design: Floats, values: Floats) -> tuple[Floats, Floats, float]:
    """The coefficients, their standard errors, and the scatter of the values about the fit."""
    weights = np.ones(len(values))
    for _ in range(8):
        inverse = np.linalg.inv(design.T * weights @ design + 1e-6 * np.eye(design.shape[1]))
        coefficients = inverse @ (design.T * weights @ values)
        scatter = 1.4826 * np.median(np.abs(misses := values - design @ coefficients)) + 0.01
        weights = 1 / (1 + (misses / (2 * scatter)) ** 2)
    return coefficients, scatter * np.sqrt(np.diag(inverse)), float(scatter)
