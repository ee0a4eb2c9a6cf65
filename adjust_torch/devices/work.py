"""What suits a device: how much to take at once, how much fits, and in what precision it multiplies."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from adjust_torch.devices.recycling import allocated

# A CPU wants its temporaries to stay in cache. A GPU idles between launches unless each has millions of
# values, so it takes one of a CPU's batches for so many bytes of its memory, within these numbers.
_BYTES_PER_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 2**28, 32, 256
# Fewer values do not repay loading a compiled kernel.
_FEWEST_COMPILED = 1 << 14
_FEWEST_ON_HUGE_PAGES = 1 << 20

_lock, _restore = threading.Lock(), ExitStack()
_users = 0


def batch_values(on_cpu: int, device: torch.device) -> int:
    """How many values to take at once on `device`, given the number that suits a CPU."""
    if device.type == "cpu":
        return on_cpu
    is_known = device.type == "cuda" and torch.cuda.is_available()
    memory = torch.cuda.get_device_properties(device).total_memory if is_known else 0
    return on_cpu * min(max(memory // _BYTES_PER_BATCH, _FEWEST_BATCHES), _MOST_BATCHES)


def suits_cpu_kernel(*tensors: torch.Tensor | None) -> bool:
    """Whether a CPU kernel that has no derivative may take these tensors, and the first is worth it."""
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.compiler.is_compiling() or given[0].numel() < _FEWEST_COMPILED:
        return False
    dtype, is_recording = given[0].dtype, torch.is_grad_enabled()
    return (
        dtype in (torch.float32, torch.float64)
        and all(type(t) is torch.Tensor and t.is_cpu and t.dtype == dtype for t in given)
        and not (is_recording and any(tensor.requires_grad for tensor in given))
        and not torch._C._are_functorch_transforms_active()
        and torch.autograd.forward_ad._current_level < 0
    )


def room_for(like: torch.Tensor, dtype: torch.dtype | None = None) -> torch.Tensor | None:
    """The `out` for an operation whose result is shaped `like` this. None leaves it to PyTorch.

    NumPy asks Linux for huge pages. PyTorch does not, and faulting in its small ones takes ten times as long
    as an addition.
    """
    if torch.is_grad_enabled() or not suits_cpu_kernel(like) or like.numel() < _FEWEST_ON_HUGE_PAGES:
        return None
    dtype = dtype or like.dtype
    return torch.from_numpy(allocated(like.numel() * dtype.itemsize)).view(dtype).view(like.shape)


def empty(like: torch.Tensor, *shape: int, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`like.new_empty`, of its own shape if none is given, and on huge pages as in `room_for`."""
    room = room_for(like.new_empty(()).expand(shape or like.shape), dtype)
    return like.new_empty(shape or like.shape, dtype=dtype) if room is None else room


def free_bytes(device: torch.device) -> int | None:
    """What this process can still allocate on a GPU; None for the CPU."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


@contextmanager
def full_precision() -> Iterator[None]:
    """Multiply float32 matrices in float32, even if TF32 or bfloat16 has been allowed. Also a decorator.

    Those round to three digits or fewer, and unmixing similar spectra magnifies that error. The setting is
    the whole process's, so it is put back when the last thread leaves.
    """
    global _users
    with _lock:
        if not _users:
            _forbid_rounding()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


def _forbid_rounding() -> None:
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if all(backend.fp32_precision in ("none", "ieee") for backend in backends):
        return
    for backend in backends:
        _restore.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
    # PyTorch has an older switch too. It refuses to multiply if the two disagree, and to tell which was used.
    with suppress(RuntimeError):
        _restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
