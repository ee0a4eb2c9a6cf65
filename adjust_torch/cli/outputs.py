"""The last stage of a run: its files."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import yaml

from adjust_torch.cli import folder as names
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs, warn
from adjust_torch.cli.presentation import Presentation, native_unit, presented
from adjust_torch.cli.stages import score
from adjust_torch.cli.summary import Summary, facts, materials_table, package_versions, summarise
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.geometry import Geometry
from adjust_torch.io.atomic import write_bytes, write_text
from adjust_torch.io.results import save_result
from adjust_torch.io.results_export import file_name_part, save_spectra, save_tiff
from adjust_torch.pipeline.solve import Solved
from adjust_torch.solvers import Result


def write_outputs(
    folder: Path, config: Config, inputs: Inputs, solved: Solved, overrides: Sequence[str]
) -> Summary:
    """Everything after the solve: the result, what is printed of it, and the files that show it."""
    shown, unit_warnings = presented(config, solved.result)
    result = replace(solved.result, warnings=[*inputs.warnings, *solved.result.warnings, *unit_warnings])
    write_result(folder, config, inputs, result)
    unexplained, scores = solved.misfit(), score(config, inputs, result)
    summary = summarise(config, inputs, result, scores, unexplained.relative, solved.seconds, overrides)
    print(f"\n{materials_table(result, shown)}\n")
    print("  ".join(f"{heading}: {value}" for heading, value in facts(summary).items()), flush=True)
    warn([*solved.result.warnings, *unit_warnings])
    write_views(folder, config, inputs, result, shown, unexplained, summary)
    return summary


def write_result(folder: Path, config: Config, inputs: Inputs, result: Result) -> None:
    """Save what the solve has cost before anything else can fail, then clear away what it replaces."""
    provenance = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": package_versions(),
        "config": config,
        "notes": inputs.notes,
    }
    unit, overwrite = native_unit(config, result.dictionary), config["overwrite"]
    save_result(folder / names.RESULT, result, inputs.projector.geometry, provenance, unit, overwrite)
    replaced = set(names.earlier_files(folder)) - {folder / names.RESULT} if overwrite else set()
    for path in (*replaced, folder / names.CHECKPOINT):
        path.unlink(missing_ok=True)


def write_views(
    folder: Path,
    config: Config,
    inputs: Inputs,
    result: Result,
    shown: Presentation,
    misfit: Misfit,
    summary: Summary,
) -> None:
    """Everything that is derived from the result. The summary comes last, and so marks a finished run."""
    from adjust_torch.evaluation.figures import overview_figure, png
    from adjust_torch.evaluation.report import render_report

    geometry = inputs.projector.geometry
    recorded = config | {"versions": package_versions()}
    configuration = yaml.safe_dump(recorded, sort_keys=False, allow_unicode=True)
    write_text(folder / names.CONFIGURATION, configuration)
    save_spectra(folder / names.SPECTRA, result)
    _write_tiffs(folder / names.TIFFS, result, shown, geometry)
    overview = overview_figure(result, geometry, shown.maps, shown.unit, inputs.dictionary)
    write_bytes(folder / names.OVERVIEW, png(overview))
    report = render_report(
        result,
        geometry,
        maps=shown.maps,
        unit=shown.unit,
        tabulated=inputs.dictionary,
        misfit=misfit,
        facts=facts(summary),
        notes=inputs.notes,
        configuration=configuration,
    )
    write_text(folder / names.REPORT, report)
    write_text(folder / names.SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def _write_tiffs(folder: Path, result: Result, shown: Presentation, geometry: Geometry) -> None:
    folder.mkdir(exist_ok=True)
    for number, (name, image) in enumerate(zip(result.materials, shown.maps, strict=True), start=1):
        stem = f"map_{number:02}_{file_name_part(name)}".rstrip("_")
        save_tiff(folder / f"{stem}.tif", image, geometry, f"{name} ({shown.unit})")
    for energy, image in shown.monoenergetic.items():
        description = f"Attenuation at {energy} keV (1/mm)"
        save_tiff(folder / f"monoenergetic_{energy}keV.tif", image, geometry, description)
