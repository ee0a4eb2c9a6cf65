"""One set of materials for the whole volume, from the survey's coarse scan."""

from dataclasses import replace

from adjust_torch.scaling.descent import Spectra
from adjust_torch.scaling.survey import Survey
from adjust_torch.solvers import Result
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.prior import USUAL_WEIGHT
from adjust_torch.solvers.joint.verdict.doubts import NEEDS_PHOTONS
from adjust_torch.solvers.methods.adjust import (
    Options,
    descend,
    is_polychromatic,
    materials_and_bound,
    result_of,
)
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.problem import Problem


def name_materials(coarse: Problem, options: Options) -> tuple[Spectra, Result]:
    """The spectra, and a result that lacks only the maps and their history. Both are on the CPU."""
    polychromatic = is_polychromatic(coarse, options)
    data = Measurements(coarse)
    materials = materials_and_bound(coarse, data, options, polychromatic)
    descent = Descent(
        data,
        coarse.projector,
        materials,
        weight=USUAL_WEIGHT if options.tv_weight is None else options.tv_weight,
        polychromatic=polychromatic,
        row_sum=options.row_sum,
        poisson=materials.poisson,
    )
    if materials.subspace is not None:  # R may move, and must do so here, because the parts keep it fixed.
        descend(descent, options, Monitor())
    named = result_of(coarse, materials, descent, Monitor(), "")
    on_host = {name: getattr(named, name).cpu() for name in ("spectra", "coefficients")}
    spectra = Spectra(materials, descent.coefficients.cpu(), polychromatic)
    return spectra, replace(named, maps=on_host["spectra"].new_empty(0), **on_host)


def for_whole_scan(spectra: Spectra, named: Result, found: Survey) -> tuple[Spectra, Result]:
    """What was named on the coarse scan, with the whole scan's own pixels and counts."""
    dictionary, materials, sample = named.dictionary, spectra.materials, found.sample
    if found.scanner is not None and dictionary.scanner is not None:
        dictionary = dictionary.seen_by(found.scanner.refined_like(dictionary.scanner))
        named = replace(named, spectra=named.coefficients @ dictionary.spectra.to(named.spectra))
    if sample.needs_photons and NEEDS_PHOTONS not in named.warnings:
        confidence = [replace(one, certain=False) for one in named.confidence]
        named = replace(named, confidence=confidence, warnings=[*named.warnings, NEEDS_PHOTONS])
    spectra = replace(
        spectra, materials=replace(materials, dictionary=dictionary, poisson=sample.has_few_counts)
    )
    details = replace(named.choices, likelihood="poisson" if spectra.is_poisson else "gaussian").details()
    return spectra, replace(named, dictionary=dictionary, details=details)
