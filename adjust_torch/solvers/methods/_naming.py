"""Which materials a published method works with, and what its maps are called."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.problem import Problem
from adjust_torch.result import Choices, Result
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.options import SolverOptions


@dataclass(frozen=True, kw_only=True)
class KnownMaterialsOptions(SolverOptions):
    """Options of a solver that cannot identify materials.

    Attributes:
        materials: the dictionary entries that the object holds; None means all of them.
    """

    needs_materials: ClassVar[bool] = True
    materials: list[str] | None = None


def required_count(problem: Problem, solver: str) -> int:
    if problem.n_materials is None:
        raise InputError(
            f"Solver {solver!r} cannot estimate the number of materials. Set n_materials, or use the "
            "solver 'adjust'."
        )
    return problem.n_materials


def known_materials(problem: Problem, options: KnownMaterialsOptions, solver: str) -> Dictionary:
    """The entries that the user says are present."""
    dictionary, count = problem.dictionary, problem.n_materials
    if options.materials is None:
        if count not in (None, len(dictionary)):
            raise InputError(
                f"Solver {solver!r} cannot choose {count} of the {len(dictionary)} dictionary entries. "
                "Name them in its option materials, or use the solver 'adjust'."
            )
        return dictionary
    if not options.materials or count not in (None, len(options.materials)):
        raise InputError(
            f"materials names {len(options.materials)} entries, but n_materials is {count}. Name one for "
            "each map."
        )
    return dictionary.select(options.materials)


def measured_channels(problem: Problem) -> Tensor:
    """(C,) 1 for a channel with any good measurement, else 0."""
    if problem.mask is None:
        return problem.sinograms.new_ones(len(problem.sinograms))
    return (~problem.mask).flatten(1).any(1).to(problem.sinograms)


def best_entries(scores: Tensor) -> list[int]:
    """A different column for each row of (M, D) scores, with the highest total."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(scores.numpy(force=True), maximize=True)[1].tolist()


def known_result(problem: Problem, names: list[str], maps: Tensor, monitor: Monitor, reason: str) -> Result:
    """The result for maps of whole dictionary entries."""
    dictionary, atoms = problem.dictionary, problem.atoms
    rows = [dictionary.index(name) for name in names]
    coefficients = torch.eye(len(atoms), dtype=atoms.dtype, device=atoms.device)[rows]
    return Result(maps, atoms[rows], coefficients, list(names), monitor.history, reason, dictionary)


def blind_result(problem: Problem, maps: Tensor, spectra: Tensor, monitor: Monitor, reason: str) -> Result:
    """The result for freely fitted (M, C) spectra, each named after and scaled to the nearest entry."""
    measured = measured_channels(problem)
    atoms, found = problem.atoms * measured, spectra * measured
    unit = torch.nn.functional.normalize
    rows = best_entries(unit(found, dim=1) @ unit(atoms, dim=1).T)
    tiny = torch.finfo(maps.dtype).tiny
    scales = found.norm(dim=1) / atoms[rows].norm(dim=1).clamp(min=tiny)
    names = [problem.dictionary.names[row] for row in rows]
    result = known_result(problem, names, torch.einsum("m,m...->m...", scales, maps), monitor, reason)
    result.spectra = found / scales.clamp(min=tiny)[:, None]
    result.details |= Choices(scale_free=True).details()
    return result
