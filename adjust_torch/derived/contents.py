"""What a value of 1 in each map stands for: how it attenuates, and which elements it holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import torch
import xraylib
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics import Dictionary, Material, material
from adjust_torch.physics.energies import checked_energies
from adjust_torch.physics.units import entry_scale, fixed_density, monoenergetic_images
from adjust_torch.solvers import Result

_ELEMENTS = 98
# An entry with a smaller share of a map may be of unknown composition; it is then left out.
_NEGLIGIBLE_SHARE = 1e-3
# A column of a user's table is the material that its name says, if their attenuations agree this well at
# three quarters of its energies. The others may lie at an edge.
_SAME_MATERIAL = 0.05
# Attenuation falls with energy except at an edge. A smaller rise between two rows of a table may be noise.
_EDGE_RISE = 1.1


@dataclass(frozen=True)
class Contents:
    """Attributes:

    amounts: (M, D) float64 multiples of each entry's material in a map value of 1.
    removed: the atomic numbers of the elements that are left out of every entry.
    """

    amounts: Tensor
    dictionary: Dictionary
    removed: frozenset[int] = frozenset()

    @classmethod
    def of(cls, result: Result, tissue: bool = False) -> Self:
        """With `tissue`, of `Result.maps_and_tissue`: its row is what it differs by from the bulk."""
        if not isinstance(result, Result):
            raise InputError(f"This takes the Result of reconstruct, not a {type(result).__name__}.")
        if result.is_scale_free:
            raise InputError(
                "This result's solver leaves the scale of its maps free, so they have no physical unit. "
                "Choose another solver."
            )
        dictionary, amounts = result.dictionary, result.coefficients.detach().cpu().double()
        if tissue and result.tissue is not None:
            dictionary, amounts = result.modelled_entries()[0], torch.block_diag(amounts, amounts.new_ones(1))
            amounts[-1] -= (
                result.details["tissue_factor"] * amounts[result.materials.index(result.details["tissue_in"])]
            )
        return cls(amounts * entry_scale(dictionary, result.gain), dictionary)

    def without(self, agents: str | Sequence[str]) -> Self:
        """Without the entries of these names or compositions. An element also leaves the other entries."""
        if isinstance(agents, list | tuple):
            return reduce(type(self).without, agents, self)
        names, wanted = self.dictionary.names, _material_called(agents)
        is_agent = [name == agents or _is_made_like(_material_called(name), wanted) for name in names]
        elements = frozenset(wanted.elements if wanted is not None and len(wanted.elements) == 1 else ())
        if not any(is_agent):
            if not any(elements & set(found.elements) for name in names if (found := self._material(name))):
                raise InputError(
                    f"{agents!r} is neither an entry of {self.dictionary!r} nor an element in one."
                    + did_you_mean(str(agents), names)
                )
            self.elements()  # Refuses an entry that may or may not hold the element.
        return replace(self, amounts=self.amounts * ~torch.tensor(is_agent), removed=self.removed | elements)

    def attenuation(self, kev: float) -> Tensor:
        """(M,) 1/mm at this energy."""
        fixed_density(self.dictionary)  # Refuses an unknown unit.
        (kev,), amounts = checked_energies(kev).tolist(), self.amounts.clone()
        total = amounts.new_zeros(len(amounts))
        for row, (below, above) in self._at_an_edge(kev).items():
            name = self.dictionary.names[row]
            if (found := self._material(name)) is None:
                raise InputError(
                    f"{name!r} has an absorption edge somewhere between {below:g} and {above:g} keV, so its "
                    f"table does not tell its attenuation at {kev:g} keV. Choose an energy outside that gap."
                )
            total += amounts[:, row] * float(found.attenuation(np.array([kev]), self.dictionary.unit)[0])
            amounts[:, row] = 0
        unit_maps = torch.eye(len(amounts), dtype=torch.float64)
        total += monoenergetic_images(unit_maps, amounts, self.dictionary, [kev])[0]
        for element in self.removed:
            per_gram = float(Dictionary.from_materials(element, [kev], attenuation="density").spectra)
            total -= self.elements(strict=False)[:, element] * per_gram
        return total

    def elements(self, strict: bool = True) -> Tensor:
        """(M, 99) g/ml of each element, by atomic number. Unless `strict`, unknown entries count as empty."""
        fixed = fixed_density(self.dictionary)
        grams = torch.zeros(len(self.dictionary), _ELEMENTS + 1, dtype=torch.float64)
        shares = self._shares
        for row in shares.nonzero().flatten().tolist():
            name = self.dictionary.names[row]
            if (found := self._material(name)) is not None:
                fractions = torch.tensor(found.mass_fractions, dtype=torch.float64)
                grams[row, list(found.elements)] = fractions * (fixed or found.density or 0.0)
            elif strict and shares[row] > _NEGLIGIBLE_SHARE:
                raise InputError(
                    f"The composition of {name!r} is not known: its energies and spectrum do not show it to "
                    "be a material of this name. Name it by its formula and density, as in 'CaCO3@2.71'."
                )
        return self.amounts @ grams

    def electrons(self) -> Tensor:
        """(M, 99) electrons of each element per volume, relative to all those of water."""
        numbers = range(1, _ELEMENTS + 1)
        per_gram = torch.tensor([0.0, *(z / xraylib.AtomicWeight(z) for z in numbers)], dtype=torch.float64)
        water = material("water")
        in_water = sum(w * per_gram[z] for z, w in zip(water.elements, water.mass_fractions, strict=True))
        return self.elements() * per_gram / in_water

    @property
    def _shares(self) -> Tensor:
        """(D,) each entry's largest share of a map."""
        return (self.amounts / self.amounts.abs().sum(1, keepdim=True).clamp_min(1e-300)).amax(0)

    def _at_an_edge(self, kev: float) -> dict[int, tuple[float, float]]:
        """By row, the tabulated energies around `kev`, where interpolating would cross an edge."""
        gaps = {}
        for row in (self._shares > _NEGLIGIBLE_SHARE).nonzero().flatten().tolist():
            name, table = self.dictionary.names[row], self.dictionary.to_dict()
            if table["fine"] is not None and name in table["fine"]["names"]:
                table = table["fine"]
            if name in self._described or table["energies"] is None:
                continue
            energies, columns = np.unique(table["energies"], return_index=True)
            values = (table["spectra"][table["names"].index(name)] / table["gain"])[columns]
            after = int(np.searchsorted(energies, kev))
            is_between = 0 < after < len(energies) and not np.isclose(energies, kev, rtol=1e-5).any()
            if is_between and values[after] > _EDGE_RISE * values[after - 1]:
                gaps[row] = (float(energies[after - 1]), float(energies[after]))
        return gaps

    def _material(self, name: str) -> Material | None:
        return self._described.get(name) or _recognised(name, self.dictionary)

    @cached_property
    def _described(self) -> dict[str, Material]:
        return {entry["name"]: Material(**entry) for entry in self.dictionary.to_dict()["materials"]}


def channel_spectra(result: Result) -> Tensor:
    """(M, C) of `Result.maps_and_tissue`. The tissue's is what it differs by from the bulk."""
    spectra = result.spectra.detach()
    if result.tissue is None:
        return spectra
    bulk = result.details["tissue_factor"] * spectra[result.materials.index(result.details["tissue_in"])]
    return torch.cat([spectra, result.modelled_entries()[0].spectra[-1:].detach().to(spectra) - bulk])


def _material_called(name: Any) -> Material | None:
    try:
        return material(name)
    except InputError:
        return None


def _is_made_like(first: Material | None, second: Material | None) -> bool:
    """As "water" and "H2O" are, or "I" and "iodine"."""
    if first is None or second is None or first.elements != second.elements:
        return False
    return np.allclose(first.mass_fractions, second.mass_fractions, atol=1e-3)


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
