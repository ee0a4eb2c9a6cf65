"""Which device to compute on, what it can run, and what suits it."""

from adjust_torch.devices.choice import resolve_device
from adjust_torch.devices.kernels import (
    ALL_REGISTERS,
    OPTIONS,
    can_fuse,
    first_line,
    fused_or_plain,
    has_triton,
    is_interpreted,
    launch,
    launch_programs,
    triton_fault,
    warn_of_slow_path,
)
from adjust_torch.devices.work import (
    batch_values,
    empty,
    free_bytes,
    full_precision,
    room_for,
    suits_cpu_kernel,
)

__all__ = [
    "ALL_REGISTERS",
    "OPTIONS",
    "batch_values",
    "can_fuse",
    "empty",
    "first_line",
    "free_bytes",
    "full_precision",
    "fused_or_plain",
    "has_triton",
    "is_interpreted",
    "launch",
    "launch_programs",
    "resolve_device",
    "room_for",
    "suits_cpu_kernel",
    "triton_fault",
    "warn_of_slow_path",
]
