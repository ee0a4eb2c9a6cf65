"""Long and Fessler 2014: surrogates with the optimal curvature, ordered subsets and a hyperbola penalty."""

from dataclasses import dataclass

from torch import Tensor

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.one_step.poisson import PoissonModel, one_step_result
from adjust_torch.solvers.one_step.roughness import HYPERBOLA
from adjust_torch.solvers.one_step.surrogates import SubsetOptions, Surrogates


@dataclass(frozen=True, kw_only=True)
class Options(SubsetOptions):
    max_iterations: int = 5000
    subsets: int = 20


def optimal_curvature(attenuation: Tensor, transmission: Tensor) -> Tensor:
    """The least curvature of a parabola that touches exp(-l) here and stays above it for l >= 0."""
    exact = 2 * (1 - transmission * (1 + attenuation)) / attenuation.square()
    series = 1 - attenuation * (2 / 3 - attenuation / 4)
    return series.where(attenuation.abs() < 0.05, exact)


def start(problem: Problem, options: Options) -> Surrogates:
    model = PoissonModel.of(problem, options, "long")
    return Surrogates(model, options, HYPERBOLA, options.subsets, optimal_curvature)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    method = start(problem, options)
    return one_step_result(problem, method.model, method, options, monitor)
