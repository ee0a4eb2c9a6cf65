"""The stages that every solve goes through, whole or in parts: the naming, and the result that it makes."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.tissue import TISSUE
from adjust_torch.problem import Problem
from adjust_torch.progress import watcher
from adjust_torch.result import EMPTY, Confidence, Result
from adjust_torch.solvers.joint.maps.bound import overfull_share
from adjust_torch.solvers.joint.naming.materials import Materials, choose_materials, given_entries
from adjust_torch.solvers.joint.naming.separation import inseparable
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.options import SolverOptions

NEEDS_PHOTONS = (
    "Many values hold only a few photons. They were left out, which biases the maps. Pass photons, the open "
    "beam's counts, so that every count can be used."
)


@dataclass(frozen=True, kw_only=True)
class NamingOptions(SolverOptions):
    """Attributes:

    sum_bound: on the sum of the maps in a voxel; None for no bound. "auto" is none for maps in g/ml; else it
        is 1, and is dropped with a warning if the scan clearly needs more.
    materials: entries to use, instead of identifying them.
    calibrate: let the scan refine the dictionary's scanner. Without a scanner, fit an energy offset and a
        smooth gain; "auto" does so when a small correction explains the data far better.
    hold: groups of the scanner's parameters that are taken to be right, such as ["scatter"].
    data_term: "auto" is "polychromatic" if the dictionary has a detector response, else "linear".
    """

    sum_bound: float | Literal["auto"] | None = "auto"
    materials: list[str] | None = None
    calibrate: bool | Literal["auto"] = "auto"
    data_term: Literal["auto", "linear", "polychromatic"] = "auto"
    hold: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sum_bound")


def is_polychromatic(problem: Problem, options: NamingOptions) -> bool:
    has_response = problem.dictionary.response is not None
    if options.data_term == "polychromatic" and not has_response:
        raise InputError(
            "data_term='polychromatic' needs to know which energies reach each channel. Tabulate the "
            "dictionary on fine energies and pass dictionary.binned(response)."
        )
    if options.data_term == "auto" and not problem.projector.has_rays:
        # Images have no path lengths to harden the beam with; only a scanner tells how they were made.
        return problem.dictionary.scanner is not None
    return has_response and options.data_term != "linear"


def named_materials(
    problem: Problem, data: Measurements, options: NamingOptions, monitor: Monitor
) -> Materials:
    """Name the materials, and settle the bound on the sum of their maps."""
    polychromatic, given = is_polychromatic(problem, options), given_entries(problem, options.materials)
    usual = None if problem.dictionary.unit == DENSITY_UNIT else 1.0
    bound = usual if options.sum_bound == "auto" else options.sum_bound
    doubts: list[str] = []
    cautions: list[str] = []
    if given:
        table = SpectralModel.of(
            problem.dictionary, torch.eye(len(problem.dictionary)).to(data.sinograms), polychromatic
        )
        doubts, cautions = inseparable(
            data, table.only(given), [problem.dictionary.names[entry] for entry in given]
        )
        for doubt in doubts:
            monitor.announce(doubt)
    watcher().advance("naming the materials", 0, None)
    settings: dict[str, Any] = {"calibrate": options.calibrate, "hold": options.hold}
    materials = choose_materials(problem, data, given, polychromatic=polychromatic, bound=bound, **settings)
    # Beam hardening alone raises the sum of the linear maps that this looks at.
    may_lift = options.sum_bound == "auto" and bound and not polychromatic
    if may_lift and (share := overfull_share(data, problem.projector, materials.model(data.sinograms))):
        bound = None
        doubts.append(
            f"The maps sum to well above 1 in {share:.0%} of the object, so their bound was lifted. If they "
            "are densities, set sum_bound to None (null). If they are fractions, check that the dictionary's "
            "unit suits pixel_size, and that it lacks no dense material."
        )
    choices = replace(
        materials.choices,
        data_term="polychromatic" if polychromatic else "linear",
        likelihood="poisson" if polychromatic or data.has_few_counts else "gaussian",
        given=bool(given) or None,
        sum_bound=bound,
        is_held=(polychromatic and problem.dictionary.scanner is not None and not options.calibrate) or None,
    )
    materials = replace(materials, choices=choices, cautions=materials.cautions + cautions)
    return materials.doubted(doubts + [NEEDS_PHOTONS] * data.needs_photons)


def result_of(
    materials: Materials, maps: Tensor, count: int | None, history: dict[str, list[float]], stop_reason: str
) -> Result:
    """For the (M, *grid) maps of the `materials`. Empty ones make up the `count`."""
    dictionary, coefficients, choices, tissue = (
        materials.dictionary,
        materials.coefficients.to(maps),
        materials.choices,
        None,
    )
    names = [dictionary.names[entry] for entry in coefficients.argmax(1).tolist()]
    if names[-1] == TISSUE:
        # The harder half of the channels, where tissues differ least, sets how much of the bulk it is like.
        levels = (
            (coefficients @ dictionary.spectra.detach().to(maps))
            .sort(1)
            .values[:, : (dictionary.channels + 1) // 2]
            .mean(1)
        )
        choices = replace(
            choices, tissue_in=names[materials.bulk], tissue_factor=float(levels[-1] / levels[materials.bulk])
        )
        dictionary, coefficients, names = (
            dictionary.select(range(len(dictionary) - 1)),
            coefficients[:-1, :-1],
            names[:-1],
        )
        maps, tissue = maps[:-1].clone(), maps[-1]
        maps[materials.bulk] += float(levels[-1] / levels[materials.bulk]) * tissue
    surplus = (count or len(names)) - len(names)

    def padded(values: Tensor) -> Tensor:
        return torch.cat([values, values.new_zeros(surplus, *values.shape[1:])]) if surplus else values

    return Result(
        maps=padded(maps),
        spectra=padded(coefficients @ dictionary.spectra.detach().to(maps)),
        coefficients=padded(coefficients),
        materials=names + [EMPTY] * surplus,
        history=history,
        stop_reason=stop_reason,
        dictionary=dictionary,
        confidence=materials.confidence
        and materials.confidence + [Confidence(None, 0.0, False, 0.0)] * surplus,
        warnings=materials.warnings,
        details=choices.details(),
        cautions=materials.cautions,
        tissue=tissue,
    )
