"""One run from start to end, with what it prints."""

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from adjust_torch.cli import folder as names
from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs, announce
from adjust_torch.cli.outputs import OutputPlan, write_outputs
from adjust_torch.cli.progress import supervised
from adjust_torch.cli.stages import is_scale_free, is_told_materials, load, score
from adjust_torch.cli.summary import RunLabel, Summary
from adjust_torch.derived.presentation import Request, check_request
from adjust_torch.devices import resolve_device
from adjust_torch.io.export import checked_formats
from adjust_torch.pipeline.job import Workplace
from adjust_torch.pipeline.solve import solve
from adjust_torch.scaling.ranks import joined
from adjust_torch.threads import without_spinning


@without_spinning()
def run_job(config: Config, overrides: Sequence[str] = ()) -> Summary | None:
    """Load, solve, score and write into `config["output_dir"]`. `overrides` label the run in a sweep.

    Under torchrun only the first rank gets the summary.
    """
    method, resources = settings.method(config), settings.resources(config)
    with joined(resources.device) as ranks:
        # The first rank's, because the default one is named after the moment at which a process starts.
        folder = ranks.on_first(lambda: _checked_folder(config["output_dir"], resources.overwrite))
        place, is_first = Workplace(resources, ranks, folder), ranks.rank == 0
        label = RunLabel(method.solver, str(resolve_device(resources.device)), overrides)
        plan = OutputPlan(folder, resources.overwrite, *_images(config), label, config)
        inputs = load(config, place)
        check_request(plan.request, inputs.dictionary, is_scale_free(config))
        if is_first:
            _announce(config, inputs)
        with supervised(method.solver, is_first) as supervision:
            solved = solve(inputs, method, place, supervision)
        ranks.wait()
    if not is_first:
        return None
    for note in solved.notes:
        inputs.notes.append(note)
        print(note)
    folder.mkdir(parents=True, exist_ok=True)
    summary = write_outputs(plan, inputs, solved, partial(score, config, inputs))
    shutil.rmtree(folder / names.PARTS, ignore_errors=True)
    print(f"Wrote {folder / names.REPORT} and the results beside it.")
    return summary


def _images(config: Config) -> tuple[Request, list[str]]:
    keys = settings.picked(settings.ImageKeys, config)
    request = Request(keys.units, keys.monoenergetic, keys.hounsfield, keys.without, keys.derived)
    return request, checked_formats(keys.export)


def _checked_folder(name: str, overwrite: bool) -> Path:
    names.check_folder(folder := Path(name).expanduser(), overwrite)
    return folder


def _announce(config: Config, inputs: Inputs) -> None:
    solver = f"solver={config['solver']['name']}"
    if is_told_materials(config):
        materials = ", ".join(inputs.true_materials or [])
        inputs.notes.append(f"{solver} needs known spectra, so it is told the materials: {materials}.")
    if inputs.truth is not None and is_scale_free(config):
        inputs.notes.append(f"{solver} leaves the scale free, so its maps are scored over their maximum.")
    announce(inputs)
