"""Users' names in figures: as plain text, in whichever installed font has their script."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_DEFAULT = "DejaVu Sans"


def lettering(text: str, width: int = 50) -> tuple[str, dict[str, Any]]:
    """`text` cut to a width, and the properties with which matplotlib draws it.

    A character that no font has is spelled as its code point, which unlike a box tells two names apart.
    """
    families, pieces = [_DEFAULT], []
    for character in text[: width + 1]:
        family = _family_with(character) if character.isprintable() else None
        if family is not None and family not in families:
            families.append(family)
        pieces.append(character if family else " " if character.isspace() else f"\\u{ord(character):04x}")
    if sum(map(len, pieces)) > width:
        while pieces and sum(map(len, pieces)) >= width:
            pieces.pop()
        pieces.append("…")
    # A name such as "$x$" is text, not a formula.
    return "".join(pieces), {"fontfamily": families, "parse_math": False, "usetex": False}


@cache
def _family_with(character: str) -> str | None:
    if _has(font_manager.findfont(_DEFAULT), character):
        return _DEFAULT
    for path in _installed_fonts():
        if _has(path, character):
            # Matplotlib's own list is a cache, which lacks fonts that were installed after it was made.
            font_manager.fontManager.addfont(path)
            return FT2Font(path).family_name
    return None


def _has(path: str, character: str) -> bool:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return False
    return bool(font.scalable and font.get_char_index(ord(character))) and "Last" not in font.family_name


@cache
def _installed_fonts() -> list[str]:
    """Regular sans-serif faces first."""
    paths = font_manager.findSystemFonts()
    return sorted(paths, key=lambda path: ("Sans" not in path, "Regular" not in path, path))
