"""The first stage: a job's scan and dictionary. Each kind of scan imports its own code."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace, checked_options
from adjust_torch.pipeline.settings import PhantomScan


def load(job: Job, place: Workplace) -> Inputs:
    """Refuses, before any bulk is read or made, what cannot fit even in parts."""
    checked_options(job.method)
    inputs = _inputs(_with_given_materials(job), place)
    if job.regions is None and job.region_names is None:
        return inputs
    from adjust_torch.pipeline.regions import named_regions

    geometry = inputs.projector.geometry
    regions = named_regions(job.regions, "regions", geometry, names=job.region_names, notes=inputs.notes)
    return replace(inputs, regions={one.name: torch.from_numpy(one.mask) for one in regions})


def _with_given_materials(job: Job) -> Job:
    """Materials that the solver is given need not be listed among the candidates as well."""
    given = job.method.options.get("materials")
    if not isinstance(given, list | tuple):
        return job
    # A material that is measured in the scan has no table.
    measured = list(map(str, job.known.measured)) if isinstance(job.known.measured, Mapping) else []
    dictionary = replace(job.spectral.dictionary, given=[name for name in given if name not in measured])
    return replace(job, spectral=replace(job.spectral, dictionary=dictionary))


def _inputs(job: Job, place: Workplace) -> Inputs:
    if isinstance(job.scan, PhantomScan):
        from adjust_torch.pipeline.simulated import phantom_inputs

        return phantom_inputs(job, job.scan, place)
    from adjust_torch.io.scan import ScanSource

    if isinstance(job.scan, ScanSource):
        from adjust_torch.pipeline.projections import scan_inputs

        return scan_inputs(job, job.scan, place)
    from adjust_torch.pipeline.images import image_inputs

    return image_inputs(job, job.scan, place)
