"""The evidence for a set of entries: each part of the object is a sparse, non-negative mixture of them.

A cost is -2 log of the marginal likelihood, so each amount that a part needs pays Occam's factor. The best
mixtures are found by the sweep operator, for many sets at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Most things fill their space, or are a solvent at its own density, to within this share.
_FILLED = 0.03
# Others are anywhere up to this, and more than full ever more rarely.
_BROAD, _BROAD_SHARE, _OVERFULL = 1.3, 0.4, 0.3
# Twice the log of the prior odds against a given part holding a given one of the object's materials.
_PRESENCE = 2.0
# Sets are swept in batches of about this many values.
_BATCH_VALUES = 1 << 18


@dataclass(frozen=True)
class Mixtures:
    """The cost of a set, and the (M, K) amounts of its entries in the parts; 0 where one is absent."""

    entries: tuple[int, ...]
    cost: float
    amounts: Array

    def of(self, entries: Sequence[int]) -> Array:
        return self.amounts[[self.entries.index(entry) for entry in entries]]


class MixtureEvidence:
    """Args:

    values, design: (n,) and (n, D, K), whitened.
    scales: (D, K) prior deviation of each amount; 0 where an entry is known to be absent.
    volumes: (D,) share of a voxel that a unit amount of each entry fills; None if that is not known.
    """

    def __init__(self, values: Array, design: Array, scales: Array, volumes: Array | None) -> None:
        self._scales, self._volumes = scales, volumes
        columns = np.column_stack([(design * scales).reshape(len(values), -1), values])
        self._gram = columns.T @ columns
        self._found: dict[tuple[int, ...], Mixtures] = {}
        self._solved: set[tuple[int, ...]] = set()

    def mixtures(self, chosen: Sequence[int]) -> Mixtures:
        """For the entries in rising order."""
        entries = tuple(sorted(chosen))
        if entries not in self._solved:
            self._solve([entries], self._columns(entries)[None])
            self._solved.add(entries)
        return self._found[entries]

    def costs_with(self, base: Sequence[int]) -> Array:
        """(D,) cost of `base` with each entry added. For speed, the others appear in no new part."""
        base, costs = tuple(sorted(base)), np.full(len(self._scales), np.inf)
        kept = self._columns(base)
        if base:
            known = [
                one
                for entries, one in self._found.items()
                if set(base) < set(entries) and entries in self._solved
            ]
            kept = kept[
                np.any([self.mixtures(base).amounts, *(one.of(base) for one in known)], axis=0).ravel()
            ]
        others = [entry for entry in range(len(costs)) if entry not in base]
        at_once = max(_BATCH_VALUES // (len(kept) + self._scales.shape[1] + 1) ** 2, 1)
        for first in range(0, len(others), at_once):
            some = others[first : first + at_once]
            sets = [tuple(sorted((*base, entry))) for entry in some]
            self._solve(sets, np.array([[*kept, *self._columns([entry])] for entry in some]))
            costs[some] = [self._found[one].cost for one in sets]
        return costs

    def _columns(self, entries: Sequence[int]) -> NDArray:
        return np.arange(self._scales.size).reshape(self._scales.shape)[list(entries)].ravel()

    def _solve(self, sets: list[tuple[int, ...]], columns: NDArray) -> None:
        index = np.column_stack([columns, np.full(len(sets), -1)])
        solved = _sparsest(self._gram[index[..., None], index[:, None]])
        for entries, place, cost, *moments in zip(sets, columns, *solved, strict=True):
            full, rows = np.zeros((2, self._scales.size)), list(entries)
            full[:, place] = moments[0], np.sqrt(moments[1])
            amounts, deviations = (full.reshape(2, *self._scales.shape) * self._scales)[:, rows]
            cost += self._implausibility(rows, amounts, deviations)
            if entries not in self._found or cost < self._found[entries].cost:
                self._found[entries] = Mixtures(entries, float(cost), amounts)

    def _implausibility(self, entries: list[int], amounts: Array, deviations: Array) -> float:
        """The cost of how full the parts are. This alone tells apart some materials that have no edge."""
        if self._volumes is None:
            return 0.0
        shares, errors = amounts * self._volumes[entries, None], deviations * self._volumes[entries, None]
        width = np.sqrt(_FILLED**2 + np.square(errors).max(0))
        total = shares.sum(0)
        bells = sum(np.exp(-(((full - 1) / width) ** 2) / 2) for full in (total, shares.max(0))) / 2
        broad = _BROAD_SHARE * np.exp(-np.clip((total - _BROAD) / _OVERFULL, 0, 10))
        odds = (broad + (1 - _BROAD_SHARE) * _BROAD * bells / (width * math.sqrt(2 * math.pi))) / _BROAD_SHARE
        # Parts of about the same stuff share their errors, and count once.
        alike = (np.abs(shares[..., None] - shares[:, None]).sum(0) < 2 * _FILLED).sum(0)
        return float((-2 * np.log(odds) / alike).sum())


def _sparsest(gram: Array) -> tuple[Array, Array, Array]:
    """Costs, amounts and their variances, for (S, n + 1, n + 1) Gram matrices of the columns and the values.

    From all columns in, it drops negative amounts, and then adds, drops or swaps one column while that pays.
    """
    count, rows = gram.shape[1] - 1, np.arange(len(gram))
    inner = gram[:, :-1, :-1] + np.eye(count)
    inverse, volume = np.linalg.inv(inner), np.linalg.slogdet(inner)[1] + _PRESENCE * count
    swept = np.empty_like(gram)
    swept[:, :-1, :-1] = -inverse
    swept[:, -1, :-1] = swept[:, :-1, -1] = np.linalg.solve(inner, gram[:, :-1, -1:])[..., 0]
    swept[:, -1, -1] = gram[:, -1, -1] - (swept[:, -1, :-1] * gram[:, -1, :-1]).sum(1)
    is_in = np.ones((len(gram), count), bool)
    least, amounts, variances = gram[:, -1, -1].copy(), np.zeros(is_in.shape), np.zeros(is_in.shape)
    pending = np.full(len(gram), -1)
    for _ in range(3 * count + 10):
        pivots, pulls = np.einsum("sii->si", swept)[:, :-1], swept[:, -1, :-1]
        sizes = np.where(is_in, np.minimum(pivots, -1e-300), np.maximum(pivots, 1.0))
        scores = np.where(is_in, pulls / np.sqrt(np.abs(sizes)), np.inf)
        cost, is_feasible = swept[:, -1, -1] + volume, scores.min(1) >= 0
        is_best = is_feasible & (cost < least[rows] - 1e-6)
        least[rows[is_best]] = cost[is_best]
        amounts[rows[is_best]], variances[rows[is_best]] = (pulls * is_in)[is_best], (-sizes * is_in)[is_best]

        changes = np.where(is_in | (pulls > 0), np.log(np.abs(sizes)) - pulls**2 / sizes, np.inf)
        changes += np.where(is_in, -_PRESENCE, _PRESENCE)
        moves = np.where(is_feasible, changes.argmin(1), scores.argmin(1))
        is_due = pending >= 0
        moves, is_stuck = np.where(is_due, pending, moves), is_feasible & (changes.min(1) >= 0) & ~is_due
        # Coming back to no better an account than before means going round in circles.
        goes_on, pending = is_due | ~is_feasible | (cost < least[rows] + 1e-3), np.full(len(rows), -1)
        if (is_stuck := is_stuck & goes_on).any():
            moves[is_stuck], pending[is_stuck] = _best_swaps(
                swept[is_stuck], is_in[is_stuck], changes[is_stuck]
            )
            goes_on &= ~is_stuck | (pending >= 0)
        if not goes_on.all():
            rows, swept, volume, is_in, moves, pending = (
                v[goes_on] for v in (rows, swept, volume, is_in, moves, pending)
            )
        if not len(rows):
            break
        volume = volume + _sweep(swept, is_in, moves)
    return least, amounts, variances


def _best_swaps(swept: Array, is_in: NDArray, changes: Array) -> tuple[NDArray, NDArray]:
    """The column to drop and the one to add, or -1 for the second if no swap pays."""
    inner, pulls = swept[:, :-1, :-1], swept[:, -1, :-1]
    pivots = np.einsum("sii->si", inner)
    ratio = inner / np.where(is_in, np.minimum(pivots, -1e-300), 1.0)[..., None]
    sizes, after = np.maximum(pivots[:, None] - ratio * inner, 1.0), pulls[:, None] - ratio * pulls[..., None]
    is_possible = is_in[..., None] & ~is_in[:, None] & (after > 0)
    both = np.where(
        is_possible, changes[..., None] + _PRESENCE + np.log(sizes) - after**2 / sizes, np.inf
    ).reshape(len(inner), -1)
    dropped, added = np.divmod(both.argmin(1), inner.shape[1])
    return dropped, np.where(both.min(1) < -0.1, added, -1)


def _sweep(swept: Array, is_in: NDArray, moves: NDArray) -> Array:
    """Take one column of each matrix in or out, in place. Returns the change of the Occam cost."""
    each = np.arange(len(moves))
    column, was_in = swept[each, moves].copy(), is_in[each, moves]
    pivot = column[each, moves]
    pivot = np.where(was_in, np.minimum(pivot, -1e-300), np.maximum(pivot, 1.0))
    swept -= column[:, :, None] * (column / pivot[:, None])[:, None]
    swept[each, moves] = swept[each, :, moves] = column / np.abs(pivot)[:, None]
    swept[each, moves, moves], is_in[each, moves] = -1 / pivot, ~was_in
    change: Array = np.log(np.abs(pivot)) + np.where(was_in, -_PRESENCE, _PRESENCE)
    return change
