"""The cells of a text file or a workbook, within the limits on its size."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.tables.lines import tidied
from adjust_torch.io.text import parse_number

# A detector response of 1,000 by 1,000 energies has half as many.
MOST_CELLS = 2_000_000
# Of a workbook once it is unpacked, where a cell takes some 50 bytes.
_MOST_WORKBOOK_BYTES = 64_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The delimiter is chosen on this many characters at either end of a file.
_SAMPLE = 20_000
# What programs write in place of a number. "Na" is sodium.
_NO_VALUE = re.compile(r"(?!Na$)(?i:[+-]?(nan|inf(inity)?)|#?n/?a|null|none|#[a-z/0]+[!?])")


class Cell:
    """Attributes:
    stored: the value, where a spreadsheet stores a number, which needs no decimal mark.
    is_numeric: whether it is a number under either decimal mark.
    """

    __slots__ = ("is_numeric", "line", "stored", "text")

    def __init__(self, text: str, line: int, stored: float | None = None, is_name: bool = False) -> None:
        self.text, self.line, self.stored = text, line, stored
        self.is_numeric = not is_name and (self.number(".") is not None or self.number(",") is not None)

    def number(self, decimal: str) -> float | None:
        return parse_number(self.text, decimal) if self.stored is None else self.stored

    @property
    def is_value(self) -> bool:
        """A number, or the mark of a missing one."""
        return self.is_numeric or bool(_NO_VALUE.fullmatch(self.text))

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "%", "//", "```")) and not self.is_value


Row = list[Cell]


def filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def is_data(row: Row) -> bool:
    """Starts with a number or is mostly numbers, so that one bad cell does not make a row a header."""
    first = next((cell for cell in row if cell.text), None)
    if first is None or first.is_comment:
        return False
    return first.is_value or 2 * sum(cell.is_numeric for cell in row) >= len(filled(row))


def sheet_rows(path: Path) -> tuple[list[Row], list[str]]:
    """The rows of the first visible sheet with numbers, and a note if there are more such sheets."""
    import openpyxl

    with reading(path, "an xlsx workbook"), warnings.catch_warnings(), path.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            size = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
        if size > _MOST_WORKBOOK_BYTES:
            raise InputError(
                f"{path} unpacks to {size / 1e6:.0f} MB, but the limit for a workbook is "
                f"{_MOST_WORKBOOK_BYTES / 1e6:.0f} MB. Save the one sheet that is needed, or fewer rows."
            )
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        sheets = {}
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # One stray cell far away would else pad every row up to it.
                sheets[sheet.title] = _stored_rows(sheet.values, path)
    numeric = [name for name, rows in sheets.items() if sum(map(is_data, rows)) > 1] or list(sheets)
    notes = [f"{path.name} has several sheets with numbers: read the first, {numeric[0]!r}."]
    return sheets[numeric[0]], notes if len(numeric) > 1 else []


def _stored_rows(values: Iterable[tuple[object, ...]], path: Path) -> list[Row]:
    def cell(value: object, line: int) -> Cell:
        number = float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None
        return Cell("" if value is None else str(value).strip(), line, number)

    rows, count = [], 0
    for line, row in enumerate(values, 1):
        if any(value is not None for value in row):
            _check_count(count := count + len(row), path)
            rows.append([cell(value, line) for value in row])
    return rows


def text_rows(text: str, path: Path, most_names: int | None) -> tuple[list[Row], str, list[str]]:
    """The rows that are not blank, their delimiter, and the file's lines."""
    _check_count(text.count("\n"), path)
    _check_count(max(text.count(delimiter) for delimiter in "\t;|,"), path)
    lines = tidied(text)
    with reading(path, "a table"):
        delimiter = _delimiter(_sample(lines), path)
        if most_names is not None:
            _check_names(lines, delimiter, most_names, path)
        if delimiter == " ":
            lines = [line.replace("\t", " ") for line in lines]
            _check_count(sum(len(line.split()) for line in lines), path)
        else:
            _check_count(sum(line.count(delimiter) + 1 for line in lines), path)
        return _split(lines, delimiter), delimiter, lines


def _check_count(cells: int, path: Path) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"{path} has more than the {MOST_CELLS:,} cells that are the limit for a table. Keep only the "
            "materials and energies that the scan needs."
        )


def _check_names(lines: list[str], delimiter: str, most: int, path: Path) -> None:
    """Names run along a row or down the first column, and are counted far sooner than cells are parsed."""
    name = re.compile(rf'(?:^|{re.escape(delimiter)}) ?"?[^\W\d]')
    along_rows = (len(name.findall(line)) for line in lines if len(line) > most)
    count = max(sum(1 for line in lines if name.match(line)), *along_rows, 0) - 1
    # Titles, and names of several words, count too.
    if count > 3 * most:
        raise InputError(
            f"{path} names about {count:,} materials, but the limit for a dictionary is {most:,} entries. "
            "Keep those that the object may hold."
        )


def _sample(lines: list[str]) -> list[str]:
    if sum(map(len, lines)) <= 2 * _SAMPLE:
        return lines
    cut = [line[: _SAMPLE // 10] for line in (*lines[:200], *lines[max(200, len(lines) - 200) :])]
    return cut[:: sum(map(len, cut)) // (4 * _SAMPLE) + 1]


def _delimiter(lines: list[str], path: Path) -> str:
    """The one that yields the greatest share of numbers; a tab for a single column."""
    best: tuple[float, list[Row], str] = (0.0, [], "\t")
    for delimiter in _DELIMITERS:
        rows = _split([line.replace("\t", " ") for line in lines] if delimiter == " " else lines, delimiter)
        with_digits = [row for row in rows if any(re.search(r"\d", cell.text) for cell in row)]
        # Remarks hold commas and spaces of their own.
        split = [row for row in with_digits if len(row) > 1 and not row[0].is_comment]
        cells = [cell for row in split for cell in filled(row)]
        numbers = sum(cell.is_numeric for cell in cells)
        if sum(map(is_data, split)) > sum(map(_starts_with_digit, rows)) / 2 and numbers:
            best = max(best, (numbers / len(cells), rows, delimiter), key=lambda candidate: candidate[0])
    _, rows, delimiter = best
    if delimiter == "," and all(
        row[0].is_numeric for row in _split(lines, "\t") if row[0].text[:1].isdigit()
    ):
        # Lines such as "0,5" are two columns or one number. Only a header, or lines without a comma, tell.
        widths = [len(row) for row in rows if is_data(row)]
        header = [row for row in rows if not is_data(row)]
        if widths[0] == 1 and rows[0][0].number(".") == widths.count(2) > 2:
            return ","  # The first line counts the rows.
        if set(widths) == {2} and not header:
            raise InputError(f"{path}: a comma may separate columns or mark decimals here. Add a header row.")
        if max(widths) == 2 and all(len(row) == 1 for row in header):
            return "\t"
    return delimiter


def _starts_with_digit(row: Row) -> bool:
    return is_data(row) or bool(re.match(r"[+-]?\.?\d", filled(row)[0].text))


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = ([Cell(cell.strip(), reader.line_num) for cell in cells] for cells in reader)
    return [row for row in rows if any(cell.text for cell in row)]
