"""What other busy processes cost a solve: `python -m benchmarks.busy`.

With one such process for each thread, a fair share of the machine takes twice as long.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch

from benchmarks.common import CPU, Timing, hardware, interleaved, markdown_table
from benchmarks.jobs import reconstruction
from benchmarks.projectors_cases import Case

_ROUNDS = 3
# GNU OpenMP's default. Naming it makes `without_spinning` leave the threads alone.
_WAYS = {"sleep": {}, "spin, as by default": {"GOMP_SPINCOUNT": "300000"}}


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    loop = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**5))"
    others = [subprocess.Popen([sys.executable, "-c", loop]) for _ in range(count)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def main() -> None:
    if chosen := {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & set(os.environ):
        sys.exit(f"Unset {' and '.join(chosen)}: this compares the ways in which threads wait.")
    solve, rows = reconstruction(Case("parallel", 256, 180, 8, channels=100), CPU), []
    solve()
    for others in (0, torch.get_num_threads()):
        used: dict[str, list[float]] = {way: [] for way in _WAYS}

        def run(way: str, used: dict[str, list[float]] = used) -> None:
            start = time.process_time()
            with patch.dict(os.environ, _WAYS[way]):
                solve()
            used[way].append(time.process_time() - start)

        with busy_processes(others):
            seconds = interleaved({way: lambda way=way: run(way) for way in _WAYS}, _ROUNDS, warm_up=False)
        rows += [[others, way, seconds[way], Timing(tuple(used[way]))] for way in _WAYS]
    header = ["Other busy processes", "Idle threads", "Seconds", "Processor seconds"]
    print(f"{hardware()}. Disks at 256², {_ROUNDS} rounds.\n\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()
