"""Small simulated scans as the files that a lab would have, for trying the program and for the tutorials."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from adjust_torch.geometry import FanBeam, Geometry, ParallelBeam
from adjust_torch.phantoms import Phantom
from adjust_torch.phantoms.shapes import disc
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import material_list
from adjust_torch.physics.scanner import Scanner
from adjust_torch.simulation import Simulation, simulate, simulate_slabs

_PMMA, _FRAMES = "C5H8O2@1.18", 1000


def first_scan() -> dict[str, bytes]:
    """Water with rods of bone, 10 mg/ml of iodine and 5 of gadolinium, in 32 narrow channels."""
    geometry = ParallelBeam((64, 64), np.arange(72) * np.pi / 72, 64, pixel_size=0.5, detector_spacing=0.5)
    phantom, energies = _rods(["water", "I", "Gd", "bone"], {"bone": 1.85}), np.arange(24.5, 72, 1.5)
    dictionary = Dictionary.from_materials(phantom.substances, energies, attenuation="density")
    scan = simulate(phantom, geometry, dictionary, noise="poisson", photons=3e4)
    return {"scan.npz": _scan_file(scan, geometry, energies=energies)}


def counting_scan() -> dict[str, bytes]:
    """Rods of the two agents, and slabs, on a counting scanner that is not as its datasheet says."""
    geometry = FanBeam((48, 48), np.arange(60) * np.pi / 30, 52, 300, 150, pixel_size=1, detector_spacing=1.5)
    edges, photons = [22.0, 28, 34, 42, 51, 60, 72, 100], 1e6
    datasheet = Scanner.from_datasheet(edges, kvp=100, filters={"Al": 2.0})
    flawed = datasheet.with_parameters(
        threshold_offset=1.5, filter=0.6, charge_sharing=0.3, pile_up=[0.05, 0.025]
    )
    flawed = flawed.with_pixels(filter=2 * np.linspace(-1, 1, 52) ** 2)
    phantom = _rods(["water", "I", "Gd"], {"water": 1.0, "I": 0.005})
    dictionary = flawed.dictionary(phantom.substances)
    scan = simulate(phantom, geometry, dictionary, noise="poisson", photons=photons * flawed.response.sum(1))

    rows = [(pmma, aluminium, 0.0) for pmma in (0, 15, 30, 50) for aluminium in (0, 2, 5)][1:]
    rows += [(15, 0, 0.05), (30, 0, 0.05)]
    names = (_PMMA, "Al", "Sn")
    slabs = [dict(zip(names, map(float, row), strict=True)) for row in rows]
    counts, flat = simulate_slabs(flawed, slabs, geometry, photons, _FRAMES)
    lengths = {"source_origin": geometry.source_origin, "origin_detector": geometry.origin_detector}
    common = {"bin_edges": edges, **lengths}
    return {
        "scan.npz": _scan_file(scan, geometry, **common),
        "slabs.npz": _npz(counts=counts, flat=flat, frames=_FRAMES, detector_spacing=1.5, **common),
        "slabs.csv": "".join(",".join(map(str, row)) + "\n" for row in [names, *rows]).encode(),
    }


# Each gives its files' contents by their names.
EXAMPLES: dict[str, Callable[[], dict[str, bytes]]] = {"first": first_scan, "counting": counting_scan}


def _rods(materials: list[str], lowest_rod: dict[str, float]) -> Phantom:
    """Contents are g/ml."""
    return Phantom(
        material_list(materials),
        [
            (disc(0, 0, 0.85), {"water": 1.0}),
            (disc(-0.375, 0.25, 0.22), {"water": 1.0, "I": 0.01}),
            (disc(0.375, 0.25, 0.22), {"water": 1.0, "Gd": 0.005}),
            (disc(0, -0.375, 0.22), lowest_rod),
        ],
    )


def _scan_file(scan: Simulation, geometry: Geometry, **more: Any) -> bytes:
    assert scan.photons is not None
    photons = scan.photons if scan.photons.ndim > 1 else scan.photons[:, None, None]
    flat = photons.expand(-1, 1, scan.sinograms.shape[-1])
    counts = (flat * torch.exp(-scan.sinograms)).round().int()
    angles, spacing = np.rad2deg(geometry.angles), geometry.detector_spacing
    return _npz(counts=counts, flat=flat[:, 0], angles=angles, detector_spacing=spacing, **more)


def _npz(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()
