"""Soft tissues and plastics differ from each other mostly in how much carbon stands in for oxygen."""

from functools import cache

import numpy as np
import xraylib

from adjust_torch.physics.materials import Material, material

TISSUE = "(light tissue)"
# Effective atomic numbers: fat and the plastics like it lie below the first, soft tissues below the second.
_FATTY, _SOFT = 6.4, 8.0


@cache
def light_tissue() -> Material:
    """Polyethylene. Fat and most plastics lie between it and water."""
    return material("C2H4@0.92", name=TISSUE)


def is_soft(entry: Material) -> bool:
    return _effective_z(entry) < _SOFT


def lacks_light_tissue(materials: list[Material]) -> bool:
    """Whether some of the `materials` are soft, and none is as light as fat."""
    return _FATTY < min(map(_effective_z, materials), default=0) < _SOFT


def _effective_z(entry: Material) -> float:
    numbers = np.array(entry.elements)
    electrons = np.array(entry.mass_fractions) * numbers / [xraylib.AtomicWeight(z) for z in entry.elements]
    return float(np.average(numbers**2.94, weights=electrons) ** (1 / 2.94))
