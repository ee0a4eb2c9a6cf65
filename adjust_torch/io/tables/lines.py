"""What programs and people put around the numbers of a text table, taken away line by line."""

import re
from collections import Counter

EDGE_LABEL = r"(?:\d{1,3} +)?(?:K|[LMNO](?:[1-7]|-?I{1,3}|-?I?V))(?:[ -]edge)?"

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_GAP = r"[ \t,;|]"
_STARTS_WITH_NUMBER = re.compile(rf"({_GAP}*)[+-]?\.?\d")
_LEADING_EDGE = re.compile(rf"{_GAP}*{EDGE_LABEL}{_GAP}+(?=\.?\d)")
_TRAILING_EDGE = re.compile(r"(?<=\d) +(?:K|[LMNO][1-7])(?:[ -]edge)? *$")
_NUMBERING = re.compile(r"\s*(\d+)\s*(?::\s*|\)\s+)(?=[+-]?\.?\d)")
_REMARK = re.compile(r"\s(?:#|//|%)\s.*|\s#[a-z][a-z ].*")
_RULE = re.compile(r"[\s|:+#]*[-_=*]{3}[-_=*\s|:+]*")
_LIST = re.compile(r"\s*(?:\w+\s*=\s*)?(?:[\w.]+\()?[\[({](.*)[\])}][\s;]*", re.DOTALL)


def tidied(text: str) -> list[str]:
    """The lines of a table, each where it was, so that errors can give its number."""
    if (listed := _listed(text)) is not None:
        return listed
    lines = ["" if _RULE.fullmatch(line) else line for line in text.split("\n")]
    if re.fullmatch(r"sep=.", lines[0]):
        lines[0] = ""
    lines = [_REMARK.sub("", line) if _has_remark(line) else line for line in lines]
    return _without_numbering(_without_edge_labels(lines))


def _has_remark(line: str) -> bool:
    return any(mark in line for mark in ("#", "//", "%")) and bool(_STARTS_WITH_NUMBER.match(line))


def _listed(text: str) -> list[str] | None:
    """The rows of an array as Python, NumPy or MATLAB print it; a flat one becomes a column."""
    if not (match := _LIST.fullmatch(text)):
        return None
    inside = re.sub(r"np\.\w+\(([^()]*)\)|, *dtype=[\w.]+", r"\1", match[1])
    if re.search(r"[^\d\s.,;eE+\-\[\]()]", re.sub("nan|inf", "", inside)):
        return None
    rows = [cells for row in re.split(r"[\]);]", inside) if (cells := re.findall(r"[^\s,\[(]+", row))]
    return rows[0] if len(rows) == 1 else ["\t".join(cells) for cells in rows]


def _without_edge_labels(lines: list[str]) -> list[str]:
    """NIST puts "K", or for a compound "53 K", before the row above an absorption edge."""
    labels = [_LEADING_EDGE.match(line) for line in lines]
    starts = (_STARTS_WITH_NUMBER.match(line) for line, label in zip(lines, labels, strict=True) if not label)
    indents = Counter(start[1] for start in starts if start)
    if indents.total() < 2:  # Then the rows are materials, and K is potassium.
        return lines
    indent = indents.most_common(1)[0][0]
    return [
        indent + line[label.end() :] if label else _TRAILING_EDGE.sub("", line) if line[-2:].strip() else line
        for line, label in zip(lines, labels, strict=True)
    ]


def _without_numbering(lines: list[str]) -> list[str]:
    """Rows such as "3: 45.0". Beside several values the number stays, as a column that a header may name."""
    numbered = {index: match for index, line in enumerate(lines) if (match := _NUMBERING.match(line))}
    counts = [int(match[1]) for match in numbered.values()]
    if len(counts) < 2 or counts != list(range(counts[0], counts[0] + len(counts))):
        return lines
    rests = {index: lines[index][match.end() :].strip() for index, match in numbered.items()}
    is_list = all(re.fullmatch(rf"{_NUMBER} ?(?:°|[a-zA-Z]+)?", rest) for rest in rests.values())
    return [
        line if index not in rests else rests[index] if is_list else f"{numbered[index][1]} {rests[index]}"
        for index, line in enumerate(lines)
    ]
