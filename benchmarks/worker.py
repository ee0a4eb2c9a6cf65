"""Times cases in a process of its own, so that one that crashes or takes too long costs only its row."""

import multiprocessing
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any

import torch

from adjust_torch.devices import first_line
from adjust_torch.errors import AdjustWarning, InputError
from benchmarks.common import Timing
from benchmarks.jobs import time_job
from benchmarks.projectors_cases import OURS, PROJECTION, Case, forget_matrices, timings_of


@dataclass(frozen=True)
class Row:
    """`seconds` are by back end. If there are none, `note` says why."""

    case: Case
    device: str
    seconds: dict[str, Timing] = field(default_factory=dict)
    note: str = ""
    gpu_bytes: int | None = None


class Worker:
    def __init__(self, backends: Sequence[str], rounds: int, budget: float) -> None:
        self._settings = (backends, rounds, budget)
        self._process: Any = None

    def row(self, case: Case, device: str, most_seconds: float) -> Row:
        if most_seconds <= 0:
            return Row(case, device, note="no time was left")
        if self._process is None:
            context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, *self._settings), daemon=True)
            self._process.start()
            theirs.close()
        try:
            self._pipe.send((case, device))
            if self._pipe.poll(most_seconds):
                row, is_sound = self._pipe.recv()
            else:
                row, is_sound = Row(case, device, note=f"stopped after {most_seconds:.0f} s"), False
        except (EOFError, OSError):
            self._process.join(1)
            row, is_sound = Row(case, device, note=f"crashed with exit code {self._process.exitcode}"), False
        if not is_sound:
            self.close()
        return row

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Connection, *settings: Any) -> None:
    """Answers each case with its row, and with whether this process can go on."""
    while True:
        case, device = pipe.recv()
        try:
            pipe.send((_measured(case, torch.device(device), *settings), True))
        except Exception as error:  # After some errors of CUDA, every later call in the process fails too.
            pipe.send(
                (Row(case, device, note=first_line(error)), isinstance(error, InputError | ImportError))
            )


def _measured(case: Case, device: torch.device, backends: Sequence[str], rounds: int, budget: float) -> Row:
    if case.job != PROJECTION:
        forget_matrices()
    if is_gpu := device.type == "cuda":
        torch.cuda.set_device(device)
        torch.cuda.reset_peak_memory_stats()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AdjustWarning)
        if case.job == PROJECTION:
            seconds = timings_of(case, backends, device, rounds, budget)
            outcome = "" if seconds else "none of the chosen back ends can run it"
        else:
            timing, outcome = time_job(case, device, min(rounds, 3))
            seconds = {OURS: timing}
    said = dict.fromkeys(str(one.message) for one in caught if one.category is AdjustWarning)
    note = "; ".join(filter(None, [outcome, *said]))
    return Row(case, str(device), seconds, note, torch.cuda.max_memory_allocated() if is_gpu else None)
