"""Formulas as chemists write them, spelled out for xraylib.

Its parser takes every dot for a decimal point and any capitals for elements, so that CaCl2.2H2O gets 2.2
atoms of chlorine, and PP is phosphorus.
"""

import re
import unicodedata
from typing import Any

import xraylib

from adjust_torch.errors import InputError
from adjust_torch.physics.material_names import CAPITAL_FORMULAS

_SIGNS = str.maketrans("[]{}•∙⋅*×⁄", "()()·····/")
_SYMBOL = r"[A-Z][a-z]?"
_COUNT = r"\d+/[1-9]|\d*\.?\d+"
# Molecules of crystallisation.
_SOLVATE = re.compile(rf"(?:{_COUNT})?\(?(?:H2O2?|NH3|HCl)\)?(?:\.|$)")
_ANION = re.compile(r"(?:O|S|Se|F|Cl|Br|I|N|OH)\d*\)?\d*$")
# Alloys are named by the base metal, and then by per cent of mass, as in AlSi10Mg.
_ALLOY = re.compile(r"(?:Al|Co|Cu|Fe|Mg|Ni|Ti|Zn)(?:(?:Al|Co|Cr|Cu|Fe|Mg|Mn|Mo|Ni|Pb|Si|Sn|Zn)[\d.]*)+")
_MOST_IN_INTERMETALLIC = 6


def composition(word: str) -> dict[int, float] | None:
    """Mass fractions by atomic number; None if `word` is no formula. Refuses one with two readings."""
    text = re.sub(r"\s*\.\s*", ".", unicodedata.normalize("NFKC", word.replace("½", " 1/2")))
    text = re.sub(r"\s*·\s*|\s+x\s+", "·", text.translate(_SIGNS))
    text = re.sub(r"^(\(.+\))n$", r"\1", re.sub(r"(?<=\d) (?=H2O)", "", text))
    # xraylib would pass over the x in Fe2O3.xH2O.
    if not re.fullmatch(rf"(?:{_SYMBOL}|[\d()·./])+", text) or not _parsed(
        "".join(re.findall(_SYMBOL, text))
    ):
        return None
    _refuse_lookalikes(word, text)
    parts = (text if "·" in text else _with_raised_dots(word, text)).split("·")
    parsed = _parsed("".join(map(_as_group, parts)) if len(parts) > 1 else parts[0])
    return parsed and dict(zip(parsed["Elements"], parsed["massFractions"], strict=True))


def _parsed(text: str) -> Any:
    try:
        return xraylib.CompoundParser(text)
    except (ValueError, TypeError):
        return None


def _as_group(part: str) -> str:
    """2H2O as (H2O)2."""
    count = re.match(_COUNT, part)
    above, _, below = (count[0] if count else "1").partition("/")
    return f"({part[count.end() if count else 0 :]}){float(above) / float(below or 1):f}"


def _with_raised_dots(word: str, text: str) -> str:
    """The dots that join compounds become "·". One that could be either is read like the others."""
    joins: dict[int, bool | None] = {}
    start = 0
    for dot in (found.start() for found in re.finditer(r"\.", text)):
        is_in_count = bool(re.fullmatch(r"\d*", text[start:dot]))
        joins[dot] = False if is_in_count else _joins(text[start:dot], text[dot + 1 :])
        start = dot + 1 if joins[dot] is not False else start
    plain = {*joins.values(), text[0].isdigit() or None} - {None}
    if None in joins.values() and len(plain) != 1:
        raise InputError(
            f"A dot in {word!r} may join two compounds or be a decimal point. Join them with '*', as in "
            "Al2O3*2SiO2, or close a bracket after a decimal, as in (SiO1.5)."
        )
    meant = {dot for dot, does in joins.items() if does or (does is None and True in plain)}
    return "".join("·" if place in meant else sign for place, sign in enumerate(text))


def _joins(left: str, right: str) -> bool | None:
    """Whether a dot between these is no decimal point; None if it can be either."""
    if re.match(r"[A-Z(]", right):
        return True
    if re.search(r"(?<![\d.])[01]$", left) or re.match(r"0\d", right) or left.count("(") > left.count(")"):
        return False
    is_compound = len(re.findall(_SYMBOL, left)) > 1
    if _SOLVATE.match(right):
        return is_compound or None
    units = re.findall(rf"\([^()]*\)|{_SYMBOL}", right.partition(".")[0])
    if is_compound and _ANION.search(left) and len(units) > 1:
        return None if left[-1].isdigit() else True
    return False


def _refuse_lookalikes(word: str, text: str) -> None:
    symbols = re.findall(_SYMBOL, text)
    if re.search(rf"[A-Za-z]0\d|^{_SYMBOL}[23]0\d?$|[·.]\d*H20$", text):
        raise InputError(f"{word!r} seems to have the digit 0 in place of the letter O, as in H2O.")
    if len(symbols) > 1 and (
        (re.fullmatch("[A-Z]+", text) and text not in CAPITAL_FORMULAS) or re.fullmatch(r"(.)\1\d+", text)
    ):
        raise InputError(
            f"{word!r} looks like an abbreviation, but would be read as the elements {', '.join(symbols)}. "
            f"Give a formula with its small letters (CsI), or with a count ({symbols[0]}1{text[1:]})."
        )
    if (
        _ALLOY.fullmatch(text)
        and max(map(float, [0, *re.findall(r"\d+\.?\d*", text)])) > _MOST_IN_INTERMETALLIC
    ):
        raise InputError(
            f"The numbers in {word!r} may count atoms or per cent of mass. Give an alloy as in "
            f"0.9*Al+0.1*Si, or a formula as {symbols[0]}1{text.removeprefix(symbols[0])}."
        )
