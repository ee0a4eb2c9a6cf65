"""An estimate of a run's peak memory, so that a job that cannot fit runs in parts or is refused at once."""

import math
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from adjust_torch.cli.config import Config
from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.scaling.ranks import ranks_on_this_machine

GB = 1e9
# What Python, torch and the other libraries take of `memory_gb`.
_LIBRARIES = 0.7 * GB
_BYTES_PER_VALUE = 4
# How many arrays of each kind a run holds at its peak.
_SINOGRAM_COPIES, _PROJECTION_COPIES, _MAP_COPIES = 3, 14, 24
# Assumed while the number of materials is still to be estimated.
_USUAL_MATERIALS = 6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(InputError):
    """The job does not fit in memory in one piece."""


def check_memory(
    config: Config, geometry: Geometry, channels: int, materials: int | None, in_parts: bool = False
) -> None:
    """The simulation's arrays must fit, and unless it runs `in_parts`, those of the default solver."""
    materials = materials or min(channels, _USUAL_MATERIALS)
    rays, voxels = math.prod(geometry.sinogram_shape), math.prod(geometry.shape)
    solve = rays * (_SINOGRAM_COPIES * channels + _PROJECTION_COPIES * materials)
    solve += _MAP_COPIES * materials * voxels
    fine_voxels = voxels * config["data"].get("oversampling", 1) ** geometry.ndim
    simulation = rays * channels + 3 * materials * fine_voxels
    needed = _BYTES_PER_VALUE * (simulation if in_parts else max(solve, simulation))
    available, limit = available_bytes(config)
    if needed > available:
        raise TooLarge(
            f"This job needs about {needed / GB:.3g} GB ({channels} channels of {geometry.sinogram_shape}, "
            f"{materials} maps of {geometry.shape}), but {limit}. Use a smaller grid, fewer views or fewer "
            "channels, or set memory_gb higher to try anyway."
        )


def available_bytes(config: Config) -> tuple[float, str]:
    """What this process has for its arrays, and a clause that says so."""
    if config["memory_gb"] is not None:
        left = max(config["memory_gb"] * GB - _LIBRARIES, 0)
        return left, f"memory_gb allows {left / GB:.3g} GB beside the {_LIBRARIES / GB:g} GB of the libraries"
    sharers = ranks_on_this_machine()
    limits = [(psutil.virtual_memory().available / sharers, "the machine's free memory is")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or one without a limit.
            left = int(Path(path).read_text()) / sharers - _LIBRARIES
            limits.append((max(left, 0), "the container's limit leaves"))
    if (device := resolve_device(config["device"])).type == "cuda":
        limits.append((torch.cuda.mem_get_info(device)[0], f"the free memory of {device} is"))
    left, place = min(limits)
    return left, f"{place} {left / GB:.3g} GB" + " a rank" * (sharers > 1)
