"""The first stage for projections on disk. They stay there if they are to be solved in parts."""

from dataclasses import replace

import torch

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.scan import ScanSource
from adjust_torch.pipeline.dictionary import scan_dictionary
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.known_regions import KnownMasks, least_to_read
from adjust_torch.pipeline.scanners import on_rows
from adjust_torch.preprocessing.plausibility import OUT_OF_ORDER
from adjust_torch.projectors import Projector
from adjust_torch.scaling.source import scan_source


def scan_inputs(job: Job, source: ScanSource, place: Workplace) -> Inputs:
    maps, backend = job.method.n_materials, place.resources.backend
    if isinstance(maps, str):
        raise InputError("A scan has no phantom; set n_materials to a number, or to null to estimate it.")

    if job.spectral.has_scanner:
        source = source.keeping_scatter()

    def splits(geometry: Geometry) -> bool:
        return place.splits(place.budget(geometry, source.shape[0]), job.method.solver, maps)

    splits(source.stated_geometry)  # The data are asked for their geometry only if they can fit at all.
    in_parts = splits(source.geometry)
    known, to_fit = KnownMasks.of(job.known, source.geometry).for_solver(job.spectral.has_scanner)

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
        # Without energies the table tells which way attenuation runs. With neutrons' wavelengths it rises.
        if scan.energies is None and (dictionary.spectra.diff() > 0).float().mean() > 0.5:
            warnings = [line for line in warnings if OUT_OF_ORDER not in line]
        projector = Projector(source.geometry, backend)
        inputs = Inputs(scan.sinograms, projector, dictionary, maps, scan.photons, scan.mask, notes, warnings)
        inputs = replace(inputs, suspects=scan.suspects)
        return replace(inputs, sinograms=torch.empty(0), photons=None, mask=None) if in_parts else inputs

    return replace(place.ranks.on_first(read), known=known, source=scan_source(source) if in_parts else None)
