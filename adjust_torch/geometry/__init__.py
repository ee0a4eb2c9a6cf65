"""Scan geometries, in ASTRA's 2D conventions. Each reduces to per-view vectors, its `frames`.

The grid's centre is the origin. Columns grow with x, row 0 has the largest y, and slices and detector rows
grow with z. At angle t of a circular scan the detector runs along (cos t, sin t) and the source lies towards
(sin t, -cos t). Angles are radians; all lengths share one unit, by convention millimetres.
"""

from adjust_torch.geometry.base import BEAMS, Geometry
from adjust_torch.geometry.circular import ConeBeam, DivergentBeam, FanBeam, ParallelBeam
from adjust_torch.geometry.images import ImageGrid
from adjust_torch.geometry.vectors import VectorGeometry

__all__ = [
    "BEAMS",
    "ConeBeam",
    "DivergentBeam",
    "FanBeam",
    "Geometry",
    "ImageGrid",
    "ParallelBeam",
    "VectorGeometry",
]
