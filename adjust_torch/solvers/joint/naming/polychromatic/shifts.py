"""Thresholds that are all off make every element look like its neighbour, which no single swap can show."""

import numpy as np

from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.naming.search import Entries

# In keV: the K edges of neighbouring elements lie no further apart.
_REACH = 3.0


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

    def neighbour(entry: int, direction: int) -> int:
        gaps = direction * (edges - edges[entry])
        gaps = np.where((gaps > 0.1 * _REACH) & (gaps < _REACH), gaps, np.inf)
        return int(gaps.argmin()) if np.isfinite(gaps.min()) else entry

    sets = [tuple(neighbour(entry, direction) for entry in entries) for direction in (-1, 1)]
    return [one for one in sets if len(set(one)) == len(one) and len(set(one) - set(entries)) > 1]
