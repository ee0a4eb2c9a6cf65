"""A counting volume, in passes of the package's own projector: `python -m benchmarks.volume [--help]`."""

import argparse
from functools import partial

import numpy as np
import torch

import adjust_torch as adj
from benchmarks.common import add_clock, hardware, markdown_table, taking_turns
from benchmarks.mouse import MATERIALS, Mouse


class Volume:
    """The mouse in each slice of a parallel beam."""

    def __init__(self, slices: int, size: int, views: int) -> None:
        self.mouse, self.results = Mouse(size), {}
        angles = np.arange(views) * np.pi / views
        sizes = dict.fromkeys(("pixel_size", "detector_spacing"), self.mouse.pixel)
        self.sinograms = self.mouse.sinograms(adj.ParallelBeam((size, size), angles, size, **sizes), slices)
        self.projector = adj.Projector(
            adj.ParallelBeam((slices, size, size), angles, (slices, size), **sizes)
        )
        self._maps = torch.ones(len(MATERIALS), slices, size, size)

    def one_pass(self) -> None:
        self.projector.T(self.projector(self._maps))

    def solve(self, solver: str, **options: object) -> None:
        known = {"materials": MATERIALS, "photons": self.mouse.flat}
        self.results[solver] = adj.reconstruct(
            self.sinograms, self.projector, self.mouse.dictionary, solver=solver, **known, **options
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size", type=int, nargs=3, default=[32, 256, 360], metavar=("SLICES", "SIDE", "VIEWS")
    )
    parser.add_argument("--solvers", nargs="+", default=["adjust", "quick"])
    add_clock(parser)
    arguments = parser.parse_args()
    volume, yardstick = Volume(*arguments.size), "one forward and one back projection"
    solves = {solver: partial(volume.solve, solver) for solver in arguments.solvers}
    seconds = taking_turns({yardstick: volume.one_pass} | solves, arguments)
    rows: list[list[object]] = [[yardstick, seconds[yardstick], 1, "", ""]]
    for solver, result in volume.results.items():
        error = volume.mouse.iodine_error(result.maps, result.materials)
        passes = seconds[solver] / seconds[yardstick]
        rows.append([solver, seconds[solver], passes, result.history["iteration"][-1], f"{error:.2f}"])
    print(f"{hardware()}; median (lowest–highest) of {arguments.rounds} rounds\n")
    print(markdown_table(["", "seconds", "passes", "iterations", "iodine's rms error, mg/ml"], rows))


if __name__ == "__main__":
    main()
