"""Scanners' settings files, and the numbered projections beside them."""

import re
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import visible_files
from adjust_torch.io.series import missing_number
from adjust_torch.io.text import parse_number, read_text


class IniFile:
    """INI as scanners write it: values quoted or bare, keys in any case and repeated across sections."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[tuple[str, str], set[str]] = {}
        section = ""
        for line in read_text(path)[0].split("\n"):
            if heading := re.match(r"\s*\[(.*?)\]", line):
                section = _plain(heading[1])
            elif entry := re.match(r"([^=:]+)[=:](.*)", line):
                value = entry[2].strip().strip("\"'“”‘’").strip()
                self._values.setdefault((section, _plain(entry[1])), set()).add(value)

    def text(self, section: str, key: str) -> str:
        """Empty if there is none."""
        return max(self._values.get((_plain(section), _plain(key)), {""}))

    def optional(self, section: str, key: str) -> float | None:
        values = self._values.get((_plain(section), _plain(key)), set())
        texts = {re.split(r"[;#]", text)[0].strip(" \t\"'“”‘’") for text in values} - {""}
        # These files never group thousands, so a comma is a decimal mark.
        numbers = {parse_number(text, "," if "," in text else ".") for text in texts}
        if None in numbers or len(numbers) > 1:
            raise InputError(
                f"{self.path}: {key} must be one number, not {' and '.join(map(repr, sorted(texts)))}."
            )
        return numbers.pop() if numbers else None

    def required(self, section: str, key: str) -> float:
        if (number := self.optional(section, key)) is None:
            raise InputError(f"{self.path} has no {key} under [{section}]. Is it cut short?")
        return number


def split_cells(line: str) -> tuple[list[str], list[float | None]]:
    """A line of a scanner's log, as cells in lower case and as their numbers."""
    # Beside other separators, a comma is a decimal mark.
    cells = re.split(r"[\t;]" if re.search(r"[\t;]", line) else r"," if "," in line else r" +", line.strip())
    cells = [cell.strip(' "').lower() for cell in cells]
    return cells, [parse_number(cell, "," if "," in cell else ".") for cell in cells]


def numbered_images(folder: Path, prefix: str) -> list[Path]:
    """The TIFF files that are named by `prefix` and a number, in order."""
    pattern = re.compile(rf"{re.escape(prefix)}(\d+)\.tiff?", re.IGNORECASE)
    files = visible_files(folder) if folder.is_dir() else []
    numbered = [(int(match[1]), file) for file in files if (match := pattern.fullmatch(file.name))]
    return [file for _, file in sorted(numbered)]


def check_complete(views: list[Path], listed: float | None = None, settings: IniFile | None = None) -> None:
    """A scanner may count or store one image more than the views, so a difference of one is allowed."""
    if missing := missing_number(views):
        raise InputError(f"{views[0].parent} lacks projection number {missing}. Copy the scan again.")
    if settings and listed and abs(listed - len(views)) > 1:
        raise InputError(
            f"{settings.path} lists {listed:g} projections, but {len(views)} are there. Copy the scan "
            "again, or move that file away and give the geometry and the angles yourself."
        )


def check_frame(shape: tuple[int, ...], stated: tuple[float | None, ...], settings: IniFile) -> None:
    """Images that were binned or cropped afterwards no longer have the stated pixels."""
    if None not in stated and tuple(shape) != stated:
        raise InputError(
            f"{settings.path} describes images of {stated[0]:g} by {stated[1]:g} pixels, but they have the "
            f"shape {shape}. If they were binned or cropped, move that file away and give the geometry "
            "yourself."
        )


def _plain(name: str) -> str:
    return " ".join(name.lower().split())
