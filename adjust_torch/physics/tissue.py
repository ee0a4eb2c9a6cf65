"""Soft tissues and plastics differ from each other mostly in how much carbon stands in for oxygen."""

from functools import cache

import numpy as np
import torch
import xraylib
from torch import Tensor

from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.materials import Material, material

TISSUE = "(light tissue)"
# Effective atomic numbers: fat and the plastics like it lie below the first, soft tissues below the second.
_FATTY, _SOFT = 6.4, 8.0
# Salts add up to about this share of a soft material's scattering to its absorption at 30 keV.
_SALTS = 0.04


@cache
def light_tissue() -> Material:
    """Polyethylene. Fat and most plastics lie between it and water."""
    return material("C2H4@0.92", name=TISSUE)


def is_soft(entry: Material) -> bool:
    return _effective_z(entry) < _SOFT


def is_fatty(entry: Material) -> bool:
    return _effective_z(entry) < _FATTY


def lacks_light_tissue(materials: list[Material]) -> bool:
    """Whether some of the `materials` are soft, and none is as light as fat."""
    return _FATTY < min(map(_effective_z, materials), default=0) < _SOFT


def salts(dictionary: Dictionary, is_fine: bool) -> Tensor:
    """(D, C), or (D, E) if it `is_fine`: one deviation of a real tissue from each soft entry; else zero."""
    spectra, kev = dictionary.spectra, dictionary.energies
    if is_fine and dictionary.fine_spectra is not None:
        spectra, kev = dictionary.fine_spectra, dictionary.fine_energies
    if kev is None:
        return torch.zeros_like(spectra)
    soft = spectra.new_tensor([bool(one and is_soft(one)) for one in dictionary.materials])
    absorption = ((30 / kev) ** 3).to(spectra)
    # At 30 keV, tissue scatters about as much as it absorbs.
    return _SALTS * soft[:, None] * spectra.detach() * absorption / (1 + absorption)


@cache
def _effective_z(entry: Material) -> float:
    numbers = np.array(entry.elements)
    electrons = np.array(entry.mass_fractions) * numbers / [xraylib.AtomicWeight(z) for z in entry.elements]
    return float(np.average(numbers**2.94, weights=electrons) ** (1 / 2.94))
