"""Contrast agents in measured photon-counting slices (Di Trapani, Brombal and Brun, Optics Express 30, 2022).

The slices are unmixed as images: with the authors' table, and blind behind a scanner that is known only
from a datasheet and its water. Run with `python -m experiments.vials FOLDER`, where the folder holds
bin1..bin8 as TIFF and mass_attenuation.csv, from github.com/francescobrun/mr-bmd.
"""

import warnings
from functools import partial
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
from experiments.pages import kept, put_table, study_parser

BIN_EDGES = [21, 26, 33, 37, 42, 47, 50, 57, 70]
# The 1/mm that a value of 1 stands for in the files.
UNIT = 1 / 0.453
PIXEL_MM = 0.0453
# Row and column of each vial's centre, and the radius within which it is averaged.
VIALS, RADIUS = {"I": (317, 133), "Ba": (453, 173), "Gd": (517, 296)}, 45
CANDIDATES = ["H2O", "bone", "Ag", "Sn", "I", "Xe", "Ba", "Ce", "Sm", "Gd", "Dy", "Yb", "Ta", "W", "Au", "Bi"]
# The files do not state the tube's settings. The voltage is that of the highest bin; the filters are guesses.
MODELS = {
    "The authors' table, given": (None, []),
    **{f"{mm:g} mm Al, 16 candidates": (mm, CANDIDATES) for mm in (1.0, 3.0, 5.0)},
    "3 mm Al, Ag to Yb": (3.0, ["H2O", "bone", "47..70"]),
}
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


def solved(images: torch.Tensor, table: adj.Dictionary, coarseness: int, model: str) -> adj.Result:
    """With one of the `MODELS`."""
    aluminium, candidates = MODELS[model]
    if aluminium is None:
        return unmixed(images, table, coarseness, materials=table.names)
    return unmixed(images, scanner_from_water(table, aluminium).dictionary(candidates), coarseness)


def row(images: torch.Tensor, table: adj.Dictionary, coarseness: int, model: str) -> list[str]:
    """The names, the grade, and how far each vial is from `least_squares`."""
    result = solved(images, table, coarseness, model)
    print(*result.warnings, *result.cautions, sep="\n", flush=True)
    differences = [
        f"{one.mean / direct - 1:+.0%} ± {one.error / direct:.0%}"
        if (one := result.regions[name].get(name))
        else "missed"
        for name, direct in least_squares(images, table).items()
    ]
    return [", ".join(result.materials), result.grade, *differences]


def least_squares(images: torch.Tensor, table: adj.Dictionary) -> dict[str, float]:
    """For each vial, the g/ml of its agent that the table gives for its mean."""
    return {
        name: nnls(table.spectra.T.numpy(), images[:, mask].mean(1).numpy())[0][table.index(name)]
        for name, mask in vial_masks(images.shape[-1]).items()
    }


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__, "vials")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--coarseness", type=int, default=3, choices=(1, 2, 3, 5, 6))
    arguments, rows = parser.parse_args(argv), []
    warnings.simplefilter("ignore", adj.AdjustWarning)
    images, table = load(arguments.folder)
    for name in MODELS:
        run = partial(row, images, table, arguments.coarseness, name)
        rows.append([name, *kept(arguments.cells, f"{name} {arguments.coarseness}", run, arguments.redo)])
    columns = [f"{name}, {1000 * direct:.1f} mg/ml" for name, direct in least_squares(images, table).items()]
    print(put_table(arguments.docs / "scanner.md", "vials", ["Model", "Named", "Grade", *columns], rows))


if __name__ == "__main__":
    main()
