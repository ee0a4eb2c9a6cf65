"""Where the numbers of a table lie among a file's rows, and whether its names head columns or rows."""

import re
from collections import Counter
from itertools import groupby, pairwise
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.tables.cells import Cell, Row, filled, is_data
from adjust_torch.io.tables.heading import AXIS, is_unit_row
from adjust_torch.io.tables.lines import EDGE_LABEL
from adjust_torch.io.tables.units import KEV_PER_UNIT, energy_unit, is_unit
from adjust_torch.io.text import is_number

_ENERGY_LABEL = re.compile(r"([\d.,]+) ?([kM]?eV)", re.IGNORECASE)
_BIN_LABEL = re.compile(r"(?:bin|channel|ch)[ _]?(\d+)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([+-]?[\d.,]+(?:e[+-]?\d+)?) ?(°|deg|rad|[kM]?eV)", re.IGNORECASE)
# Above this, the numbers along a table's edge are more likely the names of alloys than energies.
_HIGHEST_KEV = 1000.0


def find_block(rows: list[Row], path: Path) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers."""
    rows = _with_numbered_names(_with_units_lifted(rows))
    start = _end_of_settings(rows, path)
    numeric = [index for index in range(start, len(rows)) if is_data(rows[index])]
    sizes = {index: len(filled(rows[index])) for index in numeric}
    widths = Counter(sizes.values())
    if not widths:
        raise InputError(f"{path} holds no table of numbers.")
    width = max(widths, key=lambda count: (widths[count] * count, count))
    is_headed = numeric[0] > 0 and len(filled(rows[numeric[0] - 1])) == len(rows[numeric[0]]) == width
    if width > 1 and sizes[numeric[0]] == 1 and not is_headed and (counted := _counted(rows, numeric, path)):
        return rows[: numeric[0]], counted
    first = next(index for index in numeric if sizes[index] >= width - 1)
    # A short row is a title or a remark, unless it sits among the numbers as a damaged row would.
    while first > start and _is_damaged(rows[first - 1], width):
        first -= 1
    body = [
        row for row in rows[first:] if is_data(row) or (len(filled(row)) == width and not row[0].is_comment)
    ]
    return rows[:first], body


def fill_with_zeros(rows: list[Row], is_sheet: bool) -> None:
    """Put 0 in the blank cells of named columns. A line of text that ends early may be cut, and stays so."""

    def is_blank(cell: Cell) -> bool:
        return not cell.text.strip("-–—")

    def has_amounts(row: Row) -> bool:
        return not filled(row)[0].is_comment and any(cell.is_numeric for cell in row)

    last = max((row[0].line for row in rows if is_data(row)), default=0)
    texts = [row for row in rows if row[0].line < last and not has_amounts(row)]
    header = max(reversed(texts), key=lambda row: len(filled(row)), default=[])
    body = [row for row in rows if header and row[0].line > header[0].line and has_amounts(row)]
    for row in body if is_sheet else []:
        row += [Cell("", row[0].line)] * (len(header) - len(row))
    for column, name in enumerate(header):
        reaching = [row for row in body if column < len(row)]
        if name.text and not is_remarks([row[column] for row in reaching if not is_blank(row[column])]):
            for row in (row for row in reaching if is_blank(row[column])):
                row[column] = Cell("0", row[0].line, 0.0)


def named_columns(heading: list[Row], body: list[Row]) -> tuple[list[Row], list[Row]]:
    """The table, transposed if it is its rows that start with names. All rows are equally long."""
    if len(body[0]) < 2 or any(row[0].is_value for row in body) or not all(row[0].text for row in body[1:]):
        return heading, body
    names, *columns = map(list, zip(*body, strict=True))
    numeric = [index for index, cells in enumerate(columns) if not is_remarks(cells)] or range(len(columns))
    labels = [heading[-1][index + 1] for index in numeric] if heading else []
    units, columns = [cells for cells in columns if is_unit_row(cells)], [columns[index] for index in numeric]
    if labels and all(cell.text for cell in labels):
        for pattern in (_ENERGY_LABEL, _BIN_LABEL):
            matches = [match for cell in labels if (match := pattern.fullmatch(cell.text))]
            if len(matches) == len(labels):
                break
        else:
            return heading, body
        line = labels[0].line
        names = [Cell(f"energy {matches[0][2]}" if pattern is _ENERGY_LABEL else "bin", line), *names]
        units = [[Cell("", line), *cells] for cells in units]
        columns = [[Cell(match[1], line), *cells] for match, cells in zip(matches, columns, strict=True)]
    return [names, *units[:1]], columns


def is_remarks(cells: list[Cell]) -> bool:
    return any(cell.text for cell in cells) and not any(
        cell.is_value
        or (cell.text[:1].isdigit() and not re.fullmatch(EDGE_LABEL, cell.text) and not is_unit(cell.text))
        for cell in cells
    )


def _with_units_lifted(rows: list[Row]) -> list[Row]:
    """A first column of "20 keV" or "22.5°" as numbers below their unit."""
    marked = {index: match for index, row in enumerate(rows) if (match := _WITH_UNIT.fullmatch(row[0].text))}
    if len(marked) < 2 or len({match[2].lower() for match in marked.values()}) > 1:
        return rows
    first = min(marked)
    lifted = [
        [Cell(marked[i][1], row[0].line), *row[1:]] if i in marked else row for i, row in enumerate(rows)
    ]
    unit = marked[first][2]
    if first and len(filled(rows[first - 1])) == len(filled(rows[first])) and not is_data(rows[first - 1]):
        name, *others = rows[first - 1]
        lifted[first - 1] = [Cell(f"{name.text} {unit}", name.line), *others]
        return lifted
    return [*lifted[:first], [Cell(unit, rows[first][0].line)], *lifted[first:]]


def _with_numbered_names(rows: list[Row]) -> list[Row]:
    """Materials may be named by numbers, as in "energy,316,6061". Marks those cells as names."""
    index = next((index for index, row in enumerate(rows) if is_data(row) and AXIS.match(row[0].text)), None)
    if index is None:
        return rows
    head, below = rows[index], [row for row in rows[index + 1 :] if is_data(row)]
    is_first = not any(is_data(row) and len(filled(row)) == len(filled(head)) for row in rows[:index])
    has_own_header = any(not is_data(row) and _is_header(row) for row in rows[index + 1 :])
    if not is_first or has_own_header or not any(row[0].is_numeric for row in below):
        return rows
    scale = KEV_PER_UNIT[energy_unit(head[0].text) or "kev"]

    def named(cell: Cell) -> Cell:
        return Cell(cell.text, cell.line, is_name=True)

    if _could_be_energies(filled(head)[1:], scale) and not _could_be_energies(
        [row[0] for row in below], scale
    ):
        return [*rows[:index], *([named(row[0]), *row[1:]] for row in rows[index:])]
    return [*rows[:index], list(map(named, head)), *rows[index + 1 :]]


def _could_be_energies(cells: list[Cell], kev_per_unit: float) -> bool:
    values = [cell.number(".") or cell.number(",") or 0.0 for cell in cells if cell.is_numeric]
    is_ordered = values in (sorted(values), sorted(values, reverse=True))
    return len(values) == len(cells) > 1 and is_ordered and sorted(values)[-1] * kev_per_unit <= _HIGHEST_KEV


def _is_header(row: Row) -> bool:
    """Whether a row of text starts as the heading of energies, bins or angles does."""
    cells = filled(row)
    return (
        len(cells) > 1 and bool(AXIS.match(cells[0].text)) and not is_unit_row(row) and not row[0].is_comment
    )


def _end_of_settings(rows: list[Row], path: Path) -> int:
    """Programs print their settings, numbers among them, above the header of the table proper."""
    runs = [
        list(run) for is_run, run in groupby(range(len(rows)), lambda index: is_data(rows[index])) if is_run
    ]
    start = 0
    for earlier, later in pairwise(runs):
        headers = [index for index in range(earlier[-1] + 1, later[0]) if _is_header(rows[index])]
        if not headers or (len(later) < 2 and len(earlier) > 1):
            continue
        if sum(filled(rows[index])[0].is_numeric for index in earlier) > 2:
            raise InputError(
                f"{path} holds a second table from line {rows[headers[0]][0].line}. Save each in a file "
                "of its own."
            )
        start = earlier[-1] + 1
    return start


def _counted(rows: list[Row], numeric: list[int], path: Path) -> list[Row] | None:
    """The rows that a lone first number announces. XCIST writes that, and the anode's angle last."""
    count = filled(rows[numeric[0]])[0]
    if not count.text.isdigit() or not filled(rows[numeric[1]])[0].is_value:
        return None
    body = [rows[index] for index in numeric[1:]]
    if len(body) != int(count.text) and len(filled(body[-1])) == 1:
        body.pop()
    if len(body) != int(count.text):
        raise InputError(
            f"{path}, line {count.line}: a value is missing, or this line announces {count.text} rows where "
            f"{len(body)} follow. Is the file cut short?"
        )
    return body


def _is_damaged(row: Row, width: int) -> bool:
    """Whether a row just above the numbers is one of them, and not their header."""
    first = filled(row)[0]
    return first.is_value or (width == 1 and not first.is_comment and is_number(first.text.split()[-1]))
