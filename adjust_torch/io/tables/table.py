"""`read_table`: from a file's cells to named columns of numbers."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path
from adjust_torch.io.tables.cells import Cell, Row, sheet_rows, text_rows
from adjust_torch.io.tables.heading import heading_rows, names_and_units
from adjust_torch.io.tables.layout import fill_with_zeros, find_block, is_remarks, named_columns
from adjust_torch.io.text import read_text


@dataclass(frozen=True)
class Table:
    """Columns of numbers.

    Attributes:
        names: one per column; empty text if the file has no header.
        units: one per column, from a row of units below the header; else empty text.
        values: (rows, columns), all finite.
        notes: what had to be assumed.
        preamble: the text around the numbers, a row to a line: titles, the header, comments and footnotes.
        first_row: the first row of numbers as it is spelled, by which some programs can be told.
    """

    path: Path
    names: list[str]
    units: list[str]
    values: NDArray[np.float64]
    notes: list[str]
    preamble: str = ""
    first_row: str = ""

    def heading(self, column: int) -> str:
        """Name and unit of a column, in lower case."""
        return f"{self.names[column]} {self.units[column]}".strip().lower()

    def find(self, pattern: str) -> list[int]:
        """The columns whose heading holds the regular expression."""
        return [column for column in range(len(self.names)) if re.search(pattern, self.heading(column))]


def read_table(
    path: str | Path,
    encoding: str | None = None,
    *,
    most_names: int | None = None,
    blank_is_zero: bool = False,
) -> Table:
    """The one block of numbers in a file, with its header. Titles, comments and blank rows are skipped.

    A table whose rows start with a name is transposed, so that names always belong to columns. A text
    with far more than `most_names` of them is refused before it is parsed. With `blank_is_zero`, a cell
    below the header may be left blank, or hold a dash.
    """
    path = existing_path(path)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a spreadsheet format that is not read. Save it as xlsx or CSV.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        (rows, notes), delimiter = sheet_rows(path), ""
    else:
        text, notes = read_text(path, encoding)
        rows, delimiter, lines = text_rows(text, path, most_names)
    if blank_is_zero and delimiter != " ":
        fill_with_zeros(rows, is_sheet=not delimiter)
    above, body = find_block(rows, path)
    first_line, in_body = body[0][0].line, {row[0].line for row in body}
    remarks = [row for row in rows if row[0].line > first_line and row[0].line not in in_body]
    heading = heading_rows(above, body, lines if delimiter == " " else None)
    heading, body = named_columns(*_trimmed(heading, body))
    names, units = names_and_units(heading, len(body[0]))
    kept = _numeric_columns(names, body)
    notes += [
        f"Skipped the column {names[column]!r} of {path.name}, which holds text."
        for column in sorted(set(range(len(names))) - set(kept))
        if any(row[column].text for row in body)
    ]
    if len(kept) < len(names):
        names, units = [names[column] for column in kept], [units[column] for column in kept]
        body = [[row[column] for column in kept] for row in body]
    decimal = _decimal_mark(body, delimiter, path)
    values = [
        [_value(cell, name, decimal, path) for cell, name in zip(row, names, strict=True)] for row in body
    ]
    preamble, first_row = "\n".join(map(_spelled, above + remarks)), _spelled(body[0])
    return Table(path, names, units, np.array(values), notes, preamble, first_row)


def _spelled(row: Row) -> str:
    return " ".join(cell.text for cell in row if cell.text)


def _trimmed(heading: list[Row], body: list[Row]) -> tuple[list[Row], list[Row]]:
    """Without blank columns, and all equally wide."""
    used = sorted({index for row in body + heading[-1:] for index, cell in enumerate(row) if cell.text})

    def trimmed(row: Row) -> Row:
        return [row[index] if index < len(row) else Cell("", row[0].line) for index in used]

    return list(map(trimmed, heading)), list(map(trimmed, body))


def _numeric_columns(names: list[str], body: list[Row]) -> list[int]:
    def is_text(column: int) -> bool:
        if body[0][column].is_numeric:
            return False
        cells = [row[column] for row in body]
        is_blank = not any(cell.text for cell in cells)
        return bool(re.search("(?i)edge|shell", names[column])) if is_blank else is_remarks(cells)

    return [column for column in range(len(names)) if not is_text(column)] or [0]


def _decimal_mark(body: list[Row], delimiter: str, path: Path) -> str:
    """One mark for the whole table: the one under which more cells are numbers."""
    cells = [cell for row in body for cell in row if cell.stored is None]
    with_comma = [cell for cell in cells if "," in cell.text and cell.is_numeric]
    if not with_comma:
        return "."
    points, commas = (sum(cell.number(mark) is not None for cell in cells) for mark in ".,")
    if points != commas:
        return "." if points > commas else ","
    if delimiter != ";":
        raise InputError(
            f"{path}, line {with_comma[0].line}: the comma in {with_comma[0].text!r} may mark decimals or "
            "thousands. Save the table with decimal points and no thousands separator."
        )
    return ","


def _value(cell: Cell, name: str, decimal: str, path: Path) -> float:
    number = cell.number(decimal)
    if number is None or not math.isfinite(number):
        fault = f"{cell.text[:40]!r} is not a number" if cell.text else "a value is missing"
        if cell.is_numeric and number is None:
            fault += f" with the decimal mark {decimal!r} of the other cells"
        raise InputError(
            f"{path}, line {cell.line}{f' ({name})' if name else ''}: {fault}. Correct or remove it."
        )
    return number
