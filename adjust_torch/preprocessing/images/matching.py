"""What is wrong with a series of images, found once on a sample and corrected in any range of its slices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.images import missing
from adjust_torch.preprocessing.images.mismatch import (
    BLUR,
    ENTRIES,
    SHIFT,
    TAILS,
    THINNEST_RUN,
    mismatches,
)
from adjust_torch.preprocessing.images.missing import PADDING, Gap, Values
from adjust_torch.preprocessing.images.resampling import (
    AGAINST_ALIASING,
    Numbers,
    blended,
    gaussian_taps,
    moved,
    spline_taps,
    with_tails,
)

# Gives a copy of (C, slices, rows, columns) for a range of slices. NaN marks what is masked.
ReadSlices = Callable[[slice], Values]
# The sample has about this many voxels of each bin, but runs of at least this many slices.
_SAMPLE_VOXELS, _RUN = 1 << 22, 8
# A measured shift within this many pixels of a whole number is one.
_WHOLE = 0.04
# With this share of a slice at its lowest value, the undershoot of a sharp kernel is lost.
_AT_FLOOR = 0.003


class MatchedImages(NamedTuple):
    """(C, slices, rows, columns) values, which are vacuum where `mask` is true."""

    values: Values
    mask: NDArray[np.bool_]
    gaps: list[Gap]


def sample_of(read: ReadSlices, shape: tuple[int, ...]) -> Values:
    """(C, runs, slices, rows, columns) out of `shape`: all of a small series, else two runs of slices."""
    channels, slices, *plane = shape
    depth = max(_SAMPLE_VOXELS // (math.prod(plane) * max(channels // 4, 2)), _RUN)
    if slices <= 2 * depth:
        whole = read(slice(0, slices))
        return whole[:, None] if slices >= THINNEST_RUN else whole[:, :, None]
    starts = [third * slices // 3 - depth // 2 for third in (1, 2)]
    return np.stack([read(slice(start, start + depth)) for start in starts], 1)


@dataclass(frozen=True)
class Matching:
    """Attributes:

    zero: the value of vacuum.
    levels: (C,) the object's usual value above that.
    fills: by channel, the constant beyond its field of view.
    mismatch: (C, ENTRIES) of each bin against the first.
    is_floored: a bin is cut off just below vacuum, as at -1024 HU.
    """

    zero: float
    levels: Values
    fills: dict[int, float]
    mismatch: Numbers
    is_floored: bool

    @classmethod
    def of(cls, sample: Values, zero: float, align: bool = True) -> "Matching":
        """From `sample_of`, which it overwrites. Without `align`, only missing values are looked for."""
        values = sample.reshape(len(sample), -1, *sample.shape[-2:])
        for planes in values:
            missing.mark_known_values(planes)
        levels = missing.typical_levels(values, zero)
        fills = missing.fill_values(values[:, :: -(-values.shape[1] // 4)], zero, levels)
        middles = [plane[np.isfinite(plane)] for plane in values[:, values.shape[1] // 2]]
        is_floored = any(
            one.min(initial=zero) < zero and np.mean(one == one.min()) > _AT_FLOOR for one in middles
        )
        found = cls(zero, levels, fills, np.zeros((len(values), ENTRIES)), is_floored)
        if align:
            found._mark(values)
            values -= zero
            values /= levels[:, None, None, None]
            found.mismatch[:] = mismatches(values.reshape(sample.shape))
            shifts = found.mismatch[:, SHIFT]
            np.copyto(shifts, shifts.round(), where=np.abs(shifts - shifts.round()) < _WHOLE)
        return found

    @property
    def notes(self) -> list[str]:
        notes = []
        for channel, one in enumerate(self.mismatch):
            axes = zip(one[SHIFT], ("slices", "rows", "columns"), strict=True)
            moves = [f"{shift:+.2f} {axis}" for shift, axis in axes if shift]
            if moves:
                notes.append(
                    f"Channel {channel} was shifted against channel 0 by {', '.join(moves)}; aligned it."
                )
        if (blurs := self._blurs).any():
            widths = ", ".join(f"{width:.2g}" for width in np.sqrt(blurs.max(1)))
            notes.append(
                f"The channels differed in sharpness. Matched them to the softest, by Gaussians of {widths} "
                "pixels."
            )
        return notes

    @property
    def warnings(self) -> list[str]:
        return [
            "The channels seem to have different kernels, and their sharpness cannot be matched exactly. "
            "Distrust any thin rim of an agent along an edge, or reconstruct all with one kernel."
        ] * bool(self.mismatch[:, TAILS].any() or (self.is_floored and self._blurs[:, 1:].any()))

    def corrected(self, read: ReadSlices, wanted: range, slices: int) -> MatchedImages:
        """The `wanted` ones of all `slices`. They come out the same in whatever ranges they are asked for."""
        reach = int(np.abs(self.mismatch[:, 0]).max() + 4 * self._blurs[:, 0].max() ** 0.5) + 4
        reach *= bool(self.mismatch.any())
        held = range(max(wanted.start - reach, 0), min(wanted.stop + reach, slices))
        values = read(slice(held.start, held.stop))
        self._mark(values)
        missing.settle_padding(values, self.zero, self.levels)
        if self.mismatch.any():
            source, values = (
                values,
                np.full((len(values), len(wanted), *values.shape[2:]), PADDING, np.float32),
            )
            for channel, place in np.ndindex(values.shape[:2]):
                if made := self._made_of(channel, wanted[place], slices):
                    plane = blended(source[channel, made[0] - held.start], made[1])
                    values[channel, place] = self._in_plane(plane, channel)
            missing.settle_padding(values, self.zero, self.levels)
        mask = ~np.isfinite(values)
        gaps = missing.gaps(values, self.zero, self.levels) if mask.any() else []
        values[mask] = self.zero
        return MatchedImages(values, mask, gaps)

    @property
    def _blurs(self) -> Numbers:
        """(C, 3) variances that make each bin as soft as the softest."""
        return self.mismatch[:, BLUR].max(0) - self.mismatch[:, BLUR]

    def _mark(self, values: Values) -> None:
        for planes in values:
            missing.mark_known_values(planes)
        missing.mark_plateaus(values, self.zero, self.levels)
        missing.mark_fills(values, self.fills, self.levels)

    def _made_of(self, channel: int, index: int, slices: int) -> tuple[NDArray[np.intp], Numbers] | None:
        """The stored slices that make one, with their weights; None beyond the bin's ends."""
        shifts, blurs = self.mismatch[:, 0], self._blurs[:, 0]
        # Less than a slice from where every bin has values, all of them show that place instead.
        shared = np.clip(index, -shifts.min(), slices - 1 - shifts.max())
        place = (shared if abs(shared - index) < 1 else index) + shifts[channel]
        if abs(place - (slices - 1) / 2) > slices / 2:
            return None
        if not ((shifts % 1).any() or blurs.any()):
            return np.array([round(place)]), np.ones(1)
        near, weights = map(np.concatenate, zip(*spline_taps(np.array([place])), strict=True))
        weights = np.convolve(weights, blur := gaussian_taps(blurs[channel]))
        return (near[0] - len(blur) // 2 + np.arange(len(weights))).clip(0, slices - 1), weights

    def _in_plane(self, plane: Values, channel: int) -> Values:
        matrix, offset = np.eye(2), self.mismatch[channel, 1:3]
        is_between = (self.mismatch[:, 1:3] % 1).any()
        if not (is_between or self._blurs[:, 1:].any()):
            return moved(plane, matrix, offset, plane.shape, None)
        blur, softest = self._blurs[channel, 1:], self._blurs[:, 1:].sum(1).argmin()
        tails = (self.mismatch[softest, TAILS] - self.mismatch[channel, TAILS]) / max(blur.mean() ** 2, 1e-6)

        def blurred(times: float) -> Values:
            return moved(plane, matrix, offset, plane.shape, times * blur + is_between * AGAINST_ALIASING)

        return with_tails(blurred, np.clip(tails, -1, 1))
