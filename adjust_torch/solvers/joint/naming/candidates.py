"""What a scan may hold: the dictionary's entries, tissue that nobody listed, and the periodic table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
import xraylib
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, Material, material
from adjust_torch.physics.tissue import is_fatty, is_soft, lacks_light_tissue, light_tissue

_ELEMENTS, _UNSTABLE = range(12, 93), (43, 61, *range(84, 90), 91)
# The odds against an element that was not listed are 20 to 1, and 1000 to 1 if it is too unstable to be
# weighed.
_OUTSIDER = (6.0, 14.0)
# These neither dissolve nor bind, so more than this many times their own density is as unlikely.
_NOBLE, _MOST_PRESSURE = {18, 36, 54}, 2.0
# In ml for each gram of a compound whose density is not known, from bone mineral to fat.
_USUAL_VOLUME, _VOLUME_DOUBT = 0.7, 0.4
# An edge shows in a bin that has this share of its photons on either side of it.
_BESIDE_AN_EDGE = 0.05
# Soft materials blend more freely than others mix with them, by this margin in each window.
_RARITY = 2.0
# It is so many times more for an agent in an inclusion of metal, whose edge that hides, and for a metal
# outside it. A metal has at least this many g/ml, and an edge at too few keV for any agent.
_MISPLACED, _OF_A_METAL, _NO_AGENT = 5.0, 4.0, 20.0
_OF_A_MINERAL = 2.5
# Below so many keV, few photons pass a metal pin.
_HIDDEN = 60.0


@dataclass(frozen=True)
class Candidates:
    """Attributes:

    dictionary: the `listed` entries, then any tissue, then the elements that were not listed.
    tissue: its row, if some entry is soft and none is as light as fat.
    volumes: (2, D) the share of a voxel that a map value of 1 fills, and its error; zero if not known.
    """

    dictionary: Dictionary
    listed: int
    tissue: int | None
    volumes: Tensor

    @classmethod
    def of(cls, dictionary: Dictionary, rows: list[int], bound: float | None, elements: bool) -> "Candidates":
        """Of which the `rows` may get a map. Tissue and `elements` need entries from xraylib."""
        listed, tissue, own = len(dictionary), None, [entry for entry in dictionary.materials if entry]
        if len(own) == listed and dictionary.unit is not None and dictionary.energies is not None:
            extra = [light_tissue()] * lacks_light_tissue([own[row] for row in rows])
            tissue = listed if extra else None
            pure = {entry.elements[0] for entry in own if len(entry.elements) == 1}
            extra += [_element(number) for number in _ELEMENTS if elements and number not in pure]
            dictionary = dictionary.with_materials(extra) if extra else dictionary
        volumes = torch.zeros(2, len(dictionary), dtype=torch.float64)
        if dictionary.unit == DENSITY_UNIT:
            # A gas that is seen at all is dissolved or bound.
            sizes = [
                (1 / max(d, 0.5), 0) if d else (_USUAL_VOLUME, _VOLUME_DOUBT) for d in dictionary.densities
            ]
            volumes = torch.tensor(sizes, dtype=torch.float64).T
            # An element may be a metal, or an ion that takes up no room.
            is_element = torch.tensor(
                [one is not None and len(one.elements) == 1 for one in dictionary.materials]
            )
            volumes[:, is_element] = volumes[0, is_element] / 2
        elif bound:
            volumes[0] = 1 / bound
        return cls(dictionary, listed, tissue, volumes)

    @property
    def ordinary(self) -> list[int]:
        """Those that may get a map."""
        return list(range(self.listed + (self.tissue is not None)))

    @property
    def outsiders(self) -> list[int]:
        return list(range(len(self.ordinary), len(self.dictionary)))

    @cached_property
    def rarity(self) -> Tensor:
        """(D,) the cost of each entry in a window. Fat with some bone would otherwise pass for water."""
        soft = torch.tensor([self.is_soft(e) or e == self.tissue for e in range(len(self.dictionary))])
        return _RARITY * (~soft & soft.any()).double()

    def rarities(self, members: Tensor, sets: Tensor, in_metal: Tensor) -> Tensor:
        """(H, N, K or 1) the cost of (H, M) subsets of (N, M) sets, in K windows of which some are metal."""
        cost, of_metals, fat, water = (members.double() @ self._kinds[:, sets].mT)[..., None]
        misplaced = torch.where(in_metal, cost - of_metals, of_metals) if in_metal.any() else 0
        # Little is mixed with fat where no water is.
        return cost * (1 + ((fat > 0) & (water == 0))) + _MISPLACED * misplaced

    @cached_property
    def _kinds(self) -> Tensor:
        """(4, D) each entry's rarity; that of the metals; whether it is like fat; like water."""
        entries = range(len(self.dictionary))
        metal = torch.tensor([*map(self.is_metal, entries)])
        fat = torch.tensor([*map(self.is_fat, entries)])
        water = torch.tensor([*map(self.is_soft, entries)]) & ~fat
        return torch.stack([self.rarity, self.rarity * metal, fat & water.any(), water])

    @cached_property
    def _materials(self) -> list[Material | None]:
        return self.dictionary.materials

    def only(self, rows: list[int]) -> "Candidates":
        """Of these rows, in rising order."""
        tissue = rows.index(self.tissue) if self.tissue in rows else None
        listed = sum(row < self.listed for row in rows)
        return Candidates(self.dictionary.select(rows), listed, tissue, self.volumes[:, rows])

    def is_soft(self, entry: int) -> bool:
        return entry < self.listed and (own := self._materials[entry]) is not None and is_soft(own)

    def is_fat(self, entry: int) -> bool:
        own = self._materials[entry]
        return own is not None and is_fatty(own)

    def is_mineral(self, entry: int) -> bool:
        """Or a metal: denser than any part of a body."""
        return (self.dictionary.densities[entry] or 0) > _OF_A_MINERAL

    def is_metal(self, entry: int) -> bool:
        """Of a pin or a wire, and never a contrast agent."""
        return (self.dictionary.densities[entry] or 0) > _OF_A_METAL and self.edge(entry) < _NO_AGENT

    def may_pass_for_metal(self, entries: Sequence[int]) -> list[bool]:
        """For each, whether it is an agent whose edge a metal among them would hide."""
        has_metal = any(map(self.is_metal, entries))
        return [has_metal and _NO_AGENT < self.edge(entry) < _HIDDEN for entry in entries]

    def soft_pair(self, allowed: Sequence[int]) -> list[int]:
        """Of these entries, the first one like water and the first one like fat, as far as there are any."""
        watery = [entry for entry in allowed if self.is_soft(entry) and not self.is_fat(entry)]
        return watery[:1] + list(filter(self.is_fat, allowed))[:1]

    def surprise(self, entry: int) -> float:
        """The margin against an entry before the data, beyond that against a listed one."""
        own = self._materials[entry]
        return 0.0 if entry < len(self.ordinary) or own is None else _OUTSIDER[own.elements[0] in _UNSTABLE]

    def compression(self, entries: Sequence[int], amounts: Tensor) -> float:
        """The margin against (K, M) g/ml of a listed noble gas that only pressure could hold."""
        own = self.dictionary
        return _OUTSIDER[0] * sum(
            bool(amounts[:, place].max() > _MOST_PRESSURE * (own.densities[entry] or np.inf))
            for place, entry in enumerate(entries)
            if own.unit == DENSITY_UNIT and entry < self.listed and self._is_noble(entry)
        )

    def _is_noble(self, entry: int) -> bool:
        return (own := self._materials[entry]) is not None and set(own.elements) <= _NOBLE

    def can_hold(self, entries: tuple[int, ...]) -> bool:
        """Light tissue has no map of its own, so it needs a soft material's."""
        return self.tissue not in entries or any(map(self.is_soft, entries))

    def name(self, entry: int) -> str:
        return (
            self.dictionary.names[entry].strip("()") if entry >= self.listed else self.dictionary.names[entry]
        )

    def edge(self, entry: int) -> float:
        """keV of the K edge of the entry's heaviest element; NaN if it is not known."""
        own = self._materials[entry]
        return (
            xraylib.EdgeEnergy(max(own.elements), xraylib.K_SHELL)
            if own and max(own.elements) > 2
            else np.nan
        )

    def stands_against(self, outsider: int, entry: int) -> bool:
        """Whether an element that fits as well as an entry casts doubt on it.

        A compound does not compete with its own elements. Nor does one without an edge compete with an
        element without one: in such bins every compound looks like a blend of those.
        """
        own, other = (self._materials[row] for row in (entry, outsider))
        assert own is not None and other is not None
        has_edge = self.shows_an_edge(entry) or self.shows_an_edge(outsider)
        return other.elements[0] not in own.elements and (len(own.elements) == 1 or has_edge)

    def shows_an_edge(self, entry: int) -> bool:
        """Whether the channels have photons on both sides of one. An entry of unknown composition may."""
        own = self._materials[entry]
        if own is None or self._seen_energies is None:
            return True
        (lowest, highest), heaviest = self._seen_energies, max(own.elements)
        shells = [xraylib.K_SHELL] * (heaviest > 2) + [xraylib.L3_SHELL] * (heaviest > 20)
        return any(lowest <= xraylib.EdgeEnergy(heaviest, shell) <= highest for shell in shells)

    @cached_property
    def _seen_energies(self) -> tuple[float, float] | None:
        """The lowest and the highest keV, if they are known."""
        kev, response = self.dictionary.energies, self.dictionary.response
        if response is not None and (fine := self.dictionary.fine_energies) is not None:
            below = response.cumsum(1) / response.sum(1, keepdim=True)
            kev = fine[((below > _BESIDE_AN_EDGE) & (below - response < 1 - _BESIDE_AN_EDGE)).any(0)]
        return None if kev is None else (float(kev.min()), float(kev.max()))


@cache
def _element(number: int) -> Material:
    element = material(number)
    # As a gas it could never fill a map.
    return material(element, name=f"({element.name})", density=max(element.density or 5.0, 0.8))
