"""The processes that share a job. torchrun starts them; one process alone is a group of one."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError

Value = TypeVar("Value")

# A rank that dies closes its sockets and is missed at once. This is for a machine that falls silent, and
# must outlast what one rank does while the others wait, such as its slab.
_LONGEST_WAIT = timedelta(hours=2)


class RankLost(ConnectionError):
    """Another process of the job has ended, or cannot be reached."""


@dataclass
class Ranks:
    """All ranks must make the same calls in the same order.

    Attributes:
        exchanged: bytes of the tensors that this rank has handed to `sum`, `max` and `min`.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    exchanged: int = 0

    def sum(self, values: Tensor) -> Tensor:
        """Like `max` and `min`: element by element over the ranks. It may overwrite `values`."""
        return self._reduced(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        return self._reduced(values, "MAX")

    def min(self, values: Tensor) -> Tensor:
        return self._reduced(values, "MIN")

    def wait(self) -> None:
        """Returns once every rank has come this far."""
        self.sum(torch.zeros(1))

    def on_first(self, function: Callable[[], Value]) -> Value:
        """What `function` returns on rank 0, where alone it runs. Its `InputError` is raised on all ranks."""
        if self.size == 1:
            return function()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome[0] = function()
            except InputError as error:
                outcome[0] = error
        with self._connected():
            dist.broadcast_object_list(outcome, src=0)
        if isinstance(outcome[0], InputError):
            raise outcome[0]
        return outcome[0]

    def _reduced(self, values: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return values
        buffer = values.to(self.device).contiguous()  # NCCL takes only tensors on the GPU.
        self.exchanged += buffer.nbytes
        with self._connected():
            dist.all_reduce(buffer, getattr(dist.ReduceOp, operation))
        return buffer.to(values.device)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise RankLost(
                f"Rank {self.rank} of {self.size} has lost another rank, which ended or cannot be reached. "
                "Repeat the command to resume from the last checkpoint."
            ) from error


def launched_ranks() -> int:
    """How many processes torchrun has started for this job; 1 without it."""
    return int(os.environ.get("WORLD_SIZE", 1))


def ranks_on_this_machine() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


@contextmanager
def joined(device: str = "auto") -> Iterator[Ranks]:
    """Join the other ranks: over gloo on the CPU, or over NCCL with a GPU for each."""
    chosen = resolve_device(device)
    if launched_ranks() == 1:
        yield Ranks(chosen)
        return
    if chosen.type == "cuda":
        chosen = _own_gpu(device)
        torch.cuda.set_device(chosen)
        # Else a lost rank aborts this one from a watchdog thread, with no word on how to resume.
        os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
        dist.init_process_group("nccl", timeout=_LONGEST_WAIT, device_id=chosen)
    else:
        if sys.platform == "linux" and ranks_on_this_machine() == launched_ranks():
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # Needs neither a host name nor a network.
        dist.init_process_group("gloo", timeout=_LONGEST_WAIT)
    yield Ranks(chosen, dist.get_rank(), dist.get_world_size())
    # Not after an error, when it could wait for a rank that is gone.
    dist.destroy_process_group()


def _own_gpu(device: str) -> torch.device:
    here, gpus = ranks_on_this_machine(), torch.cuda.device_count()
    if device not in ("auto", "cuda"):
        raise InputError(f"Each rank takes its own GPU, so use device=cuda instead of device={device}.")
    if here > gpus:
        raise InputError(
            f"{here} ranks cannot share {gpus} GPUs. Use --nproc-per-node {gpus}, or device=cpu."
        )
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
