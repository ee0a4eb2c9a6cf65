"""Contrast agents in measured photon-counting slices (Di Trapani, Brombal and Brun, Optics Express 30, 2022).

The slices are unmixed as images, twice: with the authors' table, and with many elements behind a scanner
that is known only from its datasheet. Run with `python -m experiments.vials FOLDER`, where the folder holds
bin1..bin8 as TIFF and mass_attenuation.csv, from github.com/francescobrun/mr-bmd.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls

import adjust_torch as adj
from adjust_torch.images import reconstruct_images
from adjust_torch.io.images import open_images
from adjust_torch.io.spectra import read_dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, MM_PER_CM
from benchmarks.common import markdown_table

BIN_EDGES = [21, 26, 33, 37, 42, 47, 50, 57, 70]
# The 1/mm that a value of 1 stands for in the files.
UNIT = 1 / 0.453
# Row and column of each vial's centre, and the radius within which it is averaged.
VIALS, RADIUS = {"I": (315, 133), "Ba": (455, 197), "Gd": (520, 340)}, 45
CANDIDATES = ["H2O", "bone", "47..70"]


def load(folder: Path) -> tuple[torch.Tensor, adj.Dictionary]:
    """(8, rows, cols) attenuation in 1/mm, and the authors' table, for maps in g/ml."""
    images = open_images(folder / "bin?_*.tif", unit=UNIT).read()
    table = read_dictionary(folder / "mass_attenuation.csv")[0]
    in_grams = adj.Dictionary(table.spectra / MM_PER_CM, table.names, unit=DENSITY_UNIT)
    return images.unit.converted(images.sinograms), in_grams


def vial_masks(side: int, coarseness: int = 1) -> dict[str, np.ndarray]:
    rows, cols = (np.indices((side, side)) + 0.5) * coarseness - 0.5
    return {name: np.hypot(rows - row, cols - col) <= RADIUS for name, (row, col) in VIALS.items()}


def unmixed(images: torch.Tensor, dictionary: adj.Dictionary, coarseness: int, **options: Any) -> adj.Result:
    """Of the slices with `coarseness` pixels a side averaged, and with the vials as its regions."""
    coarse = torch.nn.functional.avg_pool2d(images, coarseness)
    regions = vial_masks(coarse.shape[-1], coarseness)
    return reconstruct_images(coarse, dictionary, unit="1/mm", regions=regions, **options)


def concentrations(
    images: torch.Tensor, table: adj.Dictionary, coarseness: int
) -> dict[str, tuple[float, float]]:
    """For each vial's agent: g/ml from the solver, and from least squares on the vial's mean."""
    result = unmixed(images, table, coarseness)
    return {
        name: (
            result.regions[name][name].mean,
            nnls(table.spectra.T.numpy(), images[:, mask].mean(1).numpy())[0][table.index(name)],
        )
        for name, mask in vial_masks(images.shape[-1]).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--coarseness", type=int, default=3, choices=(1, 2, 3, 5, 6))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", adj.AdjustWarning)
    images, table = load(arguments.folder)
    rows = [
        [name, f"{1000 * ours:.1f}", f"{1000 * direct:.1f}", f"{ours / direct - 1:+.1%}"]
        for name, (ours, direct) in concentrations(images, table, arguments.coarseness).items()
    ]
    print(markdown_table(["Vial", "Here, mg/ml", "Least squares on its mean", "Difference"], rows))

    scanner = adj.Scanner.from_datasheet(BIN_EDGES, kvp=80, filters={"Al": 1.0}, sensor="CdTe")
    result = unmixed(images, scanner.dictionary(CANDIDATES), arguments.coarseness)
    print(f"\nFrom the datasheet: residual {result.history['residual'][-1]:.3f}")
    cells = [
        [name, "yes" if confidence.certain else "no"]
        + [f"{1000 * one[name].mean:.1f} ± {1000 * one[name].error:.1f}" for one in result.regions.values()]
        for name, confidence in zip(result.materials, result.confidence, strict=True)
    ]
    print(markdown_table(["Named", "Certain", *(f"{vial} vial, mg/ml" for vial in result.regions)], cells))
    print(*result.warnings, sep="\n")


if __name__ == "__main__":
    main()
