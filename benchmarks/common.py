"""What all benchmarks share: timing, peak memory, the hardware's name, and tables."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch

CPU = torch.device("cpu")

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

    def timed_call() -> float:
        start = time.perf_counter()
        function()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - start

    if warm_up:
        function()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    times = [timed_call()]
    while sum(times) < budget:
        times.append(timed_call())
    return min(times)


def measure_python(*arguments: str) -> tuple[float, int]:
    """Run `python *arguments` on Linux or macOS: its seconds, and its largest process's peak in bytes."""
    launch = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]
    seconds, peak = subprocess.run(launch, stdout=subprocess.PIPE, text=True, check=True).stdout.split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def multiply_add_peak(device: torch.device = CPU, budget: float = 1.0) -> float:
    """float32 multiply-adds per second in a dense matrix product, the most that tuned code gets here."""
    side = 8192 if device.type == "cuda" else 1536
    left, right, product = torch.rand(3, side, side, device=device)
    return side**3 / best_time(lambda: torch.mm(left, right, out=product), device, budget=budget)


def hardware(device: torch.device = CPU) -> str:
    """One line that names the processor, and the GPU if `device` is one."""
    name, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if details.exists():
        models = [line for line in details.read_text().splitlines() if line.startswith("model name")]
        name = models[0].partition(":")[2].strip() if models else name
    vectors = torch.backends.cpu.get_cpu_capability()
    host = f"{name}, {vectors}, {torch.get_num_threads()} of {os.cpu_count()} threads"
    return f"{torch.cuda.get_device_name(device)} beside {host}" if device.type == "cuda" else host


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table whose columns also line up in a terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
