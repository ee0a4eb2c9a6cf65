"""Time the projectors and whole jobs on this machine's GPU, or else its CPU: `python -m benchmarks`.

Each sweep varies one thing from a base case. A sweep given no values is left out, as in `--channels`.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path

from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.storage import write_text
from benchmarks.common import hardware
from benchmarks.projectors_cases import BACKENDS, BEAMS, COUNTING, DISKS, TRAINING, Case
from benchmarks.report import plot, tables
from benchmarks.worker import Row, Worker

ROWS, TABLE, PLOT = "benchmark.jsonl", "benchmark.md", "benchmark.png"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    deadline, base = time.monotonic() + 60 * options.minutes, Case("parallel", *options.base)
    try:
        devices = list(dict.fromkeys(map(resolve_device, options.devices)))
        options.output.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        parser.error(str(error))
    if options.cones is None:
        options.cones = [128, 256, 512] if all(device.type == "cuda" for device in devices) else [64]
    sweeps = _sweeps(base, options)
    if not (tasks := _tasks(base, sweeps, options, list(map(str, devices)))):
        parser.error("every sweep is empty; give at least one a value")
    names = "; ".join(map(hardware, [device for device in devices if device.type == "cuda"] or devices))

    rows: list[Row] = []
    worker = Worker(options.backends, options.rounds, options.budget)
    with closing(worker), suppress(KeyboardInterrupt):
        for number, (case, device) in enumerate(tasks):
            print(f"{number + 1} of {len(tasks)}: {case} on {device}", file=sys.stderr)
            # No case may take more than half of what is left, but for the last.
            rows.append(worker.row(case, device, (deadline - time.monotonic()) / min(len(tasks) - number, 2)))
            lines = (json.dumps({"hardware": names} | asdict(row)) + "\n" for row in rows)
            write_text(options.output / ROWS, "".join(lines), overwrite=True)
            write_text(options.output / TABLE, tables(names, rows), overwrite=True)
    if rows:
        title = f"{names}\nBase: {base.grid}, {base.views} views, {base.maps} maps. Less is faster."
        plot(title, sweeps, rows, options.output / PLOT)
        print(f"{tables(names, rows)}\nWrote {TABLE}, {PLOT} and {ROWS} to {options.output}")


def _sweeps(base: Case, options: argparse.Namespace) -> dict[str, list[Case]]:
    """Of the projector, by the field that varies."""
    beams = [replace(base, beam=beam) for beam in options.beams]
    sweeps = {  # Those that share the base's geometry come first, so that its CSR matrix is built once.
        "maps": [replace(base, maps=maps) for maps in sorted(options.maps)],
        "size": [replace(base, size=size) for size in sorted(options.sizes)],
        "views": [replace(base, views=views) for views in sorted(options.views)],
        "beam": [case if case.ndim == 2 else replace(case, size=max(2, base.size // 4)) for case in beams],
    }
    return {field: cases for field, cases in sweeps.items() if cases}


def _tasks(
    base: Case, sweeps: dict[str, list[Case]], options: argparse.Namespace, devices: list[str]
) -> list[tuple[Case, str]]:
    """The longest come last, so that they alone are lost if the time runs out."""
    cases = [case for sweep in sweeps.values() for case in sweep]
    cones = [Case("cone", size, size * 720 // 512, 4) for size in sorted(options.cones)]
    cases += cones
    cases += [replace(base, maps=8, channels=count, job=DISKS) for count in sorted(options.channels)]
    cases += [Case("parallel", size, base.views, 3, 16, TRAINING) for size in sorted(options.layers)]
    cases += [
        replace(cone, channels=5, job=COUNTING, solver=solver) for cone in cones for solver in options.solvers
    ]
    # A training step is always set beside the CPU's.
    tasks = [(case, device) for case in cases for device in devices + ["cpu"] * (case.job == TRAINING)]
    return list(dict.fromkeys(tasks))


def _parser() -> argparse.ArgumentParser:
    def count(text: str) -> int:
        if int(text) < 1:
            raise ValueError
        return int(text)

    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--base",
        type=count,
        nargs=3,
        default=[512, 180, 8],
        metavar=("SIZE", "VIEWS", "MAPS"),
        help="base case",
    )
    add("--sizes", type=count, nargs="*", default=[256, 512, 1024], help="pixels a side")
    add("--views", type=count, nargs="*", default=[60, 180, 360], help="view counts")
    add("--maps", type=count, nargs="*", default=[1, 3, 8, 16], help="map counts")
    add("--beams", choices=BEAMS, nargs="*", default=BEAMS, help="3D grids have a quarter of the side")
    add("--channels", type=count, nargs="*", default=[100], help="of a whole reconstruct of Disks")
    add("--layers", type=count, nargs="*", default=[256], help="pixels a side of a training step's scans")
    add("--cones", type=count, nargs="*", help="sides of counting scans; None is 128 256 512, or on a CPU 64")
    add("--solvers", nargs="+", default=["quick", "adjust"], help="of the counting scans")
    add(
        "--minutes", type=float, default=7.5, help="after which whatever is left becomes a row without a time"
    )
    add("--backends", choices=BACKENDS, nargs="+", default=BACKENDS, help="those not installed are left out")
    add("--devices", nargs="+", default=["auto"], help="cpu, cuda, cuda:1 or auto")
    add("--rounds", type=count, default=5, help="turns that each back end takes")
    add("--budget", type=float, default=0.5, help="least seconds for each back end and case, over all rounds")
    add(
        "--output",
        type=Path,
        default=Path("outputs/benchmarks"),
        help="folder for the files, which are replaced",
    )
    return parser


if __name__ == "__main__":
    main()
