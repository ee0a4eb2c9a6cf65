"""The simulated scan that a configuration describes."""

import warnings

import numpy as np
from torch import Tensor

from adjust_torch.cli.channels import candidates, configured_channels
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.memory import check_memory
from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import Phantom, make_phantom
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.simulation import simulate


def simulated_inputs(config: Config, in_parts: bool = False) -> Inputs:
    """If it is to be solved `in_parts`, only the simulation must fit in memory."""
    if config["phantom"]["name"] is None or "arc_degrees" not in config["geometry"]:
        raise InputError("phantom=none and geometry=file describe a scan on disk; add data=file.")
    phantom = make_phantom(**config["phantom"])
    projector = Projector(simulated_geometry(config), config["backend"])
    dictionary, present, flux, notes = _spectra(config, phantom)
    check_memory(config, projector.geometry, dictionary.channels, len(phantom.materials), in_parts)
    noise = config["noise"]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AdjustWarning)
        scan = simulate(
            phantom,
            projector.geometry,
            present,
            noise=noise["kind"],
            photons=noise["photons"] * flux if "photons" in noise else None,
            gaussian_percent=noise["gaussian_percent"],
            oversampling=config["data"]["oversampling"],
            seed=config["seed"],
        )
    return Inputs(
        scan.sinograms,
        projector,
        dictionary,
        len(scan.materials) if config["n_materials"] == "phantom" else config["n_materials"],
        scan.photons,
        notes=notes,
        warnings=[str(doubt.message) for doubt in doubts if doubt.category is AdjustWarning],
        phantom=phantom,
        truth=scan.truth,
        true_materials=scan.materials,
    )


def simulated_geometry(config: Config) -> Geometry:
    """The scanner for `size`, `views` and the group `geometry`."""
    options, size = config["geometry"], config["size"]
    pixel_size = options["pixel_size"]
    width = size * pixel_size
    distances, magnification = {}, 1.0
    if "source_origin" in options:
        source = options["source_origin"] or 3 * width
        detector = width if options["origin_detector"] is None else options["origin_detector"]
        distances = {"source_origin": source, "origin_detector": detector}
        magnification = (source + detector) / source
    elif options["beam"] != "parallel":
        raise InputError(f"Choose the beam as geometry=fan or geometry=cone, not as {options['beam']!r}.")
    spacing = options["detector_spacing"] or pixel_size * magnification
    detectors = max(round(options["coverage"] * width * magnification / spacing), 1)
    return Geometry.from_dict(
        {
            "beam": options["beam"],
            "shape": (size,) * options["dimensions"],
            "angles": np.deg2rad(np.linspace(0, options["arc_degrees"], config["views"], endpoint=False)),
            "detectors": (detectors,) * (options["dimensions"] - 1),
            "pixel_size": pixel_size,
            "detector_spacing": spacing,
            "detector_offset": options["detector_offset"],
            **distances,
        }
    )


def _spectra(config: Config, phantom: Phantom) -> tuple[Dictionary, Dictionary, Tensor, list[str]]:
    """The solver's dictionary, the one that the data are made from, the (C,) relative flux, and notes."""
    options, channels = config["dictionary"], configured_channels(config)
    notes: list[str] = []
    if options["kind"] == "file":
        from adjust_torch.cli.scan_dictionary import file_dictionary

        table, notes = file_dictionary(options, channels.energies)
        dictionary = present = channels.seen(table)
    else:
        dictionary = channels.tabulate(candidates(options, phantom.substances), options)
        present = channels.tabulate(phantom.substances, options)
    flux = channels.flux(config["spectrum"])
    if config["detector"]["keep"] is not None:
        kept = dictionary.independent_channels(config["detector"]["keep"])
        dictionary, present, flux = (
            dictionary.select_channels(kept),
            present.select_channels(kept),
            flux[kept],
        )
    if config["noise"]["kind"] != "none" and not (flux > 0).all():
        raise InputError(
            f"The source sends no photons into {int((~(flux > 0)).sum())} of the {len(flux)} channels. "
            "Choose a spectrum that covers the detector's energies."
        )
    return dictionary, present, flux, notes
