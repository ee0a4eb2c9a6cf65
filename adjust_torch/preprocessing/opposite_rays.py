"""The centre and the sense of rotation, from rays that the scan measures twice.

The ray at view t and fan angle g is measured again, in the opposite direction, at view t + pi - 2g and fan
angle -g. Only the right centre, and for a fan the right sense, make the two agree. A parallel beam has
g = 0, so its sense cannot be told: the wrong one gives an exact mirror image.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import filled

_TURN = 2 * np.pi
_COMPARED_VIEWS = 48
_COARSE_CANDIDATES = 64
# The ends of half a turn say too little about each other if the object turns further than this per view.
_WIDEST_SEAM = np.deg2rad(3.1)
_WORST_FIT = 0.2
# Columns that must lie on each side of the axis.
_LEAST_OVERLAP = 3


@dataclass(frozen=True)
class Alignment:
    """Attributes:
    centre: the detector column, counted from 0, onto which the axis falls.
    uncertainty: in columns; a smaller difference from `centre` means nothing.
    looks_reversed: the data fits the opposite sense of rotation clearly better.
    """

    centre: float
    uncertainty: float
    looks_reversed: bool


def find_alignment(
    sinogram: NDArray, angles: NDArray[np.float64], focal_length: float = math.inf
) -> Alignment | None:
    """None if no opposite rays agree: the scan is shorter than half a turn, too sparse, or too noisy.

    Args:
        sinogram: (views, detectors) log attenuation, NaN where it is bad. With less than a full turn, the
            axis must lie in the middle half of the detector.
        focal_length: distance from source to detector in detector pixels; infinite for a parallel beam.
    """
    if min(sinogram.shape) < 16:
        return None
    senses = [
        _Opposites(sinogram, sense * angles, focal_length)
        for sense in (1, -1)[: 1 + (focal_length < math.inf)]
    ]
    fits = [opposites.best_centre() for opposites in senses]
    # Less than a full turn has few opposite rays, which the wrong sense can fit by chance.
    clearly = 0.6 if senses[0].is_full_turn else 0.25
    # A smaller mismatch than that of neighbouring views can come from interpolation, or from a cone's slope.
    is_reversed = fits[-1][1] < clearly * fits[0][1] and fits[0][1] > senses[0].step_mismatch(None)
    opposites, (centre, mismatch) = senses[is_reversed], fits[is_reversed]
    if not mismatch < _WORST_FIT:
        return None
    # How far the centre must move to add half as much mismatch again: wide for noisy or featureless scans.
    beside = [value for shift in (-1, 1) if (value := opposites.mismatch(centre + shift)) < math.inf]
    rise = np.mean(beside or [mismatch]) - mismatch
    uncertainty = 0.2 + math.sqrt(mismatch / max(rise, 1e-12) / opposites.independent_rays) * 3
    if not opposites.is_full_turn:
        # The object turns a step between the two ends, which shifts the estimate. Dropping a view at each end
        # makes that three steps, which shows how large the shift is.
        further, _ = opposites.trimmed().best_centre()
        shift = (further - centre) / 2
        centre, uncertainty = centre - shift, uncertainty + 0.3 + 2 * abs(shift)
    return Alignment(centre, uncertainty, bool(is_reversed)) if uncertainty < sinogram.shape[1] / 16 else None


def is_full_turn(angles: NDArray[np.float64]) -> bool:
    turned = np.unique((angles % _TURN).round(6))
    gaps = np.diff(turned, append=turned[0] + _TURN)
    return bool(len(turned) > 4 and gaps.max() <= 3 * (_TURN - gaps.max()) / (len(turned) - 1))


def disagreement(
    sinogram: NDArray, angles: NDArray[np.float64], focal_length: float, centre: float | None = None
) -> float | None:
    """How much more opposite rays differ than noise and the step between views explain; about 1 if unrelated.

    Without a `centre`, the best one counts. None if the scan has no opposite rays.
    """
    if min(sinogram.shape) < 16:
        return None
    opposites = _Opposites(sinogram, angles, focal_length)
    mismatch = opposites.best_centre()[1] if centre is None else opposites.mismatch(centre)
    return None if mismatch == math.inf else mismatch - 3 * opposites.step_mismatch(centre)


class _Opposites:
    """A sinogram sorted by angle, whose rays can be compared with their opposites."""

    def __init__(
        self, sinogram: NDArray, angles: NDArray[np.float64], focal_length: float, reach: int = 1
    ) -> None:
        turned = np.sort(angles % _TURN)
        gaps = np.diff(turned, append=turned[0] + _TURN)
        angles = (angles % _TURN - turned[(gaps.argmax() + 1) % len(gaps)]) % _TURN
        self.sinogram, self.angles = sinogram[angles.argsort()].astype(np.float32), np.sort(angles)
        self.focal_length = focal_length
        self.step = self.angles[-1] / (len(np.unique(self.angles.round(6))) - 1 or 1)
        self.is_full_turn = is_full_turn(angles)
        # How far beyond its last view the scan is taken to reach.
        self.margin = 1.01 * reach * self.step
        self.independent_rays = 1
        self._smoothed: dict[float, NDArray[np.float32]] = {}
        self._opposites: dict[float, tuple[NDArray[np.intp], NDArray[np.float32]]] = {}
        if self.is_full_turn:
            self.sinogram = np.concatenate([self.sinogram, self.sinogram[:1]])
            self.angles = np.append(self.angles, _TURN)
        # Views whose opposites can lie inside the scan.
        widest = 2 * math.atan(sinogram.shape[1] / 2 / focal_length)
        views = np.flatnonzero(self.angles + np.pi - widest <= self.angles[-1] + self.margin)
        if self.is_full_turn:
            views = np.arange(len(sinogram))
        elif self.step > _WIDEST_SEAM:
            views = views[self.angles[views] + np.pi + widest <= self.angles[-1]]
        self.views = views[:: math.ceil(len(views) / _COMPARED_VIEWS) or 1]

    def trimmed(self) -> "_Opposites":
        return _Opposites(self.sinogram[1:-1], self.angles[1:-1], self.focal_length, reach=3)

    def best_centre(self) -> tuple[float, float]:
        """The centre and its mismatch."""
        width = self.sinogram.shape[1]
        step = max(1.0, width / 2 / _COARSE_CANDIDATES)
        shifts = np.arange(-(width // 4), width // 4 + step / 2, step)
        best = self._searched((width - 1) / 2 + shifts, step)
        if self.is_full_turn and best[1] > _WORST_FIT / 20:
            # Half acquisition. A narrow overlap can agree by chance, so it has to be clearly better.
            shifts = np.arange(width // 4, width / 2, step)
            outer = self._searched((width - 1) / 2 + np.concatenate([-shifts, shifts]), step)
            if outer[1] < 0.5 * best[1]:
                return outer
        return best

    def _searched(self, candidates: NDArray[np.float64], step: float) -> tuple[float, float]:
        """From coarse to fine."""
        while True:
            mismatches = [self.mismatch(centre, blur=max(1.0, step)) for centre in candidates]
            centre = float(candidates[np.argmin(mismatches)])
            if step < 0.02:
                return centre, min(mismatches)
            step /= 3
            candidates = centre + step * np.arange(-3, 4)

    def step_mismatch(self, centre: float | None) -> float:
        """As `mismatch`, but of each ray with that of the next view."""
        width = self.sinogram.shape[1]
        half = width if centre is None else min(centre, width - 1 - centre)
        rays = self._blurred(1.0)[:, np.abs(np.arange(width) - (centre or 0)) <= half]
        return float(np.nanmean(np.diff(rays, axis=0) ** 2) / (2 * np.nanvar(rays)))

    def _blurred(self, blur: float) -> NDArray[np.float32]:
        """NaN where bad values would weigh in. Single bad pixels are bridged."""
        from scipy.ndimage import gaussian_filter1d

        if blur not in self._smoothed:
            is_bad = np.isnan(self.sinogram)
            values = gaussian_filter1d(filled(self.sinogram, is_bad), blur, mode="nearest")
            values[gaussian_filter1d(is_bad.astype(np.float32), blur, mode="nearest") > 0.45] = np.nan
            self._smoothed[blur] = values
        return self._smoothed[blur]

    def _opposite_views(self, blur: float) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """(views, offsets from the axis in steps of `blur`) the view before each ray's opposite, and the
        share of the next; NaN if the scan ends sooner.
        """
        if blur not in self._opposites:
            most = int(self.sinogram.shape[1] / 2 / blur)
            fan = np.arctan(blur * np.arange(-most, most + 1) / self.focal_length)
            opposite = self.angles[self.views, None] + np.pi - 2 * fan
            opposite = opposite % _TURN if self.is_full_turn else opposite
            places = np.interp(opposite, self.angles, np.arange(len(self.angles)))
            before = places.astype(np.intp).clip(max=len(self.angles) - 2)
            shares = np.where(opposite <= self.angles[-1] + self.margin, places - before, np.nan)
            self._opposites[blur] = before, shares.astype(np.float32)
        return self._opposites[blur]

    def mismatch(self, centre: float, blur: float = 1.0) -> float:
        """Squared difference between opposite rays over their variance: 0 if equal, about 1 if unrelated."""
        width = self.sinogram.shape[1]
        half, most = int(min(centre, width - 1 - centre) / blur), int(width / 2 / blur)
        if half < _LEAST_OVERLAP:
            return math.inf
        (before, shares), kept = self._opposite_views(blur), slice(most - half, most + half + 1)
        before, shares = before[:, kept], shares[:, kept]
        inside, places = ~np.isnan(shares), centre + blur * np.arange(-half, half + 1)
        left = places.astype(np.intp).clip(max=width - 2)
        right, values = (places - left).astype(np.float32), self._blurred(blur).ravel()

        def rays(views: NDArray[np.intp], way: int) -> NDArray[np.float32]:
            first = values[at := views * width + left[::way]]
            return np.asarray(first + right[::way] * (values[at + 1] - first))

        there, back = rays(self.views[:, None], 1), rays(before, -1)
        back += shares * (rays(before + 1, -1) - back)
        is_known = np.isfinite(there + back)
        there, back = there[is_known], back[is_known]
        if len(there) < max(8, inside.sum() / 4):
            return math.inf
        self.independent_rays = max(1, len(there) // 32)
        spread = float(there.var() + back.var())
        return float(np.mean((there - back) ** 2)) / spread if spread > 0 else math.inf
