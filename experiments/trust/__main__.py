"""Solve random scans with the default settings, and compare what each result claims with the truth.

Run with `python -m experiments.trust --first SEED --count N`. Each scan's record is saved as it ends, so an
interrupted run goes on. Give another --folder once the solver has changed.
"""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

from adjust_torch.diagnostics.timing import markdown_table
from experiments.trust.diagram import draw_reliability
from experiments.trust.objects import KINDS
from experiments.trust.runs import solved
from experiments.trust.scans import FLAWS, SCANNERS, Plan
from experiments.trust.scores import Record, complaint, faults, figures

_GROUPS = {"kind": list(KINDS), "scanner": list(SCANNERS), "flaw": list(FLAWS)}


def summary(records: list[Record], worst: int) -> str:
    """The figures by kind of object and by scanner, the grades by flaw, and the worst seeds."""
    blocks = []
    for key in ("kind", "scanner"):
        groups = {
            name: some for name in _GROUPS[key] if (some := [one for one in records if one[key] == name])
        }
        columns = [figures(some) for some in groups.values()]
        rows = [
            [name, f"{count} of {total}" + f" ({count / max(total, 1):.1%})" * bool(total)]
            + ["{} of {}".format(*column[name]) for column in columns]
            for name, (count, total) in figures(records).items()
        ]
        blocks.append(markdown_table(["", "All", *map(str.capitalize, groups)], rows))
    grades, rows = ["green", "amber", "red"], []
    for flaw in FLAWS:
        cells = [[one for one in records if (one["flaw"], one["grade"]) == (flaw, grade)] for grade in grades]
        rows.append([flaw, *(f"{len(some)} ({sum(bool(faults(one)) for one in some)})" for some in cells)])
    blocks.append(markdown_table(["Flaw", *(f"{grade.capitalize()} (faulty)" for grade in grades)], rows))
    ranked = sorted((why, one["seed"], one["description"]) for one in records if (why := complaint(one)))
    lines = [f"{seed}: {why}\n    {description}" for (_, why), seed, description in ranked[:worst]]
    return "\n\n".join([*blocks, "\n".join([f"The worst {len(lines)} of {len(ranked)} seeds:", *lines])])


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="seeds from 800000 are kept out of development")
    parser.add_argument("--count", type=int, default=100, help="of scans, among those that are chosen below")
    for key, names in _GROUPS.items():
        parser.add_argument(f"--{key}", nargs="+", choices=names, default=names)
    parser.add_argument("--processes", type=int, default=1, help="of one thread each")
    parser.add_argument("--worst", type=int, default=20, help="seeds to list")
    parser.add_argument("--folder", type=Path, default=Path("outputs/trust"))
    parser.add_argument("--data", type=Path, default=os.environ.get("ADJUST_REFERENCE_DATA"))
    given = parser.parse_args(words)
    if given.data is None or not (given.data / "mory_scanner").is_dir():
        parser.error("--data or ADJUST_REFERENCE_DATA must name the folder that has mory_scanner and xcist.")
    if given.first < 0 or min(given.count, given.processes) < 1:
        parser.error("--count and --processes must be positive, and --first not negative.")
    if set(given.kind) == {"metals"} and "narrow" not in given.scanner:
        parser.error("Metals are only scanned in narrow channels.")

    plans = map(Plan.of, itertools.count(given.first))
    chosen = (
        plan.seed for plan in plans if all(getattr(plan, key) in getattr(given, key) for key in _GROUPS)
    )
    seeds, solve = (
        itertools.islice(chosen, given.count),
        partial(solved, folder=given.folder, data=given.data),
    )
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.processes == 1:
        outcomes = list(map(solve, seeds))
    else:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(given.processes, spawn, torch.set_num_threads, (1,)) as pool:
            outcomes = list(pool.map(solve, seeds))
    records = [one for one in outcomes if one]
    print(f"\n{summary(records, given.worst)}")
    draw_reliability(records, given.folder / "reliability.png")
    if crashes := outcomes.count(None):
        raise SystemExit(f"{crashes} scans crashed, and are not in these figures.")


if __name__ == "__main__":
    main()
