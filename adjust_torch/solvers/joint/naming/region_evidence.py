"""What the constraints on the maps say about a set of entries, where their spectra alone cannot decide.

Every uniform region of the object must be a mixture of the entries, with no negative fraction and no sum
above the bound. Among sets that manage that, the simplest account wins: a pure entry beats a diluted one
or a pair, and those beat an arbitrary mixture, by the log of how much room each leaves for coincidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy.optimize import nnls

from adjust_torch.geometry import Geometry
from adjust_torch.projectors.fbp import scanned_share
from adjust_torch.solvers.joint.naming.spectral_evidence import SpectralEvidence, error_covariance

# Relative error of a region's mean, along itself and from the other regions' streaks, in a complete scan.
_OWN_ERROR, _LEAK = 0.01, 0.004
_LARGEST_TABLE_ERROR = 0.1
# Squared distances, in units of a region's error, within which it repeats another, or is empty space.
_SAME, _EMPTY = 9.0, 25.0
# Squared distances beyond this grow only logarithmically: a region may be an artefact.
_OUTLIER = 20.0
_CLEARLY_BETTER = 2.0
# Prior cost of each kind of account beyond a pure entry.
_DILUTED, _PAIR, _MIXTURE = 1.0, 2.0, 3.0
# With this many channels beyond the entries, they measure a region's noise better than a formula does.
_SPARE_CHANNELS = 10


@dataclass(frozen=True)
class _Region:
    """A (c,) mean spectrum and the (D, c) entries, in units of the region's own error.

    `floor` is the squared distance that even the right entries leave.
    """

    mean: np.ndarray
    atoms: np.ndarray
    floor: float

    def nearest_entry(self) -> int:
        return int(np.square(self.atoms - self.mean).sum(1).argmin())

    def misfit(self, squared_distance: float) -> float:
        excess = squared_distance - self.floor
        return excess if excess < 0 else _OUTLIER * math.log1p(excess / _OUTLIER)


class RegionEvidence:
    """Costs of sets of entries, as -2 log likelihood of the regions' mean spectra.

    Args:
        means, variances: from `regions.region_spectra`.
        atoms: (D, c) whitened entries.
        proposal: the set that the spectra favour.
    """

    def __init__(
        self,
        means: np.ndarray,
        variances: np.ndarray,
        atoms: np.ndarray,
        spectral: SpectralEvidence,
        proposal: Sequence[int],
        geometry: Geometry,
        bound: float | None,
    ) -> None:
        missing = 1 - scanned_share(geometry) + 0.25 / geometry.views
        leak = (_LEAK + missing) ** 2 * means.T @ means / max(len(means), 1)
        # The weaker directions show a table's error best: the strongest is fitted by all entries together.
        error = min(float(spectral.table_error(proposal).max()), _LARGEST_TABLE_ERROR)
        table_error = error**2 * error_covariance(spectral.subspace).numpy()
        spare = means.shape[1] - len(proposal)
        self._bound = bound
        self._regions: list[_Region] = []
        kept: dict[int, list[np.ndarray]] = {}
        for mean, variance in zip(means, variances, strict=True):
            if spare >= _SPARE_CHANNELS:
                variance = max(_outside(mean, atoms[list(proposal)]) / spare, 1e-12 * (means**2).max())
            own = (_OWN_ERROR + missing) ** 2 * np.outer(mean, mean) + table_error * (mean @ mean)
            whitening = np.linalg.inv(np.linalg.cholesky(own + leak + variance * np.eye(len(mean))))
            scaled = atoms @ whitening.T
            region = _Region(whitening @ mean, scaled, _outside(whitening @ mean, scaled[list(proposal)]))
            # A second region of the same stuff shares the first one's errors, so it is no new evidence.
            alike = kept.setdefault(region.nearest_entry(), [])
            distances = np.square((np.array([0 * mean, *alike]) - mean) @ whitening.T).sum(1) - region.floor
            if distances[0] > _EMPTY and (distances[1:] > _SAME + region.floor).all():
                self._regions.append(region)
                alike.append(mean)
        self._segment = cache(self._segment_costs)

    def cost(self, chosen: Sequence[int]) -> float:
        return float(np.minimum(self._single_costs(chosen), self._several_costs(chosen)).sum())

    def is_debatable(self, chosen: Sequence[int]) -> bool:
        """Whether a region takes several entries to describe."""
        return bool((self._several_costs(chosen) < self._single_costs(chosen)).any())

    def unseen_entry(
        self, chosen: Sequence[int], alike: Sequence[int], mimicked: Sequence[int], others: Sequence[int]
    ) -> int | None:
        """The one of `others` that some region may well hold.

        Either it matches the region better than any chosen entry, or the region is a blend of chosen entries
        that are so `alike` that it could lie between them, or of `mimicked` ones that do not fill it.
        """
        ours, theirs = (
            np.array([self._segment(entry, entry) for entry in group]) for group in (chosen, others)
        )
        is_doubtful = (theirs.min(0) < _SAME) & (theirs.min(0) < ours.min(0) - _CLEARLY_BETTER)
        if len(alike) > 1:
            blended, several = self._several_costs(alike), self._several_costs(chosen)
            is_doubtful |= (blended < several + _CLEARLY_BETTER) & (
                several < self._single_costs(chosen) - _SAME
            )
        if self._bound and len(mimicked) > 1 and set(mimicked) & set(self.only_mixed(chosen)):
            loose = self._mixture_costs(mimicked) + _MIXTURE + 2 * math.log(len(chosen))
            is_doubtful |= (loose <= self._several_costs(chosen)) & (
                loose < self._single_costs(chosen) - _SAME
            )
        return others[int(theirs[:, is_doubtful].min(1).argmin())] if is_doubtful.any() else None

    def only_mixed(self, chosen: Sequence[int]) -> list[int]:
        """The entries that no region holds alone, if some region is a mixture."""
        is_single = self._single_costs(chosen) <= self._several_costs(chosen)
        if is_single.all():
            return []
        alone = np.argmin([self._single_costs([entry]) for entry in chosen], axis=0)[is_single]
        return [entry for index, entry in enumerate(chosen) if index not in alone]

    def purest_entries(self) -> list[int]:
        """For each region, the entry nearest to it."""
        return sorted({region.nearest_entry() for region in self._regions})

    def _single_costs(self, chosen: Sequence[int]) -> np.ndarray:
        """Each region as one entry, pure or diluted."""
        accounts = [np.minimum(self._segment(e, e), self._segment(None, e) + _DILUTED) for e in chosen]
        costs: np.ndarray = np.min(accounts, axis=0) + 2 * math.log(len(chosen))
        return costs

    def _several_costs(self, chosen: Sequence[int]) -> np.ndarray:
        """Each region as a pair of entries that fills it, or as any mixture."""
        choice = 2 * math.log(len(chosen))
        pairs = [self._segment(*pair) + choice + _PAIR for pair in combinations(sorted(chosen), 2)]
        costs: np.ndarray = np.min([self._mixture_costs(chosen) + _MIXTURE, *pairs], axis=0) + choice
        return costs

    def _segment_costs(self, first: int | None, last: int) -> np.ndarray:
        """Each region as a point between two entries; None is empty space."""
        costs = []
        for region in self._regions:
            start = 0 if first is None else region.atoms[first]
            along = self._corner(region, last) if first is None else region.atoms[last] - start
            share = np.clip((region.mean - start) @ along / max(along @ along, 1e-300), 0, 1)
            costs.append(
                region.misfit(np.sum((start + share * along - region.mean) ** 2)) + _room(along @ along)
            )
        return np.array(costs)

    def _mixture_costs(self, chosen: Sequence[int]) -> np.ndarray:
        costs = []
        for region in self._regions:
            corners = np.array([*(self._corner(region, entry) for entry in chosen), 0 * region.mean])
            # The heavy last row makes the fractions, with that of empty space, sum to one.
            heavy = 1e3 * np.abs(corners).max()
            system = np.vstack([corners.T, np.full(len(corners), heavy)])
            distance = nnls(system, np.append(region.mean, heavy), maxiter=1000)[1]
            costs.append(region.misfit(distance**2) + _room(np.linalg.eigvalsh(corners @ corners.T).clip(0)))
        return np.array(costs)

    def _corner(self, region: _Region, entry: int) -> np.ndarray:
        """An entry at its largest fraction: the bound, or without one, plenty."""
        atom: np.ndarray = region.atoms[entry]
        return atom * (self._bound or 10 * np.linalg.norm(region.mean) / max(np.linalg.norm(atom), 1e-300))


def _outside(mean: np.ndarray, atoms: np.ndarray) -> float:
    span = np.linalg.qr(atoms.T).Q
    return float(np.square(mean - span @ (mean @ span)).sum())


def _room(squared_lengths: np.ndarray | float) -> float:
    return float(np.sum(np.log1p(squared_lengths / (2 * np.pi))))
