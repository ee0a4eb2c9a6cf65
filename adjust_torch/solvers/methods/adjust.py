"""The default solver: ADJUST's model, with the materials named first and the maps solved well."""

from dataclasses import dataclass
from typing import Any, Literal

from adjust_torch.measurements.measurements import Measurements
from adjust_torch.priors.material_prior import USUAL_WEIGHT
from adjust_torch.priors.user_prior import UserPrior, prior_code
from adjust_torch.problem import Problem
from adjust_torch.progress import watcher
from adjust_torch.result import Result
from adjust_torch.solvers.joint.maps.descent import REVISE_EVERY, Descent, WholeScan
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes, completed, started
from adjust_torch.solvers.joint.stages import NamingOptions, named_materials, result_of
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.verdict.judgement import judged


@dataclass(frozen=True, kw_only=True)
class Options(NamingOptions):
    """Beside `sum_bound`, `materials`, `calibrate`, `hold` and `data_term` of `NamingOptions`:

    Attributes:
        tolerance: stop when one step changes the maps by less than this share of their norm. Neither a
            change that the data cannot see counts, nor a flicker from voxel to voxel. The norm of a noisy
            volume is taken to be well above its noise.
        tv_weight: of the prior, in units of the noise; 0 is off, and None is the usual 0.7.
        prior: a function or module from (M, *grid) maps to the same shape, its import path, or {"name": path,
            **options}. Each step applies it after the solver's own prior, which tv_weight=0 turns off.
        row_sum: of the coefficients, whose rows always sum to exactly 1 and so meet either choice.
    """

    max_iterations: int = 300
    check_every: int = 5
    tolerance: float = 5e-4
    tv_weight: float | None = None
    prior: Any = None
    row_sum: Literal["equal", "at_most"] = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        prior_code(self.prior)

    @property
    def weight(self) -> float:
        return USUAL_WEIGHT if self.tv_weight is None else self.tv_weight


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    data = Measurements(problem)
    materials = named_materials(problem, data, options, monitor)
    data = materials.trusted(data)
    reduction, bound = materials.reduction(data), materials.choices.sum_bound
    target = reduction.line_integrals(completed(data, problem.projector), None, weigh_rays=False).target
    maps = started(data, reduction, problem.projector, target, materials.bulk, bound)
    watcher().preview(quick := result_of(materials, maps, problem.n_materials, {}, ""))
    prior = UserPrior.of(options.prior, quick.folding(), maps)
    fit = MapFit.of(data, reduction, problem.projector, amplitudes(maps), bound, data.is_masked)
    descent = Descent(
        WholeScan(data, fit.reduction), fit, monitor.resume or (maps, target), options.weight, prior
    )
    del maps, target, quick
    stop_reason = descend(descent, options, monitor, prior)
    result = result_of(materials, descent.maps, problem.n_materials, monitor.history, stop_reason)
    result.details["tv_weight"] = options.weight
    lengths = descent.lengths
    del descent  # The verdict needs its memory.
    return judged(problem, result, data, lengths, reduction)


def descend(descent: Descent, options: Options, monitor: Monitor, prior: UserPrior | None = None) -> str:
    """Iterate until a stopping rule holds, and name it."""

    def has_converged() -> bool:
        # The prior is first weighed by the quick maps, and takes two revisions to forget them.
        return monitor.iteration > 2 * REVISE_EVERY and monitor.history["change"][-1] < options.tolerance

    if has_converged():
        return "converged"
    for iteration in range(monitor.iteration + 1, options.max_iterations + 1):
        descent.step(iteration)
        watcher().stepped(iteration, options.max_iterations)
        if options.is_check(iteration):
            if prior is not None:
                prior.check()
            measures = {"residual": descent.residual(), "change": descent.change}
            go_on = monitor.report(iteration, options.max_iterations, descent.state(), **measures)
            if has_converged():
                return "converged"
            if not go_on:
                return "callback"
    return "max_iterations"
