"""The second stage: from inputs to a result, in one piece or in parts, with checkpoints."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.devices import full_precision
from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.evaluation.misfit import Misfit, misfit, residual_of_rays
from adjust_torch.io.checkpoints import (
    Fingerprint,
    dictionary_inputs,
    fingerprint,
    load_checkpoint,
    save_checkpoint,
)
from adjust_torch.measurements.grid import is_stack
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Workplace, checked_options
from adjust_torch.pipeline.settings import CHECKPOINT, PARTS, Method
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import as_slice, divided, slab
from adjust_torch.scaling.source import Source
from adjust_torch.scaling.store import releasing_pages
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.solvers import Callback, Result, State, Status, reconstruct
from adjust_torch.storage import checksum
from adjust_torch.threads import without_spinning

_RESIDUAL_VALUES = 1 << 24


@dataclass(frozen=True)
class Solved:
    """Attributes:

    result: with the solver's own warnings. After a solve in parts its maps are mapped from the disk.
    misfit: call it for what the result leaves unexplained.
    residuals: call it for slices of the grid, their projector, and the data less the model on its rays:
        all of them after a whole solve, else a few thin slabs.
    notes: what was learned of the scan on the way, a sentence each.
    """

    result: Result
    misfit: Callable[[], Misfit]
    residuals: Callable[[], Iterable[tuple[slice, Projector, Tensor]]]
    notes: list[str]
    seconds: float = 0.0


@without_spinning()
def solve(inputs: Inputs, method: Method, place: Workplace, supervision: Supervision) -> Solved:
    """Goes on from what the folder holds of this very job. Every rank calls it, and gets the result."""
    start, supervision = time.perf_counter(), place.supervising(supervision)
    if inputs.source is not None:
        with full_precision(), releasing_pages(), warnings.catch_warnings():
            warnings.simplefilter("ignore", AdjustWarning)  # They are all in the result.
            solved = _in_parts(inputs, inputs.source, method, place, supervision)
    else:
        checkpoint = None if place.folder is None else place.folder / CHECKPOINT
        result = solve_whole(inputs, method, place, supervision, checkpoint)
        solved = solved_whole(inputs, result)
    if solved.result.verdict is not None and not solved.result.verdict.fits:
        solved.result.warnings[:0] = [f"A possible cause of the misfit: {line}" for line in inputs.suspects]
    return replace(solved, seconds=time.perf_counter() - start)


def solved_whole(inputs: Inputs, result: Result, seconds: float = 0.0) -> Solved:
    unexplained = partial(misfit, result, inputs.sinograms, inputs.projector, inputs.mask)
    return Solved(result, unexplained, partial(_whole_residual, inputs, result), [], seconds)


def result_identity(inputs: Inputs, method: Method) -> Fingerprint:
    """All that the result of a solve in one piece depends on."""
    regions = inputs.regions and [(name, fingerprint(mask=mask)) for name, mask in inputs.regions.items()]
    # Every run computes this, and a checksum of the scan is several times faster than its digest.
    brief = torch.tensor([checksum(channel.numpy(force=True)) for channel in inputs.sinograms])
    return _identity(replace(inputs, sinograms=brief), method) | fingerprint(regions=regions)


def solve_whole(
    inputs: Inputs, method: Method, place: Workplace, supervision: Supervision, checkpoint: Path | None
) -> Result:
    device = place.ranks.device
    if checkpoint is None:
        return call_solver(inputs, method, device, supervision.callback)
    identity, resume = cache(partial(_identity, inputs, method)), None  # Most jobs end before they need it.
    if checkpoint.exists():
        try:
            resume = load_checkpoint(checkpoint, identity(), device)
            supervision.say(f"Resuming from {checkpoint}.")
        except InputError:
            if not supervision.overwrite:
                raise

    def save(status: Status) -> None:
        save_checkpoint(checkpoint, status.state(), identity())

    return call_solver(
        inputs, method, device, supervision.checkpointer(save, checkpoint.parent, place.ranks), resume
    )


def call_solver(
    inputs: Inputs,
    method: Method,
    device: torch.device,
    callback: Callback | None = None,
    resume: State | None = None,
) -> Result:
    """`reconstruct`, with its doubts only in `Result.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AdjustWarning)
        return reconstruct(
            inputs.sinograms.to(device),
            inputs.projector,
            inputs.dictionary,
            inputs.n_materials,
            photons=inputs.photons,
            mask=inputs.mask,
            regions=inputs.regions,
            known=inputs.known or None,
            callback=callback,
            resume=resume,
            **solver_arguments(method, inputs),
        )


def solver_arguments(method: Method, inputs: Inputs) -> dict[str, Any]:
    """The solver's name and options. One that needs known spectra is told a phantom's materials."""
    told = {"materials": inputs.true_materials} if inputs.true_materials and lacks_materials(method) else {}
    return {"solver": method.solver, **method.options, **told}


def lacks_materials(method: Method) -> bool:
    """Whether the solver needs known spectra, and has been given none."""
    options = checked_options(method)
    return getattr(options, "needs_materials", False) and options.materials is None


def _in_parts(
    inputs: Inputs, source: Source, method: Method, place: Workplace, supervision: Supervision
) -> Solved:
    from adjust_torch.scaling.solve import SolveInParts

    assert place.folder is not None
    budget, folder, ranks = place.budget(source.geometry, source.channels), place.folder / PARTS, place.ranks
    if ranks.size > 1:
        ranks.on_first(lambda: folder.mkdir(parents=True, exist_ok=True))
        if not ranks.min(torch.tensor(int(folder.is_dir()))):
            raise InputError(f"Not all ranks see {folder}. Choose an output_dir on a shared file system.")
    source, options = replace(source, block_values=budget.block_values), checked_options(method)
    parts = SolveInParts(
        source,
        inputs.dictionary,
        inputs.n_materials,
        options,
        ranks,
        folder,
        place.resources.backend,
        inputs.regions,
        inputs.known,
    )
    parts.run(replace(supervision, budget=budget))
    result, unexplained = parts.result()
    share = parts.masked / (source.channels * math.prod(source.geometry.sinogram_shape))
    notes = [f"Masked {parts.masked:,} measurements ({share:.2%})."] if parts.masked else []
    return Solved(result, lambda: unexplained, parts.residuals, notes)


def _whole_residual(inputs: Inputs, result: Result) -> Iterable[tuple[slice, Projector, Tensor]]:
    """A large stack comes in slabs, because its residual is as large as the scan."""
    projector, sinograms, mask = inputs.projector, inputs.sinograms, inputs.mask
    geometry, lengths, device = projector.geometry, projector(result.modelled_maps()), result.maps.device
    if not is_stack(geometry) or sinograms.numel() <= _RESIDUAL_VALUES:
        yield slice(None), projector, residual_of_rays(result, sinograms, lengths, mask).to(device)
        return
    count = min(math.ceil(sinograms.numel() / _RESIDUAL_VALUES), geometry.shape[0])
    for core in divided(range(geometry.shape[0]), count):
        rows = as_slice(core)
        bad = None if mask is None else mask.expand_as(sinograms)[:, rows]
        missed = residual_of_rays(result, sinograms[:, rows], lengths[:, rows], bad, core.start)
        yield (
            rows,
            Projector(slab(geometry, core, halo=0).geometry(geometry), projector.backend),
            missed.to(device),
        )


def _identity(inputs: Inputs, method: Method) -> Fingerprint:
    return fingerprint(
        **dictionary_inputs(inputs.dictionary, inputs.known),
        sinograms=inputs.sinograms,
        photons=inputs.photons,
        mask=inputs.mask,
        geometry=inputs.projector.geometry.to_dict(),
        n_materials=inputs.n_materials,
        solver=solver_arguments(method, inputs),
        version=__version__,
    )
