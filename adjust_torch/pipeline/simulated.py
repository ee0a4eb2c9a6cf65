"""The first stage for a phantom. A scan that is to be solved in parts is put on the disk."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import Phantom, make_phantom
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.pipeline.channels import candidates, channel_model
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace
from adjust_torch.pipeline.scanners import described_scanner, flawed, tabulated_for
from adjust_torch.pipeline.settings import (
    PARTS,
    DictionarySettings,
    OrbitSettings,
    PhantomScan,
    SpectralSettings,
)
from adjust_torch.projectors import Projector
from adjust_torch.scaling.source import Source, array_source
from adjust_torch.simulation import simulate, simulate_slabs, switched
from adjust_torch.solvers import Result
from adjust_torch.storage import writing


@dataclass(frozen=True)
class _Setup:
    """What is known of a simulation before it runs.

    Attributes:
        dictionary: the solver's; the data are made from the entries of `present`.
        flux: (C,) relative photons in each channel.
    """

    scan: PhantomScan
    phantom: Phantom
    geometry: Geometry
    dictionary: Dictionary
    present: Dictionary
    flux: Tensor
    notes: list[str]


def phantom_inputs(job: Job, scan: PhantomScan, place: Workplace) -> Inputs:
    setup, kept = _set_up(scan, job.spectral), {}
    maps, channels = len(setup.phantom.materials), setup.dictionary.channels
    mask = None
    if scan.switching:
        geometry, mask = switched(setup.geometry, channels)
        setup = replace(setup, geometry=geometry)
    budget = place.budget(setup.geometry, channels)
    in_parts = place.splits(budget, job.method.solver, maps)
    path = place.folder / PARTS / "simulated.npy" if in_parts and place.folder else None

    def make() -> Inputs:
        budget.require_simulation(maps, scan.oversampling)
        inputs = _scanned(setup, place.resources.backend)
        if mask is not None:
            inputs = replace(inputs, sinograms=inputs.sinograms.masked_fill_(mask, 0), mask=mask)
        if not isinstance(job.method.n_materials, str):
            inputs = replace(inputs, n_materials=job.method.n_materials)
        if path is None:
            return inputs
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, inputs.sinograms.numpy())
        kept["truth"] = inputs.truth  # Only the first rank scores, so it is not sent.
        return replace(inputs, sinograms=torch.empty(0), mask=None, truth=None)

    inputs = place.ranks.on_first(make)
    if path is None:
        return inputs
    source = array_source(path, setup.geometry, channels, inputs.photons)
    return replace(inputs, truth=kept.get("truth"), source=source if mask is None else _masked(source, mask))


def _masked(source: Source, mask: Tensor) -> Source:
    rays = mask if mask.ndim == 4 else mask[:, None]
    return replace(
        source, read=lambda *part: source.read(*part)._replace(mask=rays[:, part[0], part[1]].clone())
    )


def _scanned(setup: _Setup, backend: str) -> Inputs:
    """With as many materials as the phantom has."""
    projector, noise = Projector(setup.geometry, backend), setup.scan.noise
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AdjustWarning)
        scan = simulate(
            setup.phantom,
            setup.geometry,
            setup.present,
            noise=noise.kind,
            photons=None if noise.photons is None else noise.photons * setup.flux,
            gaussian_percent=noise.gaussian_percent,
            oversampling=setup.scan.oversampling,
            seed=setup.scan.seed,
        )
        dictionary = _calibrated(setup) if setup.scan.slabs else setup.dictionary
    # Scores are taken in fractions, whatever the unit of the dictionary.
    for truth, multiple in zip(scan.truth, setup.phantom.multiples(setup.present), strict=False):
        truth /= multiple
    return Inputs(
        scan.sinograms,
        projector,
        dictionary,
        len(scan.materials),
        scan.photons,
        notes=setup.notes,
        warnings=[str(doubt.message) for doubt in doubts if doubt.category is AdjustWarning],
        phantom=setup.phantom,
        truth=scan.truth,
        true_materials=scan.materials,
        regions=setup.phantom.masks(setup.geometry.shape) or None,
    )


def simulated_geometry(options: OrbitSettings, size: int, views: int) -> Geometry:
    pixel_size = options.pixel_size
    width = size * pixel_size
    distances, magnification = {}, 1.0
    if options.beam != "parallel":
        source = options.source_origin or 3 * width
        detector = width if options.origin_detector is None else options.origin_detector
        distances = {"source_origin": source, "origin_detector": detector}
        magnification = (source + detector) / source
    spacing = options.detector_spacing or pixel_size * magnification
    detectors = max(round(options.coverage * width * magnification / spacing), 1)
    return Geometry.from_dict(
        {
            "beam": options.beam,
            "shape": (size,) * options.dimensions,
            "angles": np.deg2rad(np.linspace(0, options.arc_degrees, views, endpoint=False)),
            "detectors": (detectors,) * (options.dimensions - 1),
            "pixel_size": pixel_size,
            "detector_spacing": spacing,
            "detector_offset": options.detector_offset,
            **distances,
        }
    )


def _set_up(scan: PhantomScan, settings: SpectralSettings) -> _Setup:
    phantom, geometry = make_phantom(**scan.phantom), simulated_geometry(scan.orbit, scan.size, scan.views)
    if settings.has_scanner:
        return _with_scanner(scan, settings, phantom, geometry)
    if scan.flaws or scan.slabs:
        raise InputError("data.flaws and data.slabs need a scanner; add scanner=datasheet scanner.kvp=...")
    options, channels = settings.dictionary, channel_model(settings.spectrum, settings.detector)
    notes: list[str] = []
    if options.kind == "file":
        from adjust_torch.pipeline.dictionary import file_dictionary

        table, notes = file_dictionary(options, channels.energies)
        dictionary = present = channels.seen(table)
    else:
        dictionary = channels.tabulate(candidates(options, phantom.substances), options)
        present = channels.tabulate(phantom.substances, options)
    flux = channels.flux(settings.spectrum)
    if settings.detector.keep is not None:
        kept = dictionary.independent_channels(settings.detector.keep)
        dictionary, present, flux = (
            dictionary.select_channels(kept),
            present.select_channels(kept),
            flux[kept],
        )
    if scan.noise.kind != "none" and not (flux > 0).all():
        raise InputError(
            f"The source sends no photons into {int((~(flux > 0)).sum())} of the {len(flux)} channels. "
            "Choose a spectrum that covers the detector's energies."
        )
    return _Setup(scan, phantom, geometry, dictionary, present, flux, notes)


def as_in_phantom(result: Result, phantom: Phantom) -> Tensor:
    """The maps as the truth has them: in fractions of the phantom's substances, some of them merged."""
    maps, dictionary = result.maps, result.dictionary
    own = {substance.name: substance.density for substance in phantom.substances}
    listed = dict(zip(dictionary.names, dictionary.densities, strict=True))
    if dictionary.unit == DENSITY_UNIT:
        multiples = {name: own.get(name) or density or 1.0 for name, density in listed.items()}
    else:
        multiples = dict(zip(phantom.materials, phantom.multiples(dictionary).tolist(), strict=True))
    scales = [multiples.get(name, 1.0) for name in result.materials]
    if any(scale != 1 for scale in scales):
        maps = maps / maps.new_tensor(scales).view(-1, *[1] * (maps.ndim - 1))
    return phantom.merge(maps, result.materials)[0]


def _with_scanner(
    scan: PhantomScan, settings: SpectralSettings, phantom: Phantom, geometry: Geometry
) -> _Setup:
    options, stated = settings.dictionary, described_scanner(settings)
    if options.kind == "file" or scan.noise.kind == "paper":
        raise InputError("A simulated scanner needs tabulated materials, and noise=poisson or noise=none.")
    true = flawed(stated, scan.flaws or {}, geometry, scan.seed)
    dictionary = tabulated_for(stated, candidates(options, phantom.substances), options)
    present = tabulated_for(true, phantom.substances, DictionarySettings(attenuation="linear"))
    signal = true.response.sum(1)
    told = f"calibrated on {len(scan.slabs)} slabs" if scan.slabs else "as it is stated"
    note = f"Simulated {true} with {', '.join(scan.flaws or ['no flaws'])}. The solver gets it {told}."
    return _Setup(scan, phantom, geometry, dictionary, present, (signal / signal.mean()).float(), [note])


def _calibrated(setup: _Setup) -> Dictionary:
    """The solver's dictionary, after slabs have been scanned as the phantom was."""
    scan, stated, true = setup.scan, setup.dictionary.scanner, setup.present.scanner
    assert stated is not None and true is not None
    if scan.noise.photons is None:
        raise InputError("data.slabs needs counts; choose noise=poisson.")
    photons, frames = scan.noise.photons * true.channels, scan.slab_frames
    counts, flat = simulate_slabs(true, scan.slabs, setup.geometry, photons, frames, scan.seed + 1)
    return setup.dictionary.seen_by(
        stated.calibrated(counts, scan.slabs, flat=flat, geometry=setup.geometry, frames=frames)
    )
