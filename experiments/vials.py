"""Contrast agents in measured photon-counting slices (Di Trapani, Brombal and Brun, Optics Express 30, 2022).

The slices are unmixed as images: with the authors' table, and blind behind a scanner that is known only
from a datasheet and its water. Run with `python -m experiments.vials FOLDER`, where the folder holds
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
CANDIDATES = ["H2O", "bone", "Ag", "Sn", "I", "Xe", "Ba", "Ce", "Sm", "Gd", "Dy", "Yb", "Ta", "W", "Au", "Bi"]
# The files do not state the tube's settings. The voltage is that of the highest bin; these are guesses.
FILTERS_MM = (1.0, 3.0, 5.0)
# A layer that attenuates well above the noise, and hardly hardens the beam.
WATER_MM = 5.0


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


def scanner_from_water(table: adj.Dictionary, aluminium: float) -> adj.Scanner:
    """The table's water enters as one thin slab."""
    flat = torch.full((table.channels, 1), 1e6)
    counts = flat * (-WATER_MM * table.spectra[table.index("water"), :, None]).exp()
    datasheet = adj.Scanner.from_datasheet(BIN_EDGES, kvp=BIN_EDGES[-1], filters={"Al": aluminium})
    return datasheet.calibrated(counts[:, None], [{"H2O@1": WATER_MM}], flat=flat)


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
    found = concentrations(images, table, arguments.coarseness)
    rows = [
        ["The authors' table", "given", *(f"{ours / direct - 1:+.0%}" for ours, direct in found.values())]
    ]
    for aluminium, candidates in [*((mm, CANDIDATES) for mm in FILTERS_MM), (3.0, ["H2O", "bone", "47..70"])]:
        dictionary = scanner_from_water(table, aluminium).dictionary(candidates)
        result = unmixed(images, dictionary, arguments.coarseness)
        cells = [
            f"{one.mean / direct - 1:+.0%} ± {one.error / direct:.0%}"
            if (one := result.regions[name].get(name))
            else "missed"
            for name, (_, direct) in found.items()
        ]
        rows.append(
            [f"{aluminium:g} mm Al, {len(dictionary)} candidates", ", ".join(result.materials), *cells]
        )
        print(*result.warnings, sep="\n")
    columns = [f"{name}, {1000 * direct:.1f} mg/ml" for name, (_, direct) in found.items()]
    print(markdown_table(["Model", "Named", *columns], rows))


if __name__ == "__main__":
    main()
