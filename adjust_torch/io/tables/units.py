"""Units as people and programs spell them in the heading of a table."""

import re
import unicodedata
from typing import NamedTuple

KEV_PER_UNIT = {"kev": 1.0, "mev": 1e3, "ev": 1e-3}

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "μm": 1e-3}
_GRAMS = {"kg": 1e3, "g": 1.0, "mg": 1e-3}
_LENGTH, _MASS = "(cm|mm|um|μm|m)", "(kg|mg|g)"
_PER, _INVERSE = r"(?: ?/ ?|[ _]?per[ _]?)", r"(?:\^|\*\*)?(?:-1|\{-1\}|\(-1\))"
_LINEAR = rf"(?:1 ?/ ?|/|per[ _]?|inv[ _]?|1_){_LENGTH}|{_LENGTH}{_INVERSE}"
_PER_MASS = rf"{_LENGTH}(?:\^|\*\*)?\{{?2\}}?(?:(?:{_PER}|_){_MASS}|[ .*·⋅_]?{_MASS}{_INVERSE})"
_ATTENUATION = re.compile(rf"(?:(?<![^\W_])|(?=/))(?:{_PER_MASS}|{_LINEAR})(?![^\W_]|/)", re.IGNORECASE)

_UNIT_WORD = re.compile(
    r"[km]?ev|deg(rees?)?|rad(ians?)?|hu|arb|units?|counts?|cps|barns?|photons?|[cmuμ]m|mas|sr|atom|bin|pixel"
    r"|ml|[km]g|[muμ]?gy|per"
)
# These may also be the symbols of elements, so they count only beside a slash.
_SHORT_WORD = re.compile(r"ph|ma|[bgmns]")


class AttenuationUnit(NamedTuple):
    """`factor` turns values in this unit into cm^2/g if `is_per_mass`, else into 1/mm."""

    spelling: str
    is_per_mass: bool
    factor: float

    def agrees_with(self, other: "AttenuationUnit") -> bool:
        return self[1:] == other[1:]


def attenuation_units(text: str) -> list[AttenuationUnit]:
    """Those that a text names, as in "1/cm", "cm⁻¹", "cm2 g-1" or "m^2/kg"."""
    return [_unit_of(match) for match in _ATTENUATION.finditer(_plain(text))]


def without_unit(name: str) -> tuple[str, AttenuationUnit | None]:
    """A heading such as "Fe (1/cm)" or "Fe_cm2_g" as the name and its unit of attenuation."""
    for match in _ATTENUATION.finditer(plain := _plain(name)):
        # The name keeps its own spelling, such as the subscript of H₂O.
        kept = next(end for end in range(len(name) + 1) if len(_plain(name[:end])) >= match.start())
        before, after = name[:kept], plain[match.end() :].lstrip(" ")
        if _plain(before).rstrip().endswith(("(", "[")) and after.startswith((")", "]")):
            before, after = before.rstrip()[:-1], after[1:]
        before = re.sub(r"(?:[ _]in)?[ _,/:]*$", "", before)
        return (
            before + after if after.startswith((")", "]")) else f"{before} {after.strip()}"
        ).strip(), _unit_of(match)
    return name, None


def energy_unit(text: str) -> str | None:
    """The first key of `KEV_PER_UNIT` that a text names."""
    stated = re.search(r"[km]ev|(?<![a-z])ev\b", text.lower())
    return stated[0] if stated else None


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    bare = _plain(text).strip("()[] ").lower()
    if bare in ("°", "-", "%", "#", "a.u.") or _ATTENUATION.fullmatch(bare):
        return True
    words = re.findall(r"[^\W\d_]+", bare)
    # A leading number makes it an amount, as in "10 mg/ml" or "20 keV".
    if not words or re.match(r"(?!1 ?/)[\d.]", bare):
        return False
    return all(_UNIT_WORD.fullmatch(word) or ("/" in bare and _SHORT_WORD.fullmatch(word)) for word in words)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")


def _unit_of(match: re.Match[str]) -> AttenuationUnit:
    length, *mass = (word.lower() for word in match.groups() if word)
    factor = (_MM[length] / _MM["cm"]) ** 2 / _GRAMS[mass[0]] if mass else 1 / _MM[length]
    return AttenuationUnit(match[0], bool(mass), float(f"{factor:.6g}"))
