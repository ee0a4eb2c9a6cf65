"""Whether Triton's kernels run on a device, and the one way in which they are launched."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning

_OLDEST_TRITON, _OLDEST_CAPABILITY = (3, 5), (8, 0)
# The interpreter pays for each operation of each program, so it is given few and large programs.
INTERPRETED_BLOCK = 2**13

# Left to itself, the assembler may spill a few registers to fit more programs on a multiprocessor.
ALL_REGISTERS = {"maxnreg": 255}
# Triton 3.10 no longer joins a product and a sum unless it is asked to.
OPTIONS = {"enable_fp_fusion": True}

# A miscompiled kernel is far off. Rounding is not, unless it moves many values across a kink.
_SAME_RESULT = 1e-2

Tensors = TypeVar("Tensors", bound=Tensor | tuple[Tensor, ...])

_warned: set[torch.device] = set()
_is_sound: dict[tuple[str, torch.device], bool] = {}


def is_interpreted() -> bool:
    """Whether Triton runs its kernels in NumPy. It decides that when it is imported."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def has_triton(device: torch.device) -> bool:
    """Whether Triton's kernels run on `device`. If they do not on a GPU, the first call warns."""
    fault = triton_fault(device)
    if fault and device.type == "cuda":
        warn_of_slow_path(device, fault)
    return fault is None


def can_fuse(*tensors: Tensor | None) -> bool:
    """Whether a kernel that has no backward pass may take these tensors: on a GPU, and outside autograd."""
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.compiler.is_compiling() or not all(type(t) is Tensor and t.is_cuda for t in given):
        return False
    is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
    return not is_recorded and not torch._C._are_functorch_transforms_active() and has_triton(given[0].device)


def fused_or_plain(
    name: str,
    device: torch.device,
    fused: Callable[[], Tensors],
    plain: Callable[[], Tensors],
    trial: tuple[Callable[[], Tensors], Callable[[], Tensors]] | None = None,
) -> Tensors:
    """The result of `fused`, which launches Triton's kernels, or of `plain` where those cannot be trusted.

    The first call for each `name` runs both and compares them, so neither may change its inputs. Where
    rounding alone can set them far apart, `trial` is the two on other inputs, and is compared instead.
    """
    if trial is not None and (name, device) not in _is_sound and has_triton(device):
        fused_or_plain(name, device, *trial)
    if not has_triton(device) or _is_sound.get((name, device)) is False:
        return plain()
    if (name, device) in _is_sound:
        return fused()
    try:
        expected = plain()
    except torch.OutOfMemoryError:  # The kernels need far less, and are then the only way.
        _is_sound[name, device] = True
        return fused()
    if not all(tensor.isfinite().all() for tensor in _listed(expected)):
        return expected
    try:
        error = _difference(_listed(fused()), _listed(expected))
        fault = None if error < _SAME_RESULT else f"is {error:.0%} off"
    except torch.OutOfMemoryError:  # Likewise, if the two results do not fit side by side.
        fault = None
    except Exception as failure:  # A compiler can fail in any way.
        fault = f"fails ({first_line(failure)})"
    _is_sound[name, device] = fault is None
    if fault:
        warnings.warn(
            f"Triton's kernel for {name} {fault} on {device}, so a slower form is used. Please report this "
            "with the page that adjust-gpu-check writes.",
            AdjustWarning,
            stacklevel=2,
        )
    return expected


def triton_fault(device: torch.device) -> str | None:
    """Why Triton's kernels do not run on `device`; None if they do."""
    if device.type != "cuda" and not is_interpreted():
        return "it takes CUDA tensors, and CPU tensors only with TRITON_INTERPRET=1 in the environment"
    return _probe(device)


def warn_of_slow_path(device: torch.device, fault: str) -> None:
    if device not in _warned:
        _warned.add(device)
        warnings.warn(
            f"Triton cannot be used on {device}: {fault}. ASTRA projects instead, which is slower and makes "
            "gradients approximate.",
            AdjustWarning,
            stacklevel=2,
        )


def launch(kernel: Any, items: int, block: int, *arguments: Any, groups: int = 1, **constants: Any) -> None:
    """Run `groups` programs for each BLOCK of `items`, on the device of the first argument."""
    if not items:
        return
    if is_interpreted():
        block = min(1 << (items - 1).bit_length(), INTERPRETED_BLOCK)
    launch_programs(kernel, -(-items // block) * groups, *arguments, **constants, BLOCK=block)


def launch_programs(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run so many programs, on the device of the first argument."""
    first: Tensor = arguments[0]
    with torch.cuda.device(first.device if first.is_cuda else -1):
        kernel[(programs,)](*arguments, **constants, **OPTIONS)


def give_triton_a_cache() -> None:
    """Triton builds its kernels on disk. If it cannot write there, this process gets a folder of its own."""
    home = Path(os.environ.get("TRITON_HOME") or os.path.expanduser("~"))  # noqa: PTH111 - never raises
    folder = Path(os.environ.get("TRITON_CACHE_DIR") or home / ".triton" / "cache")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError:
        os.environ["TRITON_CACHE_DIR"] = tempfile.mkdtemp(prefix="adjust-triton-")
        atexit.register(shutil.rmtree, os.environ["TRITON_CACHE_DIR"], ignore_errors=True)


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def _listed(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else result


def _difference(found: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> float:
    """The largest relative one. A tensor that is next to nothing beside the others may be all rounding."""
    errors = torch.stack([(a - b).norm() for a, b in zip(found, expected, strict=True)])
    sizes = torch.stack([tensor.norm() for tensor in expected])
    return float((errors / sizes.maximum(1e-3 * sizes.max()).clamp_min(1e-30)).max())


@cache
def _probe(device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "it is not installed"
    try:
        import triton

        if tuple(map(int, triton.__version__.split(".")[:2])) < _OLDEST_TRITON:
            return f"version 3.5 or later is needed, not {triton.__version__}"
        if is_interpreted():
            return None
        if torch.cuda.get_device_capability(device) < _OLDEST_CAPABILITY:
            return "it needs a GPU of compute capability 8.0 or above"
        from adjust_torch.devices.probe_triton import count_kernel

        give_triton_a_cache()
        counted = torch.zeros(32, dtype=torch.int32, device=device)
        launch(count_kernel, 32, 32, counted)
        return None if counted.tolist() == list(range(32)) else "a trial kernel gives wrong numbers"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Building a launcher can fail in any way.
        return f"it cannot build a kernel, for which it needs a C compiler and Python.h ({first_line(error)})"
