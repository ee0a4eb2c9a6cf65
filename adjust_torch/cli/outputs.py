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
from adjust_torch.cli.progress import deferred_interruption, watching
from adjust_torch.cli.summary import (
    RunLabel,
    Summary,
    facts,
    package_versions,
    region_rows,
    summarise,
    terminal_text,
)
from adjust_torch.derived.presentation import Presentation, Request, native_unit, present
from adjust_torch.errors import InputError, WriteError
from adjust_torch.evaluation.metrics import Scores
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.evaluation.shares import object_shares
from adjust_torch.evaluation.statements import Amount, listed, region_amounts
from adjust_torch.geometry import Geometry
from adjust_torch.io.export import export_images, export_warnings
from adjust_torch.io.results import load_provenance, save_result
from adjust_torch.io.results_export import save_csv, save_spectra
from adjust_torch.pipeline.solve import Solved
from adjust_torch.solvers import Result
from adjust_torch.storage import write_bytes, write_text, writing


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
    lacking, largest = [], None
    with deferred_interruption("Stopping once the result is saved.") as interruption, watching() as bar:
        bar.advance("saving the result", 0, None)
        try:
            shown = present(solved.result, plan.request)
            # An image that cannot be made puts no name or amount in doubt.
            lacking, largest = (
                shown.warnings + export_warnings(solved.result, shown, plan.formats),
                shown.largest,
            )
        finally:
            warnings, cautions = inputs.warnings + solved.result.warnings, solved.result.cautions + lacking
            result = replace(solved.result, warnings=warnings, cautions=cautions)
            _write_result(plan, inputs, solved, result, largest)
    advice = f"The result is saved. To write the rest, repeat the command with output_dir={plan.folder}"
    try:
        if interruption.is_set():
            raise KeyboardInterrupt
        return _write_rest(plan, inputs, replace(solved, result=result), shown, solved.result.warnings, score)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except WriteError as error:
        raise WriteError(f"{error} {advice}") from None


def write_preview(folder: Path, geometry: Geometry, request: Request, scan: str, result: Result) -> str:
    """The quick maps of a long run, as a figure and as TIFF. Returns a line that says where."""
    from adjust_torch.evaluation import figures, overview

    place, shown = folder / names.PREVIEW, present(result, request)
    try:
        names.remove_preview(folder)
        with writing(place):
            place.mkdir(exist_ok=True)
        title = f"Preview from one pass: {scan}"
        figure = overview.overview_figure(result, geometry, result.maps, shown, result.dictionary, scan=title)
        write_bytes(place / names.OVERVIEW, figures.png(figure))
        export_images(place, result, geometry, "tiff", replace(shown, images=[]))
    except InputError as error:
        names.remove_preview(folder)  # The result needs the room.
        return f"warning: The solve goes on without a preview. {error}"
    return (
        f"Wrote a preview of {listed(result.materials)}: {place / names.OVERVIEW}, with the maps beside it."
    )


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
    with watching() as bar:
        bar.advance("summing up", 0, None)
        unexplained, scores, shares = solved.misfit(), score(result), object_shares(result, shown)
    summary = summarise(plan.label, inputs, result, scores, unexplained.relative, solved.seconds, shares)
    print(terminal_text(result, shown, summary, shares), flush=True)
    warn(warnings)

    recorded = {**plan.record, "versions": package_versions()}
    configuration = yaml.safe_dump(recorded, sort_keys=False, allow_unicode=True)
    write_text(plan.folder / names.CONFIGURATION, configuration)
    save_spectra(plan.folder / names.SPECTRA, result)
    if len(rows := region_rows(region_amounts(result, shown.shown), shares)) > 1:
        save_csv(plan.folder / names.REGIONS, rows)
    with watching() as bar:
        export_images(plan.folder, result, inputs.projector.geometry, ["tiff", *plan.formats], shown)
        bar.advance("drawing the report", 0, None)
        _write_pictures(plan.folder, inputs, solved, shown, unexplained, summary, configuration, shares)
    write_text(plan.folder / names.SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _write_result(
    plan: OutputPlan, inputs: Inputs, solved: Solved, result: Result, largest: list[float] | None
) -> None:
    """Save what the solve has cost before anything else can fail, then clear away what it replaces."""
    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": package_versions(),
        "config": plan.record,
        "notes": inputs.notes,
        "solve": {
            "inputs": plan.identity,
            "seconds": solved.seconds,
            "warnings": solved.result.warnings,
            "cautions": solved.result.cautions,
        },
        "largest": largest,
    }
    path, geometry = plan.folder / names.RESULT, inputs.projector.geometry

    def save(place: Path) -> None:
        save_result(place, result, geometry, provenance, native_unit(result), plan.overwrite)

    if plan.identity is None:  # Its parts stay in the folder, and may be too large for any other.
        save(path)
    else:
        names.save_or_rescue(save, path, "To finish there, repeat the command with output_dir={folder}")
    replaced = [one for one in names.earlier_files(plan.folder) if one != path and plan.overwrite]
    names.remove_preview(plan.folder)
    for earlier in (*replaced, plan.folder / names.CHECKPOINT):
        earlier.unlink(missing_ok=True)
    for series in {one.parent for one in replaced if one.suffix == ".dcm"}:
        with suppress(OSError):  # It also holds a file of the user's.
            series.rmdir()


def _write_pictures(
    folder: Path,
    inputs: Inputs,
    solved: Solved,
    shown: Presentation,
    misfit: Misfit,
    summary: Summary,
    configuration: str,
    shares: Sequence[Amount],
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
        shares=shares,
    )
    write_text(folder / names.REPORT, page)
