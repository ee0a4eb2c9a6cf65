"""Threads for compiled kernels that release the GIL, and a curb on PyTorch's own.

numba's own threading layers abort the process either after a fork or when two threads call at once, and
they ignore `torch.set_num_threads`. A plain pool has none of those faults.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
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


def run_in_shares(task: Callable[[int, int], None], count: int, fewest: int = 1) -> None:
    """Call `task(first, stop)` for even shares of range(count), one a thread, of at least `fewest` each."""
    shares = max(min(torch.get_num_threads(), count // max(fewest, 1)), 1)
    run_in_threads(lambda share: task(count * share // shares, count * (share + 1) // shares), shares)


@contextmanager
def without_spinning() -> Iterator[None]:
    """Make PyTorch's idle threads sleep, unless the environment says how they wait. Also a decorator.

    GNU OpenMP's threads spin for milliseconds after each operation. They take a core from the kernels here,
    and on a busy machine they use up the time that the thread they wait for needs. The library reads
    OMP_WAIT_POLICY only as it loads, but it also stops spinning while it has more threads than there are
    processors. So a few more are started, and sleep until the block ends.
    """
    openmp = _gnu_openmp()
    is_chosen = "OMP_WAIT_POLICY" in os.environ or "GOMP_SPINCOUNT" in os.environ
    if openmp is None or is_chosen or torch.get_num_threads() == 1:
        yield
        return
    team = max(len(os.sched_getaffinity(0)) - torch.get_num_threads(), 0) + 2
    # A team lives as long as the thread that started it. Its one task here is a function that does nothing.
    with ThreadPoolExecutor(1, thread_name_prefix="adjust_torch-idle") as starter:
        starter.submit(openmp.GOMP_parallel, openmp.omp_get_thread_num, None, team, 0).result()
        yield


@cache
def _gnu_openmp() -> ctypes.CDLL | None:
    """The process's symbols, if they include that library's. PyTorch loads it globally on Linux."""
    if sys.platform != "linux":
        return None
    symbols = ctypes.CDLL(None)
    return (
        symbols if hasattr(symbols, "GOMP_parallel") and not hasattr(symbols, "kmp_set_blocktime") else None
    )


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"adjust_torch-{process_id}")
