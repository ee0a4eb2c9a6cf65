"""Tables of text, such as the scans of a study: a header, and a record in each row."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.tables.cells import sheet_rows
from adjust_torch.io.text import read_text

Rows = list[tuple[int, list[str]]]
# A comment, a fence or a rule. "#3" is a name, and "#REF!" a spreadsheet's error that must not hide its row.
_NO_RECORD = re.compile(r"#(?!\d|N/A|[A-Z/0]+[!?])|```|[-:=]+$")


@dataclass(frozen=True)
class Record:
    line: int
    cells: dict[str, str]


def read_records(path: Path, known: Mapping[str, str], needed: Sequence[str]) -> list[Record] | None:
    """The rows below the first header that has the `needed` columns; None if there is no such header.

    Args:
        known: for some columns, a pattern of their headings. The others keep the heading that they have.
    """

    def key(heading: str) -> str:
        words = re.sub(r"[\W_]+", " ", heading).strip()
        return next((name for name, form in known.items() if re.fullmatch(form, words, re.I)), heading)

    def from_header(rows: Rows) -> Rows:
        """A title may read as a header, but is narrower than the real one below it."""
        places = [at for at, (_, cells) in enumerate(rows) if set(needed) <= set(map(key, cells))]
        return rows[max(places, key=lambda at: sum(map(bool, rows[at][1]))) :] if places else []

    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows = from_header([(row[0].line, [cell.text for cell in row]) for row in sheet_rows(path)[0]])
    else:
        lines = read_text(path)[0].split("\n")
        with reading(path, "a table"):
            tables = list(filter(None, (from_header(_split(lines, delimiter)) for delimiter in "\t;|,")))
            rows = max(tables, key=lambda one: len(one[0][1])) if tables else from_header(_split(lines, " "))
    if not rows:
        return None
    (_, header), records = rows[0], []
    keys = list(map(key, header))
    if twice := [one for one in keys if one and keys.count(one) > 1]:
        raise InputError(f"{path} has two columns for {twice[0]!r}. Remove or rename one.")
    for line, cells in rows[1:]:
        first = next(filter(None, cells))
        if cells == header or _NO_RECORD.match(first):
            continue
        if any(cells[len(keys) :]):
            raise InputError(f"{path}, line {line}: there are more cells than headings. Put text in quotes.")
        records.append(
            Record(line, {k: v for k, v in zip(keys, cells + [""] * len(keys), strict=False) if k})
        )
    return records


def _split(lines: Iterable[str], delimiter: str) -> Rows:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]
