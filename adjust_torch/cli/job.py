"""One run from start to end, with what it prints."""

import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from adjust_torch.cli import folder as names
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs, announce, warn
from adjust_torch.cli.memory import TooLarge
from adjust_torch.cli.outputs import write_result, write_views
from adjust_torch.cli.presentation import Presentation, check_presentation, presented
from adjust_torch.cli.progress import solve_with_checkpoints
from adjust_torch.cli.stages import is_scale_free, is_told_materials, load, score
from adjust_torch.cli.summary import Summary, facts, materials_table, summarise
from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit, misfit
from adjust_torch.scaling.ranks import launched_ranks
from adjust_torch.solvers import Result


def run_job(config: Config, overrides: Sequence[str] = ()) -> Summary | None:
    """Load, solve, score and write into `config["output_dir"]`. `overrides` label the run in a sweep.

    Under torchrun only the first rank gets the summary.
    """
    folder = Path(config["output_dir"]).expanduser()
    if launched_ranks() > 1 or config["slab"] is not None or _resumes_parts(folder, config):
        return _run_in_parts(folder, config, overrides)
    names.check_folder(folder, config["overwrite"])
    resolve_device(config["device"])
    try:
        inputs = _announced_inputs(config)
    except TooLarge:
        if config["solver"]["name"] != "adjust":
            raise
        return _run_in_parts(folder, config, overrides)
    check_presentation(config, inputs.dictionary)
    folder.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    result = solve_with_checkpoints(config, inputs, folder / names.CHECKPOINT)
    seconds = time.perf_counter() - start

    def unexplained() -> Misfit:
        return misfit(result, inputs.sinograms, inputs.projector, inputs.mask)

    return _finish(folder, config, inputs, result, presented(config, result), unexplained, seconds, overrides)


def _resumes_parts(folder: Path, config: Config) -> bool:
    """A job that was begun in parts goes on so, even if it would now fit in one piece."""
    is_begun = not config["overwrite"] and any(folder.glob(f"{names.PARTS}/*.h5"))
    if is_begun and config["solver"]["name"] != "adjust":
        raise InputError(
            f"{folder} holds an unfinished run of solver=adjust. Choose another output_dir, or add "
            "overwrite=true to discard it."
        )
    return is_begun


def _run_in_parts(folder: Path, config: Config, overrides: Sequence[str]) -> Summary | None:
    from adjust_torch.cli.large import presented_in_parts, solve_in_parts

    if (solved := solve_in_parts(config)) is None:
        return None
    shown = presented_in_parts(config, solved.result)
    return _finish(
        folder, config, solved.inputs, solved.result, shown, lambda: solved.misfit, solved.seconds, overrides
    )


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
    announce(inputs)
    return inputs


def _finish(
    folder: Path,
    config: Config,
    inputs: Inputs,
    solved: Result,
    presentation: tuple[Presentation, list[str]],
    find_misfit: Callable[[], Misfit],
    seconds: float,
    overrides: Sequence[str],
) -> Summary:
    shown, unit_warnings = presentation
    result = replace(solved, warnings=[*inputs.warnings, *solved.warnings, *unit_warnings])
    write_result(folder, config, inputs, result)
    unexplained = find_misfit()
    scores = score(config, inputs, result)
    summary = summarise(config, inputs, result, scores, unexplained.relative, seconds, overrides)
    print(f"\n{materials_table(result, shown)}\n")
    print("  ".join(f"{heading}: {value}" for heading, value in facts(summary).items()), flush=True)
    warn([*solved.warnings, *unit_warnings])
    write_views(folder, config, inputs, result, shown, unexplained, summary)
    shutil.rmtree(folder / names.PARTS, ignore_errors=True)
    print(f"Wrote {folder / names.REPORT} and the results beside it.")
    return summary
