"""Thorax from the picture and the tables of github.com/mzeegers/ADJUST, which the user supplies."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.cli.config import Config
from adjust_torch.cli.stages import configured_job
from adjust_torch.errors import InputError
from adjust_torch.phantoms import make_phantom
from adjust_torch.phantoms.shapes import Coordinates
from adjust_torch.physics import Dictionary
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.simulated import simulated_geometry
from adjust_torch.projectors import Projector
from adjust_torch.simulation import simulate

# For each of the phantom's materials, its grey levels, counted from the brightest.
_LEVELS = [(0, 1), (2, 3), (4, 6), (5,), (7,)]


@dataclass(frozen=True)
class _Picture:
    """The shape whose pixels are marked in a square picture of the whole grid."""

    marked: NDArray[np.bool_]

    def bounds(self) -> list[tuple[float, float]]:
        return [(-1.0, 1.0)] * 2

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        rows, cols = (((axis + 1) / 2 * len(self.marked)).astype(int) for axis in (-y, x))
        return self.marked[rows, cols]


def authors_folder() -> Path | None:
    root = os.environ.get("ADJUST_REFERENCE_DATA")
    return Path(root, "adjust_authors") if root else None


def authors_inputs(config: Config, folder: Path) -> Inputs:
    """The configured Thorax scan, with the authors' picture, spectra and photon counts."""
    from scipy.io import loadmat

    try:
        picture = loadmat(str(folder / "thorax_512.mat"))["J"]
        spectra = np.loadtxt(folder / "thorax_materials_6x100_20-80keV.csv", np.float32, delimiter=",")
        photons = np.loadtxt(folder / "photons_w80.csv", np.float32, delimiter=",")
    except OSError as error:
        raise InputError(f"The authors' Thorax is not under ADJUST_REFERENCE_DATA: {error}") from None
    phantom, greys = make_phantom(**config["phantom"]), np.unique(picture)[::-1]
    regions = [
        (_Picture(np.isin(picture, greys[list(levels)])), {name: 1.0})
        for name, levels in zip(phantom.materials, _LEVELS, strict=True)
    ]
    phantom, setting = replace(phantom, regions=regions), configured_job(config).scan
    geometry = simulated_geometry(setting.orbit, setting.size, setting.views)
    first, last = config["detector"]["energies"]
    energies = np.linspace(first, last, spectra.shape[1])
    dictionary = Dictionary(spectra[: len(_LEVELS)], phantom.materials, energies, unit="cm^2/g")
    scan = simulate(phantom, geometry, dictionary, noise="paper", photons=photons, seed=config["seed"])
    return Inputs(
        scan.sinograms,
        Projector(geometry, config["backend"]),
        dictionary,
        len(scan.materials),
        phantom=phantom,
        truth=scan.truth,
        true_materials=scan.materials,
    )
