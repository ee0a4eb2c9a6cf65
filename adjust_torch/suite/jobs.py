"""Run solvers over the suite, and score their maps by name."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.devices.kernels import first_line
from adjust_torch.diagnostics.timing import hardware
from adjust_torch.errors import InputError
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.load import load
from adjust_torch.pipeline.settings import Method, Resources
from adjust_torch.pipeline.solve import call_solver
from adjust_torch.result import EMPTY
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.solvers import solver_options
from adjust_torch.suite.cases import Form, described, subject_of
from adjust_torch.suite.rows import JobRow, load_rows, save_rows

_TOLD = ("nothing", "count", "materials")


@dataclass(frozen=True)
class Entrant:
    """A solver under the `label` of its rows. `cap` is the form's on iterations, if it shortens this one."""

    label: str
    solver: Any
    options: Mapping[str, Any]
    told: str
    cap: int | None

    @classmethod
    def of(cls, label: str, solver: Any, options: Mapping[str, Any], form: Form) -> Self:
        """The option `told` is the suite's own. By default a solver is told the least that it needs."""
        own = dict(options)
        if "materials" in own or "seed" in own:
            raise InputError(f"{label}: the suite sets seed and materials. Use told=materials to get them.")
        told, checked = own.pop("told", None), solver_options(solver, **own)
        needs = (True, getattr(checked, "needs_count", False), getattr(checked, "needs_materials", False))
        if (told := told or _TOLD[max(level for level, is_so in enumerate(needs) if is_so)]) not in _TOLD:
            raise InputError(f"{label}: told must be one of {', '.join(_TOLD)}, not {told!r}.")
        usual, cap = getattr(checked, "max_iterations", 0), form.most_iterations
        is_capped = cap and usual > cap and "max_iterations" not in own and solver != "quick"
        return cls(label, solver, own, told, cap if is_capped else None)


@dataclass(frozen=True)
class Trial:
    """One scan of the suite. The `inputs` hold nothing of the truth, not even its regions.

    Attributes:
        truth: by material, its (*grid) map in the dictionary's unit.
        scored_as: entries that count as another.
    """

    form: Form
    case: str
    seed: int
    inputs: Inputs
    truth: dict[str, Tensor]
    scored_as: Mapping[str, str]

    @classmethod
    def of(cls, form: Form, case: str, seed: int) -> Self:
        scan, spectral = described(form, case, seed)
        made = load(Job(scan, spectral, Method()), Workplace(Resources(), Ranks(torch.device("cpu"))))
        phantom = made.phantom
        assert phantom is not None
        scored_as = {**phantom.scored_as, **subject_of(case).scored_as}
        # Means over each voxel. Against the paper's voxel centres, a perfect solver would miss every edge.
        maps = phantom.area_fractions(made.projector.geometry.shape, scan.oversampling)
        maps *= phantom.multiples(made.dictionary)[:, None, None]
        inputs = Inputs(made.sinograms, made.projector, made.dictionary, None, made.photons)
        return cls(form, case, seed, inputs, _merged(phantom.materials, maps, scored_as), scored_as)

    def row(self, entrant: Entrant, device: torch.device) -> JobRow:
        unit, scale = ("mg/ml", 1000) if self.inputs.dictionary.unit == DENSITY_UNIT else ("%", 100)

        def size(values: Tensor) -> float:
            return float(f"{scale * values.double().square().mean().sqrt():.5g}")

        row = JobRow(
            form=self.form.name,
            case=self.case,
            seed=self.seed,
            solver=entrant.label,
            told=entrant.told,
            release=__version__,
            hardware=hardware(device),
            unit=unit,
            sizes={name: size(true) for name, true in self.truth.items()},
        )
        options = {**entrant.options, "seed": self.seed}
        if entrant.cap:
            options["max_iterations"] = entrant.cap
        if entrant.told == "materials":
            # In the dictionary's order, which says nothing more of the object.
            options["materials"] = [name for name in self.inputs.dictionary.names if name in self.truth]
        inputs = replace(self.inputs, n_materials=None if entrant.told == "nothing" else len(self.truth))
        clock = time.process_time if device.type == "cpu" else time.perf_counter
        start = clock()
        try:
            result = call_solver(inputs, Method(solver=entrant.solver, options=options), device)
            maps, seconds = result.maps.cpu(), clock() - start
        except Exception as error:  # Whatever stops one solver, the others go on.
            return replace(row, failure=str(error) if isinstance(error, InputError) else first_line(error))
        if not maps.isfinite().all():
            return replace(row, failure="Its maps hold NaN or infinite values.")
        found = _merged(result.materials, maps, self.scored_as)
        return replace(
            row,
            names=list(found),
            errors={name: size(found.get(name, 0) - true) for name, true in self.truth.items()},
            grade=result.grade,
            is_cut_short=bool(entrant.cap) and result.stop_reason == "max_iterations",
            seconds=round(seconds, 3),
        )


def run_suite(
    entrants: Sequence[Entrant],
    form: Form,
    cases: Sequence[str],
    folder: Path,
    device: torch.device,
    again: bool = False,
    report: Callable[[JobRow], None] = lambda row: None,
) -> list[JobRow]:
    """Do the jobs that the folder lacks, or that failed, and save after each. Returns all of its rows.

    Args:
        again: first drop the rows of these entrants in these cases.
    """
    rows = {row.job: row for row in load_rows(folder, form)}
    if again:
        labels = {entrant.label for entrant in entrants}
        rows = {job: row for job, row in rows.items() if not (row.solver in labels and row.case in cases)}
        save_rows(folder, rows.values())
    done, is_warm = {job for job, row in rows.items() if not row.failure}, False
    for case, seed in ((case, seed) for case in cases for seed in range(form.seeds)):
        if not (waiting := [entrant for entrant in entrants if (entrant.label, case, seed) not in done]):
            continue
        trial = Trial.of(form, case, seed)
        if not is_warm:  # So that no solver's time holds the imports and the loading of the usual kernels.
            trial.row(Entrant.of("", "adjust", {"max_iterations": 1}, form), device)
            is_warm = True
        for entrant in waiting:
            row = trial.row(entrant, device)
            rows[row.job] = row
            save_rows(folder, rows.values())
            report(row)
    return list(rows.values())


def _merged(names: Sequence[str], maps: Iterable[Tensor], scored_as: Mapping[str, str]) -> dict[str, Tensor]:
    merged: dict[str, Any] = defaultdict(int)
    for name, values in zip(names, maps, strict=True):
        if name != EMPTY:
            merged[scored_as.get(name, name)] += values
    return dict(merged)
