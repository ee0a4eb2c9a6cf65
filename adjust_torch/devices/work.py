"""What suits a device: how much to take at once, how much fits, and in what precision it multiplies."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

# A GPU needs millions of values to fill it, where a CPU wants its temporaries to stay in cache.
_GPU_BATCHES = 32
# Fewer values do not repay loading a compiled kernel.
_FEWEST_COMPILED = 1 << 14

_lock, _restore = threading.Lock(), ExitStack()
_users = 0


def batch_values(on_cpu: int, device: torch.device) -> int:
    """How many values to take at once on `device`, given the number that suits a CPU."""
    return on_cpu if device.type == "cpu" else on_cpu * _GPU_BATCHES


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
