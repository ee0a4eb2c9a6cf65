"""Carries users' text through Hydra, whose grammar has no accents in lists and no quotes around names."""

import re
from typing import Any

_CODE = re.compile(r"_U([0-9a-f]{6})_")


def escaped(text: str, characters: str = r"[^\x00-\x7f]") -> str:
    """With a code, which Hydra takes anywhere, for each of the `characters`."""
    return re.sub(characters, lambda found: f"_U{ord(found[0]):06x}_", text)


def restored(value: Any) -> Any:
    """Undoes `escaped` in a text, or throughout lists and dictionaries."""
    if isinstance(value, dict):
        return {restored(key): restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [restored(item) for item in value]
    return _CODE.sub(lambda found: chr(int(found[1], 16)), value) if isinstance(value, str) else value
