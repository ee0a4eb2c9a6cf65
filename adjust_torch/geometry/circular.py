"""Scans on a circle about the z axis through the grid's centre, with an upright flat detector."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.checks import as_lengths
from adjust_torch.geometry.frames import Frames, circular_frames


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(Geometry, kind="parallel"):
    """Parallel rays, in 2D or 3D. See `Geometry` for the arguments."""

    _dimensions = (2, 3)

    @property
    def beam(self) -> str:
        return "parallel"


@dataclass(frozen=True, eq=False, repr=False)
class DivergentBeam(Geometry):
    """A point source on a circle, facing a flat detector.

    Attributes:
        source_origin: distance from the source to the rotation axis.
        origin_detector: distance from the rotation axis to the detector.
    """

    source_origin: float
    origin_detector: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_origin", "origin_detector"):
            object.__setattr__(self, name, as_lengths(getattr(self, name), name, 1, signed=True))
        if self.origin_detector < 0:
            raise InputError(f"origin_detector must not be negative, but is {self.origin_detector:g}.")
        radius = math.hypot(*np.multiply(self.shape, self.pixel_sizes)[-2:]) / 2
        if self.source_origin <= radius:
            raise InputError(
                f"The source (source_origin={self.source_origin:g}) would pass through the grid, whose "
                f"corners lie {radius:.4g} from the axis. Give pixel_size in the unit of the distances."
            )

    @property
    def beam(self) -> str:
        return "fan" if self.ndim == 2 else "cone"

    @property
    def magnification(self) -> float:
        return (self.source_origin + self.origin_detector) / self.source_origin

    @cached_property
    def frames(self) -> Frames:
        distances = (self.source_origin, self.origin_detector)
        return circular_frames(self.angles, self.detector_spacings, self.detector_offsets, distances)


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(DivergentBeam, kind="fan"):
    """A 2D fan. See `Geometry` and `DivergentBeam` for the arguments."""

    _dimensions = (2,)


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(DivergentBeam, kind="cone"):
    """A circular 3D cone. See `Geometry` and `DivergentBeam` for the arguments."""

    _dimensions = (3,)
