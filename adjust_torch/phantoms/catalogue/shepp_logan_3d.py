"""The modified Shepp-Logan head in 3D. The background and the two dark ellipsoids are empty."""

from typing import Any

from adjust_torch.phantoms.phantom import Phantom, checked_substances
from adjust_torch.phantoms.shapes import Ellipse


def build(materials: Any = "V..Mn") -> Phantom:
    """Three materials: skull, small features, brain."""
    substances = checked_substances(materials, 3, 3)
    skull, features, brain = ({one.name: 1.0} for one in substances)
    return Phantom(
        substances,
        [
            (Ellipse((0, 0, 0), (0.69, 0.92, 0.81)), skull),
            (Ellipse((0, -0.0184, 0), (0.6624, 0.874, 0.78)), brain),
            (Ellipse((0.22, 0, 0), (0.11, 0.31, 0.22), -18), {}),
            (Ellipse((-0.22, 0, 0), (0.16, 0.41, 0.28), 18), {}),
            (Ellipse((0, 0.35, -0.15), (0.21, 0.25, 0.41)), features),
            (Ellipse((0, 0.1, 0.25), (0.046, 0.046, 0.05)), features),
            (Ellipse((0, -0.1, 0.25), (0.046, 0.046, 0.05)), features),
            (Ellipse((-0.08, -0.605, 0), (0.046, 0.023, 0.05)), features),
            (Ellipse((0, -0.606, 0), (0.023, 0.023, 0.02)), features),
            (Ellipse((0.06, -0.605, 0), (0.023, 0.046, 0.02)), features),
        ],
    )
