"""Local search over sets of dictionary entries."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np

Entries = tuple[int, ...]


class Search:
    """Adds, drops and swaps one entry at a time while that lowers the cost.

    Args:
        costs_with: takes a set; gives the (D,) cost of it with each entry added.
        cost: of one set.
        most: the largest size of a set.
    """

    def __init__(
        self, costs_with: Callable[[Entries], np.ndarray], cost: Callable[[Entries], float], most: int
    ) -> None:
        self._costs_with, self._cost, self._most = cache(costs_with), cache(cost), most

    def best(self, starts: Iterable[Sequence[int]]) -> Entries:
        return min((self._descend(_entries(start)) for start in starts if len(start)), key=self.cost)

    def cost(self, chosen: Sequence[int]) -> float:
        return self._cost(_entries(chosen)) if len(chosen) else np.inf

    def additions(self, base: Sequence[int], barred: Sequence[int] = ()) -> np.ndarray:
        """(D,) cost of `base` with each entry added; infinite for those in it or `barred`."""
        costs = self._costs_with(_entries(base)).copy()
        costs[[*base, *barred]] = np.inf
        return costs

    def best_addition(self, base: Sequence[int], barred: Sequence[int] = ()) -> tuple[int | None, float]:
        """The entry that is best added to `base`, if any is left, and the cost with it."""
        costs = self.additions(base, barred)
        return (int(costs.argmin()), float(costs.min())) if np.isfinite(costs.min()) else (None, np.inf)

    def _descend(self, chosen: Entries) -> Entries:
        while True:
            smaller = min((without(chosen, entry) for entry in chosen), key=self.cost)
            if len(chosen) > self._most or self.cost(smaller) <= self.cost(chosen):
                chosen = smaller
                continue
            bases = [without(chosen, entry) for entry in chosen] + [chosen] * (len(chosen) < self._most)
            (entry, cost), base = min(
                ((self.best_addition(base), base) for base in bases), key=lambda x: x[0][1]
            )
            # The second look guards against rounding, which could otherwise swap two twins for ever.
            if entry is None or cost >= self.cost(chosen) or self.cost((*base, entry)) >= self.cost(chosen):
                return chosen
            chosen = _entries((*base, entry))


def without(chosen: Sequence[int], entry: int) -> Entries:
    return tuple(other for other in chosen if other != entry)


def _entries(chosen: Iterable[int]) -> Entries:
    return tuple(sorted({int(entry) for entry in chosen}))
