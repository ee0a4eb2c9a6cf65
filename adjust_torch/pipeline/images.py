"""The first stage for bins that are already reconstructed. A large volume stays on the disk."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.images import SAMPLED_SLICES, Prepared, check_solver, gap_statements, prepared
from adjust_torch.io.images import ImageSource
from adjust_torch.io.images.source import Images
from adjust_torch.physics.measured import with_measured_entry
from adjust_torch.pipeline.dictionary import scan_dictionary
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.known_regions import KnownMasks
from adjust_torch.pipeline.regions import Region
from adjust_torch.pipeline.settings import PARTS
from adjust_torch.preprocessing.images.missing import Gap
from adjust_torch.progress import tracked
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import as_slice, divided
from adjust_torch.scaling.source import RayBlock, array_source
from adjust_torch.storage import writing


def image_inputs(job: Job, source: ImageSource, place: Workplace) -> Inputs:
    maps, geometry, channels = job.method.n_materials, source.geometry, source.shape[0]
    if isinstance(maps, str):
        raise InputError("Images have no phantom; set n_materials to a number, or to null to estimate it.")
    check_solver(job.method.solver)
    known, left = KnownMasks.of(job.known, geometry).for_solver(job.spectral.has_scanner)
    if left.reference:
        raise InputError("On images, data.reference needs a scanner to fit. Add one, or use data.measured.")
    budget, path = place.budget(geometry, channels), None
    if geometry.ndim == 2:
        if place.ranks.size > 1 or place.resources.slab is not None:
            raise InputError("slab and torchrun divide a volume, but these images have one slice. Drop them.")
        budget.require_whole(maps, weigh_rays=False)
    elif place.splits(budget, job.method.solver, maps) and place.folder is not None:
        path = place.folder / PARTS / "images.npy"

    def read() -> Inputs:
        images = source.read() if path is None else _sampled(source)
        dictionary, notes = scan_dictionary(images, job.spectral, KnownMasks())
        ready = prepared(images.sinograms, dictionary, images.unit, images.pixel_sizes)
        dictionary, notes = ready.dictionary, images.notes + notes + ready.notes
        if path is None:
            gaps, voxels = (
                list(images.gaps),
                [ready.images[:, torch.from_numpy(one.mask)] for one in left.measured],
            )
        else:
            gaps, voxels = _stored(source, ready, path, budget.block_values, left.measured)
        for region, values in zip(left.measured, voxels, strict=True):
            entry = (values[..., None], np.ones((values.shape[1], 1), bool), region.facts.get("density"))
            dictionary = with_measured_entry(dictionary, region.name, *entry)
        if left.measured:
            notes.append(f"Measured {', '.join(one.name for one in left.measured)} in the images.")
        gap_notes, gap_warnings = gap_statements(gaps, dictionary, maps, job.method.options.get("materials"))
        notes, warnings = notes + gap_notes, images.warnings + gap_warnings + ready.warnings
        values = ready.images if path is None else torch.empty(0)
        return Inputs(values, Projector(geometry), dictionary, maps, None, images.mask, notes, warnings)

    inputs = replace(place.ranks.on_first(read), known=known, projector=Projector(geometry))
    if path is None:
        return inputs
    stored = array_source(path, geometry, channels, None)
    return replace(
        inputs, source=replace(stored, read=lambda *part: _with_mask(stored.read(*part).sinograms))
    )


def _sampled(source: ImageSource) -> Images:
    """The slices from which `prepared` judges a whole volume, with what is said of its middle."""
    depth = source.shape[1]
    chosen = range(0, depth, math.ceil(depth / SAMPLED_SLICES))
    values = torch.stack([source.read(slice(at, at + 1)).sinograms for at in chosen], 1)
    middle = source.read(slice(max(depth // 2 - 1, 0), depth // 2 + 1))
    notes = [line for line in middle.notes if not line.startswith("Masked ")]  # The survey counts them all.
    return replace(middle, sinograms=values, mask=None, notes=notes)


def _stored(
    source: ImageSource, ready: Prepared, path: Path, block_values: int, regions: list[Region]
) -> tuple[list[Gap], list[Tensor]]:
    """Write the matched bins in 1/mm, NaN where masked. Returns their gaps, and each region's voxels."""
    gaps: list[Gap] = []
    voxels = []
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        offset = np.lib.format.open_memmap(path, "w+", np.float32, source.shape).offset
    runs = divided(
        range(depth := source.shape[1]), min(math.ceil(math.prod(source.shape) / block_values), depth)
    )
    for run in tracked("reading the images", runs):
        images = source.read(as_slice(run))
        values = images.unit.converted(images.sinograms).view(-1, len(run), *source.shape[2:])
        values = values if ready.water is None else values * ready.water
        gaps += images.gaps
        voxels.append([values[:, torch.from_numpy(one.mask[as_slice(run)])] for one in regions])
        if images.mask is not None:
            values.masked_fill_(images.mask.view_as(values), torch.nan)
        with writing(path), path.open("r+b") as file:
            for channel, planes in enumerate(values.numpy()):
                file.seek(offset + (channel * depth + run.start) * planes[0].nbytes)
                file.write(planes.data)
    return _joined(gaps), list(map(partial(torch.cat, dim=1), zip(*voxels, strict=True)))


def _joined(gaps: Iterable[Gap]) -> list[Gap]:
    """One of each kind."""
    by_mark: dict[float, Gap] = {}
    for gap in gaps:
        if other := by_mark.get(gap.mark):
            channels = sorted({*gap.channels, *other.channels})
            gap = Gap(gap.mark, channels, gap.voxels + other.voxels, min(gap.fewest, other.fewest))
        by_mark[gap.mark] = gap
    return list(by_mark.values())


def _with_mask(values: Tensor) -> RayBlock:
    mask = values.isnan()
    return RayBlock(values.masked_fill_(mask, 0), None, mask if mask.any() else None)
