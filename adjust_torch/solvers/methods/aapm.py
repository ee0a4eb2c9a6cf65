"""AAPM, the algorithm of the ADJUST paper (Zeegers et al. 2022), as its authors ran it."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch

from adjust_torch.constraints import project_coefficients, project_maps
from adjust_torch.problem import Problem
from adjust_torch.result import Choices, Result
from adjust_torch.solvers.methods._alternating import AlternatingOptions, Alternation
from adjust_torch.solvers.methods._loop import uniform
from adjust_torch.solvers.methods._naming import best_entries, required_count
from adjust_torch.solvers.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Options(AlternatingOptions):
    """The defaults are the published settings.

    Attributes:
        row_sum: whether each map's coefficients sum to exactly 1, which pins the scale of the maps, or to
            at most 1.
    """

    row_sum: Literal["equal", "at_most"] = "equal"


def start(problem: Problem, options: Options) -> Alternation:
    """The iteration at its random start, in which every voxel is full."""
    count, atoms = required_count(problem, "aapm"), problem.atoms
    generator = torch.Generator().manual_seed(options.seed)
    maps = uniform(generator, atoms, count, *problem.projector.geometry.shape)
    maps = torch.nn.functional.normalize(maps, p=1, dim=0)
    coefficients = uniform(generator, atoms, count, len(atoms))
    project = partial(project_coefficients, row_sum=options.row_sum)
    return Alternation(problem, options, atoms, maps, coefficients, project_maps, project)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    maps, coefficients, reason = start(problem, options).solve(monitor)
    dictionary, entries = problem.dictionary, best_entries(coefficients)
    names = [dictionary.names[entry] for entry in entries]
    result = Result(
        maps, coefficients @ problem.atoms, coefficients, names, monitor.history, reason, dictionary
    )
    result.details |= Choices(sum_bound=1.0).details()
    rows = zip(names, entries, coefficients.tolist(), strict=True)
    if blends := [name for name, entry, row in rows if row[entry] <= sum(row) / 2]:
        result.warnings.append(
            f"The maps named {', '.join(blends)} are blends in which that entry has at most half the "
            "weight. Run more iterations, or try another seed."
        )
    return result
