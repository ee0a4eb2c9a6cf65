"""The scan of a phantom."""

import warnings
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import Phantom, make_phantom
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.pipeline.channels import candidates, channel_model
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.scanners import described_scanner, flawed, tabulated_for
from adjust_torch.pipeline.settings import DictionarySettings, Orbit, PhantomScan, SpectralSettings
from adjust_torch.projectors import Projector
from adjust_torch.simulation import simulate, simulate_slabs
from adjust_torch.solvers import Result


@dataclass(frozen=True)
class Setup:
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


def simulated_inputs(setup: Setup, backend: str) -> Inputs:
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
    )


def simulated_geometry(options: Orbit, size: int, views: int) -> Geometry:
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


def set_up(scan: PhantomScan, settings: SpectralSettings) -> Setup:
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
    return Setup(scan, phantom, geometry, dictionary, present, flux, notes)


def as_in_phantom(result: Result, phantom: Phantom) -> Tensor:
    """The maps as the truth has them: in fractions of the phantom's substances, some of them merged."""
    maps = result.maps
    if result.dictionary.unit == DENSITY_UNIT:
        own = {substance.name: substance.density for substance in phantom.substances}
        listed = dict(zip(result.dictionary.names, result.dictionary.densities, strict=True))
        densities = [own.get(name) or listed.get(name) or 1.0 for name in result.materials]
        maps = maps / maps.new_tensor(densities).view(-1, *[1] * (maps.ndim - 1))
    return phantom.merge(maps, result.materials)[0]


def _with_scanner(
    scan: PhantomScan, settings: SpectralSettings, phantom: Phantom, geometry: Geometry
) -> Setup:
    options, stated = settings.dictionary, described_scanner(settings)
    if options.kind == "file" or scan.noise.kind == "paper":
        raise InputError("A simulated scanner needs tabulated materials, and noise=poisson or noise=none.")
    true = flawed(stated, scan.flaws or {}, geometry, scan.seed)
    dictionary = tabulated_for(stated, candidates(options, phantom.substances), options)
    present = tabulated_for(true, phantom.substances, DictionarySettings(attenuation="linear"))
    signal = true.response.sum(1)
    told = f"calibrated on {len(scan.slabs)} slabs" if scan.slabs else "as it is stated"
    note = f"Simulated {true} with {', '.join(scan.flaws or ['no flaws'])}. The solver gets it {told}."
    return Setup(scan, phantom, geometry, dictionary, present, (signal / signal.mean()).float(), [note])


def _calibrated(setup: Setup) -> Dictionary:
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
