"""The paper's Mixed Disks: an inner ring of pure discs, and an outer ring with every pair half and half."""

from itertools import combinations
from typing import Any

from adjust_torch.phantoms.phantom import Phantom, Region, checked_substances
from adjust_torch.phantoms.shapes import ring_of_discs


def build(materials: Any = "As..Rb") -> Phantom:
    """2 to 6 materials."""
    substances = checked_substances(materials, 2, 6)
    regions: list[Region] = []
    for parts, distance in ((1, 3 / 8), (2, 3 / 4)):
        blends = list(combinations([one.name for one in substances], parts))
        discs = ring_of_discs(len(blends), distance, radius=2 / 15)
        regions += [
            (disc, dict.fromkeys(names, 1 / parts)) for disc, names in zip(discs, blends, strict=True)
        ]
    return Phantom(substances, regions)
