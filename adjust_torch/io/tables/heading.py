"""The names and units of a table's columns, from the rows above its numbers."""

import re
from collections.abc import Iterator

from adjust_torch.io.tables.cells import Cell, Row, filled, is_data
from adjust_torch.io.tables.units import energy_unit, is_unit

# How the heading of energies, bins or angles starts.
AXIS = re.compile(
    r"\W*((photon|x-?ray)[ _]?)?([eé]nerg|e([\W_]|$)|[km]?ev\b|bin|channel|angle|theta)", re.IGNORECASE
)
# A word; XCOM's "Tot. w/" and "Pr. Prd.", "cm2 g-1", and whatever is quoted or in brackets count as one.
_WORD = re.compile(r'"[^"]*"|Tot\. wo?/|Pr\. Prd\.|(?:\[[^\]]*\]|\([^)]*\)|[^\s])+(?: k?g\^?[-⁻][1¹])?')


def heading_rows(above: list[Row], body: list[Row], lines: list[str] | None) -> list[Row]:
    """Up to three rows that may name the columns. `lines` are given if spaces separate the columns."""
    width = max(len(filled(row)) for row in body[:20])
    texts = [row for row in above if not is_data(row)]
    is_named = any(not row[0].is_comment and AXIS.match(row[0].text) for row in texts)
    rows = [_uncommented(row) for row in texts if not row[0].is_comment or _may_head(row, is_named)]
    if lines is not None:
        indent = next(index for index, cell in enumerate(body[0]) if cell.text)
        spaced = (_respaced(lines[row[0].line - 1], row, width) for row in rows[-8:] if row)
        rows = [[Cell("", row[0].line)] * indent + row for row in spaced if row]
    return [row for row in rows if len(filled(row)) >= max(1, width - 1) or is_unit_row(row)][-3:]


def names_and_units(heading: list[Row], width: int) -> tuple[list[str], list[str]]:
    """One of each per column, from rows of that width; empty text where there is none."""
    texts = [[" ".join(cell.text.split()) for cell in row] for row in heading]
    units = texts.pop() if len(texts) > 1 and is_unit_row(heading[-1]) else [""] * width
    if len(texts) > 1 and (texts[-2][0].lower(), texts[-1][0].lower()) == ("photon", "energy"):
        # XCOM breaks each name over two lines.
        return [f"{upper} {lower}".strip() for upper, lower in zip(*texts[-2:], strict=True)], units
    return (texts[-1] if texts else [""] * width), units


def is_unit_row(row: Row) -> bool:
    texts = [cell.text for cell in filled(row)]
    is_each = all(is_unit(text) or (text[0] in "([" and text[-1] in ")]") for text in texts)
    return is_each and any(map(is_unit, texts))


def _may_head(comment: Row, is_named: bool) -> bool:
    """Whether a comment may be part of the header. `is_named` if there is a header without the mark."""
    is_setting = any(re.search(r"\w ?[:=] ?\S", cell.text) for cell in comment[1:])
    return is_unit_row(_uncommented(comment)) or not (is_named or is_setting)


def _uncommented(row: Row) -> Row:
    """numpy.savetxt writes its header behind a "#"."""
    if not row[0].is_comment:
        return row
    return [Cell(row[0].text.lstrip("#% "), row[0].line, is_name=True), *row[1:]]


def _respaced(line: str, row: Row, width: int) -> Row:
    """A heading whose names may hold spaces too, as `width` cells; no cells if it cannot be one."""

    def cells(texts: list[str]) -> Row:
        return [Cell(text.strip().strip('"'), row[0].line, is_name=True) for text in texts]

    line = line.replace("\xa0", " ").strip().lstrip("#% ")
    words = _WORD.findall(line)
    if len(words) < width and is_unit_row(cells(words)):
        gap = [""] * (width - len(words))
        return cells([*words, *gap] if energy_unit(words[0]) else [*gap, *words])
    if words and words[0].lower() in ("edge", "shell"):  # It heads labels that have been taken out.
        line, words = line[len(words[0]) :].strip(), words[1:]
    return cells(next((texts for texts in _groupings(line, words) if len(texts) == width), []))


def _groupings(line: str, words: list[str]) -> Iterator[list[str]]:
    joined: list[str] = []
    for word in words:
        if joined and not is_unit(joined[-1]) and (word[0] in "([" or is_unit(word)):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    yield from (re.split(r"\s{2,}", line), joined, words, re.split(r"\s*[,;]\s*", line))
    # R and pandas give no name to the numbers of their rows.
    yield ["", *words]
