"""The first stage: a job's scan and dictionary. The scan stays on disk if it is to be solved in parts."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.images import ImageSource
from adjust_torch.io.scan import ScanSource
from adjust_torch.pipeline.images import image_inputs
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace, checked_options
from adjust_torch.pipeline.settings import PARTS, PhantomScan
from adjust_torch.projectors import Projector
from adjust_torch.scaling.source import array_source, scan_source


def load(job: Job, place: Workplace) -> Inputs:
    """Refuses, before any bulk is read or made, what cannot fit even in parts."""
    checked_options(job.method)
    if isinstance(job.scan, PhantomScan):
        return _simulated(job, job.scan, place)
    if isinstance(job.scan, ImageSource):
        return image_inputs(job, job.scan, place)
    return _read(job, job.scan, place)


def _read(job: Job, source: ScanSource, place: Workplace) -> Inputs:
    from adjust_torch.pipeline.dictionary import scan_dictionary
    from adjust_torch.pipeline.known_regions import KnownMasks, least_to_read
    from adjust_torch.pipeline.scanners import on_rows

    maps, backend = job.method.n_materials, place.resources.backend
    if isinstance(maps, str):
        raise InputError("A scan has no phantom; set n_materials to a number, or to null to estimate it.")

    def splits(geometry: Geometry) -> bool:
        return place.splits(place.budget(geometry, source.shape[0]), job.method.solver, maps)

    splits(source.stated_geometry)  # The data are asked for their geometry only if they can fit at all.
    in_parts, regions = splits(source.geometry), _masks(job, source.geometry)
    to_fit, known = KnownMasks.of(job.known, source.geometry), None
    if job.spectral.has_scanner:  # The solver then fits it to these regions.
        known = {one.name: torch.from_numpy(one.mask) for one in to_fit.reference}
        to_fit = replace(to_fit, reference=[])

    def read() -> Inputs:
        scan, cut = least_to_read(source, to_fit) if in_parts else (source.read(), to_fit)
        dictionary, notes = scan_dictionary(scan, job.spectral, cut, backend)
        if dictionary.scanner is not None:
            scanner = on_rows(dictionary.scanner, source.rows, source.rows_in_file, source.geometry)
            dictionary = dictionary.seen_by(scanner)
        # What is masked in a small part says nothing of the whole, which the survey counts.
        notes, warnings = (
            [line for line in lines if not (in_parts and line.startswith("Masked "))]
            for lines in (scan.notes + notes, scan.warnings)
        )
        projector = Projector(source.geometry, backend)
        inputs = Inputs(scan.sinograms, projector, dictionary, maps, scan.photons, scan.mask, notes, warnings)
        return replace(inputs, sinograms=torch.empty(0), photons=None, mask=None) if in_parts else inputs

    return replace(
        place.ranks.on_first(read),
        regions=regions,
        known=known,
        source=scan_source(source) if in_parts else None,
    )


def _simulated(job: Job, scan: PhantomScan, place: Workplace) -> Inputs:
    from adjust_torch.pipeline.simulated import set_up, simulated_inputs

    setup, kept = set_up(scan, job.spectral), {}
    maps, channels = len(setup.phantom.materials), setup.dictionary.channels
    budget = place.budget(setup.geometry, channels)
    in_parts = place.splits(budget, job.method.solver, maps)
    regions = _masks(job, setup.geometry)
    path = place.folder / PARTS / "simulated.npy" if in_parts and place.folder else None

    def simulate() -> Inputs:
        budget.require_simulation(maps, scan.oversampling)
        inputs = simulated_inputs(setup, place.resources.backend)
        if not isinstance(job.method.n_materials, str):
            inputs = replace(inputs, n_materials=job.method.n_materials)
        if path is None:
            return inputs
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, inputs.sinograms.numpy())
        kept["truth"] = inputs.truth  # Only the first rank scores, so it is not sent.
        return replace(inputs, sinograms=torch.empty(0), truth=None)

    inputs = replace(place.ranks.on_first(simulate), regions=regions)
    if path is None:
        return inputs
    return replace(
        inputs, truth=kept.get("truth"), source=array_source(path, setup.geometry, channels, inputs.photons)
    )


def _masks(job: Job, geometry: Geometry) -> dict[str, Tensor] | None:
    if job.regions is None:
        return None
    from adjust_torch.pipeline.regions import named_regions

    return {one.name: torch.from_numpy(one.mask) for one in named_regions(job.regions, "regions", geometry)}
