"""The table of docs/scanner.md, from a folder that holds xcist/ and mory_scanner/. It can be resumed."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import adjust_torch as adj
from experiments.pages import grades, kept, put_table, study_parser
from experiments.scanner import sources
from experiments.scanner.scans import CANDIDATES, FRAMES, Detector, Scan, step_wedge

EIGHT_BINS, MORY_BINS = (25, 33, 42, 50, 58, 68, 81, 95, 120), (30, 51, 62, 72, 83, 120)
RODS = [{"I": 0.004}, {"I": 0.01}, {"Gd": 0.004}, {"Gd": 0.01}, {"Au": 0.008}, {"Ca": 0.1}]
OTHER_RODS = [{"Ba": 0.005}, {"Yb": 0.005}, {"Bi": 0.008}, {"Ce": 0.006, "W": 0.006}, {"Ca": 0.2}]
# Development used the seeds below this.
FIRST_SEED = 100

# The scan for a seed, and the scanner that the solver is given.
SetUp = tuple[Callable[[int], Scan], adj.Scanner]


def calibrated(scanner: adj.Scanner, detector: Detector, diameter: float) -> adj.Scanner:
    slabs = step_wedge(diameter)
    counts, flat = detector.slabs(slabs, FIRST_SEED)
    return scanner.calibrated(counts, slabs, flat=flat, frames=FRAMES)


@cache
def _calibrated_xcist(folder: Path, kind: str) -> tuple[Scan, adj.Scanner]:
    scan, (counts, flat, slabs) = sources.xcist_scan(folder, kind), sources.xcist_slabs(folder, kind)
    datasheet = sources.xcist_datasheet()
    return scan, datasheet.calibrated(counts, slabs, flat=flat, geometry=scan.geometry, frames=FRAMES)


def xcist(folder: Path, kind: str, scatter: float = 0.0, dose: float = 100) -> SetUp:
    scan, scanner = _calibrated_xcist(folder, kind)
    return partial(scan.scattered(scatter).noisy, dose=dose), scanner


def cdte(folder: Path, edges: tuple[int, ...], has_slabs: bool = True, pile_up: float = 0.0) -> SetUp:
    detector = sources.mory_detector(folder, edges, spread=0.7 * has_slabs, pile_up=pile_up)
    datasheet = sources.cdte_datasheet(edges)
    return detector.scan(50, RODS).noisy, calibrated(datasheet, detector, 50) if has_slabs else datasheet


def czt(folder: Path, has_slabs: bool = True) -> SetUp:
    edges = [26, 38, 46, 60, 70, 90, 140]
    detector = sources.czt_detector(folder, edges, 140)
    datasheet = adj.Scanner.from_datasheet(edges, 140, {"Al": 3}, "CZT")
    scanner = calibrated(datasheet, detector, 80) if has_slabs else datasheet
    return detector.scan(80, OTHER_RODS).noisy, scanner


CASES: dict[str, Callable[[Path], SetUp]] = {
    "XCIST, bowtie": partial(xcist, kind="bowtie"),
    "XCIST, bowtie, 5% scatter": partial(xcist, kind="bowtie", scatter=0.05),
    "XCIST": partial(xcist, kind="plain"),
    "XCIST, 5% scatter": partial(xcist, kind="plain", scatter=0.05),
    "XCIST, 10⁶ counts": partial(xcist, kind="plain", dose=1),
    "CdTe, 8 bins, no slabs": partial(cdte, edges=EIGHT_BINS, has_slabs=False),
    "CdTe, 8 bins": partial(cdte, edges=EIGHT_BINS),
    "CdTe, 8 bins, 5% pile-up": partial(cdte, edges=EIGHT_BINS, pile_up=0.05),
    "CdTe, 5 bins, no slabs": partial(cdte, edges=MORY_BINS, has_slabs=False),
    "CdTe, 5 bins": partial(cdte, edges=MORY_BINS),
    "CdTe, 5 bins, 5% pile-up": partial(cdte, edges=MORY_BINS, pile_up=0.05),
    "CZT, no slabs": partial(czt, has_slabs=False),
    "CZT": czt,
}


def outcome(set_up: Callable[[], SetUp], seed: int) -> dict[str, Any]:
    scan_of, scanner = set_up()
    result = (scan := scan_of(seed)).solve(scanner.dictionary(CANDIDATES))
    return {
        "materials": result.materials,
        "is_right": set(result.materials) == scan.materials,
        "error": scan.error(result),
        "grade": result.grade,
        "warnings": result.warnings + result.cautions,
    }


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__, "scanner")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments, rows = parser.parse_args(argv), []
    warnings.simplefilter("always", adj.AdjustWarning)
    for name, case in CASES.items():
        set_up, found = cache(partial(case, arguments.folder)), []
        for seed in range(FIRST_SEED, FIRST_SEED + arguments.seeds):
            one = kept(arguments.cells, f"{name} {seed}", partial(outcome, set_up, seed), arguments.redo)
            print(f"{name}, seed {seed}: {one['materials']}, {one['error']:.2f} mg/ml", flush=True)
            print(*(f"  {message}\n" for message in one["warnings"]), sep="", end="")
            found.append(one)
        errors, right = [one["error"] for one in found], sum(one["is_right"] for one in found)
        sizes = f"{np.median(errors):.2f}", f"{max(errors):.2f}"
        rows.append([name, right, grades(one["grade"] for one in found), *sizes])
    header = ["Scan", "Named rightly", "Grades", "Median error, mg/ml", "Worst"]
    print(put_table(arguments.docs / "scanner.md", "scanners", header, rows))


if __name__ == "__main__":
    main()
