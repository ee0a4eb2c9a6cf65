"""Values of images that measure nothing: padding beyond a bin's field of view, and the format's ceiling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Values = NDArray[np.float32]
PADDING, CEILING = -np.inf, np.inf

# Where 12, 15 and 16 bits end, from 0, -1000 or -1024; and the scale that is extended tenfold.
_CEILINGS = (3071, 3095, 4095, 30710, 31743, 32767, 64511, 65535)
# Outside their field of view, scanners fill in a value such as -2000 or -3024 HU.
_BELOW_AIR = -1500.0
# Fewer equal values than this may be chance.
_PLATEAU = 8


@dataclass(frozen=True)
class Gap:
    """The part of the object that some `channels` lack, and the `fewest` that are left in any voxel of it."""

    mark: float
    channels: list[int]
    voxels: int
    fewest: int

    def __str__(self) -> str:
        what = (
            "are padding, beyond the field of view"
            if self.mark == PADDING
            else "saturate at the format's ceiling"
        )
        which = f"channel{'s' * (len(self.channels) > 1)} {', '.join(map(str, self.channels))}"
        return f"{self.voxels:,} voxels of the object {what} in {which}"


def typical_levels(values: Values, zero: float) -> Values:
    """(C,) the height of the object's usual value above `zero`, the value of vacuum."""
    some = values.reshape(len(values), -1)[:, :: values[0].size // 100_000 | 1] - np.float32(zero)
    known = [one[np.isfinite(one)].clip(0) for one in some]
    levels = [np.median(one[one >= min(one.mean(), one.max())]) if one.any() else 1 for one in known]
    return np.array(levels, np.float32)


def mark_known_values(planes: Values) -> None:
    """Mark, in (n, rows, columns), the padding and the ceilings that a slice shows by itself."""
    for plane in planes:
        if (low := np.fmin.reduce(plane, None)) <= _BELOW_AIR and np.count_nonzero(plane == low) >= _PLATEAU:
            plane[plane == low] = PADDING
        if (top := np.fmax.reduce(plane, None)) in _CEILINGS and np.count_nonzero(plane == top) > 1:
            plane[plane == top] = CEILING


def mark_plateaus(values: Values, zero: float, levels: Values) -> None:
    """Mark any other ceiling: a bin's highest value, where noise should have made many different ones."""
    tops = [np.fmax.reduce(one, None) for one in values]
    clipped = []
    for one, top, level in zip(values, tops, levels, strict=True):
        if not zero + 1.5 * level < top < np.inf or np.count_nonzero(at_top := one == top) < _PLATEAU:
            continue
        below = one[(one < top) & (one > top - 0.01 * (top - zero))]
        is_plateau = at_top.sum() > 4 * np.unique(below, return_counts=True)[1].max(initial=1)
        inside = one[..., 1:] > zero + level / 2
        is_noisy = np.mean(one[..., 1:][inside] == one[..., :-1][inside]) < 0.5
        # A rod without noise, in a textured object, is flat in every bin but at another value in each.
        varies = any(np.mean(other[at_top] == np.median(other[at_top])) < 0.5 for other in values)
        if is_plateau and is_noisy and (varies or len(set(tops)) == 1):
            clipped.append((one, at_top))
    for one, at_top in clipped:
        one[at_top] = CEILING


def fill_values(values: Values, zero: float, levels: Values) -> dict[int, float]:
    """By channel, a constant that surrounds a smaller field of view although no header calls it padding."""
    rims = np.concatenate([values[..., [0, -1], :], values[..., [0, -1]].swapaxes(2, 3)], 3)
    fills = {}
    for channel, rim in enumerate(rims):
        known = rim[np.isfinite(rim)]
        if known.size and _is_near(known, fill := float(np.median(known)), levels[channel]).mean() > 0.5:
            fills[channel] = fill
    if not fills:
        return {}
    flat = np.zeros(values.shape, bool)
    for channel, fill in fills.items():
        flat[channel] = patches(_is_near(values[channel], fill, levels[channel]), 3)
    is_seen = np.isfinite(values) & ~flat
    occupied = values > zero + levels[:, None, None, None] / 2
    by_any, seen_by = (occupied & is_seen).any(0), is_seen.sum(0)

    def hides(channel: int) -> bool:
        hidden = flat[channel] & (seen_by > 0) & (occupied[channel] != by_any)
        # A bin that is only shifted shows as much of the object on its other side.
        surplus = is_seen[channel] & occupied[channel] & (seen_by == 1)
        return bool(patches(hidden, 2).sum() > max(4 * surplus.sum(), _PLATEAU))

    return {channel: fill for channel, fill in fills.items() if hides(channel)}


def mark_fills(values: Values, fills: dict[int, float], levels: Values) -> None:
    for channel, fill in fills.items():
        outside = patches(_is_near(values[channel], fill, levels[channel]), 3)
        # Interpolation has mixed the constant into the pixels beside it.
        values[channel][ndimage.maximum_filter(outside, (1, 5, 5))] = PADDING


def settle_padding(values: Values, zero: float, levels: Values) -> None:
    """Padding becomes vacuum where no bin has a value, and in slices where it hides nothing of the object."""
    for planes in values.swapaxes(0, 1):
        if not (padded := planes == PADDING).any():
            continue
        is_partial = padded.any(0) & ~padded.all(0)
        if not (is_partial.any() and _in_object(planes, is_partial, zero, levels).any()):
            is_partial[...] = False
        planes[padded & ~is_partial] = zero


def gaps(values: Values, zero: float, levels: Values) -> list[Gap]:
    found = []
    for mark in (PADDING, CEILING):
        if not (marked := values == mark).any():
            continue
        where = marked.any(0)
        if mark == PADDING:
            where = _in_object(values, where, zero, levels)
        if where.any():
            channels = np.flatnonzero(marked[:, where].any(1)).tolist()
            found.append(
                Gap(mark, channels, int(where.sum()), int(np.isfinite(values[:, where]).sum(0).min()))
            )
    return found


def patches(mask: NDArray[np.bool_], side: int) -> NDArray[np.bool_]:
    """Only the parts of (..., rows, columns) that hold a square of this side, as noise does not."""
    size = (1,) * (mask.ndim - 2) + (side, side)
    return ndimage.grey_opening(mask, size) if mask.any() else mask


def _in_object(values: Values, where: NDArray[np.bool_], zero: float, levels: Values) -> NDArray[np.bool_]:
    """The part of `where` in which the bins that have a value show more than air."""
    relative = (values[:, where] - zero) / levels[:, None]
    is_known = np.isfinite(relative)
    inside = np.zeros(where.shape, bool)
    inside[where] = relative.sum(0, where=is_known) > 0.25 * is_known.sum(0)
    # A single such pixel is noise.
    neighbours = ndimage.correlate(inside.view(np.uint8), np.ones((1,) * (where.ndim - 2) + (3, 3), np.uint8))
    return inside & (neighbours > 2)


def _is_near(values: Values, fill: float, level: Any) -> NDArray[np.bool_]:
    """Equal but for the rounding of an interpolation."""
    return np.abs(values - fill) <= 1e-5 * level
