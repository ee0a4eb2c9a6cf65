"""Timings that can be compared, the hardware's name, and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

CPU = torch.device("cpu")

Name = TypeVar("Name")


@dataclass(frozen=True)
class Timing:
    """One value for each round. Two of them divide round by round, which takes out a machine's drift."""

    rounds: tuple[float, ...]

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)

    @property
    def low(self) -> float:
        return min(self.rounds)

    @property
    def high(self) -> float:
        return max(self.rounds)

    def __mul__(self, factor: float) -> "Timing":
        return Timing(tuple(value * factor for value in self.rounds))

    def __truediv__(self, other: "Timing") -> "Timing":
        return Timing(tuple(a / b for a, b in zip(self.rounds, other.rounds, strict=True)))

    def __str__(self) -> str:
        """As "median (lowest–highest)"."""
        median, low, high = (
            np.format_float_positional(value, 3 if value >= 100 else 2, fractional=False, trim="-")
            for value in (self.median, self.low, self.high)
        )
        return f"{median} ({low}–{high})"


def seconds_of(function: Callable[[], object], device: torch.device = CPU) -> float:
    """Of one call, with all the work that it queues on a GPU and none that was queued before."""

    def clock() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = clock()
    function()
    return clock() - start


def interleaved(
    contenders: Mapping[Name, Callable[[], object]],
    rounds: int = 5,
    device: torch.device = CPU,
    *,
    budget: float = 0.0,
    warm_up: bool = True,
) -> dict[Name, Timing]:
    """Seconds per call. The contenders take turns, so that a slow spell of the machine hits them all.

    Args:
        budget: seconds for each contender in all. A quick one is repeated within its turn, for the median.
        warm_up: first call each once, untimed, which pays for compilation and caches.
    """

    def turn(function: Callable[[], object]) -> float:
        times = [seconds_of(function, device)]
        while sum(times) < budget / rounds:
            times.append(seconds_of(function, device))
        return statistics.median(times)

    for function in contenders.values() if warm_up else ():
        function()
    table = [[turn(function) for function in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, map(Timing, zip(*table, strict=True)), strict=True))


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
