"""Mechlem et al. 2017: surrogates with ordered subsets, Nesterov's momentum and a Huber penalty."""

from dataclasses import dataclass

import torch

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.one_step.poisson import PoissonModel, one_step_result
from adjust_torch.solvers.one_step.roughness import HUBER
from adjust_torch.solvers.one_step.surrogates import SubsetOptions, Surrogates


@dataclass(frozen=True, kw_only=True)
class Options(SubsetOptions):
    """Momentum amplifies the differences between subsets, so more than four can diverge."""

    max_iterations: int = 200
    subsets: int = 4


class Momentum(Surrogates):
    """Each step is taken from a point between the last maps and the weighted sum of all steps so far."""

    def __init__(self, model: PoissonModel, options: Options) -> None:
        super().__init__(model, options, HUBER, options.subsets)
        one = model.counts.new_ones(())
        self.state |= {"all_steps": model.empty_maps(), "weight": one, "total_weight": one}

    def iterate(self) -> None:
        maps, all_steps, weight, total = self.state.values()
        for subset in self._subsets:
            ahead = torch.lerp(maps, all_steps, weight / total)
            step = self._step(ahead, *subset)
            maps, all_steps = ahead - step, all_steps - weight * step
            weight = (1 + (1 + 4 * weight**2).sqrt()) / 2
            total = total + weight
        self.state.update(maps=maps, all_steps=all_steps, weight=weight, total_weight=total)


def start(problem: Problem, options: Options) -> Momentum:
    return Momentum(PoissonModel.of(problem, options, "mechlem"), options)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    method = start(problem, options)
    return one_step_result(problem, method.model, method, options, monitor)
