"""The first stage for bins that are already reconstructed. They are solved in one piece."""

from dataclasses import replace

from adjust_torch.errors import InputError
from adjust_torch.images import check_solver, gap_statements, prepared
from adjust_torch.io.images import ImageSource
from adjust_torch.pipeline.dictionary import scan_dictionary
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.known_regions import KnownMasks, with_measured
from adjust_torch.projectors import Projector
from adjust_torch.scaling.budget import TooLarge

_ADVICE = "Images are unmixed in one piece; choose some slices with data.slices=[start,stop]."


def image_inputs(job: Job, source: ImageSource, place: Workplace) -> Inputs:
    maps = job.method.n_materials
    if isinstance(maps, str):
        raise InputError("Images have no phantom; set n_materials to a number, or to null to estimate it.")
    check_solver(job.method.solver)
    known, left = KnownMasks.of(job.known, source.geometry).for_solver(job.spectral.has_scanner)
    if left.reference:
        raise InputError("On images, data.reference needs a scanner to fit. Add one, or use data.measured.")
    if place.ranks.size > 1 or place.resources.slab is not None:
        raise InputError(f"slab and torchrun split projections. {_ADVICE}")
    try:
        place.budget(source.geometry, source.shape[0]).require_whole(maps, weigh_rays=False)
    except TooLarge as error:
        raise InputError(f"{str(error).partition('. ')[0].rstrip('.')}. {_ADVICE}") from None

    images = source.read()
    dictionary, notes = scan_dictionary(images, job.spectral, KnownMasks())
    ready = prepared(images.sinograms, dictionary, images.unit, images.pixel_sizes)
    dictionary, notes = ready.dictionary, images.notes + notes + ready.notes
    if measured := left.measured:
        dictionary = with_measured(dictionary, replace(images, sinograms=ready.images), measured, "auto")
        notes.append(f"Measured {', '.join(one.name for one in measured)} in the images.")
    gap_notes, gap_warnings = gap_statements(
        images.gaps, dictionary, maps, job.method.options.get("materials")
    )
    notes, warnings = notes + gap_notes, images.warnings + gap_warnings + ready.warnings
    return Inputs(
        ready.images,
        Projector(images.geometry),
        dictionary,
        maps,
        None,
        images.mask,
        notes,
        warnings,
        known=known,
    )
