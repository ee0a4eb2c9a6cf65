"""Which bin and slice a file holds, from its name."""

import re
from collections.abc import Sequence
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.series import arrange

_NUMBER = r"(\d+(?:\.\d+)?)"
_SLICE = re.compile(r"(?<![a-z])(?:slice|sl|z)[\W_]?(\d+)", re.IGNORECASE)


def energy_in(text: str) -> float | None:
    """The one energy that a text such as "VMI 70 keV" gives. A range or a threshold is none."""
    found = re.findall(rf"(\d ?(?:-|–|_|to) ?)?(?<![\d.]){_NUMBER}[ _]?kev", text.lower())
    is_one = len(found) == 1 and not found[0][0] and not re.search(r"(?<![a-z])th|[<>]", text.lower())
    return float(found[0][1]) if is_one else None


def by_bin(files: Sequence[Path]) -> tuple[list[list[Path]], list[str]]:
    """The files of each bin, and warnings. One number that varies counts bins, a second slices."""
    series = arrange(files)
    groups, first = series.groups, series.groups[0]
    is_one_slice = [len(set(map(_slice_number, group))) == 1 for group in (first, series.files)]
    if not series.is_order_guessed and (len(groups) == 1 or series.is_by_channel or not is_one_slice[1]):
        is_by_slice = is_one_slice[0] and not series.is_by_channel
        return list(map(list, zip(*groups, strict=True))) if is_by_slice else groups, series.warnings
    raise InputError(
        f"Names such as {first[0]} and {series.files[-1].name} do not tell which bin each file is. List a "
        "file, folder or pattern for each bin, as in data.path=[a_*.tif,b_*.tif]."
    )


def _slice_number(file: Path) -> str | None:
    found = _SLICE.search(f"{file.parent.name}/{file.name}")
    return found[1] if found else None
