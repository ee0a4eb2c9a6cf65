"""Text and numbers as editors, spreadsheets and people save them."""

import codecs
import re
import unicodedata
from math import inf
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading

# A detector response of 1,000 by 1,000 energies, written with 18 digits, takes 25 MB.
MOST_BYTES = 50_000_000
# By preference, because a few words among numbers are too little to tell encodings apart by their letters.
_ENCODINGS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_16": 3, "utf_32": 3, "utf_16_le": 3, "utf_16_be": 3}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "D": "e", "d": "e", "E": "e"})
_PLAIN = {mark: re.compile(rf"[+-]?[0-9]+(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?") for mark in ".,"}


def read_text(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its code page had to be assumed."""
    from charset_normalizer import from_bytes

    with reading(path, f"{encoding} text" if encoding else "text"):
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(
                f"{path} has {size / 1e6:.0f} MB, but the limit for a text file is "
                f"{MOST_BYTES / 1e6:.0f} MB. Keep only the materials and energies that the scan needs."
            )
        allowed = (
            [codecs.lookup(encoding).name.removesuffix("-sig"), "utf_16", "utf_32"]
            if encoding
            else [*_ENCODINGS]
        )
        found = from_bytes(path.read_bytes(), cp_isolation=allowed, threshold=inf, preemptive_behaviour=False)
    for match in sorted(found, key=lambda one: _ENCODINGS.get(one.encoding, 0)):
        text = str(match).translate(_INVISIBLE).rstrip("\0")
        if not re.search(r"[\x00-\x08]", text):
            note = f"{path.name} is not UTF-8: assumed Windows-1252. Set encoding if names look wrong."
            return re.sub(r"\r+\n?", "\n", text), [] if encoding or "utf" in match.encoding else [note]
    raise InputError(
        f"{path} is not a text file{f' in {encoding}' * bool(encoding)}. Save it as CSV in UTF-8."
    )


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark ("." or ","), or None."""
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    text = unicodedata.normalize("NFKC", text).strip().lstrip("'").translate(_SPELLING)
    group, mark = ("," if decimal == "." else r"\."), re.escape(decimal)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    if not re.fullmatch(rf"[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?", text):
        return None
    return float(re.sub(f"[{group} ']", "", text).replace(",", "."))


def is_number(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None
