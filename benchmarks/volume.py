"""A counting volume, in passes of the package's own projector: `python -m benchmarks.volume [--help]`."""

import numpy as np
import torch

import adjust_torch as adj
from benchmarks.common import print_solves, solver_arguments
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

    def yardstick(self) -> None:
        self.projector.T(self.projector(self._maps))

    def solve(self, solver: str, **options: object) -> None:
        known = {"materials": MATERIALS, "photons": self.mouse.flat}
        self.results[solver] = adj.reconstruct(
            self.sinograms, self.projector, self.mouse.dictionary, solver=solver, **known, **options
        )


def main() -> None:
    arguments = solver_arguments(__doc__, SLICES=32, SIDE=256, VIEWS=360)
    print_solves(Volume(*arguments.size), "one forward and one back projection", "passes", arguments)


if __name__ == "__main__":
    main()
