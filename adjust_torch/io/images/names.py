"""Which bin and slice a file holds, from its name."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from adjust_torch.errors import InputError

_NUMBER = r"(\d+(?:\.\d+)?)"
_LEVELS = (
    (r"(?<![a-z])low?(?![a-z])", "1"),
    (r"(?<![a-z])(mid(dle)?|medium)(?![a-z])", "2"),
    (r"(?<![a-z])hi(gh)?(?![a-z])", "3"),
)
_BEFORE_BIN = re.compile(r"(?<![a-z])(bin|ch(an(nel)?)?|c|e|en(ergy)?|th(r|reshold)?|level)[\W_]*$")
_BEFORE_SLICE = re.compile(r"(?<![a-z])(slice|sl|z|im(g|age)?)[\W_]*$")


def energy_in(text: str) -> float | None:
    """The one energy that a text such as "VMI 70 keV" gives. A range or a threshold is none."""
    found = re.findall(rf"(\d ?(?:-|–|_|to) ?)?(?<![\d.]){_NUMBER}[ _]?kev", text.lower())
    is_one = len(found) == 1 and not found[0][0] and not re.search(r"(?<![a-z])th|[<>]", text.lower())
    return float(found[0][1]) if is_one else None


def in_order(paths: Sequence[Path]) -> list[Path]:
    """By their numbers, decimals included, and low before middle before high."""
    return sorted(paths, key=lambda path: [float(p) if i % 2 else p for i, p in enumerate(_parts(path))])


def by_bin(files: Sequence[Path]) -> list[list[Path]]:
    """The files of each bin. With one number that varies, each file is a bin; a second counts slices."""
    files = in_order(files)
    parts = [_parts(file) for file in files]
    if len({tuple(one[::2]) for one in parts}) > 1:
        groups: dict[tuple[str, ...], list[Path]] = defaultdict(list)
        for file, one in zip(files, parts, strict=True):
            groups[tuple(one[::2])].append(file)
        raise InputError(
            f"The names of {' and '.join(group[0].name for group in list(groups.values())[:2])} do not tell "
            "the order of the bins. List one file or pattern for each, as in data.path=[a_*.tif,b_*.tif]."
        )
    varying = [place for place in range(1, len(parts[0]), 2) if len({one[place] for one in parts}) > 1]
    counts_slices = [place for place in varying if _BEFORE_SLICE.search(parts[0][place - 1])]
    # Numbers that change together, such as a bin's two thresholds, are one.
    if len({one[varying[0]] for one in parts}) == len(files) if varying else True:
        is_slices = bool(varying) and counts_slices == varying and "im" not in parts[0][varying[0] - 1]
        return [files] if is_slices else [[file] for file in files]
    counts_bins = [
        place
        for place in varying
        if _BEFORE_BIN.search(parts[0][place - 1]) or re.match(r"[ _]?k(e?v|vp)", parts[0][place + 1])
    ]
    places = counts_bins or [place for place in varying if counts_slices and place not in counts_slices]
    if not places or places == varying:
        raise InputError(
            f"{files[0].name} has two numbers that vary, and either may be the bin. List one pattern for "
            "each bin, as in data.path=[a_*.tif,b_*.tif]."
        )
    bins: dict[tuple[float, ...], list[Path]] = defaultdict(list)
    for file, one in zip(files, parts, strict=True):
        bins[tuple(float(one[place]) for place in places)].append(file)
    return [bins[key] for key in sorted(bins)]


def _parts(path: Path) -> list[str]:
    """Text and numbers in turn."""
    name = str(path).lower()
    for word, rank in _LEVELS:
        name = re.sub(word, f"level {rank} ", name)
    return re.split(_NUMBER, name)
