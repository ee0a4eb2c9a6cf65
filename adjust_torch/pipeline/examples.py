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

_PMMA, _FRAMES, _SIDE, _PIXELS = "C5H8O2@1.18", 1000, 48, 52


def first_scan() -> dict[str, bytes]:
    """Water with rods of bone, 10 mg/ml of iodine and 5 of gadolinium, in 32 narrow channels."""
    geometry = ParallelBeam((64, 64), np.arange(72) * np.pi / 72, 64, pixel_size=0.5, detector_spacing=0.5)
    phantom, energies = _rods(["water", "I", "Gd", "bone"], {"bone": 1.85}), np.arange(24.5, 72, 1.5)
    dictionary = Dictionary.from_materials(phantom.substances, energies, attenuation="density")
    scan = simulate(phantom, geometry, dictionary, noise="poisson", photons=3e4)
    return {"scan.npz": _scan_file(scan, geometry, energies=energies)}


def counting_scan() -> dict[str, bytes]:
    """Rods of the two agents, and slabs, on a counting scanner that is not as its datasheet says."""
    return _counted({"scan.npz": _rods(["water", "I", "Gd"], {"water": 1.0, "I": 0.005})})


def study() -> dict[str, bytes]:
    """On that scanner, three days with labels: iodine leaves a heart, and gadolinium gathers in a tumour."""
    import tifffile

    phantoms, files, table = {}, {"names.csv": b"1,heart\n2,tumour\n3,muscle\n"}, "scan,labels,day\n"
    # The maps are as wide as the detector, and so a little wider than the phantom's grid.
    places = (np.arange(_PIXELS) - (_PIXELS - 1) / 2) * 2 / _SIDE
    for day, iodine, gadolinium in ((0, 0.010, 0.0), (3, 0.005, 0.002), (7, 0.002, 0.005)):
        # It lies another way each day.
        organs = 0.45 * np.exp(1j * (0.3 * day + np.radians([150, 30, 270])))
        agents = zip(organs, [{"I": iodine}, {"Gd": gadolinium}], strict=False)
        rods = [(disc(at.real, at.imag, 0.22), {"water": 1.0} | agent) for at, agent in agents]
        body = (disc(0, 0, 0.85), {"water": 1.0})
        phantoms[f"day{day}.npz"] = Phantom(material_list(["water", "I", "Gd"]), [body, *rods])
        labels = sum(n * (abs(places - 1j * places[:, None] - at) < 0.13) for n, at in enumerate(organs, 1))
        tifffile.imwrite(buffer := io.BytesIO(), np.asarray(labels, np.uint8))
        files[f"day{day}_labels.tif"] = buffer.getvalue()
        table += f"day{day}.npz,day{day}_labels.tif,{day}\n"
    return _counted(phantoms) | files | {"scans.csv": table.encode()}


# Each gives its files' contents by their names.
EXAMPLES: dict[str, Callable[[], dict[str, bytes]]] = {
    "first": first_scan,
    "counting": counting_scan,
    "study": study,
}


def _counted(phantoms: dict[str, Phantom]) -> dict[str, bytes]:
    """A scan of each by its file's name, and the slabs."""
    angles = np.arange(60) * np.pi / 30
    geometry = FanBeam((_SIDE, _SIDE), angles, _PIXELS, 300, 150, pixel_size=1, detector_spacing=1.5)
    edges, photons = [22.0, 28, 34, 42, 51, 60, 72, 100], 1e6
    datasheet = Scanner.from_datasheet(edges, kvp=100, filters={"Al": 2.0})
    flawed = datasheet.with_parameters(
        threshold_offset=1.5, filter=0.6, charge_sharing=0.3, pile_up=[0.05, 0.025]
    )
    flawed = flawed.with_pixels(filter=2 * np.linspace(-1, 1, _PIXELS) ** 2)
    lengths = {"source_origin": geometry.source_origin, "origin_detector": geometry.origin_detector}
    common, files = {"bin_edges": edges, **lengths}, {}
    for seed, (name, phantom) in enumerate(phantoms.items()):
        dictionary, beam = flawed.dictionary(phantom.substances), photons * flawed.response.sum(1)
        scan = simulate(phantom, geometry, dictionary, noise="poisson", photons=beam, seed=seed)
        files[name] = _scan_file(scan, geometry, **common)

    rows = [(pmma, aluminium, 0.0) for pmma in (0, 15, 30, 50) for aluminium in (0, 2, 5)][1:]
    rows += [(15, 0, 0.05), (30, 0, 0.05)]
    names = (_PMMA, "Al", "Sn")
    slabs = [dict(zip(names, map(float, row), strict=True)) for row in rows]
    counts, flat = simulate_slabs(flawed, slabs, geometry, photons, _FRAMES)
    return files | {
        "slabs.npz": _npz(counts=counts, flat=flat, frames=_FRAMES, detector_spacing=1.5, **common),
        "slabs.csv": "".join(",".join(map(str, row)) + "\n" for row in [names, *rows]).encode(),
    }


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
