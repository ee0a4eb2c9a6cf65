"""From a scan to the materials that its maps stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.measurements.bulk import bulk_material, effective_spectra
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT, MASS_UNIT, MM_PER_CM
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.flat_fit import fitted_to_flat
from adjust_torch.problem import Problem
from adjust_torch.result import Choices, Confidence
from adjust_torch.solvers.joint.naming.candidates import Candidates
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.solvers.joint.naming.confidence import Names, among_the_elements, assess
from adjust_torch.solvers.joint.naming.errors import LEAST_ERROR
from adjust_torch.solvers.joint.naming.likelihood import Fit
from adjust_torch.solvers.joint.naming.metal import METAL
from adjust_torch.solvers.joint.naming.refinement import (
    beyond_the_slabs,
    calibrated_table,
    hardened_channels,
    refined_channels,
    refined_scanner,
)
from adjust_torch.solvers.joint.naming.search import Optimum, Search
from adjust_torch.solvers.joint.naming.unknowns import GAIN_TERMS, Unknowns
from adjust_torch.solvers.joint.naming.windows import Windows

# Unasked, a table's offset stays within half the gap between neighbouring K edges, and must cut its error so
# much.
_CAUTIOUS_REACH, _FULL_REACH, _LEAST_IMPROVEMENT = 1, 5, 4.0
# In keV: less than half the gap between any two K edges that a scan can see.
_HARMLESS_OFFSET = 0.2
_MOST_CANDIDATES, _MOST_ENTRIES = 5000, 24


@dataclass(frozen=True)
class Materials:
    """What gets a map.

    Attributes:
        dictionary: after any calibration; it ends with light tissue if that has a map, which is then the
            last.
        coefficients: (M, D) on the CPU.
        bulk: the map that is most like the object as a whole.
        choices: what the naming found out on its way.
    """

    dictionary: Dictionary
    coefficients: Tensor
    polychromatic: bool
    bulk: int
    confidence: list[Confidence] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    choices: Choices = field(default_factory=Choices)

    def model(self, like: Tensor) -> SpectralModel:
        return SpectralModel.of(self.dictionary, self.coefficients.to(like), self.polychromatic)

    def trusted(self, data: Measurements) -> Measurements:
        return data.without(self.choices.left_out_channels or [])

    def reduction(self, data: Measurements) -> Reduction:
        agents = None
        if self.choices.has_metal:
            own, entries = (
                Candidates.of(self.dictionary, [], None, False),
                self.coefficients.argmax(1).tolist(),
            )
            agents = torch.tensor(own.may_pass_for_metal(entries), device=data.sinograms.device)
        return Reduction.of(data, self.model(data.sinograms), agents)

    def doubted(self, warnings: list[str]) -> "Materials":
        """With more warnings, any of which makes every name uncertain."""
        confidence = [one.doubted() if warnings else one for one in self.confidence]
        return replace(self, confidence=confidence, warnings=[*self.warnings, *warnings])


def given_entries(problem: Problem, names: list[str] | None) -> list[int] | None:
    """The user's own choice. A dictionary of just as many entries as were asked for is one too."""
    dictionary, count = problem.dictionary, problem.n_materials
    if names is not None:
        if count not in (None, len(names)):
            raise InputError(
                f"n_materials={count}, but {len(names)} materials are given. Leave one of them out."
            )
        return [dictionary.index(name) for name in dictionary.select(names).names]
    if len(dictionary) > _MOST_CANDIDATES:
        raise InputError(
            f"The dictionary has {len(dictionary):,} entries, but the limit for a dictionary is "
            f"{_MOST_CANDIDATES:,} entries. Select those that the object could hold."
        )
    return list(range(count)) if count == len(dictionary) else None


def choose_materials(
    problem: Problem,
    data: Measurements,
    given: list[int] | None,
    *,
    polychromatic: bool,
    bound: float | None,
    calibrate: bool | Literal["auto"] = False,
    hold: Sequence[str] = (),
    is_thorough: bool = True,
) -> Materials:
    """Name the materials unless they are `given`.

    Only if it `is_thorough` does it look beyond the dictionary.
    """
    dictionary, has_rays, like = problem.dictionary, problem.projector.has_rays, data.sinograms
    has_scanner = polychromatic and dictionary.scanner is not None
    if problem.known and not polychromatic:
        raise InputError("known regions refine a scanner; build the dictionary with Scanner.dictionary.")
    if (
        dictionary.scanner is not None
        and polychromatic
        and calibrate
        and problem.photons is not None
        and has_rays
    ):
        flat = problem.photons.mean(-2).expand(
            dictionary.channels, *problem.projector.geometry.detector_shape
        )
        is_bad = None if problem.mask is None else problem.mask.all(-2)
        dictionary = dictionary.seen_by(fitted_to_flat(dictionary.scanner, flat, is_bad))
    rows = given or list(range(len(dictionary)))
    table = SpectralModel.of(dictionary, torch.eye(len(dictionary)).to(like), polychromatic).only(rows)
    bulk = rows[bulk_material(data, effective_spectra(data, table))]
    # Tissue would take up the beam hardening that a linear model leaves out.
    may_vary = is_thorough and (polychromatic or dictionary.response is None or not has_rays)
    candidates = Candidates.of(dictionary, rows if may_vary else [], bound, is_thorough and not given)
    unknowns = Unknowns.of(candidates.dictionary, problem.photons, has_rays, hold)
    unknowns = unknowns if has_scanner else unknowns.fixed()
    may_move, may_shift = bool(len(unknowns.origin())), dictionary.scanner is None and calibrate
    doubts, cautions = beyond_the_slabs(dictionary, data) if has_scanner else ([], [])
    is_narrow = dictionary.response is None and dictionary.energies is not None
    may_refine = bool(calibrate) and is_thorough and is_narrow and dictionary.channels > 2 * len(given or [])
    may_have_metal = data.is_dense and candidates.is_soft(bulk)
    if given and not (may_move or may_shift is True or candidates.tissue or may_refine or may_have_metal):
        coefficients = torch.eye(len(dictionary))[given]
        return Materials(dictionary, coefficients, polychromatic, given.index(bulk), [], doubts, cautions)

    sample, known = CoarseScan.of(data, problem.projector), _known_contents(problem, given)
    masks = [sample.coarse_mask(mask) for mask in (problem.known or {}).values()]
    search = Search(
        sample,
        Windows.of(sample, masks, may_have_metal),
        candidates,
        unknowns if calibrate else unknowns.fixed(),
        polychromatic,
        known,
        allowed=[
            entry
            for entry in candidates.ordinary
            if not given or entry in given or entry == candidates.tissue
        ],
        required=tuple(sorted(given or {entry for entry, _ in known})),
        most=len(given or []) or problem.n_materials or _MOST_ENTRIES,
        is_counted=problem.n_materials is not None,
        # A datasheet leaves so much open that errors of the entries would only let it move further.
        is_exact=may_move and dictionary.scanner is not None and dictionary.scanner.covered is None,
    )
    optimum, choices = search.best(tuple(sorted({bulk, *search.required}))), Choices()
    if search.is_counted and not given:
        optimum = _with_alloys(search, optimum)
    is_off = not (given or polychromatic) and _misfit(optimum.fit) >= _LEAST_IMPROVEMENT
    if may_shift is True or (may_shift and is_off):
        search, optimum, choices, doubts = _with_a_calibrated_table(search, optimum, may_shift is True)
    names = Names([], [], []) if given else assess(search, optimum, problem.n_materials)
    if names.lacks_an_element and not (polychromatic or len(optimum.fit.table_point)):
        # An element also gains by an error of its neighbour's edge that is too small to show by itself.
        optimum = search.continued(optimum)
        names = assess(search, optimum, problem.n_materials)
    # Two edges that agree on an offset are seldom both those of elements that were not listed. But under a
    # larger offset they could all be those of the neighbours.
    if choices.energy_offset and doubts and sum(map(candidates.shows_an_edge, optimum.fit.entries)) > 1:
        doubts, cautions = [], doubts
        names = replace(names, confidence=[one.doubted() for one in names.confidence])
    fit, rank = optimum.fit, len(optimum.likelihood.errors.directions)
    dictionary = search.unknowns.at(fit.point)
    dictionary = refined_channels(dictionary, fit) if may_refine and len(fit.table_point) else dictionary
    if may_refine and has_rays and dictionary.has_bin_widths:
        choices = replace(choices, left_out_channels=hardened_channels(search, optimum) or None)
    if may_move and is_thorough:
        exact = replace(search, unknowns=unknowns, allowed=[], required=fit.entries, is_exact=True)
        start = fit if calibrate else replace(fit, point=unknowns.origin())
        found = optimum if search.is_exact and calibrate else exact.continued(replace(optimum, fit=start))
        dictionary, unlike = refined_scanner(exact, found, bool(calibrate), start.point)
        doubts += unlike
    entries = [*(given or [entry for entry in fit.entries if entry < candidates.listed])]
    entries += [entry for entry in fit.entries if entry == candidates.tissue]
    dictionary = dictionary.select(range(max(candidates.listed, entries[-1] + 1)))
    coefficients = (
        torch.eye(len(dictionary))[entries] if given else _mixtures(search, optimum, len(dictionary))
    )
    masses = (
        search.windows.volumes
        @ fit.amounts
        * optimum.likelihood.errors.spectra.table[list(fit.entries)].mean(1)
    )
    hosts = [
        e
        for e in entries
        if e < candidates.listed and (candidates.tissue not in entries or candidates.is_soft(e))
    ]
    bulk = max(hosts, key=lambda entry: float(masses[fit.entries.index(entry)]))
    has_metal = may_have_metal and bool(optimum.likelihood.errors.density.max() > METAL)
    choices = replace(choices, spectral_rank=None if given else rank, has_metal=has_metal or None)
    return Materials(
        dictionary,
        coefficients,
        polychromatic,
        entries.index(bulk),
        names.confidence,
        names.warnings,
        names.cautions + cautions,
        choices,
    ).doubted(doubts)


def _with_a_calibrated_table(
    search: Search, optimum: Optimum, is_asked: bool
) -> tuple[Search, Optimum, Choices, list[str]]:
    """Unasked, only if that explains the data far better."""
    channels, count = (
        int(search.sample.trust.flatten(1).any(1).sum()),
        len(optimum.likelihood.errors.directions),
    )
    if channels <= count + len(GAIN_TERMS) + 2:
        if is_asked:
            raise InputError(
                f"{channels} usable channels are too few to calibrate the dictionary beside {count} "
                "materials. Set calibrate to false, or measure the entries."
            )
        return search, optimum, Choices(), []
    moved, found, offset = calibrated_table(search, optimum, _FULL_REACH if is_asked else _CAUTIOUS_REACH)
    if not is_asked:
        # An offset also lets a listed element pass for its neighbour that was not listed.
        plain = among_the_elements(search, optimum)[1] or optimum.fit
        plain = replace(plain, error=search.error(plain, optimum.likelihood))
        if _misfit(found.fit) * _LEAST_IMPROVEMENT > _misfit(plain):
            return search, optimum, Choices(), []
    choices = Choices(energy_offset=offset, gain=(moved.unknowns.directions @ found.fit.point).exp().tolist())
    # Moving the energies can also turn one element into its neighbour.
    if is_asked or abs(offset) < _HARMLESS_OFFSET or set(found.fit.entries) <= set(optimum.fit.entries):
        return moved, found, choices, []
    doubt = (
        f"The names fit only with an energy offset of {offset:+.2f} keV and a gain. If the scan's energies "
        "are right, the object holds a material that the dictionary lacks; if they may be off, set "
        "calibrate to true."
    )
    return moved, found, choices, [doubt]


def _misfit(fit: Fit) -> float:
    """How many times their usual size the errors of the model and of the entries must be."""
    strain = float(fit.table_point.square().mean().sqrt()) if len(fit.table_point) else 0.0
    return max(fit.error / LEAST_ERROR, _LEAST_IMPROVEMENT * strain)


def _with_alloys(search: Search, optimum: Optimum) -> Optimum:
    """With one map too few, an alloy is named by its main part, not by the element most like it."""
    if not any(search.cost(one) < search.cost(optimum.fit) for one in optimum.neighbours):
        return optimum
    free = replace(search, most=search.most + 1).continued(optimum)
    whole, masses = free.fit, free.fit.amounts.sum(0)
    for first, second in combinations(range(len(whole.entries)), 2):
        if len(whole.entries) > search.most and _is_alloy(*whole.amounts[:, [first, second]].T):
            minor = whole.entries[first if masses[first] < masses[second] else second]
            rest = tuple(entry for entry in whole.entries if entry != minor)
            return Optimum(free.likelihood.fits([rest], whole.state, 0)[0], free.likelihood, [whole])
    return optimum


def _is_alloy(first: Tensor, second: Tensor) -> bool:
    """From the (K,) amounts of two entries in the windows."""
    return bool(torch.cosine_similarity(first, second, dim=0) > 0.99)


def _mixtures(search: Search, optimum: Optimum, size: int) -> Tensor:
    """(M, D) R.

    If the count leaves no map for an entry that keeps to another, the two share one, as an alloy.
    """
    fit, coefficients = optimum.fit, torch.eye(size)[list(optimum.fit.entries)]
    more = next((one for one in optimum.neighbours if len(one.entries) > len(fit.entries)), None)
    if (
        more is not None
        and search.cost(more) < search.cost(fit)
        and (extra := (set(more.entries) - set(fit.entries)).pop()) < size
    ):
        amounts = more.amounts[:, [more.entries.index(entry) for entry in (*fit.entries, extra)]]
        for row in (row for row in range(len(fit.entries)) if _is_alloy(amounts[:, row], amounts[:, -1])):
            shares = amounts[:, [row, -1]].sum(0).float()
            coefficients[row, [fit.entries[row], extra]] = shares / shares.sum()
    return coefficients


def _known_contents(problem: Problem, given: list[int] | None) -> list[tuple[int, float]]:
    """A name is an entry's, or the description of the same material with `@` and its g/ml."""
    dictionary, contents = problem.dictionary, []
    for description in problem.known or {}:
        entry, density = dictionary.holding(description)
        if given is not None and entry not in given:
            raise InputError(f"The known region holds {description}, so add it to the materials.")
        own = dictionary.densities[entry]
        per_unit = {DENSITY_UNIT: 1.0, MASS_UNIT: MM_PER_CM, LINEAR_UNIT: own, None: own}[dictionary.unit]
        if density is None and dictionary.unit in (DENSITY_UNIT, MASS_UNIT):
            raise InputError(
                f"The density of {description!r} is not known; add g/ml as in '{description}@1.2'."
            )
        contents.append((entry, density / per_unit if density and per_unit else 1.0))
    return contents
