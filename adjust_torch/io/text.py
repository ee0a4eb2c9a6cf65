"""Text and numbers as editors, spreadsheets and people save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading

# A detector response of 1,000 by 1,000 energies, written with 18 digits, takes 25 MB.
MOST_BYTES = 50_000_000
# UTF-32's marks come first because one of them starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "D": "e", "d": "e", "E": "e"})
_PLAIN = {mark: re.compile(rf"[+-]?[0-9]+(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?") for mark in ".,"}


def read_text(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its code page had to be assumed."""
    with reading(path, f"{encoding} text" if encoding else "text"):
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(
                f"{path} has {size / 1e6:.0f} MB, but the limit for a text file is "
                f"{MOST_BYTES / 1e6:.0f} MB. Keep only the materials and energies that the scan needs."
            )
        raw, notes = path.read_bytes(), []
        if encoding := _marked_encoding(raw) or encoding:
            text = raw.decode(encoding)
        else:
            try:
                text = raw.decode("utf-8")
            except UnicodeDecodeError:
                text = raw.decode("cp1252", errors="replace")
                notes = [f"{path.name} is not UTF-8: assumed Windows-1252. Set encoding if names look wrong."]
    text = text.translate(_INVISIBLE).rstrip("\0")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    return re.sub(r"\r+\n?", "\n", text), notes


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that accompanies every digit.
    head = raw[:2000]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half.count(0) > len(head) / 4:
            return encoding
    return None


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
