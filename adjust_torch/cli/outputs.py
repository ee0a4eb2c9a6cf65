"""The last stage of a run: its files."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml

from adjust_torch.cli import folder as names
from adjust_torch.cli.inputs import Inputs, warn
from adjust_torch.cli.progress import deferred_interruption
from adjust_torch.cli.summary import RunLabel, Summary, facts, package_versions, summarise, terminal_text
from adjust_torch.derived.presentation import Presentation, Request, native_unit, present
from adjust_torch.errors import InputError, WriteError
from adjust_torch.evaluation.metrics import Scores
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.evaluation.statements import region_amounts
from adjust_torch.io.export import export_images, export_warnings
from adjust_torch.io.results import load_provenance, save_result
from adjust_torch.io.results_export import save_csv, save_spectra
from adjust_torch.pipeline.solve import Solved
from adjust_torch.solvers import Result
from adjust_torch.storage import write_bytes, write_text


@dataclass(frozen=True)
class OutputPlan:
    """Attributes:

    formats: of the images, besides TIFF.
    record: the run's configuration, which is stored and never read.
    identity: of the inputs, by which a later run knows the result for its own; None for a solve in parts.
    """

    folder: Path
    overwrite: bool
    request: Request
    formats: Sequence[str]
    label: RunLabel
    record: Mapping[str, Any]
    identity: Mapping[str, str] | None = None


def write_outputs(
    plan: OutputPlan, inputs: Inputs, solved: Solved, score: Callable[[Result], Scores | None]
) -> Summary:
    """Everything after the solve. The summary is written last, and so marks a finished run."""
    warnings = list(solved.result.warnings)
    with deferred_interruption("Stopping once the result is saved.") as interruption:
        try:
            shown = present(solved.result, plan.request)
            warnings += shown.warnings + export_warnings(solved.result, shown, plan.formats)
        finally:
            result = replace(solved.result, warnings=[*inputs.warnings, *warnings])
            _write_result(plan, inputs, solved, result)
    advice = f"The result is saved. To write the rest, repeat the command with output_dir={plan.folder}"
    try:
        if interruption.is_set():
            raise KeyboardInterrupt
        return _write_rest(plan, inputs, replace(solved, result=result), shown, warnings, score)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except WriteError as error:
        raise WriteError(f"{error} {advice}") from None


def unfinished_solve(folder: Path) -> dict[str, Any] | None:
    """What a run noted of its solve, if it saved its result there but not all the other files."""
    if not (folder / names.SUMMARY).exists():
        with suppress(InputError):
            return load_provenance(folder / names.RESULT).get("solve")
    return None


def _write_rest(
    plan: OutputPlan,
    inputs: Inputs,
    solved: Solved,
    shown: Presentation,
    warnings: Sequence[str],
    score: Callable[[Result], Scores | None],
) -> Summary:
    result = solved.result
    print(*solved.notes, sep="\n", end="\n" if solved.notes else "")
    unexplained = solved.misfit()
    summary = summarise(plan.label, inputs, result, score(result), unexplained.relative, solved.seconds)
    print(terminal_text(result, shown, summary), flush=True)
    warn(warnings)

    recorded = {**plan.record, "versions": package_versions()}
    configuration = yaml.safe_dump(recorded, sort_keys=False, allow_unicode=True)
    write_text(plan.folder / names.CONFIGURATION, configuration)
    _write_tables(plan.folder, result, shown)
    export_images(plan.folder, result, inputs.projector.geometry, ["tiff", *plan.formats], shown)
    _write_pictures(plan.folder, inputs, solved, shown, unexplained, summary, configuration)
    write_text(plan.folder / names.SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _write_result(plan: OutputPlan, inputs: Inputs, solved: Solved, result: Result) -> None:
    """Save what the solve has cost before anything else can fail, then clear away what it replaces."""
    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": package_versions(),
        "config": plan.record,
        "notes": inputs.notes,
        "solve": {"inputs": plan.identity, "seconds": solved.seconds, "warnings": solved.result.warnings},
    }
    path, geometry = plan.folder / names.RESULT, inputs.projector.geometry

    def save(place: Path) -> None:
        save_result(place, result, geometry, provenance, native_unit(result), plan.overwrite)

    if plan.identity is None:  # Its parts stay in the folder, and may be too large for any other.
        save(path)
    else:
        names.save_or_rescue(save, path, "To finish there, repeat the command with output_dir={folder}")
    replaced = [one for one in names.earlier_files(plan.folder) if one != path and plan.overwrite]
    for earlier in (*replaced, plan.folder / names.CHECKPOINT):
        earlier.unlink(missing_ok=True)
    for series in {one.parent for one in replaced if one.suffix == ".dcm"}:
        with suppress(OSError):  # It also holds a file of the user's.
            series.rmdir()


def _write_tables(folder: Path, result: Result, shown: Presentation) -> None:
    save_spectra(folder / names.SPECTRA, result)
    rows = [
        [region, amount.material, amount.mean, amount.error, amount.unit]
        for region, amounts in region_amounts(result, shown.shown).items()
        for amount in amounts
    ]
    if rows:
        save_csv(folder / names.REGIONS, [["region", "material", "mean", "standard error", "unit"], *rows])


def _write_pictures(
    folder: Path,
    inputs: Inputs,
    solved: Solved,
    shown: Presentation,
    misfit: Misfit,
    summary: Summary,
    configuration: str,
) -> None:
    from adjust_torch.evaluation import figures, overview, report
    from adjust_torch.evaluation.region_spectra import region_spectra

    result, geometry = solved.result, inputs.projector.geometry
    measured = region_spectra(result, solved.residuals())
    name = summary["scan"]
    figure = overview.overview_figure(result, geometry, result.maps, shown, inputs.dictionary, measured, name)
    write_bytes(folder / names.OVERVIEW, figures.png(figure))
    write_bytes(folder / names.OVERLAY, figures.png(overview.overlay_figure(result, geometry, shown), 200))
    page = report.render_report(
        result,
        geometry,
        maps=result.maps,
        unit=shown,
        tabulated=inputs.dictionary,
        misfit=misfit,
        facts=facts(summary),
        notes=inputs.notes,
        configuration=configuration,
        measured=measured,
        scan=name,
    )
    write_text(folder / names.REPORT, page)
