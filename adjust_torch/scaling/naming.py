"""One set of materials for the whole volume, from the survey's coarse scan."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.frames import centred
from adjust_torch.projectors import Projector
from adjust_torch.scaling.descent import Spectra
from adjust_torch.scaling.parts import Part, as_slice
from adjust_torch.scaling.survey import Survey
from adjust_torch.solvers import Result
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.prior import USUAL_WEIGHT, Prior
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.verdict.doubts import NEEDS_PHOTONS
from adjust_torch.solvers.methods.adjust import (
    Options,
    descend,
    is_polychromatic,
    materials_and_bound,
    result_of,
)
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.problem import Problem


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
    start = descent.maps.cpu() if descent.state()["accepted"].numel() else None
    if materials.subspace is not None:  # R may move, and must do so here, because the parts keep it fixed.
        descend(descent, options, Monitor())
    named = result_of(coarse, materials, descent, Monitor(), "")
    on_host = {name: getattr(named, name).cpu() for name in ("spectra", "coefficients")}
    spectra = Spectra(materials, descent.coefficients.cpu(), polychromatic, start)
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


@dataclass(frozen=True)
class CoarseSupport:
    """The `Support` of the maps of these `entries`, as it was found on the `coarse` copy of a `fine` scan."""

    support: Support
    entries: list[int]
    coarse: Geometry
    fine: Geometry

    def shrinkage(self, part: Part, prior: Prior) -> Tensor:
        # The whole scan sees each uniform region with more rays, and spreads its pull over more voxels.
        more_rays = math.prod(self.fine.sinogram_shape) / math.prod(self.coarse.sinogram_shape)
        more_voxels = math.prod(self.coarse.pixel_sizes) / math.prod(self.fine.pixel_sizes)
        support = replace(self.support, energies=self.support.energies * more_rays)
        return self.resampled(
            support.shrinkage(self.entries, prior, Projector(self.fine)) / more_voxels, part
        )

    def resampled(self, values: Tensor, part: Part) -> Tensor:
        """(M, *coarse grid) on the slices of a part."""
        fine, coarse = self.fine, self.coarse
        sides = zip(fine.shape, fine.pixel_sizes, coarse.shape, coarse.pixel_sizes, strict=True)
        for axis, (side, size, count, width) in enumerate(sides, start=1):
            nearest = np.rint(centred(side) * size / width + (count - 1) / 2).astype(int).clip(0, count - 1)
            nearest = nearest[as_slice(part.slices)] if axis == 1 else nearest
            values = values.index_select(axis, torch.from_numpy(nearest).to(values.device))
        return values
