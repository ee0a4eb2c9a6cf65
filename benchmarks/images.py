"""Unmixing reconstructed bins, in blurs of them by SciPy: `python -m benchmarks.images [--help]`."""

import argparse
from functools import partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import adjust_torch as adj
from benchmarks.common import add_clock, hardware, markdown_table, taking_turns
from benchmarks.mouse import MATERIALS, Mouse


class Bins:
    """The filtered back projection of each bin of a scan with the mouse in each slice."""

    def __init__(self, slices: int, size: int) -> None:
        self.mouse, self.results = Mouse(size), {}
        sizes = dict.fromkeys(("pixel_size", "detector_spacing"), self.mouse.pixel)
        plane = adj.ParallelBeam((size, size), np.arange(size) * np.pi / size, size, **sizes)
        self.images: torch.Tensor = adj.Projector(plane).fbp(self.mouse.sinograms(plane, slices))

    def blur(self) -> None:
        gaussian_filter(self.images.numpy(), (0, 2, 2, 2))

    def solve(self, solver: str, **options: object) -> None:
        known = {"materials": MATERIALS, "unit": "1/mm", "pixel_size": self.mouse.pixel}
        self.results[solver] = adj.reconstruct_images(
            self.images, self.mouse.dictionary, solver=solver, **known, **options
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, default=[8, 512], metavar=("SLICES", "SIDE"))
    parser.add_argument("--solvers", nargs="+", default=["adjust", "quick"])
    add_clock(parser)
    arguments = parser.parse_args()
    bins, yardstick = Bins(*arguments.size), "a Gaussian blur in 3D, σ = 2"
    solves = {solver: partial(bins.solve, solver) for solver in arguments.solvers}
    seconds = taking_turns({yardstick: bins.blur} | solves, arguments)
    rows: list[list[object]] = [[yardstick, seconds[yardstick], 1, "", ""]]
    for solver, result in bins.results.items():
        error = bins.mouse.iodine_error(result.maps, result.materials)
        blurs = seconds[solver] / seconds[yardstick]
        rows.append([solver, seconds[solver], blurs, result.history["iteration"][-1], f"{error:.2f}"])
    print(f"{hardware()}; median (lowest–highest) of {arguments.rounds} rounds\n")
    print(markdown_table(["", "seconds", "blurs", "iterations", "iodine's rms error, mg/ml"], rows))


if __name__ == "__main__":
    main()
