"""The paper's Disks: one disc per material, evenly on a circle."""

from typing import Any

from adjust_torch.phantoms.phantom import Phantom, checked_substances
from adjust_torch.phantoms.shapes import ring_of_discs


def build(materials: Any = "As..Zr") -> Phantom:
    """Up to 15 materials; "As..Ag" gives the paper's largest case."""
    substances = checked_substances(materials, 1, 15)
    discs = ring_of_discs(len(substances), distance=3 / 4, radius=2 / 15)
    return Phantom(substances, [(disc, {one.name: 1}) for disc, one in zip(discs, substances, strict=True)])
