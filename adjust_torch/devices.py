"""Which device to compute on, and what it can run."""

from functools import cache
from importlib.util import find_spec

import torch

from adjust_torch.errors import InputError, did_you_mean

_NAMES = ("auto", "cpu", "cuda")


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """The device for "auto" (a GPU if there is one), "cpu", "cuda" (the current GPU) or "cuda:1"."""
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
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())


@cache
def has_triton(device: torch.device) -> bool:
    """Whether Triton is installed and supports this GPU, which takes compute capability 8.0."""
    return find_spec("triton") is not None and torch.cuda.get_device_capability(device) >= (8, 0)
