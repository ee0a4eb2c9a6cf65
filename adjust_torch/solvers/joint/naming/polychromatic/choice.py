"""The best set of entries in one linear regression, together with the misfit that it leaves."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.naming.polychromatic.mixtures import MixtureEvidence
from adjust_torch.solvers.joint.naming.polychromatic.posterior import Straying, Whitened
from adjust_torch.solvers.joint.naming.polychromatic.shifts import shifted_sets
from adjust_torch.solvers.joint.naming.polychromatic.unknowns import unit_volumes
from adjust_torch.solvers.joint.naming.search import Entries, Search

# A choice that leaves this share of the misfit that it assumed is final.
_STEADY = 0.7
# What an entry must gain when the user's count asks for it.
_COST_OF_A_REQUESTED_ENTRY = 2.0
_MOST_AT_ONCE = 4


@dataclass(frozen=True)
class Choice:
    """A set and its (D + 1, K) amounts. `search` found it under the `assumed` misfit; it leaves `misfit`."""

    entries: Entries
    amounts: Tensor
    search: Search
    assumed: Straying
    misfit: Straying

    @property
    def is_steady(self) -> bool:
        return self.misfit.inflation > _STEADY * self.assumed.inflation


@dataclass(frozen=True)
class Chooser:
    """Attributes:

    scales: (D + 1, K) prior deviation of each amount. The last row is an outsider's, which is never chosen.
    required: entries that every set holds. With `given`, the set is that, and only its amounts are chosen.
    most: entries in a set, if the user has said so.
    """

    dictionary: Dictionary
    scales: Tensor
    required: Entries
    given: Entries | None
    most: int | None

    def choose(
        self, system: Whitened, entries: Entries, misfit: Straying, largest: int | None = None
    ) -> Choice:
        """The best set near `entries`, and its misfit, in turns."""
        for _ in range(2):
            evidence = self._evidence(system, misfit)
            search = self._search(evidence, largest)
            entries, amounts = (
                self.given or self._best(search, (*entries, *self.required)),
                torch.zeros_like(self.scales),
            )
            amounts[sorted(entries)] = torch.from_numpy(evidence.mixtures(entries).amounts)
            choice = Choice(entries, amounts, search, misfit, misfit := system.misfit(amounts, misfit))
            if choice.is_steady:
                break
        return choice

    def retry(self, system: Whitened, stalled: Choice) -> Choice:
        """Several missing materials pass for artefacts, and none alone pays. So try without those."""
        if self.given:
            return stalled
        bold = self.choose(system, stalled.entries, Straying(), len(stalled.entries) + _MOST_AT_ONCE)
        sober = self.choose(system, bold.entries, system.misfit(bold.amounts, bold.misfit))
        return min(stalled, sober, key=lambda one: one.search.cost(one.entries) + system.volume(one.assumed))

    def cost(self, system: Whitened, entries: Entries, misfit: Straying) -> float:
        return self._search(self._evidence(system, misfit), None).cost(entries)

    def _evidence(self, system: Whitened, misfit: Straying) -> MixtureEvidence:
        (values, design), volumes = system.system(misfit), unit_volumes(self.dictionary)
        volumes = None if volumes is None else np.append(volumes, 1.0)
        return MixtureEvidence(values.numpy(), design.numpy(), self.scales.numpy(), volumes)

    def _best(self, search: Search, start: Entries) -> Entries:
        best = search.best([start])
        better = [one for one in shifted_sets(self.dictionary, best) if search.cost(one) < search.cost(best)]
        return search.best([best, *better])

    def _search(self, evidence: MixtureEvidence, largest: int | None) -> Search:
        count, required = len(self.dictionary), set(self.required)
        per_entry = 2 * math.log(count) + 2 if self.most is None else _COST_OF_A_REQUESTED_ENTRY

        def cost(entries: Entries) -> float:
            return (
                evidence.mixtures(entries).cost + per_entry * len(entries)
                if required <= set(entries)
                else np.inf
            )

        def costs_with(base: Entries) -> np.ndarray:
            is_allowed = [required <= {*base, entry} for entry in range(count)]
            return np.where(
                is_allowed, evidence.costs_with(base)[:count] + per_entry * (len(base) + 1), np.inf
            )

        return Search(costs_with, cost, max(min(self.most or count, largest or count), len(required)))
