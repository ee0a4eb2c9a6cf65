"""Text for the terminal."""

from collections.abc import Sequence


def text_table(rows: Sequence[Sequence[str]]) -> str:
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def one_line(text: str) -> str:
    """Without line breaks, or control characters that a terminal would act on."""
    return "".join(character if character.isprintable() else " " for character in text).strip()
