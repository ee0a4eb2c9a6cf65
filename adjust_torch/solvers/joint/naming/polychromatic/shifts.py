"""Thresholds that are all off make every element look like its neighbour, which no single swap can show."""

from collections.abc import Callable

import numpy as np

from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.naming.search import Entries

# In keV: the K edges of neighbouring elements lie no further apart.
_REACH = 3.0
_SAME_EDGE = 0.3
# In deviations of the thresholds: the shift that a linear model no longer follows, and the largest credible.
_USUAL, _FURTHEST = 2.0, 3.5
_SINGLE_SWAPS = 2


def edge_energies(dictionary: Dictionary) -> np.ndarray:
    """(D,) keV of each entry's largest absorption edge; NaN if it has none, or the energies are not known."""
    if dictionary.fine_spectra is None or dictionary.fine_energies is None:
        return np.full(len(dictionary), np.nan)
    kev, table = dictionary.fine_energies.numpy(force=True), dictionary.fine_spectra.numpy(force=True)
    jumps = np.diff(table, prepend=table[:, :1]).clip(0) * (table > 0) / table.clip(1e-30)
    # An edge within a cell is shared between two steps, whose mean place is finer than the cells.
    jumps *= np.abs(kev - kev[jumps.argmax(1), None]) < _REACH
    return np.where(jumps.any(1), jumps @ kev / jumps.sum(1).clip(1e-30), np.nan)


def shifted_sets(dictionary: Dictionary, entries: Entries) -> list[Entries]:
    """`entries` with each replaced by any entry whose edge lies next below, and next above."""
    edges = edge_energies(dictionary)
    sets = [_shifted(edges, entries, direction, 0.0, _REACH) for direction in (-1, 1)]
    return [one for one in sets if len(set(one)) == len(one) and len(set(one) - set(entries)) > 1]


def mistakable_sets(
    dictionary: Dictionary, entries: Entries, deviation: float, cost: Callable[[Entries], float]
) -> list[Entries]:
    """What `entries` may really be if the thresholds have this standard `deviation` in keV.

    These are the two sets with all edges moved, and the single swaps of least `cost`. The order is kept.
    """
    edges, reach = edge_energies(dictionary), _FURTHEST * deviation
    together = [_shifted(edges, entries, direction, _USUAL * deviation, reach) for direction in (-1, 1)]
    alone = [
        (*entries[:place], other, *entries[place + 1 :])
        for direction in (-1, 1)
        for place, other in enumerate(_shifted(edges, entries, direction, 0.0, reach))
        if other not in entries
    ]
    sets = dict.fromkeys([*sorted(together, key=cost), *sorted(alone, key=cost)[:_SINGLE_SWAPS]])
    return [one for one in sets if len(set(one)) == len(one) and set(one) != set(entries)]


def _shifted(edges: np.ndarray, entries: Entries, direction: int, aim: float, reach: float) -> Entries:
    """For each entry the one whose edge is nearest to `aim` keV away; itself if none is within `reach`."""

    def neighbour(entry: int) -> int:
        gaps = direction * (edges - edges[entry])
        misses = np.where((gaps > _SAME_EDGE) & (gaps < reach), np.abs(gaps - aim), np.inf)
        return int(misses.argmin()) if np.isfinite(misses.min()) else entry

    return tuple(map(neighbour, entries))
