"""Contrast agents in measured photon-counting slices (Di Trapani, Brombal and Brun, Optics Express 30, 2022).

The slices are projected and decomposed twice: with the authors' table, and with a dictionary of many
elements behind a modelled detector. Run with `python -m experiments.vials FOLDER`, where the folder holds
bin1..bin8 as TIFF and mass_attenuation.csv, from github.com/francescobrun/mr-bmd.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy.optimize import nnls

import adjust_torch as adj
from adjust_torch.physics import source_spectrum
from adjust_torch.physics.detector import counting_response
from benchmarks.common import markdown_table

BIN_EDGES = [21, 26, 33, 37, 42, 47, 50, 57, 70]
# Pixel values are attenuation per pixel, so with lengths in cm and a table in cm^2/g the maps are g/ml.
PIXEL_CM = 0.0453
# Row and column of each vial's centre, and the radius within which it is averaged.
VIALS, RADIUS = {"I": (315, 133), "Ba": (455, 197), "Gd": (520, 340)}, 45


def projected(images: np.ndarray, coarseness: int) -> tuple[torch.Tensor, adj.Projector]:
    """Sinograms of the slices, and the projector of a grid that is `coarseness` times coarser."""
    side, pixel = images.shape[-1] // coarseness, PIXEL_CM * coarseness
    angles = np.arange(side) * np.pi / side
    geometry = adj.ParallelBeam((side, side), angles, 3 * side // 2, pixel_size=pixel, detector_spacing=pixel)
    return adj.Projector(geometry.refined(coarseness))(images), adj.Projector(geometry)


def vial_means(images: np.ndarray, coarseness: int = 1) -> dict[str, np.ndarray]:
    rows, cols = (np.indices(images.shape[-2:]) + 0.5) * coarseness - 0.5
    return {name: images[:, np.hypot(rows - r, cols - c) <= RADIUS].mean(1) for name, (r, c) in VIALS.items()}


def load(folder: Path) -> tuple[np.ndarray, adj.Dictionary]:
    """(8, rows, cols) attenuation in 1/cm, and the authors' table."""
    images = np.stack([tifffile.imread(path) for path in sorted(folder.glob("bin?_*.tif"))]) / PIXEL_CM
    table = np.genfromtxt(folder / "mass_attenuation.csv", delimiter=",", names=True)
    names = table.dtype.names[1:]
    return images.astype(np.float32), adj.Dictionary([table[name] for name in names], names)


def concentrations(
    images: np.ndarray, table: adj.Dictionary, coarseness: int
) -> dict[str, tuple[float, float]]:
    """For each vial's agent: g/ml from the joint reconstruction, and from least squares on the slices."""
    result = adj.reconstruct(*projected(images, coarseness), table)
    ours, direct = vial_means(result.maps.numpy(), coarseness), vial_means(images)
    return {
        name: (
            ours[name][result.materials.index(name)],
            nnls(table.spectra.T.numpy(), direct[name])[0][table.index(name)],
        )
        for name in VIALS
    }


def modelled_dictionary(fwhm: float) -> adj.Dictionary:
    energies = np.arange(15.25, 80, 0.5)
    response = counting_response(energies, BIN_EDGES, source_spectrum(energies, "W", 80, {"Al": 1.0}), fwhm)
    return adj.Dictionary.from_materials(["water", "bone", "47..70"], energies).binned(response)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--coarseness", type=int, default=5, choices=(1, 2, 3, 5, 6))
    parser.add_argument("--fwhm", type=float, nargs="+", default=(3.5, 7.0), help="detector resolutions, keV")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", adj.AdjustWarning)
    images, table = load(arguments.folder)
    found = concentrations(images, table, arguments.coarseness)
    rows = [
        [name, f"{ours:.4f}", f"{direct:.4f}", f"{ours / direct - 1:+.1%}"]
        for name, (ours, direct) in found.items()
    ]
    print(markdown_table(["Vial", "Ours, g/ml", "Least squares on the slices", "Difference"], rows))

    sinograms, projector = projected(images, arguments.coarseness)
    for fwhm in arguments.fwhm:
        # Reconstructed slices were projected along straight sums, so their sinograms are linear.
        result = adj.reconstruct(
            sinograms, projector, modelled_dictionary(fwhm), sum_bound=None, data_term="linear"
        )
        print(f"\nResolution {fwhm} keV: residual {result.history['residual'][-1]:.3f}")
        for name, confidence in zip(result.materials, result.confidence, strict=True):
            print(f"  {name}: {confidence}")
        print(*(f"  {warning}" for warning in result.warnings), sep="\n")


if __name__ == "__main__":
    main()
