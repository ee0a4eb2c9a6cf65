"""`reconstruct`, and the solvers that it can call.

A solver is a public module of `adjust_torch.solvers.methods` that defines a frozen dataclass `Options` and
`solve(problem, options, monitor) -> Result`. The user's own is a function, which `user_solver` wraps as one.
"""

import inspect
import pkgutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from importlib import import_module
from typing import Any

import torch

from adjust_torch.devices import full_precision
from adjust_torch.devices.recycling import recycling
from adjust_torch.errors import AdjustWarning, InputError, did_you_mean
from adjust_torch.physics import Dictionary
from adjust_torch.preprocessing.merging import merge_channels
from adjust_torch.problem import checked_problem
from adjust_torch.projectors import Projector
from adjust_torch.result import Result
from adjust_torch.solvers import methods
from adjust_torch.solvers.monitor import Callback, Monitor, State
from adjust_torch.solvers.user_solver import UserOptions
from adjust_torch.threads import without_spinning
from adjust_torch.verdict.judgement import judged_by_names


def solver_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(methods.__path__) if module.name[0] != "_")


def solver_options(solver: str | Callable[..., Any], **options: Any) -> Any:
    """The checked options of a solver."""
    if not isinstance(solver, str) or not {":", "."}.isdisjoint(solver):
        for name in options.keys() & inspect.signature(reconstruct).parameters:
            raise InputError(f"{name} is no option of a solver, but an argument of reconstruct. Rename it.")
        return UserOptions.of(solver, options)
    if solver not in (names := solver_names()):
        hint = did_you_mean(str(solver), names)
        raise InputError(
            f"Unknown solver {solver!r}; choose from {', '.join(names)}, or give your own as "
            f"my_package.module:function.{hint}"
        )
    kind = import_module(f"{methods.__name__}.{solver}").Options
    known = [field.name for field in fields(kind)]
    for name in options.keys() - known:
        hint = did_you_mean(name, known)
        raise InputError(f"Solver {solver!r} has no option {name!r}; it takes {', '.join(known)}.{hint}")
    return kind(**options)


def reconstruct(
    sinograms: Any,
    projector: Projector | Sequence[Projector],
    dictionary: Dictionary,
    n_materials: int | None = None,
    solver: str | Callable[..., Any] = "adjust",
    *,
    photons: Any = None,
    mask: Any = None,
    regions: Any = None,
    known: Any = None,
    callback: Callback | None = None,
    resume: State | None = None,
    **options: Any,
) -> Result:
    """Turn spectral sinograms into named material maps.

    Args:
        sinograms: (C, views, detectors) or (C, detector_rows, views, detectors) log attenuation.
        projector: the scan's projector. If the channels have geometries of their own, a list of projectors,
            with a list of `sinograms`, `photons` and `mask` as `merge_channels` takes them.
        dictionary: candidate materials on the same C channels.
        n_materials: the number of maps; None estimates it.
        solver: one of `solver_names()`, or your own function or its import path. That takes a `Problem` and
            the `options`, and returns a `Result`, or one map for each entry of the problem's dictionary. With
            the option `materials`, that dictionary holds just those.
        photons: open-beam counts: (C,), a flat field (C, [detector_rows,] detectors), or broadcastable to
            the sinograms. They give each measurement its Poisson variance; without them the noise is
            estimated from the sinograms. With them, a count of zero may be given as infinite attenuation,
            or as half a photon.
        mask: True where a measurement is bad, (C,) or broadcastable to the sinograms.
        regions: boolean masks of the grid's shape, by name. `Result.regions` holds each map's mean in each,
            with its error. None takes the object's uniform regions.
        known: such masks by the one material that fills them, as {"H2O": mask} or {"C5H8O2@1.18": mask}.
            They tighten the fit of the dictionary's scanner.
        callback: called with a `Status` every few iterations; returning False stops the solver.
        resume: a snapshot from `Status.state()` of a call with the same arguments.
        options: fields of the solver's `Options`, such as `max_iterations` and `seed`.

    Each of `Result.warnings` is also issued as an `AdjustWarning`. No gradient flows through this call;
    `ADJUSTLayer` is the differentiable form.
    """
    checked = solver_options(solver, **options)
    if isinstance(projector, Sequence):
        sinograms, projector, photons, mask = merge_channels(sinograms, projector, photons, mask)
    problem = checked_problem(sinograms, projector, dictionary, n_materials, photons, mask, regions, known)
    with (
        torch.no_grad(),
        without_spinning(),
        full_precision(),
        recycling(),
        torch.autocast(problem.sinograms.device.type, enabled=False),
    ):
        result: Result = import_module(type(checked).__module__).solve(
            problem, checked, monitor := Monitor(callback, resume)
        )
        if result.verdict is None:
            result = judged_by_names(problem, result)
    result.warnings = [*problem.warnings, *result.warnings]
    for message in result.warnings:
        if message not in monitor.announced:
            warnings.warn(message, AdjustWarning, stacklevel=2)
    return result
