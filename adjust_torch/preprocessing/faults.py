"""The kinds of bad measurement, and faulty pixels. Axes are (channels, rows, views, detectors).

Pixels are compared only with neighbours in their own row, so a slab of rows gives what the whole scan gives.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from adjust_torch.physics.noise import ZERO_COUNT

_NEIGHBOURS = 9
# A pixel this many times darker or brighter than its neighbours in the open beam is not trusted.
_GAIN_LIMIT = 5.0
FEWEST_VIEWS = 8
# Beside a pixel with fewer photons than this, one with none is no surprise.
_DARK_COUNT = 20


class Fault(IntEnum):
    """Why a measurement is masked; 0 if it is not."""

    LISTED = 1
    DEAD = 2
    HOT = 3
    STUCK = 4
    NOT_FINITE = 5
    NEGATIVE = 6
    ZERO = 7
    FAINT = 8
    SATURATED = 9
    ZINGER = 10
    LOST = 11
    DRIFTING = 12
    ABSENT = 13  # The ray is another channel's.


_WORDS = {
    Fault.LISTED: "in the given mask",
    Fault.DEAD: "from dead pixels",
    Fault.HOT: "hot",
    Fault.STUCK: "from stuck pixels",
    Fault.NOT_FINITE: "NaN or infinite",
    Fault.NEGATIVE: "negative",
    Fault.ZERO: "zero",
    Fault.FAINT: "below min_transmission",
    Fault.SATURATED: "saturated",
    Fault.ZINGER: "hit by zingers",
    Fault.LOST: "in lost views",
    Fault.DRIFTING: "from drifting pixels",
}


@contextmanager
def ignoring_nan() -> Iterator[None]:
    """Bad measurements are NaN while a scan is examined, and whole rows or channels may be bad."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def mark(faults: NDArray[np.uint8], where: NDArray[np.bool_], fault: Fault) -> None:
    """Record a fault where none is recorded yet."""
    if where.any():
        faults[where & (faults == 0)] = fault


def describe_faults(faults: NDArray[np.uint8]) -> str:
    counts = np.bincount(faults[faults != 0], minlength=max(Fault) + 1)
    causes = ", ".join(f"{counts[fault]:,} {words}" for fault, words in _WORDS.items() if counts[fault])
    total, size = counts.sum() - counts[Fault.ABSENT], faults.size - counts[Fault.ABSENT]
    return f"Masked {total:,} of {size:,} measurements ({total / size:.2%}): {causes}."


def flat_field_faults(open_beam: NDArray[np.float32]) -> NDArray[np.uint8]:
    """A `Fault` for each pixel of the dark-corrected flat field."""
    counts = np.nan_to_num(open_beam, nan=0, posinf=0, neginf=0)
    usual = local_median(counts)
    is_beyond_noise = np.abs(counts - usual) > 5 * np.sqrt(np.abs(usual))
    faults = np.zeros(counts.shape, np.uint8)
    mark(faults, (counts <= 0) | (is_beyond_noise & (counts * _GAIN_LIMIT < usual)), Fault.DEAD)
    mark(faults, is_beyond_noise & (usual > 0) & (counts > _GAIN_LIMIT * usual), Fault.HOT)
    return faults


def pixel_faults(
    attenuation: NDArray[np.float32], faults: NDArray[np.uint8], is_physical: bool
) -> NDArray[np.uint8]:
    """A `Fault` for each pixel, from its behaviour over the views.

    Args:
        is_physical: the values came from counts, so that a difference of log 2 is a factor of two in them.
    """
    found = np.zeros_like(faults[:, :, :1])
    if attenuation.shape[2] < FEWEST_VIEWS:
        return found
    is_good = faults == 0
    highest = attenuation.max(2, keepdims=True, where=is_good, initial=-np.inf)
    swing = (highest - attenuation.min(2, keepdims=True, where=is_good, initial=np.inf)).clip(0)
    neighbours_move = local_median(swing) > 1e-3 * swing.max(-1, keepdims=True) + 1e-4 * highest.clip(0)
    # In a faint channel all readings but the zeros may be ones.
    is_constant = (swing == 0) & ~(faults == Fault.ZERO).any(2, keepdims=True)
    mark(found, is_constant & (is_good.sum(2, keepdims=True) >= FEWEST_VIEWS) & neighbours_move, Fault.STUCK)
    if is_physical:
        # A pixel that died after the flat field was taken shows only the dark field's noise.
        silent = ((faults == Fault.ZERO) | (faults == Fault.NEGATIVE)).mean(2, np.float32, keepdims=True)
        mark(found, (silent > 0.3) & (local_median(silent) < 0.01), Fault.DEAD)
        # Counts are negative only where that is all there is, so then a gap of any width can be told.
        mark(found, (faults == Fault.NEGATIVE).mean(2, np.float32, keepdims=True) > 0.3, Fault.DEAD)
        mean = _view_mean(attenuation, is_good)
        mark(found, mean < local_median(mean, 5) - np.log(2), Fault.HOT)
    return found


def filled(values: NDArray[np.float32], is_bad: NDArray[np.bool_]) -> NDArray[np.float32]:
    """A copy with bad values interpolated along the detector, for previews and alignment."""
    lines, bad = values.reshape(-1, values.shape[-1]).copy(), is_bad.reshape(-1, values.shape[-1])
    line, column = np.nonzero(bad)
    left, right, width = *_run_ends(line, column), lines.shape[1]
    left, right = np.where(left < 0, right, left), np.where(right == width, left, right)
    left, right = left.clip(0, width - 1), right.clip(0, width - 1)
    share = ((column - left) / np.maximum(right - left, 1)).clip(0, 1)
    lines[line, column] = (1 - share) * lines[line, left] + share * lines[line, right]
    return lines.reshape(values.shape)


def _run_ends(line: NDArray[np.intp], column: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For places as `np.nonzero` lists them, the columns just before and after the run of each."""
    is_first = (np.diff(line, prepend=-1) != 0) | (np.diff(column, prepend=-2) != 1)
    run = np.cumsum(is_first) - 1
    return column[is_first][run] - 1, column[np.roll(is_first, -1)][run] + 1


def _view_mean(attenuation: NDArray[np.float32], is_good: NDArray[np.bool_]) -> NDArray[np.float32]:
    count = is_good.sum(2, keepdims=True)
    mean = attenuation.sum(2, np.float64, keepdims=True, where=is_good) / count.clip(1)
    return filled(mean.astype(np.float32), count == 0)


def local_median(values: NDArray[np.float32], width: int = _NEIGHBOURS) -> NDArray[np.float32]:
    from scipy.ndimage import median_filter

    return median_filter(values, width, mode="mirror", axes=[-1])


def count_zeros(attenuation: NDArray[np.float32], faults: NDArray[np.uint8], photons: NDArray) -> None:
    """In place: zeros beside a dark value are measurements. Left out, they would brighten their rays."""
    if not (is_zero := faults == Fault.ZERO).any():
        return
    is_dark = (faults == 0) & (photons * np.exp(-attenuation) < _DARK_COUNT)
    line, column = np.nonzero(is_zero.reshape(-1, width := faults.shape[-1]))
    before, after = (
        is_dark.reshape(-1, width)[line, end.clip(0, width - 1)] for end in _run_ends(line, column)
    )
    is_zero[is_zero.copy()] = before | after
    np.copyto(attenuation, np.log(photons / ZERO_COUNT), where=is_zero)
    faults[is_zero] = 0
