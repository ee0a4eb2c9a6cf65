"""Materials, the text that describes them, and their attenuation from xraylib.

A description is `[name:]substance[@density]`. The substance is an element, a formula, a NIST compound, an
everyday name, or a mixture by mass such as `0.9*blood+0.1*I`. None of these signs needs quoting for Hydra.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import xraylib

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics.energies import Array
from adjust_torch.physics.formulas import composition
from adjust_torch.physics.material_names import ELEMENT_NUMBERS, EVERYDAY, FAMILIES, HOSTS

MASS_UNIT, LINEAR_UNIT = "cm^2/g", "1/mm"
# 1/mm for each g/ml of the material, so that its map is a density in g/ml.
DENSITY_UNIT = "1/mm per g/ml"
MM_PER_CM = 10.0
_LOWEST_KEV, _HIGHEST_KEV = 0.1, 800.0
_SAMPLES_PER_BIN = 32
_HEAVIEST = 98
# xraylib lists bromine as a gas, but at room temperature it is a liquid.
_DENSITY_CORRECTIONS = {35: 3.10}
_RANGE = re.compile(r"(?:Z\s*=?\s*(?=\d))?(\w+)\s*\.\.\s*(\w+)")


@dataclass(frozen=True)
class Material:
    """A named composition. Make one with `material` or `mixture`.

    Attributes:
        elements: atomic numbers.
        mass_fractions: one per element, summing to 1.
        density: g/cm^3, or None where it is not known.
    """

    name: str
    elements: tuple[int, ...]
    mass_fractions: tuple[float, ...]
    density: float | None

    def attenuation(self, energies: Array, unit: str | None, bin_widths: Array | None = None) -> Array:
        """(C,) total attenuation in one of the three units, at (C,) keV or averaged over bins there."""
        if bin_widths is None or not bin_widths.any():
            mass = self._mass_attenuation(energies)
        else:
            offsets = (np.arange(_SAMPLES_PER_BIN) + 0.5) / _SAMPLES_PER_BIN - 0.5
            mass = self._mass_attenuation(energies[:, None] + bin_widths[:, None] * offsets).mean(1)
        if unit == MASS_UNIT:
            return mass
        if unit == DENSITY_UNIT:
            return mass / MM_PER_CM
        if self.density is None:
            raise InputError(
                f"The density of {self.name!r} is not known; add g/cm^3 as in '{self.name}@2.5'."
            )
        return mass * self.density / MM_PER_CM

    def _mass_attenuation(self, energies: Array) -> Array:
        if (outside := energies[~((energies >= _LOWEST_KEV) & (energies <= _HIGHEST_KEV))]).size:
            raise InputError(
                f"The energy {outside[0]:g} keV is out of range: attenuation is tabulated from "
                f"{_LOWEST_KEV:g} to {_HIGHEST_KEV:g} keV. Give energies in keV, not eV or MeV."
            )
        kev = energies.astype(np.float64).tobytes()
        by_element = np.array([_cross_sections(element, kev) for element in self.elements])
        return (np.array(self.mass_fractions) @ by_element).reshape(energies.shape)


@lru_cache(maxsize=512)
def _cross_sections(element: int, kev: bytes) -> Array:
    # xraylib's array interface is slower in practice: it starts OpenMP threads that compete with torch's.
    return np.array([xraylib.CS_Total(element, at) for at in np.frombuffer(kev).tolist()])


def material(description: Any, *, name: str | None = None, density: float | None = None) -> Material:
    """The material for a description, an atomic number or a `Material`; optionally renamed or denser.

    Args:
        description: such as "Fe", "SiO2@2.65", "water", "Bone, Compact (ICRU)" or "dye:0.9*blood+0.1*I".
        density: g/cm^3, in place of the tabulated one.
    """
    if isinstance(description, Material):
        found = description
    elif isinstance(description, str):
        found = _parsed(description)
    elif isinstance(description, Integral) and not isinstance(description, bool):
        found = _element(int(description))
    else:
        hint = " In YAML, quote formulas such as 'NO'." if isinstance(description, bool) else ""
        raise InputError(f"A material is a name, a formula or an atomic number, not {description!r}.{hint}")
    if density is not None:
        found = replace(found, density=_positive(density, f"The density of {found.name!r}"))
    return found if name is None else replace(found, name=name)


def mixture(parts: Mapping[Any, float], *, name: str | None = None, density: float | None = None) -> Material:
    """A mixture by mass, such as `{"blood": 0.9, "I": 0.1}`. The shares are scaled to sum to 1.

    Without a `density` (g/cm^3), the volumes of the parts are taken to add up.
    """
    return material(_mixed(list(parts.items())), name=name, density=density)


def material_list(descriptions: Any) -> list[Material]:
    """The materials for one description or several. "23..64" and "V..Gd" are ranges of elements."""
    if isinstance(descriptions, Mapping):
        return [material(description, name=name) for name, description in descriptions.items()]
    if isinstance(descriptions, str) or not isinstance(descriptions, Iterable):
        descriptions = [descriptions]
    found: list[Material] = []
    for description in descriptions:
        if isinstance(description, str) and (ends := _RANGE.fullmatch(description.strip())):
            first, last = (material(end).elements for end in ends.groups())
            if len(first + last) != 2 or first > last:
                raise InputError(f"The range {description!r} must run from a lighter to a heavier element.")
            found += map(_element, range(first[0], last[0] + 1))
        else:
            found.append(material(description))
    return found


def _parsed(description: str) -> Material:
    name, _, rest = description.rpartition(":")
    substance, has_density, density = rest.partition("@")
    # After a formula, a star joins it to the next, as in CaCl2*2H2O.
    substance = re.sub(r"((?:[A-Z][a-z]?|[)\]])[\d.]*)\s*\*(?=[\s\d./]*[A-Z(])", r"\1·", substance)
    if "*" in substance or "+" in substance:
        terms = [term.rpartition("*") for term in substance.split("+")]
        found = _mixed([(part, share) for share, _, part in terms])
    else:
        found = _substance(substance.strip())
    if name and found.name == substance.strip() and _is_dopant(found, name.strip()):
        raise InputError(
            f"{description!r} would be pure {found.name} under the name {name!r}. For a doped crystal, give "
            "the formula of its host alone."
        )
    if has_density:
        found = replace(found, density=_positive(density, f"The density after '@' in {description!r}"))
    is_number = description.strip().isdecimal()
    return found if is_number else replace(found, name=name.strip() or description)


def _is_dopant(found: Material, host: str) -> bool:
    """As thallium is in CsI:Tl."""
    try:
        elements = composition(host) or {}
    except InputError:
        elements = {}
    return len(found.elements) == 1 and (
        host in HOSTS or (len(elements) > 1 and found.elements[0] not in elements)
    )


def _mixed(parts: Sequence[tuple[Any, Any]]) -> Material:
    if not parts:
        raise InputError("A mixture needs at least one part, as in {'blood': 0.9, 'I': 0.1}.")
    members = [material(part) for part, _ in parts]
    shares = [_positive(share, f"The share of {part!r} (as in 0.9*blood+0.1*I)") for part, share in parts]
    fractions: dict[int, float] = defaultdict(float)
    volume = 0.0
    for member, share in zip(members, shares, strict=True):
        volume += share / (member.density or math.nan)
        for element, fraction in zip(member.elements, member.mass_fractions, strict=True):
            fractions[element] += fraction * share / sum(shares)
    name = "+".join(f"{share:g}*{member.name}" for member, share in zip(members, shares, strict=True))
    density = None if math.isnan(volume) else sum(shares) / volume
    return Material(name, tuple(fractions), tuple(fractions.values()), density)


def _substance(word: str) -> Material:
    if word.isdecimal():
        return _element(int(word))
    # Small letters among capitals mark a formula: PtFe is not PTFE, nor Pu PU, nor TiN tin.
    if word not in EVERYDAY and not word.isupper() and (formula := _formula(word)) is not None:
        return formula
    if description := _looked_up(word, EVERYDAY):
        return _parsed(description)
    if example := _looked_up(word, FAMILIES):
        raise InputError(f"{word!r} has no one composition. Say which is meant, as in {example}.")
    if (formula := _formula(word)) is not None:
        return formula
    if _key(word) in ELEMENT_NUMBERS:
        return _element(ELEMENT_NUMBERS[_key(word)])
    if _key(word) in _nist_compounds():
        return _nist_compounds()[_key(word)]
    symbols = [xraylib.AtomicNumberToSymbol(number) for number in range(1, _HEAVIEST + 1)]
    known = [*symbols, *ELEMENT_NUMBERS, *EVERYDAY, *xraylib.GetCompoundDataNISTList()]
    raise InputError(
        f"Unknown material {word!r}: give an element (Fe), a formula with its capitals (SiO2), an everyday "
        f"name (water) or a NIST compound.{did_you_mean(word, known)}"
    )


def _looked_up(word: str, table: Mapping[str, str]) -> str | None:
    return {_key(name): value for name, value in table.items()}.get(_key(word))


def _element(number: int) -> Material:
    if not 1 <= number <= _HEAVIEST:
        raise InputError(f"There is no attenuation for Z = {number}; use elements from 1 to {_HEAVIEST}.")
    density = _DENSITY_CORRECTIONS.get(number) or xraylib.ElementDensity(number)
    return Material(xraylib.AtomicNumberToSymbol(number), (number,), (1.0,), density)


def _formula(word: str) -> Material | None:
    if (shares := composition(word)) is None:
        return None
    elements, fractions = tuple(shares), tuple(shares.values())
    heaviest = _element(max(elements))
    if len(elements) == 1:
        return heaviest
    # A formula has no density of its own; it takes NIST's if just one compound there has its composition.
    densities = [
        compound.density
        for compound in _nist_compounds().values()
        if compound.elements == elements
        and np.allclose(compound.mass_fractions, fractions, atol=2e-3)
        and "Vapor" not in compound.name
    ]
    return Material(word, elements, fractions, densities[0] if len(densities) == 1 else None)


@cache
def _nist_compounds() -> dict[str, Material]:
    entries = map(xraylib.GetCompoundDataNISTByName, xraylib.GetCompoundDataNISTList())
    return {
        _key(entry["name"]): Material(
            entry["name"], tuple(entry["Elements"]), tuple(entry["massFractions"]), entry["density"]
        )
        for entry in entries
    }


def _key(name: str) -> str:
    """A name without case or punctuation, so that bone_compact_icru finds "Bone, Compact (ICRU)"."""
    return re.sub(r"[\W_]", "", name.lower())


def _positive(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{what} must be a positive number, not {value!r}.")
    return number
