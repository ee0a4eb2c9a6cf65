"""Solve random scans with the default settings, and compare what each result claims with the truth.

Run with `python -m experiments.trust`. Each scan's record is kept, so an interrupted run goes on.
"""

import argparse
import json
import warnings
from pathlib import Path

import adjust_torch as adj
from adjust_torch.storage import write_text
from benchmarks.common import markdown_table
from experiments.trust.diagram import draw_reliability
from experiments.trust.scans import FAMILIES, random_scan
from experiments.trust.scores import Record, causes, faults, figures, record


def solved(seed: int, folder: Path) -> Record:
    path = folder / f"{seed}.json"
    if not path.exists():
        scan = random_scan(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", adj.AdjustWarning)
            write_text(path, json.dumps(record(scan, adj.reconstruct(**scan.arguments))), overwrite=True)
    one: Record = json.loads(path.read_text(encoding="utf-8"))
    if any(name["certain"] and not name["right"] for name in one["names"]):
        print(f"Seed {seed} is certain of a wrong name: {one['found']} for {one['true']}.", flush=True)
    if faults(one) and not one["warnings"]:
        print(f"Seed {seed} ({one['family']}, flaw: {one['flaw']}) is silent on {faults(one)}.", flush=True)
    return one


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=640)
    parser.add_argument("--first-seed", type=int, default=300_000, help="development used lower ones")
    parser.add_argument("--folder", type=Path, default=Path("outputs/trust"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.scans)
    records = [solved(seed, arguments.folder) for seed in seeds]

    by_family = [figures([one for one in records if one["family"] == family]) for family in FAMILIES]
    rows = [
        [
            name,
            f"{count} of {total} ({count / max(total, 1):.1%})",
            *("{} of {}".format(*some[name]) for some in by_family),
        ]
        for name, (count, total) in figures(records).items()
    ]
    print(markdown_table(["", "All", *map(str.capitalize, FAMILIES)], rows), end="\n\n")
    rows = [[flaw, *(str(count) for count in counts)] for flaw, counts in causes(records).items()]
    print(
        markdown_table(["Flaw", "Scans", "Right cause", "Other cause", "Other warning", "No warning"], rows)
    )
    draw_reliability(records, arguments.folder / "reliability.png")


if __name__ == "__main__":
    main()
