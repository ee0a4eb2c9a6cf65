"""The joint fit, as an `Identification` and a refined dictionary."""

from dataclasses import dataclass

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT, MASS_UNIT, MM_PER_CM
from adjust_torch.physics.scanner.calibration import fitted_to_flat
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.solvers.joint.naming.identification import Identification
from adjust_torch.solvers.joint.naming.polychromatic.fit import JointFit, JointFitter, KnownRegion
from adjust_torch.solvers.joint.naming.polychromatic.shifts import edge_energies, shifted_sets
from adjust_torch.solvers.joint.naming.polychromatic.unknowns import ScannerUnknowns
from adjust_torch.solvers.joint.naming.search import Entries, without
from adjust_torch.solvers.problem import Problem

# The rivals that a quick estimate puts nearest get a full fit, and are reported within this margin.
_RIVALS, _CLOSE = 4, 60.0
# The margin over a material with no edge, from which an edge counts as seen.
_EDGE_SEEN = 10.0
# A group of parameters that has moved by more prior deviations than this was given wrongly.
_MOST_SURPRISE = 5.0
# The log factor by which a bin's share of the flat field may differ from that of the refined scanner.
_MOST_SHARE_MISFIT = 0.25
# A calibration holds up to this multiple of the slabs' attenuation.
_MOST_BEYOND_SLABS = 1.2


@dataclass(frozen=True)
class PolychromaticNaming:
    """`found` is None if the entries were given. Any of the `doubts` makes every name uncertain."""

    dictionary: Dictionary
    found: Identification | None
    doubts: list[str]
    support: Support


def name_polychromatic(
    problem: Problem, data: Measurements, given: Entries | None, refine: bool
) -> PolychromaticNaming:
    """Name the materials unless they are `given`, and if asked `refine` the dictionary's scanner."""
    dictionary, has_rays = problem.dictionary, problem.projector.has_rays
    known = _known_regions(problem, given)
    if refine and dictionary.scanner is not None and problem.photons is not None and has_rays:
        flat = problem.photons.mean(-2).expand(
            dictionary.channels, *problem.projector.geometry.detector_shape
        )
        is_bad = None if problem.mask is None else problem.mask.all(-2)
        dictionary = dictionary.seen_by(fitted_to_flat(dictionary.scanner, flat, is_bad))
    unknowns = ScannerUnknowns.of(dictionary.scanner, problem.photons, refine, has_rays)
    doubts = _beyond_the_slabs(dictionary, data)
    fitter = JointFitter(data, problem.projector, dictionary, unknowns, known, given)
    fit = fitter.fit(problem.n_materials)
    doubts += _unlike_the_scanner(fit)
    if given:
        return PolychromaticNaming(fit.dictionary, None, doubts, fit.support)
    found = _identification(fit)
    return PolychromaticNaming(fit.dictionary, found, doubts + _unseen_edges(fit, found), fit.support)


def _unlike_the_scanner(fit: JointFit) -> list[str]:
    """A scanner has enough parameters to fit a scan although it was described wrongly; they then show it."""
    (deviations, name), worst = fit.surprise, int(fit.share_misfit.abs().argmax())
    advice = "Check the thresholds, the voltage and the filters"
    if fit.share_misfit[worst].abs() > _MOST_SHARE_MISFIT:
        return [
            f"The flat field has {fit.share_misfit[worst].exp():.2g} times the share of counts in channel "
            f"{worst} that this scanner would give. {advice}, and that the bins were not scaled."
        ]
    if deviations > _MOST_SURPRISE:
        return [
            f"The scan fits only if the scanner's {name.replace('_', ' ')} is {deviations:.0f} standard "
            f"deviations from what was given. {advice}, calibrate anew, or extend the dictionary."
        ]
    return []


def _unseen_edges(fit: JointFit, found: Identification) -> list[str]:
    """An element is known by its edge. Without that it has only beaten the dictionary's other entries."""
    dictionary, cost = fit.dictionary, fit.search.cost(fit.entries)
    has_edge = np.isfinite(edge_energies(dictionary))
    return [
        f"These bins do not show the absorption edge of {dictionary.names[entry]}: a lighter material that "
        "the dictionary lacks, such as calcium, fits as well."
        for entry, margin in zip(found.entries, found.margins, strict=True)
        if has_edge[entry]
        and fit.search.cost((*without(fit.entries, entry), len(dictionary))) - cost < _EDGE_SEEN <= margin
    ]


def _identification(fit: JointFit) -> Identification:
    search, chosen = fit.search, fit.entries
    cost = search.cost(chosen)

    def nearest(base: Entries, barred: list[int]) -> dict[int, float]:
        found: dict[int, float] = {}
        while (rival := search.best_addition(base, [*barred, *found]))[0] is not None:
            if found and rival[1] - cost > _CLOSE:
                break
            found[rival[0]] = (
                min(rival[1], search.cost((*base, rival[0]))) if len(found) < _RIVALS else rival[1]
            ) - cost
        return found

    rivals = [nearest(without(chosen, entry), [entry]) for entry in chosen]
    edges = np.nan_to_num(edge_energies(fit.dictionary))
    shifted = {one: search.cost(one) - cost for one in shifted_sets(fit.dictionary, chosen)}
    for others, margin in [*shifted.items(), *fit.refits.items()]:
        newcomers = [other for other in others if other not in chosen]
        for own, entry in zip(rivals, chosen, strict=True):
            if newcomers and entry not in others:
                other = newcomers[np.abs(edges[newcomers] - edges[entry]).argmin()]
                own[other] = min(own.get(other, np.inf), margin)
    rivals = [{entry: max(own[entry], 0) for entry in sorted(own, key=own.__getitem__)} for own in rivals]
    next_entry, next_cost = search.best_addition(chosen)
    return Identification(
        entries=chosen,
        runners_up=[next(iter(one), None) for one in rivals],
        margins=[next(iter(one.values()), np.inf) for one in rivals],
        needs=[search.cost(without(chosen, entry)) - cost for entry in chosen],
        next_entry=next_entry,
        next_cost=next_cost - cost,
        misfit=0.0,
        lacks_material=False,
        is_crowded=next_cost < cost,
        rivals=rivals,
    )


def _known_regions(problem: Problem, given: Entries | None) -> list[KnownRegion]:
    """A name is an entry's, or the description of the same material with `@` and its g/ml."""
    dictionary, regions = problem.dictionary, []
    for description, mask in (problem.known or {}).items():
        entry, density = dictionary.holding(description)
        if given is not None and entry not in given:
            raise InputError(f"The known region holds {description}, so add it to the materials.")
        own = dictionary.densities[entry]
        per_unit = {DENSITY_UNIT: 1.0, MASS_UNIT: MM_PER_CM, LINEAR_UNIT: own, None: own}[dictionary.unit]
        if density is None and dictionary.unit in (DENSITY_UNIT, MASS_UNIT):
            raise InputError(
                f"The density of {description!r} is not known; add g/ml as in '{description}@1.2'."
            )
        regions.append(KnownRegion(mask, entry, density / per_unit if density and per_unit else 1.0))
    return regions


def _beyond_the_slabs(dictionary: Dictionary, data: Measurements) -> list[str]:
    if dictionary.scanner is None or dictionary.scanner.covered is None:
        return []
    reached = float(data.sample.attenuation.flatten(1).mean(0).quantile(0.99))
    if reached <= _MOST_BEYOND_SLABS * (covered := float(dictionary.scanner.covered.mean())):
        return []
    return [
        f"The slabs do not cover this scan: its attenuation reaches {reached:.1f}, and theirs only "
        f"{covered:.1f}. Calibrate with thicker slabs."
    ]
