"""The search for the likeliest set of entries. A quick cost proposes moves; the likelihood judges them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import torch
from torch import Tensor

from adjust_torch.solvers.joint.naming.candidates import Candidates
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.solvers.joint.naming.errors import LEAST_ERROR, WindowErrors
from adjust_torch.solvers.joint.naming.likelihood import Entries, Fit, Likelihood
from adjust_torch.solvers.joint.naming.spectra import window_spectra
from adjust_torch.solvers.joint.naming.unknowns import Unknowns
from adjust_torch.solvers.joint.naming.windows import Windows

_LOG = logging.getLogger(__name__)
# Rounds of taking out the beam hardening anew, and moves of the set within one.
_MOST_ROUNDS, _MOVES_IN_A_ROUND = 10, 4
# A round in which the nuisance parameters gain less than this is the last.
SETTLED = 10.0
# A margin can be off by this much if the rival needs another scanner.
_WITHIN_REACH = 100.0
# How many proposals for each place are judged, and how many of the best get steps of their own.
_PROPOSALS, _POLISHED = 3, 4
# In keV: thresholds that are all off can move every edge to an element's this near.
_EDGE_REACH = 4.5
# Two entries whose amounts have this cosine lie together.
_TOGETHER = 0.7
# Each entry costs this much more, unless the model's error is so large that it discounts all evidence.
# Fitted errors of the entries take up half of what would otherwise pass for one.
_CAUTION, _ROUGH_MODEL = 4.0, 0.1
# One that the user counts on need only gain this much.
_EXPECTED = 1.0


@dataclass(frozen=True)
class Optimum:
    """The best fit under a likelihood, and its neighbours' fits."""

    fit: Fit
    likelihood: Likelihood
    neighbours: list[Fit] = field(default_factory=list)


@dataclass(frozen=True)
class Search:
    """Attributes:

    known: for each region of known content, its entry and amount.
    allowed: the entries that a move may bring in.
    required: those that no move takes out.
    most: the most listed entries in a set.
    is_counted: whether the user expects that many.
    is_exact: whether the entries are taken to have no errors of their own.
    """

    sample: CoarseScan
    windows: Windows
    candidates: Candidates
    unknowns: Unknowns
    polychromatic: bool
    known: Sequence[tuple[int, float]]
    allowed: Sequence[int]
    required: Entries
    most: int
    is_counted: bool = False
    is_exact: bool = False

    def cost(self, fit: Fit) -> float:
        """With a price on each entry, since it is the best of so many tries; less if the user expects it."""
        listed = self.candidates.listed
        expected = min(self._count(fit.entries), self.most) * self.is_counted
        unexpected = 2 * math.log(listed) + _CAUTION * (fit.error < _ROUGH_MODEL) / (
            1 + bool(len(fit.table_point))
        )
        price = unexpected * (len(fit.entries) - expected) + _EXPECTED * expected
        price += self.candidates.compression(fit.entries, fit.amounts)
        return fit.cost + price + sum(map(self.candidates.surprise, fit.entries))

    def likelihood(
        self,
        point: Tensor,
        entries: Entries,
        amounts: Tensor | None,
        error: float,
        free: Tensor | None = None,
    ) -> Likelihood:
        """With the model made linear around this point and these (K, M) amounts."""
        spectra = window_spectra(
            self.sample,
            self.windows,
            self.unknowns,
            point,
            entries,
            amounts,
            self.polychromatic,
            self.is_exact,
        )
        return self._likelihood(WindowErrors(spectra, self.windows), error, free)

    def best(self, start: Entries) -> Optimum:
        point, candidates = self.unknowns.origin(), self.candidates
        # The scanner would otherwise move to explain an object's fat, and stay there.
        is_soft = (
            len(point) and any(map(candidates.is_soft, start)) and not (self.is_counted or self.is_exact)
        )
        soft = candidates.soft_pair(self.allowed) if is_soft else ()
        first = replace(self, required=_entries([*self.required, *soft]))
        start = _entries([*start, *first.required])
        likelihood = self.likelihood(point, start, None, 32 * LEAST_ERROR)
        if not self.polychromatic and len(self.allowed) > 1:
            spanning = self.spanning(likelihood.errors)
            start = _entries([*spanning, *start]) if len(spanning) < min(self.most, 3) else spanning
        optimum = Optimum(likelihood.fits([start], point, 2)[0], likelihood)
        if not (self.polychromatic or len(point)):
            return self._unless_exact(replace(self, is_exact=True).continued(optimum, is_fresh=True))
        optimum = first.continued(optimum, is_fresh=True)
        if first.required != self.required:
            freed = self.among_neighbours(optimum)
            optimum = freed if freed.fit.entries == optimum.fit.entries else self.continued(freed)
        return self._among_shifted(optimum)

    def _unless_exact(self, exact: Optimum) -> Optimum:
        """A table has errors only if the data show them, or if they explain an entry beside another."""
        fit = exact.fit
        likelihood = self.likelihood(fit.point, fit.entries, fit.amounts, fit.error)
        together = torch.cosine_similarity(fit.amounts[:, None], fit.amounts[..., None], dim=0) > _TOGETHER
        spare = [
            e
            for e, row in zip(fit.entries, together, strict=True)
            if row.sum() > 1 and e not in self.required
        ]
        sets = [fit.entries, *(_entries([*set(fit.entries) - {entry}]) for entry in spare)]
        best = min(likelihood.fits([*filter(self.candidates.can_hold, sets)], fit.point, 2), key=self.cost)
        is_exact = best.entries == fit.entries and fit.error == LEAST_ERROR and not best.shows_errors()
        return exact if is_exact else self.continued(Optimum(best, likelihood))

    def _among_shifted(self, optimum: Optimum) -> Optimum:
        """Without slabs, a set with all edges moved lies too far off to be judged from here alone.

        Each set has the advantage where the model was made linear, so the margin is the mean of both.
        """
        if (scanner := self.unknowns.dictionary.scanner) is None or scanner.covered is not None:
            return optimum
        own, shifted, neighbours = optimum.fit, self._shifted(optimum.fit.entries), []
        for rival in optimum.neighbours:
            if rival.entries in shifted and (here := self.cost(rival) - self.cost(own)) < _WITHIN_REACH:
                fixed = replace(self, allowed=[], required=rival.entries)
                found = fixed.continued(Optimum(rival, optimum.likelihood))
                back = found.likelihood.fits([own.entries], found.fit.state, 3)[0]
                if (margin := (here + self.cost(found.fit) - self.cost(back)) / 2) < 0:
                    return self.continued(found)
                rival = replace(rival, cost=rival.cost + min(margin - here, 0))
            neighbours.append(rival)
        return replace(optimum, neighbours=sorted(neighbours, key=self.cost))

    def continued(self, optimum: Optimum, is_fresh: bool = False) -> Optimum:
        """Rounds of moves, until neither the set nor the nuisance parameters change."""
        tried: set[Entries] = set()
        visits: list[Entries] = []
        for _ in range(_MOST_ROUNDS):
            fit, error, gain = optimum.fit, optimum.likelihood.error, math.inf
            if not is_fresh:
                likelihood = self.likelihood(fit.point, fit.entries, fit.amounts, error)
                optimum = Optimum(likelihood.fits([fit.entries], fit.point, 2)[0], likelihood)
                gain = optimum.fit.distance(fit.point)
            optimum = self._moved(optimum, tried, _MOVES_IN_A_ROUND if self.polychromatic else 4 * self.most)
            is_fresh, entries = False, optimum.fit.entries
            visits.append(entries)
            is_calm = entries == fit.entries and gain < SETTLED and optimum.likelihood.error > error / 3
            # Sets that the data cannot tell apart may take turns for ever.
            if is_calm or visits.count(entries) > 3 or self._is_linear:
                break
        return optimum if optimum.neighbours else self.among_neighbours(optimum)

    def among_neighbours(self, optimum: Optimum, may_grow: bool = True) -> Optimum:
        """The best of a set and of those one move away."""
        fit, likelihood = optimum.fit, optimum.likelihood
        near, far = (
            list(filter(self.candidates.can_hold, some)) for some in self._proposals(fit, likelihood)
        )
        sets = near + far
        fits = sorted(likelihood.fits([fit.entries, *sets], fit.state, 0), key=self.cost)
        if len(fit.state):
            close = [fit.entries, *(one.entries for one in fits[:_POLISHED]), *far]
            fits = likelihood.fits(close, fit.state, 2) + [one for one in fits if one.entries not in close]
        most = self.most if may_grow else self._count(fit.entries)
        best = min((one for one in fits if self._count(one.entries) <= most), key=self.cost)
        return Optimum(best, likelihood, sorted((one for one in fits if one is not best), key=self.cost))

    def spanning(self, errors: WindowErrors) -> Entries:
        """One entry for each direction of the data: near their span, and not near that of the others."""
        atoms = torch.nn.functional.normalize(
            errors.spectra.table[list(self.allowed)] * errors.whitening, dim=1
        )
        inside, chosen = atoms @ errors.directions.T, list(self.required)
        distance = (1 - inside.square().sum(1)).clamp_min(1e-12)
        for _ in range(min(*inside.shape, self.most) - len(chosen)):
            place = int((inside.square().sum(1) / distance).argmax())
            chosen.append(self.allowed[place])
            taken = torch.nn.functional.normalize(inside[place], dim=0)
            inside = inside - (inside @ taken).outer(taken)
        return _entries(chosen)

    @property
    def _is_linear(self) -> bool:
        """Whether another round would see the same data."""
        is_fixed = self.is_exact and not (self.polychromatic or self.unknowns.directions.shape[1])
        return is_fixed and bool((self.sample.trust > 0.5).all())

    def _moved(self, optimum: Optimum, tried: set[Entries], moves: int) -> Optimum:
        for move in range(moves):
            fit, likelihood = optimum.fit, optimum.likelihood
            if (error := self.error(fit, likelihood)) != likelihood.error:
                likelihood = self._likelihood(likelihood.errors, error)
                optimum = Optimum(likelihood.fits([fit.entries], fit.state, 2)[0], likelihood)
            elif move and optimum.neighbours:
                break
            optimum = self.among_neighbours(optimum)
            _LOG.debug(
                "error %.1e, %s",
                error,
                [
                    (self._names(one), round(self.cost(one) - self.cost(optimum.fit)))
                    for one in [optimum.fit, *optimum.neighbours[:2]]
                ],
            )
            if optimum.fit.entries != fit.entries:
                optimum = Optimum(optimum.fit, likelihood)
            elif likelihood.error > 4 * LEAST_ERROR and fit.entries not in tried:
                # A missing material can pass for a large error of the model, under which it does not pay.
                tried.add(fit.entries)
                longer = (one for one in optimum.neighbours if len(fit.entries) < len(one.entries))
                more = next(longer, None)
                if more and self._count(more.entries) <= self.most:
                    full = (replace(one, is_present=one.amounts.isfinite()) for one in (more, optimum.fit))
                    less, now = (self.error(one, likelihood) for one in full)
                    if less < now:
                        likelihood = self._likelihood(likelihood.errors, less)
                        optimum = Optimum(likelihood.fits([more.entries], more.state, 2)[0], likelihood)
        return optimum

    def _proposals(self, fit: Fit, likelihood: Likelihood) -> tuple[list[Entries], list[Entries]]:
        """Sets that differ in one entry; and in more, which need steps to show their worth."""
        own, others = fit.entries, [entry for entry in self.allowed if entry not in fit.entries]
        places = [place for place, entry in enumerate(own) if entry not in self.required]
        sets = [own[:place] + own[place + 1 :] for place in places if len(own) > 1]
        if not others:
            return sets, []
        # With many entries, each set has many subsets, and the quick cost is seldom wrong.
        ranks = likelihood.promise(fit, others).argsort(1)
        order = ranks[:, : _PROPOSALS + (len(own) < 5) - 2 * (len(own) > 7)].tolist()
        sets += [
            _entries([*own[:place], *own[place + 1 :], others[rank]])
            for place in places
            for rank in order[place]
        ]
        # What may take an entry's place may also stand beside it.
        added = [
            *order[-1],
            *(rank for place in places for rank in order[place][: 4 if len(own) <= 5 else len(own) <= 7]),
        ]
        ranked = {own[place]: [others[rank] for rank in ranks[place].tolist()] for place in places}
        longer = [_entries([*own, others[rank]]) for rank in added]
        return sets + longer, self._shifted(own) + self._merged(own, ranked)

    def _merged(self, own: Entries, ranked: dict[int, list[int]]) -> list[Entries]:
        """Two entries may stand in for one whose edge lies between theirs: the best in either's place."""
        edge, sets = self.candidates.edge, []
        for pair in combinations(sorted(filter(self.candidates.shows_an_edge, ranked), key=edge), 2):
            lowest, highest = map(edge, pair)
            if highest - lowest < 3 * _EDGE_REACH:
                for entry in pair:
                    between = [other for other in ranked[entry] if lowest < edge(other) < highest]
                    sets += [_entries([*(set(own) - set(pair)), other]) for other in between[:1]]
        return sets

    def _shifted(self, own: Entries) -> list[Entries]:
        """Thresholds that are all off make each element look like its neighbour. No single swap shows it."""
        if self.unknowns.dictionary.scanner is None or not self.unknowns.directions.shape[1]:
            return []
        edges, sets = {entry: self.candidates.edge(entry) for entry in {*self.allowed, *own}}, []
        for way in (-1, 1):
            gaps = {
                e: {o: gap for o in self.allowed if 0.3 < (gap := way * (edges[o] - edges[e])) < _EDGE_REACH}
                for e in own
            }
            sets.append(
                _entries(
                    [min(gaps[e], key=gaps[e].__getitem__, default=e) if edges[e] > 15 else e for e in own]
                )
            )
        return [one for one in sets if len(one) == len(own) and set(self.required) <= set(one)]

    def error(self, fit: Fit, likelihood: Likelihood) -> float:
        return likelihood.errors.likeliest(list(fit.entries), fit.is_present, fit.state, likelihood.error)

    def _likelihood(self, errors: WindowErrors, error: float, free: Tensor | None = None) -> Likelihood:
        flat = self.unknowns.from_the_flat(errors.spectra.point[: len(self.unknowns.origin())])
        air = [(0, 0.0)] * (len(self.windows.readouts) - len(self.windows.volumes) - len(self.known))
        return Likelihood(errors, error, self.candidates, flat, [*self.known, *air], free)

    def _count(self, entries: Entries) -> int:
        return sum(entry != self.candidates.tissue for entry in entries)

    def _names(self, fit: Fit) -> str:
        return " ".join(self.candidates.name(entry) for entry in fit.entries)


def _entries(chosen: Sequence[int]) -> Entries:
    return tuple(sorted(set(chosen)))
