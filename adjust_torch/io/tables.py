"""Tables of numbers from CSV, TSV, plain text and xlsx, in either orientation."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path, reading
from adjust_torch.io.text import is_number, parse_number, read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
_UNIT = re.compile(r"[(\[]?([kM]?eV|deg(rees?)?|rad(ians?)?|°|-|.*/.*|[cm]m\^?-1)[)\]]?", re.IGNORECASE)
# What programs write in place of a number.
_NO_VALUE = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|#[a-z/0]+[!?]", re.IGNORECASE)
_ENERGY_LABEL = re.compile(r"([\d.,]+) ?([kM]?eV)", re.IGNORECASE)
_BIN_LABEL = re.compile(r"(?:bin|channel|ch)[ _]?(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns of numbers.

    Attributes:
        names: one per column; empty text if the file has no header.
        units: one per column, from a row of units below the header; else empty text.
        values: (rows, columns), all finite.
        notes: what had to be assumed.
    """

    path: Path
    names: list[str]
    units: list[str]
    values: NDArray[np.float64]
    notes: list[str]

    def heading(self, column: int) -> str:
        """Name and unit of a column, in lower case."""
        return f"{self.names[column]} {self.units[column]}".strip().lower()

    def find(self, pattern: str) -> list[int]:
        """The columns whose heading holds the regular expression."""
        return [column for column in range(len(self.names)) if re.search(pattern, self.heading(column))]


class _Cell(NamedTuple):
    text: str
    line: int
    number: float | None = None  # Set where a spreadsheet stores a number, which needs no parsing.

    @property
    def is_numeric(self) -> bool:
        return self.number is not None or is_number(self.text)

    @property
    def is_value(self) -> bool:
        """A number, or the mark of a missing one."""
        return self.is_numeric or bool(_NO_VALUE.fullmatch(self.text))

    @property
    def is_comment(self) -> bool:
        return self.text.startswith(("#", "%", "//", "```")) and not self.is_value


_Row = list[_Cell]


def read_table(path: str | Path, encoding: str | None = None) -> Table:
    """The one block of numbers in a file, with its header. Titles, comments and blank rows are skipped.

    A table whose rows start with a name is transposed, so that names always belong to columns.
    """
    path = existing_path(path)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a spreadsheet format that is not read. Save it as xlsx or CSV.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        (rows, notes), delimiter = _sheet_rows(path), ""
    else:
        text, notes = read_text(path, encoding)
        with reading(path, "a table"):
            rows, delimiter = _text_rows(text, path)
    heading, body = _named_columns(*_split_heading(rows, path))
    names, units = _names_and_units(heading, len(body[0]))
    for column in reversed(range(len(names))):
        if len(names) > 1 and _is_remarks([row[column] for row in body]):
            notes.append(f"Skipped the column {names.pop(column)!r} of {path.name}, which holds text.")
            del units[column]
            body = [row[:column] + row[column + 1 :] for row in body]
    decimal = _decimal_mark(body, delimiter, path)
    values = [
        [_value(cell, name, decimal, path) for cell, name in zip(row, names, strict=True)] for row in body
    ]
    return Table(path, names, units, np.array(values), notes)


def _sheet_rows(path: Path) -> tuple[list[_Row], list[str]]:
    import openpyxl

    def cell(value: object, line: int) -> _Cell:
        number = float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None
        return _Cell("" if value is None else str(value).strip(), line, number)

    with reading(path, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        book = openpyxl.load_workbook(path, data_only=True)
        sheets = {
            sheet.title: [[cell(value, line) for value in row] for line, row in enumerate(sheet.values, 1)]
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    filled = [name for name, rows in sheets.items() if sum(map(_is_data, rows)) > 1] or list(sheets)
    notes = [f"{path.name} has several sheets with numbers: read the first, {filled[0]!r}."]
    return sheets[filled[0]], notes if len(filled) > 1 else []


def _text_rows(text: str, path: Path) -> tuple[list[_Row], str]:
    """The cells under the delimiter that yields the greatest share of numbers."""
    text = re.sub(r"\Asep=.$", "", text, flags=re.MULTILINE)
    best: tuple[float, list[_Row], str] = (0.0, [], "")
    for delimiter in _DELIMITERS:
        rows = _split(text, delimiter)
        with_digits = [row for row in rows if any(re.search(r"\d", cell.text) for cell in row)]
        cells = [cell for row in with_digits if len(row) > 1 for cell in row if cell.text]
        if cells and sum(len(row) > 1 for row in with_digits) > sum(map(_is_data, rows)) / 2:
            share = sum(cell.is_numeric for cell in cells) / len(cells)
            best = max(best, (share, rows, delimiter), key=lambda candidate: candidate[0])
    _, rows, delimiter = best
    column = _split(text, "\t")
    if delimiter == "," and all(row[0].is_numeric for row in column if row and row[0].text[:1].isdigit()):
        # Lines such as "0,5" are two columns or one number. Only a header, or lines without a comma, tell.
        widths = {len(row) for row in rows if _is_data(row)}
        header = [row for row in rows if any(cell.text for cell in row) and not _is_data(row)]
        if widths == {2} and not header:
            raise InputError(f"{path}: a comma may separate columns or mark decimals here. Add a header row.")
        if max(widths, default=0) == 2 and all(len(row) == 1 for row in header):
            return column, "\t"
    return (rows, delimiter) if rows else (column, "\t")


def _split(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [[_Cell(cell.strip(), reader.line_num) for cell in cells] for cells in reader]


def _is_data(row: _Row) -> bool:
    """Starts with a number or is mostly numbers, so that one bad cell does not make a row a header."""
    filled = [cell for cell in row if cell.text]
    if not filled or filled[0].is_comment:
        return False
    return filled[0].is_value or 2 * sum(cell.is_numeric for cell in filled) >= len(filled)


def _is_remarks(cells: list[_Cell]) -> bool:
    return any(cell.text for cell in cells) and not any(
        cell.is_value or cell.text[:1].isdigit() for cell in cells
    )


def _named_columns(heading: list[_Row], body: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """The table, transposed if it is its rows that start with names."""
    if len(body[0]) < 2 or any(row[0].is_value for row in body) or not all(row[0].text for row in body[1:]):
        return heading, body
    labels = heading[-1][1:] if heading else []
    if labels and all(cell.text for cell in labels):
        for pattern in (_ENERGY_LABEL, _BIN_LABEL):
            matches = [match for cell in labels if (match := pattern.fullmatch(cell.text))]
            if len(matches) == len(labels):
                name = f"energy {matches[0][2]}" if pattern is _ENERGY_LABEL else "bin"
                body = [
                    [_Cell(text, labels[0].line) for text in (name, *(match[1] for match in matches))],
                    *body,
                ]
                break
        else:
            return heading, body
    names, *columns = map(list, zip(*body, strict=True))
    return [names], [cells for cells in columns if not _is_remarks(cells)] or columns


def _split_heading(rows: list[_Row], path: Path) -> tuple[list[_Row], list[_Row]]:
    """The rows above the numbers that may name their columns, and the numbers, all equally wide."""

    def filled(row: _Row) -> int:
        return sum(bool(cell.text) for cell in row)

    widths = Counter(filled(row) for row in rows if _is_data(row))
    if not widths:
        raise InputError(f"{path} holds no table of numbers.")
    width = max(widths, key=lambda count: (widths[count] * count, count))
    first = next(index for index, row in enumerate(rows) if _is_data(row) and filled(row) >= width - 1)
    # A short row is a title or a remark, unless it sits among the numbers as a damaged row would.
    above = [row for row in rows[:first] if filled(row) >= max(1, width - 1) or _is_data(row)]
    while above and _is_damaged(above[-1], width):
        first = rows.index(above.pop())
    heading = [_uncommented(row) for row in above if not _is_data(row)][-2:]
    body = [row for row in rows[first:] if _is_data(row) or (filled(row) == width and not row[0].is_comment)]
    used = sorted({index for row in body + heading[-1:] for index, cell in enumerate(row) if cell.text})

    def trimmed(row: _Row) -> _Row:
        return [row[index] if index < len(row) else _Cell("", row[0].line) for index in used]

    return list(map(trimmed, heading)), list(map(trimmed, body))


def _is_damaged(row: _Row, width: int) -> bool:
    """Whether a row just above the numbers is one of them, and not their header."""
    first = next(cell for cell in row if cell.text)
    return first.is_value or (width == 1 and not first.is_comment and is_number(first.text.split()[-1]))


def _uncommented(row: _Row) -> _Row:
    """numpy.savetxt writes its header behind a "#"."""
    if row[0].text in ("#", "%"):
        return row[1:]
    return [row[0]._replace(text=row[0].text.lstrip("#% ")), *row[1:]]


def _names_and_units(heading: list[_Row], width: int) -> tuple[list[str], list[str]]:
    texts = [[" ".join(cell.text.split()) for cell in row] for row in heading]
    if len(texts) == 2 and all(_UNIT.fullmatch(text) for text in texts[1] if text):
        return texts[0], texts[1]
    return (texts[-1] if texts else [""] * width), [""] * width


def _decimal_mark(body: list[_Row], delimiter: str, path: Path) -> str:
    """One mark for the whole table: the one under which more cells are numbers."""
    cells = [cell for row in body for cell in row if cell.number is None]
    points, commas = (sum(parse_number(cell.text, mark) is not None for cell in cells) for mark in ".,")
    if points != commas:
        return "." if points > commas else ","
    with_comma = [cell for cell in cells if "," in cell.text and cell.is_numeric]
    if with_comma and delimiter != ";":
        raise InputError(
            f"{path}, line {with_comma[0].line}: the comma in {with_comma[0].text!r} may mark decimals or "
            "thousands. Save the table with decimal points and no thousands separator."
        )
    return "," if with_comma else "."


def _value(cell: _Cell, name: str, decimal: str, path: Path) -> float:
    number = parse_number(cell.text, decimal) if cell.number is None else cell.number
    if number is None or not np.isfinite(number):
        fault = f"{cell.text!r} is not a number" if cell.text else "a value is missing"
        if cell.is_numeric and number is None:
            fault += f" with the decimal mark {decimal!r} of the other cells"
        raise InputError(
            f"{path}, line {cell.line}{f' ({name})' if name else ''}: {fault}. Correct or remove it."
        )
    return number
