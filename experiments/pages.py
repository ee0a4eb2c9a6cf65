"""What the studies share: outcomes that are kept on disk, and tables in the manual's pages."""

import argparse
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from adjust_torch.errors import InputError
from adjust_torch.storage import write_text
from benchmarks.common import markdown_table

DOCS = Path(__file__).resolve().parents[1] / "docs"


def read_outcome(path: Path) -> Any:
    """None if there is none yet."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return None
    except ValueError:
        raise InputError(f"{path} is damaged. Delete it, and it will be run again.") from None


def kept(folder: Path, name: str, run: Callable[[], Any], redo: bool) -> Any:
    """What `run` returns, as JSON holds it. It runs only if `folder` lacks that, so studies resume."""
    path = folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', name)}.json"
    if redo or read_outcome(path) is None:
        folder.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(run()) + "\n", overwrite=True)
    return read_outcome(path)


def markers(name: str) -> tuple[str, str]:
    return f"<!-- table {name} -->\n", "<!-- end -->"


def put_table(page: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Replace what stands between the page's `markers`, and return the table."""
    start, end = markers(name)
    before, found, rest = page.read_text(encoding="utf-8").partition(start)
    if not found or end not in rest:
        raise InputError(f"{page} has no markers for the table {name}: {start.strip()} and {end}.")
    table = markdown_table(header, rows)
    write_text(page, f"{before}{start}\n{table}\n\n{rest[rest.index(end) :]}", overwrite=True)
    return table


def study_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """With the options of a study whose outcomes are `kept`."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--redo", action="store_true", help="run again what is already done")
    parser.add_argument("--cells", type=Path, default=Path("outputs", name), help="where outcomes are kept")
    parser.add_argument("--docs", type=Path, default=DOCS, help="the manual, whose page gets the table")
    return parser


def grades(outcomes: Iterable[str]) -> str:
    """Such as "2 green, 1 red"."""
    counts = Counter(outcomes)
    return ", ".join(f"{counts[grade]} {grade}" for grade in ("green", "amber", "red") if counts[grade])
