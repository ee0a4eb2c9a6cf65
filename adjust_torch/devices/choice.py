"""Which device to compute on."""

import warnings
from importlib.util import find_spec

import torch

from adjust_torch.devices.kernels import triton_fault
from adjust_torch.errors import AdjustWarning, InputError, did_you_mean

_NAMES = ("auto", "cpu", "cuda")
# The oldest GPUs that CUDA 12, and so ASTRA's builds, support.
_OLDEST_FOR_ASTRA = (5, 0)


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """The device for "auto" (a GPU if one can be used), "cpu", "cuda" (the current GPU) or "cuda:1"."""
    name = str(name)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index = name.removeprefix("cuda:") if name.startswith("cuda:") else ""
    if name not in _NAMES and not index.isdecimal():
        raise InputError(
            f"Unknown device {name!r}; choose auto, cpu, cuda or cuda:<index>.{did_you_mean(name, _NAMES)}"
        )
    if not torch.cuda.is_available():
        cause = (
            "finds no GPU; check the driver" if torch.version.cuda else "has no CUDA; install a CUDA build"
        )
        raise InputError(f"device={name} cannot be used: this PyTorch {cause}, or use device=cpu.")
    count = torch.cuda.device_count()
    if index and int(index) >= count:
        raise InputError(f"device={name} does not exist; the last GPU is cuda:{count - 1}.")
    device = torch.device("cuda", int(index) if index else torch.cuda.current_device())
    if name == "auto" and (obstacle := _obstacle(device)):
        message = f"The CPU is used, not {device}: {obstacle}. Set device=cpu, or device=cuda to try the GPU."
        warnings.warn(message, AdjustWarning, stacklevel=2)
        return torch.device("cpu")
    return device


def _obstacle(device: torch.device) -> str | None:
    """What is known to keep a solve from running on this GPU."""
    if torch.version.hip:
        return "ASTRA does not run on ROCm, and the Triton kernels were written for NVIDIA's GPUs"
    try:
        capability = torch.cuda.get_device_capability(device)
    except (AssertionError, RuntimeError):  # The first use of the GPU will say what is wrong.
        return None
    built = [int(name[3:].rstrip("af")) for name in torch.cuda.get_arch_list() if name.startswith("sm_")]
    if capability < max(_OLDEST_FOR_ASTRA, divmod(min(built, default=0), 10)):
        return (
            f"its compute capability, {capability[0]}.{capability[1]}, is too old for this PyTorch or ASTRA"
        )
    if find_spec("astra") is None and (fault := triton_fault(device)):
        return f"ASTRA is not installed, and Triton cannot be used: {fault}"
    return None
