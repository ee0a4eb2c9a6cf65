"""cJoint: maps and spectra fitted together, with no dictionary and no constraint but their range."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._alternating import AlternatingOptions, Alternation
from adjust_torch.solvers.methods._loop import uniform
from adjust_torch.solvers.methods._naming import blind_result, required_count
from adjust_torch.solvers.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Options(AlternatingOptions):
    """The defaults are the published settings."""

    scale_free: ClassVar[bool] = True
    max_iterations: int = 2000
    inner_steps: int = 3


def start(problem: Problem, options: Options) -> Alternation:
    """AAPM's iteration with one atom for each channel, so that the coefficients are the spectra."""
    count, data = required_count(problem, "cjoint"), problem.sinograms
    generator = torch.Generator().manual_seed(options.seed)
    maps = uniform(generator, data, count, *problem.projector.geometry.shape)
    spectra = uniform(generator, data, count, len(data))
    # Start at the data's level, whatever their unit.
    spectra *= data.mean(tuple(range(1, data.ndim))).clamp(min=0).sum() / (
        problem.projector(maps).flatten(1).mean(1) @ spectra.sum(1)
    )
    atoms = torch.eye(len(data), dtype=data.dtype, device=data.device)
    return Alternation(problem, options, atoms, maps, spectra, lambda a: a.clamp(0, 1), torch.relu)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    maps, spectra, reason = start(problem, options).solve(monitor)
    return blind_result(problem, maps, spectra, monitor, reason)
