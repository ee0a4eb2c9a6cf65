"""Which dictionary entries a scan holds, how many, and how sure that is.

A search finds the set of spectra that best spans the data. Where other sets do nearly as well, the
constraints on the maps decide. All costs are -2 log likelihood, so a difference is a margin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.naming.search import Entries, Search, without
from adjust_torch.solvers.joint.naming.spectral_evidence import SpectralEvidence
from adjust_torch.solvers.joint.naming.weak import WeakEntry, weak_entry

if TYPE_CHECKING:
    from adjust_torch.solvers.joint.naming.region_evidence import RegionEvidence

# Sets that the spectra put further behind than this are not worth a look at the maps.
_CLOSE = 60.0
# A margin below this leaves a name in doubt, so that even weak evidence is welcome.
_TIED = 10.0
# An entry is hidden if this share of the scan's energy could be due to it without showing.
_HIDDEN_SHARE = 1e-3
# Spectra that differ by less than this share can stand in for each other, if the scan does not show it.
_ALIKE = 0.01
# Cosine from which two spectra are of one kind, so that a blend of them looks like a third.
_NEARLY_PARALLEL = 0.99
# Two edges that are no more channels apart cannot be told from one edge between them.
_UNRESOLVED = 2
# Errors of the table are not as independent as the likelihood assumes; margins shrink by this much.
_TABLE_DISCOUNT = 3.0
# What the maps must gain from an entry that the user's count asks for.
_COST_OF_A_REQUESTED_ENTRY = 2.0
_MOST_BEYOND_RANK = 5
_BEYOND_CHANCE = 20.0
# Tables from different sources differ by less than these shares: of a direction, and of one of its channels.
_MOST_MISFIT, _MOST_IN_A_CHANNEL = 0.3, 0.15


@dataclass(frozen=True)
class Identification:
    """The entries found, in the dictionary's order.

    Attributes:
        runners_up, margins: for each entry, the best one to take its place, and the cost of that swap.
        needs: for each entry, the cost of dropping it.
        next_entry, next_cost: the best entry to add, and the cost of adding it.
        misfit: the share of the data, along its worst direction, that neither the entries nor noise explain.
        lacks_material: whether that misfit is more than tables differ by.
        is_crowded: whether the data show more materials than were allowed.
        has_blind_spot: whether some other entry could be present without showing in the spectra.
        may_hide_more: whether some mixed region could as well hold an entry that the bins cannot see.
        rivals: for each entry, all that are close behind it, with their margins.
        stand_ins: entries that occur only mixed, and whose spectra other entries can mimic.
        mimicked: entries that the rest could make up with one other. Only the regions' values name them.
    """

    entries: Entries
    runners_up: list[int | None]
    margins: list[float]
    needs: list[float]
    next_entry: int | None
    next_cost: float
    misfit: float
    lacks_material: bool
    is_crowded: bool = False
    has_blind_spot: bool = False
    may_hide_more: bool = False
    rivals: list[dict[int, float]] = field(default_factory=list)
    stand_ins: Entries = ()
    mimicked: Entries = ()

    @property
    def is_exact(self) -> bool:
        return self.misfit == 0


def identify(
    data: Measurements,
    projector: Projector,
    subspace: Subspace,
    dictionary: Dictionary,
    most: int | None,
    bound: float | None,
) -> Identification:
    """Find at most `most` entries, or with None as many as the data need."""
    found = _identify_linear(data, projector, subspace, dictionary, most, bound)
    blended = _blended(SpectralEvidence(subspace, dictionary.spectra[list(found.entries)]))
    found = replace(found, stand_ins=(*found.stand_ins, *(found.entries[index] for index in blended)))
    if found.is_exact and len(found.entries) != most:
        weak = weak_entry(projector, subspace, dictionary.spectra, found.entries)
        return found if weak is None else _with_weak(found, weak)
    return found


def _with_weak(found: Identification, weak: WeakEntry) -> Identification:
    runner_up = min(weak.rivals, key=weak.rivals.__getitem__, default=None)
    place = sum(entry < weak.entry for entry in found.entries)

    def inserted(values: Sequence[Any], value: Any) -> list[Any]:
        return [*values[:place], value, *values[place:]]

    return replace(
        found,
        entries=tuple(inserted(found.entries, weak.entry)),
        runners_up=inserted(found.runners_up, runner_up),
        margins=inserted(found.margins, min(weak.rivals.values(), default=math.inf)),
        needs=inserted(found.needs, weak.need),
        rivals=inserted(found.rivals, weak.rivals),
        next_entry=None,
        next_cost=math.inf,
        may_hide_more=False,
    )


def _identify_linear(
    data: Measurements,
    projector: Projector,
    subspace: Subspace,
    dictionary: Dictionary,
    most: int | None,
    bound: float | None,
) -> Identification:
    evidence = SpectralEvidence(subspace, dictionary.spectra)
    search, chosen = propose(evidence, most)
    discount = _TABLE_DISCOUNT if evidence.table_error(chosen).any() else 1.0
    found = _assessed(search, chosen, evidence, discount)
    if found.next_cost < 0 and len(chosen) < len(subspace.directions):
        # With too few maps for the object, a faint direction must not outvote a strong one.
        return replace(_assessed(search, _strongest(evidence, chosen), evidence, discount), is_crowded=True)
    is_hidden = evidence.outside(chosen, evidence.atoms) * _HIDDEN_SHARE < subspace.faintest
    hidden = [entry for entry in is_hidden.nonzero()[:, 0].tolist() if entry not in chosen]
    if min(found.margins) > _CLOSE and not (hidden and len(chosen) != most):
        return found

    # Imported here because it needs SciPy, which most runs can do without.
    from adjust_torch.solvers.joint.naming.region_evidence import RegionEvidence
    from adjust_torch.solvers.joint.naming.regions import region_spectra

    atoms = subspace.whitened(dictionary.spectra).numpy()
    regions, summits = (
        RegionEvidence(some.means, some.variances, atoms, evidence, chosen, projector.geometry, bound)
        for some in region_spectra(data, projector, subspace)
    )
    search, purest = _search_with_regions(evidence, regions, found, most, discount), regions.purest_entries()
    decided = search.best([chosen, purest, [*chosen, *purest]])
    if summits.purest_entries() and min(_assessed(search, decided, evidence, 1.0).margins) < _TIED:
        search = _with_tie_breaker(search, decided, summits, most or len(atoms))
        decided = search.best([decided])
    found = replace(_assessed(search, decided, evidence, 1.0), has_blind_spot=bool(hidden))
    found = replace(found, mimicked=tuple(_mimicked(evidence, decided)))
    if len(decided) > len(subspace.directions):
        stand_ins = sorted(set(found.mimicked).intersection(regions.only_mixed(decided)))
        found = replace(found, stand_ins=tuple(stand_ins) if len(stand_ins) > 1 else ())
    if unseen := [entry for entry in hidden if entry not in decided]:
        gains = (evidence.cost(decided) - evidence.costs_with(decided)[unseen]) / discount
        if gains.max() > len(subspace.directions) + 2 * math.log(len(unseen)) + _BEYOND_CHANCE:
            return replace(found, next_entry=unseen[gains.argmax()], next_cost=0.0, may_hide_more=True)
        cosines = (evidence.atoms[list(decided)] @ evidence.atoms[list(decided)].T).fill_diagonal_(0)
        alike = [entry for entry, row in zip(decided, cosines, strict=True) if row.max() > _NEARLY_PARALLEL]
        if (rival := regions.unseen_entry(decided, alike, found.mimicked, unseen)) is not None:
            return replace(found, next_entry=rival, next_cost=0.0, may_hide_more=True)
    return replace(found, may_hide_more=bool(unseen) and regions.is_debatable(decided))


def _blended(evidence: SpectralEvidence) -> list[int]:
    """The entries that occur only in a fixed ratio with another, from which too few channels set them apart.

    An element between the two has its edge in those channels, and looks just like their blend.
    """
    atoms, directions = evidence.atoms, evidence.subspace.directions
    if len(atoms) <= len(directions):
        return []
    covariance = torch.linalg.pinv(atoms @ atoms.T, hermitian=True)
    amounts = covariance @ atoms @ (directions.T * evidence.subspace.strengths)
    products, variances = amounts @ amounts.T, covariance.diagonal()
    # How far each entry's amounts are from a multiple of another's, against the noise of that.
    factors = products / products.diagonal()
    apart = (amounts[:, None] - factors[..., None] * amounts).square().sum(-1)
    noise = variances[:, None] - 2 * factors * covariance + factors.square() * variances
    chance = (len(directions) + _CLOSE / 2) * noise
    # Amounts that are mostly noise fit any ratio.
    is_fixed = (
        (apart < chance) & (chance < 0.1 * products.diagonal()[:, None]) & (factors > 0)
    ).fill_diagonal_(False)
    is_fixed &= is_fixed.T.clone()
    ratios = (atoms[:, None] / atoms).abs().log().nan_to_num(0, 0, 0)
    strays = (ratios - ratios.median(-1, keepdim=True).values).abs()
    differing = (strays > strays.amax(-1, keepdim=True) / 3).sum(-1)
    return (is_fixed & (differing <= _UNRESOLVED)).any(1).nonzero()[:, 0].tolist()


def _mimicked(evidence: SpectralEvidence, chosen: Entries) -> list[int]:
    """The chosen entries whose spectrum the rest could make up with one other entry."""
    reach = min(evidence.subspace.faintest / _HIDDEN_SHARE, _ALIKE**2)
    hidden = (evidence.outside(chosen, evidence.atoms) < reach).nonzero()[:, 0].tolist()
    return [
        entry
        for entry in chosen
        if any(
            evidence.outside((*without(chosen, entry), other), evidence.atoms[entry][None]) < reach
            for other in hidden
            if other not in chosen
        )
    ]


def _search_with_regions(
    evidence: SpectralEvidence,
    regions: "RegionEvidence",
    proposal: Identification,
    most: int | None,
    discount: float,
) -> Search:
    """A search on the evidence of both, among the sets that the spectra leave close to their proposal."""
    per_entry = _cost_of_naming(evidence) if most is None else _COST_OF_A_REQUESTED_ENTRY
    spectral, pointed_to = evidence.cost(proposal.entries), {*proposal.entries, *regions.purest_entries()}

    def total(entries: Entries, cost: float) -> float:
        behind = (cost - spectral) / discount
        if (added := len(entries) - len(proposal.entries)) > 0:
            # The best of many entries always gains something in the spectra. That is evidence only for one
            # that a region points to, and only beyond the 1 per direction that chance gives any.
            gain = min(behind + added * len(evidence.subspace.directions), 0)
            behind = max(behind, gain if proposal.is_exact and pointed_to.issuperset(entries) else 0)
        return behind + per_entry * len(entries) + regions.cost(entries)

    def costs_with(base: Entries) -> np.ndarray:
        costs = evidence.costs_with(base)
        costs[list(base)] = np.inf
        is_close = (costs <= max(costs.min(), spectral) + _CLOSE * discount) & np.isfinite(costs)
        # The best rival always gets a margin, however far behind it is.
        is_close[np.argsort(costs)[: min(2, len(costs) - len(base))]] = True
        return np.array([total((*base, e), c) if is_close[e] else np.inf for e, c in enumerate(costs)])

    return Search(
        costs_with, lambda entries: total(entries, evidence.cost(entries)), most or len(evidence.atoms)
    )


def _with_tie_breaker(search: Search, decided: Entries, summits: "RegionEvidence", most: int) -> Search:
    """Single voxels are too unsure to call for another entry, but may choose among sets of one size."""

    def cost(entries: Entries) -> float:
        return search.cost(entries) + summits.cost(entries if len(entries) == len(decided) else decided)

    def costs_with(base: Entries) -> np.ndarray:
        is_close = np.isfinite(search.additions(base))
        return np.array([cost((*base, entry)) if close else np.inf for entry, close in enumerate(is_close)])

    return Search(costs_with, cost, most)


def propose(evidence: SpectralEvidence, most: int | None, thorough: bool = True) -> tuple[Search, Entries]:
    """The set that the spectra alone favour, and the search that found it.

    Only a `thorough` search looks for materials that never occur apart.
    """
    rank, channels = evidence.subspace.directions.shape
    # Any entry can soak up a share of a table's error, so it must gain more than that.
    per_entry = _cost_of_naming(evidence) + 2 * rank + 0.2 * channels

    def search_with(beyond_rank: float) -> Search:
        def penalty(count: int) -> float:
            return count * per_entry + beyond_rank * max(count - rank, 0)

        return Search(
            lambda base: evidence.costs_with(base) + penalty(len(base) + 1),
            lambda entries: evidence.cost(entries) + penalty(len(entries)),
            min(most or len(evidence.atoms), rank + _MOST_BEYOND_RANK),
        )

    # More entries than directions means materials that only occur mixed. Each must cut the misfit of
    # every direction to a third, unless together they make the fit exact.
    search = search_with(beyond_rank=1.1 * channels * rank)
    chosen = search.best([_nearest_entries(evidence)])
    if thorough and evidence.table_error(chosen).any():
        mixed = _entries_of_the_mean(evidence)
        chosen = search.best([chosen, mixed])
        lenient = search_with(beyond_rank=0.3 * channels)
        if len(chosen) != most and not evidence.table_error(longer := lenient.best([chosen, mixed])).any():
            return lenient, longer
    return search, chosen


def _strongest(evidence: SpectralEvidence, start: Entries) -> Entries:
    """As many entries as `start`, which leave the least of the data's energy unexplained."""
    observed = evidence.subspace.directions * evidence.subspace.strengths[:, None]

    def cost(entries: Entries) -> float:
        return float(evidence.outside(entries, observed).sum())

    def costs_with(base: Entries) -> np.ndarray:
        return np.array([cost((*base, entry)) for entry in range(len(evidence.atoms))])

    return Search(costs_with, cost, len(start)).best([start])


def _assessed(search: Search, chosen: Entries, evidence: SpectralEvidence, discount: float) -> Identification:
    cost = search.cost(chosen)
    rivals = [search.best_addition(without(chosen, entry), barred=[entry]) for entry in chosen]
    next_entry, next_cost = search.best_addition(chosen)
    misfit = float(evidence.unexplained(chosen).max()) if evidence.table_error(chosen).any() else 0.0
    swaps = [
        (search.additions(without(chosen, entry), [entry]) - cost).clip(0) / discount for entry in chosen
    ]
    return Identification(
        entries=chosen,
        runners_up=[entry for entry, _ in rivals],
        margins=[max(rival - cost, 0) / discount for _, rival in rivals],
        needs=[(search.cost(without(chosen, entry)) - cost) / discount for entry in chosen],
        next_entry=next_entry,
        next_cost=(next_cost - cost) / discount,
        misfit=misfit,
        lacks_material=misfit > _MOST_MISFIT
        or (misfit > 0 and evidence.misplaced_edge(chosen) > _MOST_IN_A_CHANNEL),
        rivals=[{e: float(margin) for e, margin in enumerate(swap) if margin < _CLOSE} for swap in swaps],
    )


def _cost_of_naming(evidence: SpectralEvidence) -> float:
    return 2 * math.log(len(evidence.atoms)) + 2


def _nearest_entries(evidence: SpectralEvidence) -> list[int]:
    """One entry per direction: near the subspace, and not near the span of those before it."""
    inside = evidence.atoms @ evidence.subspace.directions.T
    distance = (1 - inside.square().sum(1)).clamp_min(1e-12)
    chosen: list[int] = []
    for _ in range(min(inside.shape)):
        merit = inside.square().sum(1) / distance
        merit[chosen] = -1
        chosen.append(int(merit.argmax()))
        taken = torch.nn.functional.normalize(inside[chosen[-1]], dim=0)
        inside = inside - (inside @ taken).outer(taken)
    return chosen


def _entries_of_the_mean(evidence: SpectralEvidence) -> list[int]:
    """The largest parts of the mean spectrum, by non-negative least squares. Finds entries that only mix."""
    from scipy.optimize import nnls

    subspace = evidence.subspace
    mean = subspace.block_means.mean(1) * subspace.whitening
    amounts = nnls(evidence.atoms.T.numpy(), (mean / mean.norm()).numpy(), maxiter=100 * len(evidence.atoms))[
        0
    ]
    largest = np.argsort(-amounts)[: len(subspace.directions) + _MOST_BEYOND_RANK]
    return [int(entry) for entry in largest if amounts[entry] > 0]
