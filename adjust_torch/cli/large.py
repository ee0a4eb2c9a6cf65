"""A run in parts: in slabs under a memory budget, or on the ranks that torchrun has started."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from adjust_torch.cli import folder as names
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs, announce
from adjust_torch.cli.large_inputs import opened
from adjust_torch.cli.large_memory import Budget
from adjust_torch.cli.presentation import Presentation, check_presentation, presented
from adjust_torch.cli.progress import deferred_interruption, progress_bar
from adjust_torch.cli.stages import configured_options
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.scaling.ranks import Ranks, joined
from adjust_torch.scaling.solve import SolveInParts, Supervision
from adjust_torch.solvers import Result

_CONVERTED_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Solved:
    """`inputs` hold no sinograms, and the maps of `result` are mapped from the folder of the parts."""

    inputs: Inputs
    result: Result
    misfit: Misfit
    seconds: float


def solve_in_parts(config: Config) -> Solved | None:
    """None on all ranks but the first, which is left to write the result."""
    if (name := config["solver"]["name"]) != "adjust":
        raise InputError(
            f"solver={name} needs the whole scan at once. Use solver=adjust, or drop torchrun and slab."
        )
    options = configured_options(config)
    with joined(config["device"]) as ranks:
        is_first = ranks.rank == 0
        folder = ranks.on_first(lambda: _checked_folder(config)) / names.PARTS
        inputs, source = opened(config, folder, ranks)
        check_presentation(config, inputs.dictionary)
        budget = Budget.of(config, source.geometry, source.channels)
        budget.thickest(inputs.n_materials or 1, weigh_rays=False)  # Refuses before the scan is read.
        _check_sharing(folder, ranks)
        if is_first:
            announce(inputs)

        start = time.perf_counter()
        job = SolveInParts(
            replace(source, block_values=budget.block_values),
            inputs.dictionary,
            inputs.n_materials,
            options,
            ranks,
            folder,
            config["backend"],
        )
        with progress_bar(name, is_first) as show, deferred_interruption() as interruption:
            supervision = Supervision(
                budget.thickest,
                config["checkpoint_seconds"],
                config["overwrite"],
                interruption.is_set,
                say=lambda line: tqdm.write(line) if is_first else None,
                callback=show,
            )
            job.run(supervision)
    if not is_first:
        return None
    if job.masked:
        share = job.masked / (source.channels * math.prod(source.geometry.sinogram_shape))
        inputs.notes.append(f"Masked {job.masked:,} measurements ({share:.2%}).")
        print(inputs.notes[-1])
    return Solved(inputs, *job.result(), time.perf_counter() - start)


def presented_in_parts(config: Config, result: Result) -> tuple[Presentation, list[str]]:
    """As `presented`, into a file beside the maps instead of into memory."""
    count, energies = len(result.maps), config["monoenergetic"]
    voxels = result.maps.flatten(1)
    first, warnings = presented(config, replace(result, maps=voxels[:, :1]))
    if warnings or (config["units"] == "native" and not energies):
        return replace(first, maps=result.maps), warnings
    path = Path(config["output_dir"]).expanduser() / names.PARTS / "presented.npy"
    shape = (count + len(first.monoenergetic), *result.maps.shape[1:])
    images = torch.from_numpy(np.lib.format.open_memmap(path, "w+", np.float32, shape))
    for maps, target in zip(
        *(v.flatten(1).split(_CONVERTED_AT_ONCE, 1) for v in (voxels, images)), strict=True
    ):
        shown = presented(config, replace(result, maps=maps))[0]
        target.copy_(torch.stack([*shown.maps, *shown.monoenergetic.values()]))
    monoenergetic = dict(zip(first.monoenergetic, images[count:], strict=True))
    return Presentation(images[:count], first.unit, monoenergetic), []


def _checked_folder(config: Config) -> Path:
    """The first rank's, because the default one is named after the moment at which a process starts."""
    folder = Path(config["output_dir"]).expanduser()
    names.check_folder(folder, config["overwrite"])
    return folder


def _check_sharing(folder: Path, ranks: Ranks) -> None:
    if ranks.size > 1:
        ranks.on_first(lambda: folder.mkdir(parents=True, exist_ok=True))
        if not ranks.min(torch.tensor(int(folder.is_dir()))):
            raise InputError(f"Not all ranks see {folder}. Choose an output_dir on a shared file system.")
