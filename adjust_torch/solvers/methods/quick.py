"""One pass from projections to named maps: the default solver's naming and its start, without the descent."""

from dataclasses import dataclass

from adjust_torch.measurements.measurements import Measurements
from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.joint.maps.descent import WholeScan
from adjust_torch.solvers.joint.maps.fit import completed, started
from adjust_torch.solvers.joint.stages import NamingOptions, named_materials, result_of
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.verdict.judgement import judged


@dataclass(frozen=True, kw_only=True)
class Options(NamingOptions):
    """Those of `NamingOptions`."""


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    data = Measurements(problem)
    materials = named_materials(problem, data, options, monitor)
    data = materials.trusted(data)
    reduction = materials.reduction(data)
    target = reduction.line_integrals(completed(data, problem.projector), None, weigh_rays=False).target
    maps = started(data, reduction, problem.projector, target, materials.bulk, materials.choices.sum_bound)
    del target
    lengths = problem.projector(maps)
    monitor.report(1, 1, {}, residual=WholeScan(data, reduction).residual(lengths, lengths))
    result = result_of(materials, maps, problem.n_materials, monitor.history, "converged")
    result.details["is_quick"] = True
    return judged(problem, result, data, lengths, reduction)
