"""Gaps between a detector's modules: runs of pixels, of any width, that hold a filler instead of a reading.

A filler is the same in every view. In a noisy scan nothing else is. A noise-free simulation has constant
pixels of its own, so there a run must also hold one value that neither air nor its neighbours explain.
Axes are (channels, rows, views, detectors), and bad measurements are NaN.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import FEWEST_VIEWS

Floats = NDArray[np.float32]
# Values within this share of the object's contrast count as alike.
_ALIKE = 0.02
_EXACT = 1e-3
# Symmetry about the axis makes two neighbours equal.
_NARROWEST_RUN = 3


@dataclass(frozen=True)
class TypicalValues:
    """What is usual in a scan, learnt once so that all its parts are judged alike. Arrays are (C, 1, 1, 1).

    Attributes:
        is_noisy: even air differs from view to view.
        lowest, contrast: the least mean attenuation of a pixel that changes, and the range above it.
        open_beam: the median counts of such pixels, or 1.
    """

    is_noisy: bool
    lowest: Floats
    contrast: Floats
    open_beam: Floats


def typical_values(values: Floats, open_beam: Floats | None, are_counts: bool) -> TypicalValues:
    """From the log attenuation of some rows and views."""
    low, high = _extremes(values)
    is_live = high > low
    mean = np.where(is_live, np.nanmean(values, 2, keepdims=True), np.nan)
    lowest = np.nanmin(mean, (1, 3), keepdims=True)
    contrast = np.nanmax(mean, (1, 3), keepdims=True) - lowest

    # Differences between neighbours are free of the beam's drift. Noise is white, and a shadow is not.
    across = np.diff(values, axis=3)
    steps, spread = np.diff(across, axis=2), np.nanvar(across, 2, keepdims=True)
    is_white = np.nanmean(steps**2, 2, keepdims=True) > 1.2 * spread
    is_white &= (steps == 0).mean(2, keepdims=True) < 0.3
    is_air = mean <= lowest + _ALIKE * contrast + np.sqrt(np.nanmin(spread, (1, 3), keepdims=True))
    if not are_counts:
        is_air &= np.abs(mean) < 3 * np.nanstd(values, 2, keepdims=True)
    has_noisy_air = (is_white & is_air[..., 1:] & is_air[..., :-1]).any((1, 2, 3))
    # Air that is exactly zero, with nothing below it, is a simulation's or has been clipped.
    ends = (~is_live & (np.abs(low) < _EXACT))[..., [0, -1]]
    has_noisy_air &= ~(ends.any((1, 2, 3)) & ~(is_live & (low < -_EXACT)).any((1, 2, 3)))

    beam = np.where(is_live, np.float32(1) if open_beam is None else open_beam[:, :, :1], np.nan)
    typical = np.nan_to_num(np.nanmedian(beam, (1, 3), keepdims=True), nan=1)
    return TypicalValues(bool(has_noisy_air.mean() > 0.5), lowest, contrast, typical)


def gap_pixels(values: Floats, open_beam: Floats | None, typical: TypicalValues) -> NDArray[np.bool_]:
    """(C, rows, 1, detectors) True in a gap. `open_beam` is what counts were divided by."""
    low, high = _extremes(values)
    is_constant = (low == high) & (np.isfinite(values).sum(2, keepdims=True) >= FEWEST_VIEWS)
    if typical.is_noisy or not is_constant.any():
        return is_constant

    recorded = low if open_beam is None else low - np.log(open_beam)
    continues = is_constant[..., 1:] & is_constant[..., :-1]
    continues &= np.isclose(recorded[..., 1:], recorded[..., :-1], rtol=1e-6, atol=1e-6)
    edge, last = np.zeros_like(continues[..., :1]), values.shape[3] - 1
    columns = np.arange(last + 1)
    first = np.maximum.accumulate(np.where(np.concatenate([edge, continues], 3), 0, columns), 3)
    ends = np.where(np.concatenate([continues, edge], 3), last, columns)
    final = np.minimum.accumulate(ends[..., ::-1], 3)[..., ::-1]

    margin = _ALIKE * typical.contrast
    is_air = ((first == 0) | (final == last)) & (low <= typical.lowest + margin) & (low > -np.log(2))
    is_gap = (final - first + 1 >= _NARROWEST_RUN) & ~is_air & (margin > 0)
    for inside, beside in ((first, first - 1), (final, final + 1)):
        value, place = np.take_along_axis(low, inside, 3), beside.clip(0, last)
        is_met = value >= np.take_along_axis(low, place, 3) - margin
        is_met &= value <= np.take_along_axis(high, place, 3) + margin
        is_gap &= ~is_met | (place != beside)
    return is_gap


def exact_air(values: Floats) -> NDArray[np.bool_]:
    """(C, rows, 1, detectors) True from each end of a row for as long as all views read zero."""
    is_zero = np.fmax.reduce(np.abs(values), 2, keepdims=True) < _EXACT
    return np.minimum.accumulate(is_zero, 3) | np.minimum.accumulate(is_zero[..., ::-1], 3)[..., ::-1]


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Over the views; NaN for a pixel without a good one."""
    return np.fmin.reduce(values, 2, keepdims=True), np.fmax.reduce(values, 2, keepdims=True)
