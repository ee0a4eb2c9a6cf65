"""Which device to compute on, what it can run, and how kernels are launched on it."""

from adjust_torch.devices.choice import resolve_device
from adjust_torch.devices.kernels import (
    first_line,
    has_triton,
    is_interpreted,
    launch,
    triton_fault,
    warn_of_slow_path,
)

__all__ = [
    "first_line",
    "has_triton",
    "is_interpreted",
    "launch",
    "resolve_device",
    "triton_fault",
    "warn_of_slow_path",
]
