"""The modified Shepp-Logan head, with a material for each class of grey level and for the background."""

from typing import Any

from adjust_torch.phantoms.phantom import Phantom, checked_substances
from adjust_torch.phantoms.shapes import Ellipse, disc, rectangle


def build(materials: Any = "V..Co") -> Phantom:
    """Five materials: skull, small features, brain, the two dark ellipses, background."""
    substances = checked_substances(materials, 5, 5)
    skull, features, brain, ventricles, background = ({one.name: 1.0} for one in substances)
    return Phantom(
        substances,
        [
            (rectangle(-1, 1, -1, 1), background),
            (Ellipse((0, 0), (0.69, 0.92)), skull),
            (Ellipse((0, -0.0184), (0.6624, 0.874)), brain),
            (Ellipse((0.22, 0), (0.11, 0.31), -18), ventricles),
            (Ellipse((-0.22, 0), (0.16, 0.41), 18), ventricles),
            (Ellipse((0, 0.35), (0.21, 0.25)), features),
            (disc(0, 0.1, 0.046), features),
            (disc(0, -0.1, 0.046), features),
            (Ellipse((-0.08, -0.605), (0.046, 0.023)), features),
            (disc(0, -0.606, 0.023), features),
            (Ellipse((0.06, -0.605), (0.023, 0.046)), features),
        ],
    )
