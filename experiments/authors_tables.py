"""Disks and Shepp-Logan made without this package's physics: by ASTRA, from the ADJUST authors' tables.

Run with `python -m experiments.authors_tables FOLDER`, where the folder holds
dictionary_42x100_5-35keV.csv and photons_mo35.csv, exported from github.com/mzeegers/ADJUST.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import adjust_torch as adj
from adjust_torch.evaluation.metrics import score
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics import paper_noise
from adjust_torch.physics.forward import linear_model
from benchmarks.common import markdown_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=512)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", adj.AdjustWarning)
    table, photons = (
        np.loadtxt(arguments.folder / name, delimiter=",", dtype=np.float32)
        for name in ("dictionary_42x100_5-35keV.csv", "photons_mo35.csv")
    )
    ours = adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 100))
    theirs = adj.Dictionary(table, ours.names)
    geometry = adj.ParallelBeam((arguments.size,) * 2, np.arange(180) * np.pi / 180, arguments.size)
    scanner = adj.Projector(geometry.refined(2), backend="astra")

    rows = []
    for name in ("disks", "shepp_logan"):
        phantom = make_phantom(name)
        lengths = scanner(phantom.rasterise(scanner.geometry.shape))
        sinograms = paper_noise(linear_model(lengths, theirs.select(phantom.materials).spectra), photons)
        for label, dictionary in (("the authors'", theirs), ("xraylib", ours)):
            result = adj.reconstruct(sinograms, adj.Projector(geometry), dictionary)
            scores = score(result.maps, phantom.rasterise(geometry.shape))
            rows.append([name, label, " ".join(result.materials), f"{scores.psnr:.2f} / {scores.ssim:.4f}"])
    print(markdown_table(["Phantom", "Dictionary", "Named", "PSNR / SSIM"], rows))


if __name__ == "__main__":
    main()
