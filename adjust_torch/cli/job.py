"""One run from start to end, with what it prints."""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adjust_torch.cli import folder as names
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.outputs import write_result, write_views
from adjust_torch.cli.presentation import check_presentation, presented
from adjust_torch.cli.progress import solve_with_checkpoints
from adjust_torch.cli.stages import is_scale_free, is_told_materials, load, score
from adjust_torch.cli.summary import Summary, facts, materials_table, summarise
from adjust_torch.cli.table import one_line
from adjust_torch.devices import resolve_device
from adjust_torch.evaluation.misfit import misfit
from adjust_torch.solvers import Result


def run_job(config: Config, overrides: Sequence[str] = ()) -> Summary:
    """Load, solve, score and write into `config["output_dir"]`. `overrides` label the run in a sweep."""
    folder = Path(config["output_dir"]).expanduser()
    names.check_folder(folder, config["overwrite"])
    resolve_device(config["device"])
    inputs = _announced_inputs(config)
    check_presentation(config, inputs.dictionary)
    folder.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    result = solve_with_checkpoints(config, inputs, folder / names.CHECKPOINT)
    seconds = time.perf_counter() - start
    return _finish(folder, config, inputs, result, seconds, overrides)


def _announced_inputs(config: Config) -> Inputs:
    is_told, name = is_told_materials(config), config["solver"]["name"]  # Checks the solver's options early.
    inputs = load(config)
    if is_told:
        materials = ", ".join(inputs.true_materials or [])
        inputs.notes.append(f"solver={name} needs known spectra, so it is told the materials: {materials}.")
    if inputs.truth is not None and is_scale_free(config):
        inputs.notes.append(
            f"solver={name} leaves the scale free, so its maps are scored over their maximum."
        )
    for note in inputs.notes:
        print(one_line(note))
    _warn(inputs.warnings)
    return inputs


def _finish(
    folder: Path, config: Config, inputs: Inputs, solved: Result, seconds: float, overrides: Sequence[str]
) -> Summary:
    shown, unit_warnings = presented(config, solved)
    result = replace(solved, warnings=[*inputs.warnings, *solved.warnings, *unit_warnings])
    write_result(folder, config, inputs, result)
    unexplained = misfit(result, inputs.sinograms, inputs.projector, inputs.mask)
    scores = score(config, inputs, result)
    summary = summarise(config, inputs, result, scores, unexplained.relative, seconds, overrides)
    print(f"\n{materials_table(result, shown)}\n")
    print("  ".join(f"{heading}: {value}" for heading, value in facts(summary).items()), flush=True)
    _warn([*solved.warnings, *unit_warnings])
    write_views(folder, config, inputs, result, shown, unexplained, summary)
    print(f"Wrote {folder / names.REPORT} and the results beside it.")
    return summary


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"warning: {one_line(message)}", file=sys.stderr)
