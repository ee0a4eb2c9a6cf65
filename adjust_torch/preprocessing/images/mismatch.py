"""How the bins of a series differ in position and sharpness, measured at their edges.

Around an edge between two materials, one bin is another's value times a factor plus a constant, whatever the
materials are. The move and the blur are fitted that restore this in many small windows. Each window counts
by the logarithm of its misfit, so one that holds a third material has no say, and a correction that helps
some edges but spoils others is not made.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from adjust_torch.preprocessing.images.missing import Values
from adjust_torch.preprocessing.images.resampling import Numbers, with_tails

# A mismatch has these entries: pixels along slices, rows and columns; the variance of the blur along each, in
# squared pixels; and how much heavier its tails are than a Gaussian's, times its squared variance.
SHIFT, BLUR, TAILS, ENTRIES = slice(0, 3), slice(3, 6), 6, 7
# The entries that stand or fall together, and the least of them that is worth correcting.
_GROUPS = (([3], 0.1), ([4, 5], 0.1), ([0], 0.05), ([1, 2], 0.05))
# Each must lower the logarithm of the misfit by this much. Texture alone gives about a quarter of it.
_GAIN = 0.15
_WINDOWS, _FEWEST_WINDOWS = 120, 16
# Along slices, rows and columns: a window's sides, the margin for its filters, and their least variance.
_SIDES, _MARGINS, _SMOOTHING = np.array([3, 8, 8]), np.array([3, 8, 8]), np.array([0.5, 1.2, 1.2])
THINNEST_RUN = 5
# An edge varies by this share of the object's level, and by this many times what its flattest parts do.
_FAINTEST, _ABOVE_NOISE = 0.05, 3.0
# No two bins agree better than this share of an edge's variance.
_EXACT = 1e-4
_COARSE_SIDE = 128


def mismatches(runs: Values) -> Numbers:
    """(C, ENTRIES) of each bin against the first, in (C, runs, slices, rows, columns) of neighbouring slices.

    The values are 0 for vacuum and about 1 in the object, or marked. Zeros mean that nothing was found.
    """
    found = np.zeros((len(runs), ENTRIES))
    is_known = np.isfinite(runs)
    used = np.flatnonzero(is_known.any((1, 2, 3, 4)))
    if len(used) < 2 or min(runs.shape[-2:]) < 2 * _SIDES[-1]:
        return found
    runs = runs if is_known.all() else np.where(is_known, runs, np.float32(0))
    # The bin that is most like the mean has little noise, and a contrast between the others'.
    some = runs[used].reshape(len(used), -1)[:, :: runs[0].size // 50_000 | 1]
    some = some - some.mean(1, keepdims=True)
    some /= np.linalg.norm(some, axis=1, keepdims=True).clip(1e-30)
    reference = used[np.argmax(np.round(some @ some.mean(0), 5))]
    corners = _edge_windows(runs[reference], np.logical_and.reduce(is_known[used]))
    if len(corners) >= _FEWEST_WINDOWS:
        own = _Windows(runs[reference], corners)
        for channel in used[used != reference]:
            found[channel] = _fitted(_Pair(own, _Windows(runs[channel], corners)))
    return found - found[0]


class _Windows:
    """The windows of one bin, whose (n, 4) `corners` are a run, a slice, a row and a column."""

    def __init__(self, runs: Values, corners: NDArray[np.intp]) -> None:
        self.runs, self.corners = runs, corners
        self._origin, self._patches = np.zeros(3, np.intp), self._cut(corners[:, 1:])
        # A nudge of the mismatch changes one bin of a pair, and leaves the other as it was.
        self._latest: dict[bytes, Values] = {}

    def seen(self, shift: Numbers, softening: Any, blur: Numbers, tails: float) -> Values:
        """(n, values) moved and blurred, each with a mean of 0 and a norm of 1."""
        key = np.r_[shift, softening, blur, tails].tobytes()
        values = self._latest.pop(key) if key in self._latest else self._seen(shift, softening, blur, tails)
        self._latest = dict([*self._latest.items(), (key, values)][-ENTRIES:])
        return values

    def _seen(self, shift: Numbers, softening: Any, blur: Numbers, tails: float) -> Values:
        if np.abs(shift - self._origin).max() > 1.5:
            self._origin = shift.round().astype(np.intp)
            self._patches = self._cut(self.corners[:, 1:] + self._origin)
        softening = softening + blur * [1, 0, 0]
        values = with_tails(
            lambda times: self._filtered(shift - self._origin, softening + times * blur * [0, 1, 1]), tails
        )
        values = values - values.mean(1, keepdims=True)
        return values / np.linalg.norm(values, axis=1, keepdims=True).clip(1e-4)

    def _filtered(self, shift: Numbers, blur: Numbers) -> Values:
        values = self._patches
        for axis in range(self.runs.shape[1] == 1, 3):
            places = np.arange(_SIDES[axis]) + _MARGINS[axis] + shift[axis]
            away = np.arange(values.shape[axis])[:, None] - places
            taps = np.exp(np.maximum(-0.5 * away**2 / (_SMOOTHING[axis] + blur[axis]), -30))
            taps = (taps / taps.sum(0)).astype(np.float32)
            # With the windows last, an axis takes a few large products instead of many small ones.
            lines = values.reshape(math.prod(values.shape[:axis]), len(taps), -1)
            values = (taps.T @ lines).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
        return np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)

    def _cut(self, corners: NDArray[np.intp]) -> Values:
        z, y, x = (
            (corners[:, axis, None] + np.arange(-margin, side + margin)).clip(0, length - 1)[
                :, : length if length == 1 else None
            ]
            for axis, (side, margin, length) in enumerate(
                zip(_SIDES, _MARGINS, self.runs.shape[1:], strict=True)
            )
        )
        run = self.corners[:, 0, None, None, None]
        patches = self.runs[run, z[:, :, None, None], y[:, None, :, None], x[:, None, None]]
        return np.ascontiguousarray(np.moveaxis(patches, 0, -1))


@dataclass(frozen=True)
class _Pair:
    reference: _Windows
    other: _Windows

    def residuals(self, mismatch: Numbers, softening: Numbers | float = 0.0) -> Values:
        """(n, values), whose squared norms are about the share of each window that the bins do not share."""
        own = self.reference.seen(np.zeros(3), softening, mismatch[BLUR].clip(0), mismatch[TAILS])
        other = self.other.seen(mismatch[SHIFT], softening, (-mismatch[BLUR]).clip(0), mismatch[TAILS])
        # Across an absorption edge, the brighter of two materials can become the darker.
        return own - other * np.where(np.vecdot(own, other) < 0, -1, 1).astype(np.float32)[:, None]

    def costs(self, mismatch: Numbers, softening: Numbers | float = 0.0) -> Values:
        return np.log(_misfits(self.residuals(mismatch, softening)))

    def refined(self, mismatch: Numbers, free: list[int], steps: int = 12) -> Numbers:
        """Reweighted Gauss-Newton steps in the `free` entries."""
        for _ in range(steps if free else 0):
            residuals = self.residuals(mismatch)
            weights = _misfits(residuals)[:, None] ** -0.5
            nudges = 0.02 * np.eye(ENTRIES)[free]
            slopes = (
                np.array([((self.residuals(mismatch + one) - residuals) * weights).ravel() for one in nudges])
                / 0.02
            )
            # The damping holds still what no edge shows, as the shift along a cylinder.
            curvature = slopes @ slopes.T + 0.02 * len(residuals) * np.eye(len(free))
            step = -np.linalg.solve(curvature, slopes @ (residuals * weights).ravel())
            mismatch = mismatch + np.eye(ENTRIES)[free].T @ step.clip(-1, 1)
            if np.abs(step).max() < 0.005:
                break
        return mismatch


def _misfits(residuals: Values) -> Values:
    return np.vecdot(residuals, residuals) + np.float32(_EXACT)


def _fitted(pair: _Pair) -> Numbers:
    """Fit everything, and then drop each part that does not earn its place."""
    mismatch = np.zeros(ENTRIES)
    free = list(range(6)) if pair.other.runs.shape[1] > 1 else [1, 2, 4, 5]
    if (costs := pair.costs(mismatch)).mean() > np.log(0.02):
        start = np.r_[_coarse_shift(pair.reference.runs, pair.other.runs), mismatch[3:]]
        mismatch = start if (costs - pair.costs(start)).mean() > _GAIN else mismatch
    for steps, gain in ((2, _GAIN / 3), (12, _GAIN)):
        if (costs - pair.costs(mismatch := pair.refined(mismatch, free, steps))).mean() < gain:
            return np.zeros(ENTRIES)
    is_gaussian = True
    for entries, least in _GROUPS:
        if entries[0] not in free:
            continue
        rest, is_tried = [entry for entry in free if entry not in entries], np.isin(range(ENTRIES), entries)
        without = pair.refined(mismatch * ~is_tried, rest)
        # Blur also lowers the noise, so blurring one bin has to beat blurring both.
        gains = pair.costs(without, np.abs(mismatch * is_tried)[BLUR]) - pair.costs(mismatch)
        # A thin wall looks like a shift too, but like the opposite one on its far side.
        harmed = int(np.sum(gains < -2 * _GAIN)) / max(int(np.sum(gains > 2 * _GAIN)), 1)
        is_blur = is_tried[BLUR].any()
        # With few edges, their own texture does not average out.
        least *= (_WINDOWS / len(gains)) ** 0.6
        is_worth = np.abs(mismatch[entries]).max() > least and gains.mean() > _GAIN
        if not is_worth or (harmed > 2 / 3 and not is_blur):
            mismatch, free = without, rest
        elif is_blur:
            is_gaussian = harmed < 1 / 3
    if 4 in free:
        tailed = pair.refined(mismatch, [*free, TAILS])
        if not is_gaussian or (pair.costs(mismatch) - pair.costs(tailed)).mean() > _GAIN:
            mismatch = tailed
    # Like the variance, this then adds up over filters in a row.
    mismatch[TAILS] *= mismatch[4:6].mean() * np.abs(mismatch[4:6]).mean()
    return mismatch


def _edge_windows(runs: Values, is_known: NDArray[np.bool_]) -> NDArray[np.intp]:
    """(n, 4) corners of windows that hold an edge, evenly from all of them."""
    depth, side = min(_SIDES[0], runs.shape[1]), _SIDES[-1] // 2
    # In cells of 2 by 2 pixels, to lower the noise and the work.
    cells, spoilt = _binned(runs, 2), _binned(~is_known, 2) > 0
    size = (1, depth, side, side)
    inner = (
        slice(None),
        slice(depth // 2, runs.shape[1] - depth // 2),
        *[slice(side // 2, 1 - side // 2, side // 2)] * 2,
    )
    mean = ndimage.uniform_filter(cells, size)[inner]
    spread = np.sqrt((ndimage.uniform_filter(cells**2, size)[inner] - mean**2).clip(0))
    noise = np.quantile(spread[mean > 0.5], 0.05) if (mean > 0.5).any() else 0
    # An object with texture everywhere has no flat part, but still has its strongest edges.
    strongest = np.quantile(spread, max(1 - _WINDOWS / 3 / spread.size, 0))
    is_edge = spread > max(_FAINTEST, min(_ABOVE_NOISE * noise, strongest))
    if spoilt.any():
        is_edge &= ~ndimage.maximum_filter(spoilt, (1, depth + 2, 2 * side, 2 * side))[inner]
    corners = np.argwhere(is_edge) * [1, 1, side, side]
    return np.random.default_rng(0).permutation(corners)[:_WINDOWS]


def _coarse_shift(reference: Values, other: Values) -> Numbers:
    """(3,) where the edges of the two coincide best."""
    factor = -(-max(reference.shape[-2:]) // _COARSE_SIDE)
    spectra = []
    for runs in (reference, other):
        smooth = ndimage.gaussian_filter(_binned(runs, factor), (0, 0, 1, 1))
        edges = np.hypot(*np.gradient(smooth, axis=(2, 3)))
        spectra.append(fft.rfftn(edges, axes=(1, 2, 3)))
    sides = np.array(edges.shape[1:])
    match = fft.irfftn((spectra[0].conj() * spectra[1]).sum(0), sides)
    # Along a cylinder every shift is as good as none.
    match[1:] *= 0.98
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    return ((peak + sides // 2) % sides - sides // 2) * np.array([1.0, factor, factor])


def _binned(values: NDArray, factor: int) -> Values:
    rows, columns = (side - side % factor for side in values.shape[-2:])
    parts = (values[..., i:rows:factor, j:columns:factor] for i, j in np.ndindex(factor, factor))
    return sum(parts, np.float32(0)) / factor**2  # type: ignore[return-value]
