"""The order of a scan's files, from the numbers and words that differ between their names."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import natural_order

_ENERGY_WORDS = {
    word: rank
    for rank, words in enumerate(("low lo le l soft", "middle medium mid med me m", "high hi he h hard"))
    for word in words.split()
}
_TIME_WORDS = {"before": 0, "pre": 0, "start": 0, "begin": 0, "after": 1, "post": 1, "end": 1}
_FIELD = re.compile(
    r"([-+]?\d+(?:[.,p]\d+)?|low|middle|medium|mid|high|before|after"
    r"|(?<![a-z])(?:l[oe]|soft|med?|h[ie]|hard|pre|start|begin|post|end)(?![a-z])"
    r"|(?<![^\W_])[lmh](?![^\W_]))"
)
_THRESHOLD = r"th[rl]?|thresh|threshold|bin|counter"
_BEFORE_CHANNEL = re.compile(rf"(?<![a-z])({_THRESHOLD}|ch|chan|channel|e|energy|kev|kvp?)[\W_]?$")


@dataclass(frozen=True)
class _Field:
    """A place in the names. `before` and `after` are the text around it."""

    values: NDArray[np.float64]
    words: list[str]
    before: str
    after: str

    @property
    def levels(self) -> int:
        return len(np.unique(self.values))

    @property
    def is_channel(self) -> bool:
        is_labelled = _BEFORE_CHANNEL.search(self.before) or re.match(r"[\W_]?(kev|kv)", self.after)
        return self.words[0] in _ENERGY_WORDS or bool(is_labelled)

    @property
    def is_angle(self) -> bool:
        is_labelled = re.search(r"(?<![a-z])(ang|angle|theta|deg)[\W_]?$", self.before)
        return bool(is_labelled or re.match(r"[\W_]?(deg|°)", self.after))

    def subset(self, chosen: NDArray[np.intp]) -> "_Field":
        return _Field(self.values[chosen], [self.words[index] for index in chosen], self.before, self.after)


@dataclass
class Series:
    """Attributes:
    groups: the files in order. There are several groups, equally long, if the names count two things.
    is_by_channel: the names say that the groups are channels.
    counts_photons: they say that those are a counting detector's thresholds.
    numbers: one per file of a group, which may be its angle; `are_angles` if the names say so.
    is_order_guessed: nothing in the names gives an order.
    """

    groups: list[list[Path]]
    is_by_channel: bool = False
    counts_photons: bool = False
    numbers: NDArray[np.float64] | None = None
    are_angles: bool = False
    is_order_guessed: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        return [file for group in self.groups for file in group]


def arrange(files: Sequence[Path]) -> Series:
    """Numbers rise, "low" comes before "high", and a file that is no part of the series is left out."""
    files = natural_order(files)
    families = by_pattern(files)
    largest = max(families.values(), key=len)
    if len(families) == 1:
        return _arranged(files)
    if len(largest) >= 0.75 * len(files) and len(largest) > 3 and _are_unrelated(families, largest):
        series = _arranged(largest)
        strays = [file.name for file in files if file not in set(largest)]
        series.warnings.append(
            f"Left out {', '.join(strays[:3])}{', ...' * (len(strays) > 3)}: not named like the other "
            f"{len(largest)} files. Give a narrower pattern, or a list."
        )
        return series
    if len(largest) > 1 and all(len(family) == len(largest) for family in families.values()):
        parts = [_arranged(family) for family in families.values()]
        in_folders = len({part.files[0].parent for part in parts}) == len(parts)
        if all(len(part.groups) == 1 for part in parts):
            return Series([part.files for part in parts], is_by_channel=in_folders, is_order_guessed=True)
    return Series([files], is_order_guessed=True)


def by_pattern(files: Sequence[Path]) -> dict[str, list[Path]]:
    """The files by their names, with a star for each number or word that can give an order."""
    families = defaultdict(list)
    for file, pieces in zip(files, _pieces(files), strict=True):
        families["*".join(pieces[::2]) + (file.suffix.lower() if file.suffix[1:2].isalpha() else "")].append(
            file
        )
    return families


def moments(files: Sequence[Path]) -> NDArray[np.float64] | None:
    """For flat fields in order: -inf or inf if each name says that it is from before or after the scan."""
    said = [[_TIME_WORDS[word] for word in pieces[1::2] if word in _TIME_WORDS] for pieces in _pieces(files)]
    times = [words[-1] for words in said if words]
    return np.where(times, np.inf, -np.inf) if len(times) == len(files) and times == sorted(times) else None


def missing_number(files: Sequence[Path]) -> int | None:
    """The first gap in the files' numbers, where they otherwise count in ones."""
    for place in reversed(_fields(files) if len(by_pattern(files)) == 1 else []):
        steps = np.diff(place.values)
        if np.median(steps) == 1 and steps.min() > 0:
            return int(place.values[(steps > 1).argmax()]) + 1 if (steps > 1).any() else None
    return None


def _are_unrelated(families: dict[str, list[Path]], largest: list[Path]) -> bool:
    """Whether the others lack the largest family's numbers, rather than carry on from them."""
    most = max(pattern.count("*") for pattern, family in families.items() if family is largest)
    return all(family is largest or pattern.count("*") < most for pattern, family in families.items())


def _pieces(files: Sequence[Path]) -> list[list[str]]:
    """Each name below the common folder, as text and fields in turn."""
    names = [os.path.abspath(file) for file in files]  # noqa: PTH100 - links must keep their own names
    start = len(os.path.commonprefix(names).rpartition(os.sep)[0]) + 1
    return [_FIELD.split(re.sub(r"\.[a-z]\w{0,3}$", "", name[start:].lower())) for name in names]


def _fields(files: Sequence[Path]) -> list[_Field]:
    """Those that differ between files of one pattern."""
    pieces, fields = _pieces(files), []
    for place in range(1, len(pieces[0]), 2):
        words = [name[place] for name in pieces]
        if len(set(words)) > 1:
            fields.append(_Field(_values(words), words, pieces[0][place - 1], pieces[0][place + 1]))
    return [place for place in fields if place.levels > 1]


def _values(words: list[str]) -> NDArray[np.float64]:
    # A hyphen before every number is no sign, and what follows a constant "1." is no fraction.
    if all(word[0] == "-" for word in words):
        words = [word[1:] for word in words]
    parts = [re.split(r"(?<=\d)[.,p]", word) for word in words]
    if len({part[0] for part in parts}) == 1 and all(len(part) == 2 for part in parts):
        parts = [part[1:] for part in parts]
    ranks = _ENERGY_WORDS | _TIME_WORDS
    return np.array([ranks[part[0]] if part[0] in ranks else float(".".join(part)) for part in parts], float)


def _arranged(files: list[Path]) -> Series:
    fields = _fields(files)
    outer = next((place for place in fields if place.is_channel and place.levels <= len(files) / 2), None)
    is_by_channel = outer is not None
    if outer is None and not any(place.levels == len(files) for place in fields):
        grids = [place for place in fields if len(set(Counter(place.values.tolist()).values())) == 1]
        is_grid = len(grids) == len(fields) == 2 and grids[0].levels * grids[1].levels == len(files)
        outer = grids[0] if is_grid else None
    if outer is None:
        return _along_one_axis(files, fields)

    members = [np.flatnonzero(outer.values == level) for level in np.unique(outer.values)]
    if len(set(map(len, members))) > 1:
        fewest, most = min(members, key=len), max(members, key=len)
        raise InputError(
            f"There are {len(most)} files like {files[most[0]]}, but {len(fewest)} like {files[fewest[0]]}. "
            "Each channel needs the same views; is a file missing?"
        )
    parts = [
        _along_one_axis([files[index] for index in chosen], [place.subset(chosen) for place in fields])
        for chosen in members
    ]
    series = parts[0]
    series.groups, series.is_by_channel = [part.files for part in parts], is_by_channel
    series.counts_photons = bool(re.search(rf"(?<![a-z])({_THRESHOLD})[\W_]?$", outer.before))
    return series


def _along_one_axis(files: list[Path], fields: list[_Field]) -> Series:
    """By the number that counts the files, if there is one; else by all fields from the left."""
    fields = [place for place in fields if place.levels > 1]
    if not fields:
        return Series([files])
    distinct = [place for place in fields if place.levels == len(files)]
    counters = [
        place
        for place in distinct
        if not place.is_angle
        and not (place.values % 1).any()
        and np.median(np.diff(np.sort(place.values))) == 1
    ]
    from_left = np.lexsort([place.values for place in reversed(fields)])
    is_energy = fields[0].is_channel or not counters
    order = from_left if is_energy else np.argsort(counters[-1].values)
    series = Series([[files[index] for index in order]])
    if (order != from_left).any():
        series.notes.append(f"Ordered the files by their running number, from {files[order[0]].name} on.")
    elif len(fields) > 1 and not distinct and fields[0].words[0] not in _TIME_WORDS:
        series.warnings.append(
            f"Names such as {files[0].name} hold {len(fields)} numbers that change, and none counts the "
            "files. They were ordered from the left. If one counts channels, a file is missing."
        )
    others = [place for place in fields if not any(place is one for one in counters) and not place.is_channel]
    if others:
        angles = max(others, key=lambda place: (place.is_angle, bool((place.values % 1).any()), place.levels))
        series.numbers, series.are_angles = angles.values[order], angles.is_angle
    return series
