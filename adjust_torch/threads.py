"""Threads for compiled kernels that release the GIL.

numba's own threading layers abort the process either after a fork or when two threads call at once, and
they ignore `torch.set_num_threads`. A plain pool has none of those faults.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import count as counter

import torch


def run_in_threads(task: Callable[[int], None], count: int, most: int | None = None) -> None:
    """Call `task(i)` for each i in range(count), on at most `torch.get_num_threads()`, or `most`, threads."""
    tickets = counter()

    def work() -> None:
        while (index := next(tickets)) < count:
            task(index)

    helpers = [
        _pool(os.getpid()).submit(work) for _ in range(min(torch.get_num_threads(), count, most or count) - 1)
    ]
    try:
        work()
    finally:
        # A helper still queued behind another caller's work has nothing left to do.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"adjust_torch-{process_id}")
