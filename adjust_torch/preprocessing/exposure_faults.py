"""Exposures with too much or too little light: a saturated detector, and views that lost the beam."""

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import FEWEST_VIEWS

Floats = NDArray[np.float32]
# A view is lost if its mean and its brightest rays both fall to this share of the usual.
_LEAST_BEAM = 1 / 3
# Those of binary counters, also if they are shifted into 16 bits, and that of Timepix.
_FULL_SCALES = [*(2.0 ** np.arange(8, 33) - 1), 65520, 65532, 11810]


def find_ceiling(counts: NDArray, flat: Floats) -> Floats | None:
    """(C, 1, 1, 1) the reading at which each channel saturates, or infinity; None if none does.

    Noise thins out towards the highest reading, whereas a ceiling collects all that lie above it.

    Args:
        counts, flat: (C, rows, n, detectors) as they were recorded.
    """
    ceilings = np.full((len(counts), 1, 1, 1), np.inf, np.float32)
    for channel, own in enumerate(counts):
        highest = np.fmax.reduce(own, None)
        if (pile := np.count_nonzero(own == highest)) < 8 or pile == own.size:
            continue
        second = np.fmax.reduce(own[own != highest])
        # The filling of a gap lies far above all readings.
        if second < 0.9 * highest or pile < 8 + 4 * np.count_nonzero(own == second):
            continue
        # The air of a simulation without noise is one value too, which may be the full scale.
        is_flat = np.isclose(np.nanmedian(flat[channel % len(flat)]), highest)
        if (highest in _FULL_SCALES and not is_flat) or _is_noisy(counts, channel, highest):
            ceilings[channel] = highest
    return ceilings if np.isfinite(ceilings).any() else None


def find_lost_views(means: NDArray, peaks: NDArray) -> NDArray[np.bool_]:
    """(C, views) from the mean and the highest transmission of each view.

    An object that is wider than the detector can darken all of a view too, but does so gradually.
    """
    if means.shape[1] < FEWEST_VIEWS:
        return np.zeros(means.shape, bool)
    means, peaks = (one / np.nanquantile(one, 0.75, axis=1, keepdims=True) for one in (means, peaks))
    steps = np.abs(np.diff(means, axis=1))
    usual = np.nanmedian(steps, 1, keepdims=True)
    is_dark = (means < _LEAST_BEAM) & (peaks < _LEAST_BEAM) & (1 - means > 10 * usual)
    is_sudden = np.nanmax(steps, 1, keepdims=True) > np.maximum(20 * usual, 0.2)
    return np.asarray(is_dark & is_sudden)


def _is_noisy(counts: NDArray, channel: int, ceiling: float) -> bool:
    """Whether the finest detail below the `ceiling` is white, and is not shared by the channels beside it."""
    others = [other for other in (channel - 1, channel + 1) if 0 <= other < len(counts)]
    values = counts[[channel, *others]].astype(np.float64)
    values[:, values[0] == ceiling] = np.nan
    coarse = np.diff(np.diff(values, axis=2), 2, axis=3)
    fine = np.diff(coarse, 2, axis=3)
    is_known = np.isfinite(fine).all(0)
    if is_known.sum() < 32:
        return False
    size = np.median(np.abs(fine[0, is_known]))
    # That is 8 standard deviations, and no detector gives less than a hundredth of a count for a photon.
    is_white = size > max(2.5 * np.nanmedian(np.abs(coarse[0])), 0.8 * np.sqrt(ceiling))
    return bool(is_white and ((fine[0] * fine[1:] > 0)[:, is_known].mean(1) < 0.8).all())
