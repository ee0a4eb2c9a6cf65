"""An estimate of a run's peak memory, so that a job that cannot fit is refused before it starts."""

import math
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from adjust_torch.cli.config import Config
from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry

_GB = 1e9
_BYTES_PER_VALUE = 4
# How many arrays of each kind a run holds at its peak.
_SINOGRAM_COPIES, _PROJECTION_COPIES, _MAP_COPIES = 3, 8, 14
# Assumed while the number of materials is still to be estimated.
_USUAL_MATERIALS = 6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def estimated_bytes(geometry: Geometry, channels: int, materials: int, oversampling: int = 1) -> int:
    """The arrays of the default solver in float32, or those of the simulation if they are larger."""
    rays, voxels = math.prod(geometry.sinogram_shape), math.prod(geometry.shape)
    solve = rays * (_SINOGRAM_COPIES * channels + _PROJECTION_COPIES * materials)
    solve += _MAP_COPIES * materials * voxels
    simulation = rays * channels + 3 * materials * voxels * oversampling**geometry.ndim
    return _BYTES_PER_VALUE * max(solve, simulation)


def check_memory(config: Config, geometry: Geometry, channels: int, materials: int | None) -> None:
    materials = materials or min(channels, _USUAL_MATERIALS)
    needed = estimated_bytes(geometry, channels, materials, config["data"].get("oversampling", 1))
    available, place = _available(config)
    if needed > available:
        raise InputError(
            f"This job needs about {needed / _GB:.3g} GB ({channels} channels of "
            f"{geometry.sinogram_shape}, {materials} maps of {geometry.shape}), but {place} "
            f"{available / _GB:.3g} GB. Use a smaller grid, fewer views or fewer channels, or set memory_gb "
            "higher to try anyway."
        )


def _available(config: Config) -> tuple[float, str]:
    if config["memory_gb"] is not None:
        return config["memory_gb"] * _GB, "memory_gb allows"
    limits = [(psutil.virtual_memory().available, "the machine's free memory is")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or one without a limit.
            limits.append((int(Path(path).read_text()), "the container's limit is"))
    if (device := resolve_device(config["device"])).type == "cuda":
        limits.append((torch.cuda.mem_get_info(device)[0], f"the free memory of {device} is"))
    return min(limits)
