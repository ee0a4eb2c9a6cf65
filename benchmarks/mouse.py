"""The mouse on a counting scanner, which the benchmarks of volumes, images and large scans share."""

import torch
from torch import Tensor

import adjust_torch as adj
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics.forward import polychromatic_model

EDGES, KVP, FILTERS, PHOTONS, WIDTH = [25, 34, 50, 65, 81, 125], 120, {"Al": 2.0}, 1e6, 32.0
# What is solved for. The mouse's fat is left to its water.
MATERIALS = ["water", "bone", "I", "Au"]


class Mouse:
    """One slice of `size`² pixels, drawn twice as finely, and a scanner with five bins that is known exactly.

    Attributes:
        fine: (5, 2 size, 2 size) g/ml.
        flat: (5,) open-beam counts.
    """

    def __init__(self, size: int) -> None:
        phantom, self.pixel = make_phantom("mouse"), WIDTH / size
        self.scanner = adj.Scanner.from_datasheet(EDGES, KVP, FILTERS, uncertainty=0)
        self._table = self.scanner.dictionary(phantom.materials)
        self.dictionary = self._table.select(MATERIALS)
        self.fine = phantom.oversampled((size, size), 2) * phantom.multiples(self._table)[:, None, None]
        self.flat = (PHOTONS * self.scanner.open_beam()).float()
        truth = torch.nn.functional.avg_pool2d(self.fine, 2)
        self._iodine, self._body = truth[phantom.materials.index("I")], truth.sum(0) > 0.1

    def attenuation(self, line_integrals: Tensor) -> Tensor:
        """(5, ...) without noise, from line integrals of `fine`."""
        assert self._table.fine_spectra is not None and self._table.response is not None
        return polychromatic_model(line_integrals, self._table.fine_spectra, self._table.response)

    def sinograms(self, plane: adj.ParallelBeam, slices: int) -> Tensor:
        """(5, slices, views, detectors) of the slice repeated, each time with noise of its own."""
        flat = self.flat.view(-1, 1, 1, 1)
        expected = flat * self.attenuation(adj.Projector(plane.refined(2))(self.fine)).neg().exp()[:, None]
        counts = torch.poisson(expected.expand(-1, slices, -1, -1), torch.Generator().manual_seed(0))
        return (flat / counts).log()

    def iodine_error(self, maps: Tensor, materials: list[str]) -> float:
        """mg/ml, root mean square over the body."""
        errors = (maps[materials.index("I")] - self._iodine)[..., self._body]
        return 1e3 * float(errors.square().mean().sqrt())
