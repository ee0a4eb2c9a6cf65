"""The first stage of the default solver: from a scan to the materials that its maps stand for."""

from dataclasses import dataclass, field, replace
from typing import Literal

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.subspace import Subspace, find_subspace
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.solvers.joint.naming.calibration import calibrate, can_calibrate
from adjust_torch.solvers.joint.naming.identification import Identification, identify
from adjust_torch.solvers.joint.verdict.doubts import assess, doubted
from adjust_torch.solvers.problem import Problem
from adjust_torch.solvers.result import Choices, Confidence

# Unasked, a calibration stays within half the gap between neighbouring K edges and must gain a great deal.
_CAUTIOUS_REACH, _FULL_REACH = 1, 5
_LEAST_IMPROVEMENT = 10.0
_MOST_CANDIDATES = 5000


@dataclass(frozen=True)
class Materials:
    """The entries of `dictionary`, which may have been calibrated, that get a map.

    Attributes:
        subspace: of the scan; None if the entries are fixed or explain it exactly, so that R need not move.
        choices: what the naming found out on its way.
        bound: on the sum of the maps in a voxel; None for no bound.
        poisson: whether the counts are so few that even the linear model needs their likelihood.
        support: where the entries lie in the scan that named them, if the naming found that out.
    """

    dictionary: Dictionary
    entries: list[int]
    subspace: Subspace | None = None
    confidence: list[Confidence] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    choices: Choices = field(default_factory=Choices)
    bound: float | None = None
    poisson: bool = False
    support: Support | None = None

    def doubted(self, warnings: list[str]) -> "Materials":
        """With more warnings, any of which makes every name uncertain."""
        confidence = [doubted(one) if warnings else one for one in self.confidence]
        return replace(self, confidence=confidence, warnings=[*self.warnings, *warnings])


def choose_materials(
    problem: Problem,
    data: Measurements,
    given: list[str] | None,
    calibration: bool | Literal["auto"],
    bound: float | None,
    polychromatic: bool,
) -> Materials:
    """Name the materials, unless they are `given` or the count leaves no choice."""
    dictionary, most = problem.dictionary, problem.n_materials
    if given is not None:
        if most not in (None, len(given)):
            raise InputError(
                f"n_materials={most}, but {len(given)} materials are given. Leave one of them out."
            )
        candidates, most = dictionary.select(given), len(given)
    elif len(dictionary) > _MOST_CANDIDATES:
        raise InputError(
            f"The dictionary has {len(dictionary):,} entries, but the limit for a dictionary is "
            f"{_MOST_CANDIDATES:,} entries. Select those that the object could hold."
        )
    else:
        candidates = dictionary
    if polychromatic:
        return _with_a_response(problem, data, given, calibration, bound)
    if problem.known:
        raise InputError("known regions refine a scanner; build the dictionary with Scanner.dictionary.")
    if given is not None and calibration is not True:
        return Materials(dictionary, [dictionary.index(name) for name in given])

    subspace = find_subspace(data)

    def find(entries: Dictionary, most: int | None) -> Identification:
        return identify(data, problem.projector, subspace, entries, most, bound)

    found, warnings = find(candidates, most), []
    choices = Choices(spectral_rank=len(subspace.directions))
    is_possible = can_calibrate(subspace, len(found.entries))
    if calibration is True and not is_possible:
        raise InputError(
            f"{len(subspace.channels)} usable channels are too few to calibrate the dictionary beside "
            f"{len(found.entries)} materials. Set calibrate to false, or measure the entries."
        )
    has_no_cause = found.is_exact or found.is_crowded
    if calibration is True or (calibration and is_possible and not has_no_cause):
        fit = calibrate(
            subspace, candidates, found.entries, most, _FULL_REACH if calibration is True else _CAUTIOUS_REACH
        )
        if calibration is True or fit.improvement > _LEAST_IMPROVEMENT:
            before, found = found, find(fit.dictionary, fit.count)
            dictionary = (dictionary.shifted(fit.offset) if fit.offset else dictionary).scaled(fit.gain)
            choices = replace(choices, energy_offset=fit.offset, gain=fit.gain.tolist())
            # Moving the energies can also turn one element into its neighbour.
            if calibration is not True and (
                before.lacks_material or not set(found.entries) <= set(before.entries)
            ):
                warnings.append(
                    f"The names fit only with an energy offset of {fit.offset:+.2f} keV and a gain. If the "
                    "scan's energies are right, the object holds a material that the dictionary lacks; if "
                    "they may be off, set calibrate to true."
                )

    if given is not None:
        return Materials(dictionary, [dictionary.index(name) for name in given], choices=choices)
    # A dictionary of just the materials asked for is the user's word that they are there, unless
    # the data can prove otherwise.
    if most == len(dictionary) and len(found.entries) < most and (found.has_blind_spot or not found.is_exact):
        return Materials(dictionary, list(range(most)), choices=choices)
    confidence, doubts = assess(found, dictionary.names, most)
    movable = None if found.is_exact else subspace
    return Materials(dictionary, list(found.entries), movable, confidence, doubts, choices).doubted(warnings)


def _with_a_response(
    problem: Problem,
    data: Measurements,
    given: list[str] | None,
    calibration: bool | Literal["auto"],
    bound: float | None,
) -> Materials:
    from adjust_torch.solvers.joint.naming.polychromatic.naming import name_polychromatic

    most, materials = problem.n_materials, Materials(problem.dictionary, [])
    if calibration is True and problem.dictionary.scanner is None:
        materials = choose_materials(
            replace(problem, known=None), data, given, True, bound, polychromatic=False
        )
    elif given is None:
        materials = replace(materials, choices=Choices(spectral_rank=len(find_subspace(data).directions)))
    entries = None if given is None else [problem.dictionary.index(name) for name in given]
    problem = replace(problem, dictionary=materials.dictionary)
    named = name_polychromatic(
        problem, data, None if entries is None else tuple(sorted(entries)), calibration is not False
    )
    confidence: list[Confidence] = []
    doubts: list[str] = []
    if named.found is not None and most == len(named.dictionary) > len(named.found.entries):
        # A dictionary of just as many entries is the user's word that they are there.
        entries = list(range(most))
    elif named.found is not None:
        entries = list(named.found.entries)
        confidence, doubts = assess(named.found, named.dictionary.names, most)
    return replace(
        materials,
        dictionary=named.dictionary,
        entries=entries or [],
        subspace=None,
        confidence=confidence,
        warnings=doubts,
        support=named.support,
    ).doubted(named.doubts)
