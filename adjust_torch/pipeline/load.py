"""The first stage: a job's scan and dictionary. Each kind of scan imports its own code."""

from dataclasses import replace

import torch

from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace, checked_options
from adjust_torch.pipeline.settings import PhantomScan


def load(job: Job, place: Workplace) -> Inputs:
    """Refuses, before any bulk is read or made, what cannot fit even in parts."""
    checked_options(job.method)
    inputs = _inputs(job, place)
    if job.regions is None:
        return inputs
    from adjust_torch.pipeline.regions import named_regions

    regions = named_regions(job.regions, "regions", inputs.projector.geometry)
    return replace(inputs, regions={one.name: torch.from_numpy(one.mask) for one in regions})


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
