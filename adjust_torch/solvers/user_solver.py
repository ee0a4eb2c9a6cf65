"""A solver from outside the package: what it is given, and how what it returns is checked and judged."""

import json
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.problem import Problem
from adjust_torch.result import EMPTY, Choices, Result, Verdict
from adjust_torch.solvers.joint.maps.descent import WholeScan
from adjust_torch.solvers.joint.naming.separation import inseparable
from adjust_torch.solvers.joint.stages import NamingOptions, is_polychromatic
from adjust_torch.solvers.methods._naming import KnownMaterialsOptions, known_materials, known_result
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.user_code import UserCode
from adjust_torch.verdict.judgement import judged, judged_by_names

# From this share of the data left over, maps are not slightly wrong but in another unit or order.
_UNEXPLAINED = 0.9


@dataclass(frozen=True)
class UserOptions:
    """Attributes:

    materials: the entries that the solver's dictionary is cut down to.
    needs_materials: whether a simulation tells it the phantom's, which materials="phantom" asks for.
    """

    code: UserCode
    materials: list[str] | None
    needs_materials: bool

    @classmethod
    def of(cls, solver: Any, options: dict[str, Any]) -> "UserOptions":
        own, wanted = dict(options), options.get("materials")
        is_told = isinstance(own.pop("materials", None), str) and wanted == "phantom"
        # Every configuration has a seed, and a function need not take one.
        offered = {"seed": own.pop("seed")} if "seed" in own else {}
        materials = KnownMaterialsOptions(materials=None if is_told else wanted).materials
        return cls(UserCode(solver, "solver", own, **offered), materials, is_told)


def solve(problem: Problem, options: UserOptions, monitor: Monitor) -> Result:
    """The user's function runs in one go, so there are no callbacks and no checkpoints."""
    code, told = options.code, problem
    if options.materials is not None:
        known = known_materials(problem, KnownMaterialsOptions(materials=options.materials), code.title)
        told = replace(problem, dictionary=known, n_materials=len(known))
    with torch.enable_grad():
        returned = code.built()(_copied(told))
    data = Measurements(problem)
    if isinstance(returned, Result):
        result = _checked_result(returned, problem, code)
    else:
        names, maps = _named_maps(_checked_maps(returned, problem, code), told, options)
        result = known_result(problem, names, maps, monitor, "converged")
        result.warnings, result.cautions = inseparable(data, _with_model(result, problem).model(maps), names)
    result = _with_model(result, problem)
    if options.materials is not None:
        result.details["given"] = True
    return _judged(problem, result, data, code)


def _judged(problem: Problem, result: Result, data: Measurements, code: UserCode) -> Result:
    """Anew, since a verdict that came with it may be of other maps, or of other regions."""
    lengths = problem.projector(result.modelled_maps())
    residual = float(WholeScan(data, Reduction.of(data, result.model(lengths))).residual(lengths, lengths))
    if not {"iteration", "residual"} <= result.history.keys():
        result.history = {"iteration": [1], "residual": [residual]}
    found = (judged if EMPTY in result.materials else judged_by_names)(problem, result)
    # The tests of fit expand the model around the maps, so far from the data they miss or misname the fault.
    if not residual < (1 if found.verdict and found.verdict.fits else _UNEXPLAINED):
        warning = (
            f"{code.title} returned maps that explain next to nothing of the data. They must be in "
            "multiples of the dictionary's entries, so that their projections give the scan."
        )
        verdict = Verdict("iterations", 0.0, residual)
        found = replace(
            found, verdict=verdict, warnings=[*result.warnings, warning], cautions=result.cautions
        )
    warnings, cautions = (list(dict.fromkeys(said)) for said in (found.warnings, found.cautions))
    return replace(found, warnings=warnings, cautions=cautions)


def _copied(problem: Problem) -> Problem:
    """So that an edit in place changes neither the caller's scan nor the one that the maps are judged by."""
    tensors: Any = {name: value.clone() for name, value in vars(problem).items() if isinstance(value, Tensor)}
    return replace(problem, dictionary=problem.dictionary.select(range(len(problem.dictionary))), **tensors)


def _with_model(result: Result, problem: Problem) -> Result:
    """Maps are judged by all that is known of the beam, unless their solver says which model it fitted."""
    choices = Choices(data_term="polychromatic" if is_polychromatic(problem, NamingOptions()) else "linear")
    return replace(result, details=choices.details() | result.details)


def _checked_maps(values: Any, problem: Problem, code: UserCode) -> Tensor:
    maps, grid = code.output(values, problem.sinograms), problem.projector.geometry.shape
    if maps.shape[1:] != grid or not len(maps):
        raise InputError(
            f"{code.title} returned the shape {tuple(maps.shape)}, but maps are (materials, "
            f"{', '.join(map(str, grid))})."
        )
    if not maps.isfinite().all():
        raise InputError(f"{code.title} returned {int((~maps.isfinite()).sum())} NaN or infinite values.")
    return maps


def _named_maps(maps: Tensor, told: Problem, options: UserOptions) -> tuple[list[str], Tensor]:
    """One map for each entry. A solver that was told no materials names them by leaving the others zero."""
    names = list(told.dictionary.names)
    if len(maps) != len(names):
        advice = " Name its materials in the option materials, or return a Result." * (not options.materials)
        raise InputError(
            f"{options.code.title} returned the shape {tuple(maps.shape)}, but must return one map for each "
            f"of the {len(names)} entries of problem.dictionary.{advice}"
        )
    if options.materials or told.n_materials == len(names) or not maps.any():
        return names, maps
    rows = maps.flatten(1).any(1).nonzero()[:, 0].tolist()
    return [names[row] for row in rows], maps[rows]


def _checked_result(result: Result, problem: Problem, code: UserCode) -> Result:
    """With tensors like the scan's, and records that result.h5 can hold."""
    maps, names = _checked_maps(result.maps, problem, code), list(result.materials)
    spectra, coefficients = (code.output(one, maps) for one in (result.spectra, result.coefficients))
    shapes = (len(maps), *spectra.shape, *coefficients.shape)
    if shapes != (len(names), len(names), len(problem.sinograms), len(names), len(result.dictionary)):
        raise InputError(
            f"{code.title} returned a Result with {len(names)} materials, {len(maps)} maps, spectra "
            f"{tuple(spectra.shape)} and coefficients {tuple(coefficients.shape)}. For M materials, "
            f"these must be M, (M, {len(problem.sinograms)}) and (M, {len(result.dictionary)})."
        )
    if strangers := [name for name in names if name not in (EMPTY, *result.dictionary.names)]:
        raise InputError(f"{code.title} returned a map of {strangers[0]!r}, which its dictionary lacks.")
    history, details = json.loads(json.dumps([result.history, result.details], default=_plain))
    tensors: Any = {"maps": maps, "spectra": spectra, "coefficients": coefficients}
    return replace(result, materials=names, history=history, details=details, **tensors)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)
