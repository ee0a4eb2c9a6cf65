"""What all benchmarks share: timing, peak memory, the hardware's name, and tables."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from adjust_torch.diagnostics.timing import CPU as CPU
from adjust_torch.diagnostics.timing import Timing as Timing
from adjust_torch.diagnostics.timing import hardware as hardware
from adjust_torch.diagnostics.timing import interleaved as interleaved
from adjust_torch.diagnostics.timing import markdown_table as markdown_table
from adjust_torch.diagnostics.timing import seconds_of

# A child's peak starts at its parent's size, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def best_time(
    function: Callable[[], object], device: torch.device = CPU, *, budget: float = 1.0, warm_up: bool = True
) -> float:
    """Seconds of the fastest call, from as many as start within `budget` seconds, and at least one.

    The warm-up call, which is not timed, pays for compilation and caches. Work queued on a GPU is waited for.
    """
    if warm_up:
        function()
    times = [seconds_of(function, device)]
    while sum(times) < budget:
        times.append(seconds_of(function, device))
    return min(times)


def measure_python(*arguments: str) -> tuple[float, int]:
    """Run `python *arguments` on Linux or macOS: its seconds, and its largest process's peak in bytes."""
    launch = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]
    seconds, peak = subprocess.run(launch, stdout=subprocess.PIPE, text=True, check=True).stdout.split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def solver_arguments(description: str | None, **sizes: int) -> argparse.Namespace:
    """Those of `print_solves`, and the scan's `--size`, whose numbers have these names and defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=int, nargs=len(sizes), default=[*sizes.values()], metavar=(*sizes,))
    parser.add_argument("--solvers", nargs="+", default=["adjust", "quick"])
    parser.add_argument("--rounds", type=int, default=3, help="each times every row, after one to warm up")
    parser.add_argument(
        "--cpu-time", action="store_true", help="count processor seconds, as on a busy machine"
    )
    return parser.parse_args()


def print_solves(scan: Any, yardstick: str, unit: str, arguments: argparse.Namespace) -> None:
    """A table of `scan.solve` of its `mouse` with each solver, in `unit`s of `scan.yardstick`."""
    solves = {solver: partial(scan.solve, solver) for solver in arguments.solvers}
    seconds = taking_turns({yardstick: scan.yardstick} | solves, arguments)
    rows: list[list[object]] = [[yardstick, seconds[yardstick], 1, "", ""]]
    for solver, result in scan.results.items():
        error = scan.mouse.iodine_error(result.maps, result.materials)
        ratio = seconds[solver] / seconds[yardstick]
        rows.append([solver, seconds[solver], ratio, result.history["iteration"][-1], f"{error:.2f}"])
    print(f"{hardware()}; median (lowest–highest) of {arguments.rounds} rounds\n")
    print(markdown_table(["", "seconds", unit, "iterations", "iodine's rms error, mg/ml"], rows))


def taking_turns(
    contenders: Mapping[str, Callable[[], object]], arguments: argparse.Namespace
) -> dict[str, Timing]:
    """As `interleaved`, on the clock that the command line has chosen."""
    if not arguments.cpu_time:
        return interleaved(contenders, arguments.rounds)

    def seconds(function: Callable[[], object]) -> float:
        start = time.process_time()
        function()
        return time.process_time() - start

    table = [list(map(seconds, contenders.values())) for _ in range(arguments.rounds + 1)]
    return dict(zip(contenders, map(Timing, zip(*table[1:], strict=True)), strict=True))
