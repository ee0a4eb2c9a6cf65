"""Unmixing reconstructed bins, in blurs of them by SciPy: `python -m benchmarks.images [--help]`."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import adjust_torch as adj
from benchmarks.common import print_solves, solver_arguments
from benchmarks.mouse import MATERIALS, Mouse


class Bins:
    """The filtered back projection of each bin of a scan with the mouse in each slice."""

    def __init__(self, slices: int, size: int) -> None:
        self.mouse, self.results = Mouse(size), {}
        sizes = dict.fromkeys(("pixel_size", "detector_spacing"), self.mouse.pixel)
        plane = adj.ParallelBeam((size, size), np.arange(size) * np.pi / size, size, **sizes)
        self.images: torch.Tensor = adj.Projector(plane).fbp(self.mouse.sinograms(plane, slices))

    def yardstick(self) -> None:
        gaussian_filter(self.images.numpy(), (0, 2, 2, 2))

    def solve(self, solver: str, **options: object) -> None:
        known = {"materials": MATERIALS, "unit": "1/mm", "pixel_size": self.mouse.pixel}
        self.results[solver] = adj.reconstruct_images(
            self.images, self.mouse.dictionary, solver=solver, **known, **options
        )


def main() -> None:
    arguments = solver_arguments(__doc__, SLICES=8, SIDE=512)
    print_solves(Bins(*arguments.size), "a Gaussian blur in 3D, σ = 2", "blurs", arguments)


if __name__ == "__main__":
    main()
