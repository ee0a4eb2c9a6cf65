"""One run from start to end, with what it prints."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from adjust_torch.cli import folder as names
from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.cli.imports import import_torchmetrics, without_collections
from adjust_torch.cli.inputs import Inputs, announce
from adjust_torch.cli.outputs import OutputPlan, unfinished_solve, write_outputs, write_preview
from adjust_torch.cli.progress import Bar, supervised, watching
from adjust_torch.cli.stages import are_materials_given, is_scale_free, is_told_materials, load, score
from adjust_torch.cli.summary import RunLabel, Summary, scan_name
from adjust_torch.derived.presentation import Request, check_request
from adjust_torch.devices import resolve_device
from adjust_torch.evaluation.metrics import Scores
from adjust_torch.io.export import checked_formats
from adjust_torch.io.results import load_result
from adjust_torch.pipeline.forecast import Forecast, forecast
from adjust_torch.pipeline.job import Workplace
from adjust_torch.pipeline.solve import Solved, result_identity, solve, solved_whole
from adjust_torch.scaling.ranks import joined
from adjust_torch.scaling.store import releasing_pages
from adjust_torch.solvers import Result
from adjust_torch.threads import without_spinning


@without_spinning()
def run_job(config: Config, overrides: Sequence[str] = ()) -> Summary | None:
    """Load, solve, score and write into `config["output_dir"]`. `overrides` label the run in a sweep.

    Under torchrun only the first rank gets the summary.
    """
    method, resources = settings.method(config), settings.resources(config)
    with ExitStack() as until_the_end:
        with joined(resources.device) as ranks:
            # The first rank's, because the default one is named after the moment at which a process starts.
            folder, earlier = ranks.on_first(
                partial(_take_folder, config["output_dir"], resources.overwrite, until_the_end)
            )
            place, is_first = Workplace(resources, ranks, folder), ranks.rank == 0
            label = RunLabel(
                method.solver, str(resolve_device(resources.device)), overrides, scan_name(config)
            )
            request, formats = _images(config)
            with watching(is_first) as bar:
                bar.advance("reading the scan" if config["data"]["kind"] == "file" else "simulating", 0, None)
                inputs = load(config, place)
            check_request(request, inputs.dictionary, is_scale_free(config))
            identity = result_identity(inputs, method) if inputs.source is None else None
            # A solve in parts keeps them until the end, and they know their job themselves.
            is_same = identity is not None or any((folder / names.PARTS).glob("*.h5"))
            is_own = earlier is not None and earlier["inputs"] == identity and is_same
            if earlier and not is_own and not resources.overwrite:
                raise names.occupied(folder / names.RESULT)
            if is_first:
                _announce(config, inputs)
            if earlier and is_own and identity:
                solved = _saved(folder / names.RESULT, earlier, inputs, ranks.device)
            else:
                with watching(is_first) as bar:
                    bar.tolerance = method.options.get("tolerance") or 0.0
                    if is_first and (expected := forecast(inputs, method, place)):
                        write = partial(write_preview, folder, inputs.projector.geometry, request, label.scan)
                        _prepare_for(expected, bar, write)
                    with supervised(method.solver, is_first) as supervision:
                        solved = solve(inputs, method, place, supervision)
            ranks.wait()
        if not is_first:
            return None
        inputs.notes.extend(solved.notes)
        if are_materials_given(config):
            solved.result.details["given"] = True
        plan = OutputPlan(folder, resources.overwrite or is_own, request, formats, label, config, identity)
        with without_collections(), releasing_pages():
            summary = write_outputs(plan, inputs, solved, partial(_scores, config, inputs))
        shutil.rmtree(folder / names.PARTS, ignore_errors=True)
    print(f"Wrote {folder / names.REPORT} and the results beside it.")
    return summary


def _prepare_for(expected: Forecast, bar: Bar, write: Callable[[Result], str]) -> None:
    bar.say(str(expected))
    bar.deadline = bar.clock() + expected.seconds
    if expected.is_long:
        bar.on_preview = lambda result: bar.say(write(result))


def _scores(config: Config, inputs: Inputs, result: Result) -> Scores | None:
    if inputs.phantom is not None:
        import_torchmetrics()
    return score(config, inputs, result)


def _images(config: Config) -> tuple[Request, list[str]]:
    keys = settings.picked(settings.ImageKeys, config)
    request = Request(
        keys.units,
        keys.monoenergetic,
        keys.hounsfield,
        keys.without,
        keys.derived,
        keys.windows or {},
        keys.colours or {},
    )
    return request, checked_formats(keys.export)


def _take_folder(name: str, overwrite: bool, stack: ExitStack) -> tuple[Path, dict[str, Any] | None]:
    """The folder, and its `unfinished_solve`."""
    stack.enter_context(names.taken(folder := Path(name).expanduser()))
    earlier = unfinished_solve(folder)
    if not overwrite and earlier is None and (files := names.earlier_files(folder)):
        raise names.occupied(files[0])
    return folder, earlier


def _saved(path: Path, noted: dict[str, Any], inputs: Inputs, device: torch.device) -> Solved:
    """The solve of a run that was stopped while it wrote its files."""
    print(f"Resuming from {path}.")
    result = load_result(path)
    tensors: Any = {name: one.to(device) for name, one in vars(result).items() if torch.is_tensor(one)}
    doubts = {"warnings": noted["warnings"], "cautions": noted.get("cautions", result.cautions)}
    return solved_whole(inputs, replace(result, **doubts, **tensors), noted["seconds"])


def _announce(config: Config, inputs: Inputs) -> None:
    solver = f"solver={config['solver']['name']}"
    if is_told_materials(config):
        materials = ", ".join(inputs.true_materials or [])
        inputs.notes.append(f"{solver} needs known spectra, so it is told the materials: {materials}.")
    if inputs.truth is not None and is_scale_free(config):
        inputs.notes.append(f"{solver} leaves the scale free, so its maps are scored over their maximum.")
    announce(inputs)
