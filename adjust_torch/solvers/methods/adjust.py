"""The default solver: ADJUST's model, with the materials named first and the maps solved well."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.maps.bound import overfull_share
from adjust_torch.solvers.joint.maps.descent import Descent, MapDescent
from adjust_torch.solvers.joint.naming.materials import Materials, choose_materials
from adjust_torch.solvers.joint.verdict.doubts import NEEDS_PHOTONS, lifted_bound_warning
from adjust_torch.solvers.joint.verdict.judgement import judged
from adjust_torch.solvers.monitor import SETTLED, Monitor
from adjust_torch.solvers.options import SolverOptions
from adjust_torch.solvers.problem import Problem
from adjust_torch.solvers.result import Confidence, Result

EMPTY = "(empty)"


@dataclass(frozen=True, kw_only=True)
class Options(SolverOptions):
    """Attributes:

    tolerance: stop when one step changes the maps by less than this share of their norm.
    tv_weight: of the total-variation prior, in units of the noise; 0.7 is usual and 0 is off. None chooses
        it from the data.
    sum_bound: on the sum of the maps in a voxel; None for no bound. "auto" is 1, and is dropped with a
        warning if the scan clearly needs more.
    materials: entries to use, instead of identifying them.
    calibrate: fit an energy offset and a smooth gain of the dictionary. "auto" does so when a small
        correction explains the data far better.
    data_term: "auto" is "polychromatic" if the dictionary has a detector response, else "linear".
    row_sum: whether each row of the coefficients sums to exactly 1, or to at most 1.
    """

    max_iterations: int = 300
    check_every: int = 5
    tolerance: float = 5e-4
    tv_weight: float | None = None
    sum_bound: float | Literal["auto"] | None = "auto"
    materials: list[str] | None = None
    calibrate: bool | Literal["auto"] = "auto"
    data_term: Literal["auto", "linear", "polychromatic"] = "auto"
    row_sum: Literal["equal", "at_most"] = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("sum_bound")


def is_polychromatic(problem: Problem, options: Options) -> bool:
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


def materials_and_bound(
    problem: Problem, data: Measurements, options: Options, polychromatic: bool
) -> Materials:
    """Name the materials, and settle the bound on the sum of their maps."""
    usual = None if problem.dictionary.unit == DENSITY_UNIT else 1.0
    bound = usual if options.sum_bound == "auto" else options.sum_bound
    materials = choose_materials(problem, data, options.materials, options.calibrate, bound, polychromatic)
    # Beam hardening alone raises the sum of the linear maps that this looks at.
    if options.sum_bound == "auto" and bound and not polychromatic:
        spectra = materials.dictionary.spectra.detach()[materials.entries].to(data.sinograms)
        if share := overfull_share(data, problem.projector, spectra):
            # Names that the spectra left open were decided under the bound.
            bound, materials = None, materials.doubted([lifted_bound_warning(share)])
    if data.needs_photons:
        materials = materials.doubted([NEEDS_PHOTONS])
    return replace(materials, bound=bound, poisson=data.has_few_counts)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    polychromatic = is_polychromatic(problem, options)
    data = Measurements(problem)
    materials = materials_and_bound(problem, data, options, polychromatic)
    descent = Descent(
        data,
        problem.projector,
        materials,
        weight=options.tv_weight,
        polychromatic=polychromatic,
        row_sum=options.row_sum,
        poisson=materials.poisson,
        resume=monitor.resume,
    )
    stop_reason = descend(descent, options, monitor)
    result = result_of(problem, materials, descent, monitor, stop_reason)
    del descent  # The verdict needs its memory.
    return judged(problem, result, data)


def descend(descent: MapDescent, options: Options, monitor: Monitor) -> str:
    """Iterate until a stopping rule holds, and name it."""
    if monitor.was_settled and monitor.history["change"][-1] < options.tolerance:
        return "converged"
    for iteration in range(monitor.iteration + 1, options.max_iterations + 1):
        descent.step()
        descent.revise(iteration)
        if options.is_check(iteration):
            change, state = descent.change, descent.state() | {SETTLED: torch.tensor(descent.is_settled)}
            go_on = monitor.report(
                iteration, options.max_iterations, state, residual=descent.residual(), change=change
            )
            del state  # Or it would keep this iterate in memory until the next check.
            if descent.is_settled and change < options.tolerance:
                return "converged"
            if not go_on:
                return "callback"
    return "max_iterations"


def result_of(
    problem: Problem, materials: Materials, descent: Descent, monitor: Monitor, stop_reason: str
) -> Result:
    polychromatic = descent.model.response is not None
    choices = replace(
        materials.choices,
        data_term="polychromatic" if polychromatic else "linear",
        likelihood="poisson" if polychromatic or materials.poisson else "gaussian",
        tv_weight=descent.weight,
        sum_bound=materials.bound,
    )
    names = [materials.dictionary.names[entry] for entry in descent.coefficients.argmax(1).tolist()]
    surplus = (problem.n_materials or len(names)) - len(names)

    def padded(values: Tensor) -> Tensor:
        return torch.cat([values, values.new_zeros(surplus, *values.shape[1:])])

    confidence = materials.confidence and materials.confidence + [Confidence(None, 0.0, False, 0.0)] * surplus
    return Result(
        maps=padded(descent.maps),
        spectra=padded(descent.spectra),
        coefficients=padded(descent.coefficients),
        materials=names + [EMPTY] * surplus,
        history=monitor.history,
        stop_reason=stop_reason,
        dictionary=materials.dictionary,
        confidence=confidence,
        warnings=materials.warnings,
        details=choices.details(),
    )
