"""Weidinger et al. 2016: surrogates with the local curvature, all views at once, and Green's penalty."""

from dataclasses import dataclass

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.one_step.poisson import PoissonModel, one_step_result
from adjust_torch.solvers.one_step.roughness import GREEN, PenaltyOptions
from adjust_torch.solvers.one_step.surrogates import Surrogates


@dataclass(frozen=True, kw_only=True)
class Options(PenaltyOptions):
    max_iterations: int = 5000


def start(problem: Problem, options: Options) -> Surrogates:
    return Surrogates(PoissonModel.of(problem, options, "weidinger"), options, GREEN)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    method = start(problem, options)
    return one_step_result(problem, method.model, method, options, monitor)
