"""Rounds of linearising, choosing the entries and moving the scanner's parameters, until nothing moves."""

import logging
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import LINEAR_UNIT, material
from adjust_torch.physics.model import SpectralModel
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.bulk import bulk_material, effective_spectra
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.solvers.joint.naming.polychromatic.blocks import pooled
from adjust_torch.solvers.joint.naming.polychromatic.choice import Choice, Chooser
from adjust_torch.solvers.joint.naming.polychromatic.linearised import Regression, fit_blocks, linearise
from adjust_torch.solvers.joint.naming.polychromatic.parts import Parts
from adjust_torch.solvers.joint.naming.polychromatic.posterior import (
    Belief,
    Straying,
    Whitened,
    from_the_rest,
)
from adjust_torch.solvers.joint.naming.polychromatic.shifts import mistakable_sets
from adjust_torch.solvers.joint.naming.polychromatic.unknowns import Pruned, ScannerUnknowns
from adjust_torch.solvers.joint.naming.search import Entries, Search

_LOG = logging.getLogger(__name__)

# Where a model misses, it is mostly in how hard the beam is. A part with artefacts of 1% is taken to lie
# behind so many percent more or less attenuation.
_HARDENING = 30.0
_MOST_ROUNDS = 16
_MOST_REFITS, _REFIT_ROUNDS = 8, 6
# Until the parts have shown how good the model is, the other rays are not believed.
_UNKNOWN_MISFIT = Straying(inflation=math.inf)
# A precision that holds a parameter where it is.
_FIXED = 1e8
# In prior deviations: the longest step of the scanner's parameters.
_LONGEST_STEP = 3.0
# A step shorter than this, in prior deviations, is the last.
_SETTLED = 1.5
# That leaves a cost up to about this much too high, so closer rivals go on to steps of the second length.
_UNSETTLED_COST, _POLISHED = 100.0, 0.15
# Even a material that no part holds may lie along a block, with this share of the object's attenuation.
_LEAST_SPREAD = 1e-3
# How well one bulk material tells the density of a part.
_LEVEL_ERROR = 0.1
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
    search: holds the cost of every set. The entry after the dictionary's last is a material with no edge.
    refits: by how much the cost of a few other sets is higher, each with a scanner of its own.
    surprise: the most prior deviations by which a group of the scanner's parameters has moved, and its name.
    share_misfit: as `ScannerUnknowns.share_misfit` has it for the refined scanner.
    """

    dictionary: Dictionary
    entries: Entries
    search: Search
    refits: dict[Entries, float]
    surprise: tuple[float, str]
    share_misfit: Tensor
    support: Support


@dataclass(frozen=True)
class _Optimum:
    """Where the rounds have ended: the scanner's (Q,) `point`, and the (Q, Q) `root` of its covariance.

    The last `regression` was taken `around` the point before, and its rest had this `dispersion`.
    """

    choice: Choice
    point: Tensor
    root: Tensor
    regression: Regression
    around: Tensor
    dispersion: float
    is_polished: bool = False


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
        like = data.sinograms
        self._dictionary, self._unknowns, self._given = dictionary, unknowns, given
        self._all, self._required = (
            _with_an_outsider(dictionary, like),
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
        seen = effective_spectra(data, self._all).double().cpu() / data.variance.cpu().sqrt()
        self._like_bulk = seen @ seen[self._bulk] / seen[self._bulk].square().sum()
        self._least_spread = _LEAST_SPREAD * (self._scales.to(like) @ self._paths).amax(1)
        self._known = torch.zeros_like(self._scales)
        for place, region in enumerate(known, len(parts.levels) - len(known)):
            self._scales[:, place], self._known[region.entry, place] = 0, region.amount

    def fit(self, most: int | None) -> JointFit:
        """Name at most `most` entries, or as many as the data need."""
        chooser = Chooser(self._dictionary, self._scales, self._required, self._given, most)
        amounts = torch.zeros_like(self._scales)
        amounts[self._bulk] = self._start
        best = self._converged(chooser, (self._bulk,), amounts, self._unknowns.origin())
        best, refits = (best, {}) if self._given else self._among_rivals(chooser, best)
        choice, amounts = best.choice, best.choice.amounts + self._known
        pruned = self._unknowns.pruned(best.point, best.root)
        point = self._settled(pruned, choice, amounts, chooser) if pruned.removed.any() else pruned.point
        dictionary = self._unknowns.refined(self._dictionary, point, pruned.covariance)
        support = self._parts.support(self._levelled(amounts), self._most, self._blocks.labels.numel())
        surprise, shares = self._unknowns.surprise(point), self._unknowns.share_misfit(point)
        return JointFit(dictionary, choice.entries, choice.search, refits, surprise, shares, support)

    def _among_rivals(self, chooser: Chooser, best: _Optimum) -> tuple[_Optimum, dict[Entries, float]]:
        """The best optimum, and by how much each other set that was fitted is behind it.

        A scanner that was bent to wrong names makes the right ones look bad, so each rival starts afresh.
        """
        optima = {frozenset(best.choice.entries): best}

        def behind(other: _Optimum) -> float:
            noise = best.choice.assumed, best.dispersion
            return self._cost(other, chooser, *noise) - self._cost(best, chooser, *noise)

        for _ in range(_MOST_REFITS):
            own = best.choice
            rivals = mistakable_sets(
                self._dictionary, own.entries, self._unknowns.threshold_deviation, own.search.cost
            )
            rival = next(
                (one for one in rivals if frozenset(one) not in optima and set(self._required) <= set(one)),
                None,
            )
            if rival is None:
                break
            amounts, old, new = self._known.clone(), list(own.entries), list(rival)
            amounts[new] += own.amounts[old] * (self._most[new] / self._most[old])[:, None]
            held = replace(chooser, given=rival)
            other = self._converged(held, rival, amounts, self._unknowns.origin(), rounds=_REFIT_ROUNDS)
            if (gap := behind(other)) < _UNSETTLED_COST:
                best, other = self._polished(chooser, best), self._polished(held, other)
                optima[frozenset(best.choice.entries)], gap = best, behind(other)
            optima[frozenset(rival)] = other
            if gap < 0:
                best = self._continued(chooser, other, _MOST_ROUNDS, _SETTLED)
                optima[frozenset(best.choice.entries)] = best
        return best, {other.choice.entries: behind(other) for other in optima.values() if other is not best}

    def _polished(self, chooser: Chooser, optimum: _Optimum) -> _Optimum:
        if optimum.is_polished:
            return optimum
        return replace(self._continued(chooser, optimum, _REFIT_ROUNDS, _POLISHED), is_polished=True)

    def _continued(self, chooser: Chooser, optimum: _Optimum, rounds: int, last_step: float) -> _Optimum:
        own = optimum.choice
        amounts = own.amounts + self._known
        return self._converged(chooser, own.entries, amounts, optimum.point, own.misfit, rounds, last_step)

    def _converged(
        self,
        chooser: Chooser,
        entries: Entries,
        amounts: Tensor,
        point: Tensor,
        misfit: Straying = _UNKNOWN_MISFIT,
        rounds: int = _MOST_ROUNDS,
        last_step: float = _SETTLED,
    ) -> _Optimum:
        seen: list[Entries] = []
        retried: set[Entries] = set()
        for round_ in range(1, rounds + 1):
            regression = self._linearised(entries, amounts, point)
            rest = from_the_rest(regression, point, misfit.inflation, self._unknowns.from_the_flat(point))
            system = self._whitened(regression, rest.belief, amounts, point)
            before, around = entries, point
            choice = chooser.choose(system, entries, system.misfit(amounts - self._known, misfit))
            is_strayed = choice.misfit.artefacts > self._unknowns.least_artefacts
            if is_strayed and choice.entries == before and before not in retried:
                retried.add(before)
                choice = chooser.retry(system, choice)
            entries, amounts, misfit = choice.entries, choice.amounts, choice.misfit
            after = system.scanner_step(amounts, self._scales, choice.assumed)
            amounts, length = amounts + self._known, float(after.mean.norm())
            step = after.mean * min(1.0, _LONGEST_STEP / max(length, 1e-30))
            _LOG.debug("entries %s, %s, step %.2f from %.1f", entries, misfit, length, point.norm())
            # Two sets that the data cannot tell apart may take turns for ever.
            is_named = entries == before or seen.count(entries) >= 2
            point, seen = point + step, [*seen, entries]
            if is_named and choice.is_steady and length < last_step * (1 + round_ / _MOST_ROUNDS):
                break
        return _Optimum(choice, point, after.root, regression, around, rest.dispersion)

    def _cost(self, optimum: _Optimum, chooser: Chooser, misfit: Straying, dispersion: float) -> float:
        """Twice the negative log evidence, which compares between optima that assume the same noise."""
        choice, point = optimum.choice, optimum.around
        rest = from_the_rest(optimum.regression, point, dispersion, self._unknowns.from_the_flat(point), True)
        system = self._whitened(optimum.regression, rest.belief, choice.amounts + self._known, point)
        return rest.cost + system.volume(misfit) + chooser.cost(system, choice.entries, misfit)

    def _levelled(self, amounts: Tensor) -> Tensor:
        """In a thick body the brightest rays graze the parts, and tell their mixtures but not density."""
        factors = self._start / (self._like_bulk @ amounts).clamp_min(1e-30)
        return amounts * torch.where((factors - 1).abs() > _LEVEL_ERROR, factors.clamp(0.2, 5), 1)

    def _settled(self, pruned: Pruned, choice: Choice, amounts: Tensor, chooser: Chooser) -> Tensor:
        """One more step in what is left of the scanner, since the pruning went by slopes taken elsewhere."""
        point, misfit = pruned.point, choice.misfit
        regression = self._linearised(choice.entries, amounts, point)
        flat = self._unknowns.from_the_flat(point)
        flat = replace(flat, precision=flat.precision + _FIXED * pruned.removed)
        belief = from_the_rest(regression, point, misfit.inflation, flat).belief
        system = self._whitened(regression, belief, amounts, point)
        own = replace(chooser, given=choice.entries).choose(system, choice.entries, misfit)
        step = system.scanner_step(own.amounts, self._scales, own.assumed).mean
        step = step - pruned.removed @ step
        return point + step * (_LONGEST_STEP / step.norm()).clamp_max(1)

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
        return Whitened(
            regression,
            belief,
            self._known,
            errors,
            sizes,
            tilts.flatten(0, 1),
            self._unknowns.least_artefacts,
        )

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


def _with_an_outsider(dictionary: Dictionary, like: Tensor) -> SpectralModel:
    """All entries, and then solid calcium, which stands for whatever absorbs strongly and shows no edge."""
    model = SpectralModel.of(dictionary, torch.eye(len(dictionary)).to(like))
    assert model.fine_spectra is not None and model.response is not None
    kev, last = dictionary.fine_energies, model.fine_spectra[-1]
    if kev is not None:
        last = torch.from_numpy(material("Ca").attenuation(kev.numpy(force=True), LINEAR_UNIT)).to(like)
    spectra = torch.cat([model.spectra, (model.response @ last)[None]])
    return replace(model, spectra=spectra, fine_spectra=torch.cat([model.fine_spectra, last[None]]))
