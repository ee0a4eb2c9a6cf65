"""The scans that are timed."""

import numpy as np
from torch import Tensor

from adjust_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics import Dictionary
from adjust_torch.simulation import simulate


def timed_geometry(beam: str, size: int, views: int) -> Geometry:
    """A "parallel", "fan", "parallel3d" or "cone" scan with as many detector pixels as the grid is wide."""
    ndim = 2 if beam in ("parallel", "fan") else 3
    shape, detectors = (size,) * ndim, (size,) * (ndim - 1)
    half_turn = np.linspace(0, np.pi, views, endpoint=False)
    if beam.startswith("parallel"):
        return ParallelBeam(shape, half_turn, detectors)
    kind = FanBeam if beam == "fan" else ConeBeam
    return kind(shape, 2 * half_turn, detectors, 2.0 * size, float(size), detector_spacing=1.5)


def disks(geometry: Geometry, channels: int = 100) -> tuple[Tensor, Dictionary, Tensor]:
    """Eight discs among 42 candidate elements: the sinograms, the dictionary and the true maps."""
    dictionary = Dictionary.from_materials("23..64", np.linspace(5, 35, channels))
    scan = simulate(make_phantom("disks"), geometry, dictionary, noise="paper", photons=5e6)
    return scan.sinograms, dictionary, scan.truth
