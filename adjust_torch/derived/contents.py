"""What a value of 1 in each map stands for: how it attenuates, and which elements it holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
import xraylib
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics import Dictionary, Material, material
from adjust_torch.physics.units import entry_scale, fixed_density, monoenergetic_images
from adjust_torch.solvers import Result

_ELEMENTS = 98
# An entry with a smaller share of a map may be of unknown composition; it is then left out.
_NEGLIGIBLE_SHARE = 1e-3
# A column of a user's table is the material that its name says, if their attenuations agree this well at
# three quarters of its energies. The others may lie at an edge.
_SAME_MATERIAL = 0.05


@dataclass(frozen=True)
class Contents:
    """Attributes:

    amounts: (M, D) float64 multiples of each entry's material in a map value of 1.
    removed: the atomic number of an element that is left out of every entry, if any.
    """

    amounts: Tensor
    dictionary: Dictionary
    removed: int | None = None

    @classmethod
    def of(cls, result: Result) -> Self:
        if result.details.get("scale_free"):
            raise InputError(
                "This result's solver leaves the scale of its maps free, so they have no physical unit. "
                "Choose another solver."
            )
        scale = entry_scale(result.dictionary, result.details.get("gain"))
        return cls(result.coefficients.detach().cpu().double() * scale, result.dictionary)

    def without(self, agent: str) -> Self:
        """Without the entry of this name. If that is an element, it also leaves the other entries."""
        names, element = self.dictionary.names, _element_called(agent)
        is_agent = [
            name == agent or (element is not None and _element_called(name) == element) for name in names
        ]
        if not any(is_agent):
            if not any(element in found.elements for name in names if (found := self._material(name))):
                raise InputError(
                    f"{agent!r} is neither an entry of {self.dictionary!r} nor an element in one."
                    + did_you_mean(str(agent), names)
                )
            self.elements()  # Refuses an entry that may or may not hold the element.
        return replace(self, amounts=self.amounts * ~torch.tensor(is_agent), removed=element)

    def attenuation(self, energies: Any) -> Tensor:
        """(M, K) 1/mm at K energies in keV."""
        fixed_density(self.dictionary)  # Refuses an unknown unit.
        unit_maps = torch.eye(len(self.amounts), dtype=torch.float64)
        spectra = monoenergetic_images(unit_maps, self.amounts, self.dictionary, energies).T
        if self.removed is None:
            return spectra
        per_gram = Dictionary.from_materials(self.removed, energies, attenuation="density").spectra[0]
        return spectra - self.elements(strict=False)[:, self.removed, None] * per_gram

    def elements(self, strict: bool = True) -> Tensor:
        """(M, 99) g/ml of each element, by atomic number. Unless `strict`, unknown entries count as empty."""
        fixed = fixed_density(self.dictionary)
        grams = torch.zeros(len(self.dictionary), _ELEMENTS + 1, dtype=torch.float64)
        shares = (self.amounts / self.amounts.sum(1, keepdim=True).clamp_min(1e-300)).amax(0)
        for row in shares.nonzero().flatten().tolist():
            name = self.dictionary.names[row]
            if (found := self._material(name)) is not None:
                fractions = torch.tensor(found.mass_fractions, dtype=torch.float64)
                grams[row, list(found.elements)] = fractions * (fixed or found.density or 0.0)
            elif strict and shares[row] > _NEGLIGIBLE_SHARE:
                raise InputError(
                    f"The composition of {name!r} is not known: its spectrum is not that of a material of "
                    "this name. Name the entry by its formula and density, as in 'CaCO3@2.71'."
                )
        return self.amounts @ grams

    def electrons(self) -> Tensor:
        """(M, 99) electrons of each element per volume, relative to all those of water."""
        numbers = range(1, _ELEMENTS + 1)
        per_gram = torch.tensor([0.0, *(z / xraylib.AtomicWeight(z) for z in numbers)], dtype=torch.float64)
        water = material("water")
        in_water = sum(w * per_gram[z] for z, w in zip(water.elements, water.mass_fractions, strict=True))
        return self.elements() * per_gram / in_water

    def _material(self, name: str) -> Material | None:
        return self._described.get(name) or _recognised(name, self.dictionary)

    @cached_property
    def _described(self) -> dict[str, Material]:
        return {entry["name"]: Material(**entry) for entry in self.dictionary.to_dict()["materials"]}


def _material_called(name: Any) -> Material | None:
    try:
        return material(name)
    except InputError:
        return None


def _element_called(name: Any) -> int | None:
    found = _material_called(name)
    return found.elements[0] if found is not None and len(found.elements) == 1 else None


def _recognised(name: str, dictionary: Dictionary) -> Material | None:
    """The material that an entry of a user's table is named after, if its spectrum bears that out."""
    found = _material_called(name)
    energies = dictionary.energies if dictionary.fine_energies is None else dictionary.fine_energies
    if found is None or energies is None or dictionary.unit is None:
        return None
    found = replace(found, density=dictionary.densities[dictionary.index(name)] or found.density)
    kev = np.unique(energies.numpy())
    try:
        expected = found.attenuation(kev, dictionary.unit)
        tabulated = dictionary.select(name).resampled(kev).spectra[0].numpy(force=True)
    except InputError:
        return None
    return found if np.quantile(np.abs(tabulated / expected - 1), 0.75) < _SAME_MATERIAL else None
