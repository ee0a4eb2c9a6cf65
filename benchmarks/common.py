"""What all benchmarks share: timing, peak memory, the hardware's name, and tables."""

import subprocess
import sys
from collections.abc import Callable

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
