"""Rounds of linearising, choosing the entries and moving the scanner's parameters, until nothing moves."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.model import SpectralModel
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.bulk import bulk_material
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.solvers.joint.naming.polychromatic.blocks import pooled
from adjust_torch.solvers.joint.naming.polychromatic.linearised import Regression, fit_blocks, linearise
from adjust_torch.solvers.joint.naming.polychromatic.mixtures import MixtureEvidence
from adjust_torch.solvers.joint.naming.polychromatic.parts import Parts
from adjust_torch.solvers.joint.naming.polychromatic.posterior import Belief, Misfit, Whitened, from_the_rest
from adjust_torch.solvers.joint.naming.polychromatic.shifts import shifted_sets
from adjust_torch.solvers.joint.naming.polychromatic.unknowns import ScannerUnknowns, unit_volumes
from adjust_torch.solvers.joint.naming.search import Entries, Search

_LOG = logging.getLogger(__name__)

# Where a model misses, it is mostly in how hard the beam is. A part with artefacts of 1% is taken to lie
# behind so many percent more or less attenuation.
_HARDENING = 30.0
_MOST_ROUNDS = 16
# In prior deviations: the longest step of the scanner's parameters.
_LONGEST_STEP = 3.0
# A step shorter than this, in prior deviations, is the last; so is one that leaves this share of the noise.
_SETTLED, _STEADY = 1.5, 0.7
# Even a material that no part holds may lie along a block, with this share of the object's attenuation.
_LEAST_SPREAD = 1e-3
# What an entry must gain when the user's count asks for it.
_COST_OF_A_REQUESTED_ENTRY = 2.0
_MOST_AT_ONCE = 4
# The content of a known region is right to this share.
_KNOWN_TO = 0.005


@dataclass(frozen=True)
class KnownRegion:
    """A (*grid) mask that holds this `amount` of one entry, and nothing else."""

    mask: Tensor
    entry: int
    amount: float


@dataclass(frozen=True)
class JointFit:
    """Attributes:

    dictionary: seen by the refined scanner.
    search: holds the cost of every set.
    surprise: the most prior deviations by which a group of the scanner's parameters has moved, and its name.
    """

    dictionary: Dictionary
    entries: Entries
    search: Search
    surprise: tuple[float, str]
    support: Support


@dataclass(frozen=True)
class Choice:
    """A set and its (D, K) amounts. The `search` found it under the `assumed` misfit; it leaves `misfit`."""

    entries: Entries
    amounts: Tensor
    search: Search
    assumed: Misfit
    misfit: Misfit

    @property
    def is_steady(self) -> bool:
        return self.misfit.inflation > _STEADY * self.assumed.inflation


class JointFitter:
    """Pools the scan and cuts the object once; `fit` does the rest."""

    def __init__(
        self,
        data: Measurements,
        projector: Projector,
        dictionary: Dictionary,
        unknowns: ScannerUnknowns,
        known: list[KnownRegion],
        given: Entries | None,
    ) -> None:
        like, each = data.sinograms, torch.eye(len(dictionary)).to(data.sinograms)
        self._dictionary, self._unknowns, self._given = dictionary, unknowns, given
        self._all, self._required = (
            SpectralModel.of(dictionary, each),
            tuple({region.entry for region in known}),
        )
        sizes = (self._all.spectra.square() @ data.variance.reciprocal().to(like)).sqrt().clamp_min(1e-30)
        candidates = list(given or range(len(dictionary)))
        self._bulk = candidates[bulk_material(data, self._all.spectra[candidates])]
        blocks = pooled(data, projector.geometry, self._all.only(self._bulk))
        parts = Parts.of(blocks, projector, [region.mask for region in known])
        self._blocks, self._parts, self._paths = blocks.in_air(parts.is_air), parts, parts.paths

        # Any entry may attenuate a part about as much as the part does, or as much as most do.
        self._scales = parts.levels.maximum(parts.usual_level) / sizes.double().cpu()[:, None]
        self._sizes, self._most = self._scales[self._bulk].clone(), self._scales.amax(1)
        self._start = parts.levels / float(sizes[self._bulk])
        self._least_spread = _LEAST_SPREAD * (self._scales.to(like) @ self._paths).amax(1)
        self._known = torch.zeros_like(self._scales)
        for place, region in enumerate(known, len(parts.levels) - len(known)):
            self._scales[:, place], self._known[region.entry, place] = 0, region.amount

    def fit(self, most: int | None) -> JointFit:
        """Name at most `most` entries, or as many as the data need."""
        entries: Entries = (self._bulk,)
        amounts, point = torch.zeros_like(self._scales), self._unknowns.origin()
        amounts[self._bulk] = self._start
        # Until the parts have shown how good the model is, the other rays are not believed.
        misfit = Misfit(inflation=math.inf)
        seen: list[Entries] = []
        retried: set[Entries] = set()
        for round_ in range(1, _MOST_ROUNDS + 1):
            regression = self._linearised(entries, amounts, point)
            belief, rest = from_the_rest(
                regression, point, misfit.inflation, *self._unknowns.from_the_flat(point)
            )
            system = self._whitened(regression, belief, amounts, point)
            before = entries
            choice = self._choose(system, entries, system.misfit(amounts - self._known, misfit), most)
            if choice.misfit.artefacts and choice.entries == before and before not in retried:
                retried.add(before)
                choice = self._hopeful(system, choice, most)
            entries, amounts, misfit = choice.entries, choice.amounts, choice.misfit
            after = system.scanner_step(amounts, self._scales, choice.assumed)
            amounts, length = amounts + self._known, float(after.mean.norm())
            step = after.mean * min(1.0, _LONGEST_STEP / max(length, 1e-30))
            _LOG.debug("entries %s, %s, rest %.2f, step %.2f", entries, misfit, rest, length)
            # Two sets that the data cannot tell apart may take turns for ever.
            is_named = entries == before or seen.count(entries) >= 2
            point, seen = point + step, [*seen, entries]
            if is_named and choice.is_steady and length < _SETTLED * (1 + round_ / _MOST_ROUNDS):
                break
        dictionary = self._unknowns.refined(self._dictionary, point, after.root)
        support = self._parts.support(amounts, self._most, self._blocks.labels.numel())
        return JointFit(dictionary, entries, choice.search, self._unknowns.surprise(point), support)

    def _choose(
        self, system: Whitened, entries: Entries, misfit: Misfit, most: int | None, largest: int | None = None
    ) -> Choice:
        """The best set near `entries`, and the misfit that it leaves, in turns."""
        for _ in range(2):
            evidence = self._evidence(system, misfit)
            search = self._search(evidence, most, largest)
            entries = self._given or self._best(search, (*entries, *self._required))
            amounts = self._amounts(evidence, entries)
            choice = Choice(entries, amounts, search, misfit, misfit := system.misfit(amounts, misfit))
            if choice.is_steady:
                break
        return choice

    def _hopeful(self, system: Whitened, stalled: Choice, most: int | None) -> Choice:
        """Several missing materials pass for artefacts, and none alone pays. So try without those."""
        if self._given:
            return stalled
        bold = self._choose(system, stalled.entries, Misfit(), most, len(stalled.entries) + _MOST_AT_ONCE)
        sober = self._choose(system, bold.entries, system.misfit(bold.amounts, bold.misfit), most)
        return min(stalled, sober, key=lambda one: one.search.cost(one.entries) + system.volume(one.assumed))

    def _best(self, search: Search, start: Entries) -> Entries:
        best = search.best([start])
        better = [one for one in shifted_sets(self._dictionary, best) if search.cost(one) < search.cost(best)]
        return search.best([best, *better])

    def _linearised(self, entries: Entries, amounts: Tensor, point: Tensor) -> Regression:
        table, response = self._all.fine_spectra, self._all.response
        assert table is not None and response is not None
        scanner, rows = self._unknowns.at(point), list(entries)
        beam = self._blocks.beam(scanner, response)
        anchor = fit_blocks(
            self._blocks, beam, table[rows], amounts[rows].to(table) @ self._paths, self._least_spread[rows]
        )
        return linearise(
            self._blocks,
            beam,
            anchor,
            self._paths,
            table,
            self._dictionary.fine_energies,
            scanner,
            self._unknowns.directions,
        )

    def _whitened(self, regression: Regression, belief: Belief, amounts: Tensor, point: Tensor) -> Whitened:
        of_known = (regression.design * self._known * _KNOWN_TO)[:, self._known > 0]
        errors = torch.cat([regression.edges, regression.others, of_known], 1)
        by_channel = regression.design.unflatten(0, (self._dictionary.channels, -1))
        tilts = (by_channel * (_HARDENING * self._hardening(point)[:, None, :, None]) * amounts).sum(2)
        sizes = by_channel[:, :, self._bulk] * self._sizes
        return Whitened(regression, belief, self._known, errors, sizes, tilts.flatten(0, 1))

    def _hardening(self, point: Tensor) -> Tensor:
        """(C, D) relative change of each spectrum behind as much bulk as attenuates by 1, to first order."""
        scanner, table = self._unknowns.at(point), self._all.fine_spectra
        response = self._all.response if scanner is None else scanner.design.response(scanner.values)
        assert table is not None and response is not None
        table, response = table.double().cpu(), torch.nn.functional.normalize(response.double().cpu(), 1, 1)
        spectra, bulk = response @ table.T, table[self._bulk]
        return (spectra[:, [self._bulk]] - (response * bulk) @ table.T / spectra.clamp_min(1e-300)) / spectra[
            :, self._bulk
        ].mean()

    def _evidence(self, system: Whitened, misfit: Misfit) -> MixtureEvidence:
        values, design = system.system(misfit)
        return MixtureEvidence(
            values.numpy(), design.numpy(), self._scales.numpy(), unit_volumes(self._dictionary)
        )

    def _amounts(self, evidence: MixtureEvidence, entries: Entries) -> Tensor:
        amounts = torch.zeros_like(self._scales)
        amounts[sorted(entries)] = torch.from_numpy(evidence.mixtures(entries).amounts)
        return amounts

    def _search(self, evidence: MixtureEvidence, most: int | None, largest: int | None) -> Search:
        count = len(self._dictionary)
        per_entry = 2 * math.log(count) + 2 if most is None else _COST_OF_A_REQUESTED_ENTRY

        def cost(entries: Entries) -> float:
            is_allowed = set(self._required) <= set(entries)
            return evidence.mixtures(entries).cost + per_entry * len(entries) if is_allowed else np.inf

        def costs_with(base: Entries) -> np.ndarray:
            is_allowed = [set(self._required) <= {*base, entry} for entry in range(count)]
            return np.where(is_allowed, evidence.costs_with(base) + per_entry * (len(base) + 1), np.inf)

        return Search(costs_with, cost, max(min(most or count, largest or count), len(self._required)))
