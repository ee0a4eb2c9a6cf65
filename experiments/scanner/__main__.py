"""The table of docs/scanner.md. Run with `python -m experiments.scanner FOLDER`.

The folder holds xcist/ and mory_scanner/, as that page describes.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import adjust_torch as adj
from benchmarks.common import markdown_table
from experiments.scanner import sources
from experiments.scanner.scans import CANDIDATES, FRAMES, Detector, Scan, step_wedge

EIGHT_BINS, MORY_BINS = [25, 33, 42, 50, 58, 68, 81, 95, 120], [30, 51, 62, 72, 83, 120]
RODS = [{"I": 0.004}, {"I": 0.01}, {"Gd": 0.004}, {"Gd": 0.01}, {"Au": 0.008}, {"Ca": 0.1}]
OTHER_RODS = [{"Ba": 0.005}, {"Yb": 0.005}, {"Bi": 0.008}, {"Ce": 0.006, "W": 0.006}, {"Ca": 0.2}]
# Development used the seeds below this.
FIRST_SEED = 100

Case = tuple[str, Callable[[int], Scan], adj.Scanner]


def calibrated(scanner: adj.Scanner, detector: Detector, diameter: float) -> adj.Scanner:
    slabs = step_wedge(diameter)
    counts, flat = detector.slabs(slabs, FIRST_SEED)
    return scanner.calibrated(counts, slabs, flat=flat, frames=FRAMES)


def cases(folder: Path) -> Iterator[Case]:
    for kind in ("bowtie", "plain"):
        scan, (counts, flat, slabs) = sources.xcist_scan(folder, kind), sources.xcist_slabs(folder, kind)
        start = time.process_time()
        scanner = sources.xcist_datasheet().calibrated(
            counts, slabs, flat=flat, geometry=scan.geometry, frames=1000
        )
        print(f"Calibrated one row of {kind} in {time.process_time() - start:.1f} s of CPU time.")
        yield f"XCIST {kind}, slabs", partial(scan.noisy, dose=100), scanner
        yield f"XCIST {kind}, slabs, 5% scatter", partial(scan.scattered(0.05).noisy, dose=100), scanner
    yield "XCIST plain, slabs, 1/100 of the dose", scan.noisy, scanner
    for edges in (EIGHT_BINS, MORY_BINS):
        name, datasheet = f"CdTe, {len(edges) - 1} bins", sources.cdte_datasheet(edges)
        yield f"{name}, datasheet", sources.mory_detector(folder, edges).scan(50, RODS).noisy, datasheet
        for pile_up, flaws in {0.0: "spread", 0.05: "spread and 5% pile-up"}.items():
            detector = sources.mory_detector(folder, edges, spread=0.7, pile_up=pile_up)
            yield (
                f"{name}, slabs, {flaws}",
                detector.scan(50, RODS).noisy,
                calibrated(datasheet, detector, 50),
            )
    edges = [26, 38, 46, 60, 70, 90, 140]
    detector, datasheet = (
        sources.czt_detector(folder, edges, 140),
        adj.Scanner.from_datasheet(edges, 140, {"Al": 3}, "CZT"),
    )
    scan = detector.scan(80, OTHER_RODS)
    yield "CZT, 6 bins, other agents, datasheet", scan.noisy, datasheet
    yield "CZT, 6 bins, other agents, slabs", scan.noisy, calibrated(datasheet, detector, 80)


def row(name: str, scan_of: Callable[[int], Scan], scanner: adj.Scanner, seeds: int) -> list[str]:
    dictionary, right, warned, errors = scanner.dictionary(CANDIDATES), 0, 0, []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        result = (scan := scan_of(seed)).solve(dictionary)
        right, warned = right + (set(result.materials) == scan.materials), warned + bool(result.warnings)
        errors.append(scan.error(result))
        print(
            f"{name}, seed {seed}: {result.materials}, {errors[-1]:.2f} mg/ml",
            *result.warnings,
            sep="\n  ",
            flush=True,
        )
    return [
        name,
        f"{right} of {seeds}",
        f"{warned} of {seeds}",
        f"{np.median(errors):.2f}",
        f"{max(errors):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("always", adj.AdjustWarning)
    rows = [row(*case, arguments.seeds) for case in cases(arguments.folder)]
    print(markdown_table(["Scan", "Named rightly", "Warned", "Median error, mg/ml", "Worst"], rows))


if __name__ == "__main__":
    main()
