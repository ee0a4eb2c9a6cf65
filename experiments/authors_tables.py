"""Disks and Shepp-Logan made without this package's physics: by ASTRA, from the ADJUST authors' tables.

The folder holds dictionary_42x100_5-35keV.csv and photons_mo35.csv, exported from github.com/mzeegers/ADJUST.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

import adjust_torch as adj
from adjust_torch.evaluation.metrics import score
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics import paper_noise
from adjust_torch.physics.forward import linear_model
from experiments.pages import kept, put_table, study_parser

PHANTOMS = {"disks": "Disks", "shepp_logan": "Shepp-Logan"}


def row(folder: Path, name: str, size: int) -> list[str]:
    """With their dictionary, with ours, and with ours calibrated."""
    table, photons = (
        np.loadtxt(folder / file, delimiter=",", dtype=np.float32)
        for file in ("dictionary_42x100_5-35keV.csv", "photons_mo35.csv")
    )
    ours = adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 100))
    theirs, phantom = adj.Dictionary(table, ours.names), make_phantom(name)
    geometry = adj.ParallelBeam((size, size), np.arange(180) * np.pi / 180, size)
    scanner, cells = adj.Projector(geometry.refined(2), backend="astra"), []
    lengths = scanner(phantom.rasterise(scanner.geometry.shape))
    sinograms = paper_noise(linear_model(lengths, theirs.select(phantom.materials).spectra), photons)
    for dictionary, calibrate in ((theirs, "auto"), (ours, "auto"), (ours, True)):
        result = adj.reconstruct(sinograms, adj.Projector(geometry), dictionary, calibrate=calibrate)
        print(name, *result.materials, *result.warnings, *result.cautions, flush=True)
        scores = score(result.maps, phantom.rasterise(geometry.shape))
        misnamed = ", misnamed" * (set(result.materials) != set(phantom.materials))
        cells.append(f"{scores.psnr:.2f}/{scores.ssim:.4f}, {result.grade}{misnamed}")
    return cells


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__, "authors_tables")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=512)
    arguments, rows = parser.parse_args(argv), []
    warnings.simplefilter("ignore", adj.AdjustWarning)
    for name, title in PHANTOMS.items():
        run = partial(row, arguments.folder, name, arguments.size)
        rows.append([title, *kept(arguments.cells, f"{name} {arguments.size}", run, arguments.redo)])
    header = ["Phantom", "The authors' dictionary", "xraylib's", "With `calibrate=True`"]
    print(put_table(arguments.docs / "results.md", "other_table", header, rows))


if __name__ == "__main__":
    main()
