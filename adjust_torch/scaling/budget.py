"""The memory model: whether a job fits in one piece, and how much of it a process may take on at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch

from adjust_torch.devices import free_bytes
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.limits import GB, free_memory
from adjust_torch.measurements.grid import is_stack
from adjust_torch.scaling.parts import Part, share_of_views, slab
from adjust_torch.scaling.ranks import ranks_on_this_machine

# What Python, torch and the other libraries take of `memory_gb`.
_LIBRARIES = 0.7 * GB
# Bytes per map at the peak of an iteration: for a voxel, for a ray, and for a weighted ray per further map.
_PER_VOXEL, _PER_RAY, _PER_WEIGHT = 96, 56, 16
# Bytes per measurement: of a scan that is held whole, and of a block while it is read, checked and reduced.
_PER_HELD_VALUE, _PER_READ_VALUE = 12, 48
# A block gets this share of the budget, within these numbers of values.
_READING_SHARE, _BLOCK_VALUES = 0.12, (1 << 18, 1 << 25)
# Assumed while the number of materials is still to be estimated.
_USUAL_MATERIALS = 6
_TRIED_SLABS = 16
# Of a GPU's memory, this share is left for the projector's tables of rays and for fragmentation.
_GPU_SHARE = 0.2


class TooLarge(InputError):
    """The job does not fit in memory in one piece."""


@dataclass(frozen=True)
class Budget:
    """Attributes:

    available: bytes for arrays; `limit` says where the figure comes from.
    slab: the most slices that the user allows in a slab.
    """

    geometry: Geometry
    channels: int
    available: float
    limit: str
    slab: int | None = None

    def require_whole(self, maps: int | None, weigh_rays: bool = False) -> None:
        """Raises `TooLarge` unless the scan and the solver's arrays fit at once."""
        maps = maps or min(self.channels, _USUAL_MATERIALS)
        solver = _solver_bytes(*self._size(share_of_views(self.geometry, 0, 1)), maps, weigh_rays)
        self._require(_PER_HELD_VALUE * self._values + solver, maps)

    def require_simulation(self, maps: int, oversampling: int) -> None:
        fine_voxels = math.prod(self.geometry.shape) * oversampling**self.geometry.ndim
        self._require(4 * (self._values + 3 * maps * fine_voxels), maps)

    @property
    def block_values(self) -> int:
        fewest, most = _BLOCK_VALUES
        return int(min(max(_READING_SHARE * self.available / _PER_READ_VALUE, fewest), most))

    def fits(self, part: Part, maps: int, weigh_rays: bool) -> bool:
        """Whether the solver's arrays for a part fit beside a block of the scan."""
        return self._needed(part, maps, weigh_rays) <= self.available

    def holds(self, part: Part, maps: int) -> bool:
        """Whether all channels of its rays fit too."""
        values = self.channels * self._size(part)[1]
        return self._needed(part, maps, False) + _PER_HELD_VALUE * values <= self.available

    def require(self, parts: Iterable[Part], maps: int, weigh_rays: bool) -> None:
        """Refuses unless each of them fits."""
        needed = max((self._needed(part, maps, weigh_rays) for part in parts), default=0)
        if needed > self.available:
            advice = (
                "a smaller grid or fewer views"
                if self.geometry.ndim == 2
                else "smaller slices or fewer views"
            )
            if self.geometry.ndim == 3 and not is_stack(self.geometry):
                level = "; geometry.tilt=0 levels them" * (self.geometry.beam == "parallel")
                advice += f" (a slab holds all the slices that its sloping rays cross{level})"
            raise InputError(
                f"Even in parts, the arrays for {_counted(maps)} of {self.geometry.shape} need about "
                f"{needed / GB:.3g} GB, but {self.limit}. Use {advice}, or set memory_gb higher."
            )

    def require_parts(self, maps: int) -> None:
        """Refuses a job of which not even the thinnest slabs fit, without planning all of them."""
        geometry, parts = self.geometry, [share_of_views(self.geometry, 0, 1)]
        if geometry.ndim == 3 and not self.fits(parts[0], maps, False):
            slices = range(geometry.shape[0])
            parts = [slab(geometry, range(at, at + 1)) for at in slices[:: len(slices) // _TRIED_SLABS + 1]]
        self.require(parts, maps, False)

    def _size(self, part: Part) -> tuple[int, int]:
        """Voxels and rays. Ranks that share the views hold all of them while they set up."""
        geometry = self.geometry
        views = len(part.views) if part.is_slab else geometry.views
        voxels = len(part.slices) * math.prod(geometry.shape[1:])
        return voxels, len(part.rows) * views * geometry.detector_shape[-1]

    def _needed(self, part: Part, maps: int, weigh_rays: bool) -> int:
        block = max(self.block_values, self.channels * self.geometry.detector_shape[-1])
        return _solver_bytes(*self._size(part), maps, weigh_rays) + _PER_READ_VALUE * min(block, self._values)

    @property
    def _values(self) -> int:
        return self.channels * math.prod(self.geometry.sinogram_shape)

    def _require(self, needed: int, maps: int) -> None:
        if needed > self.available:
            raise TooLarge(
                f"This job needs about {needed / GB:.3g} GB ({self.channels} channels of "
                f"{self.geometry.sinogram_shape}, {_counted(maps)} of {self.geometry.shape}), but "
                f"{self.limit}. Use a smaller grid, fewer views or fewer channels, or set memory_gb higher "
                "to try anyway."
            )


def _counted(maps: int) -> str:
    return "1 map" if maps == 1 else f"{maps} maps"


def _solver_bytes(voxels: int, rays: int, maps: int, weigh_rays: bool) -> int:
    """The peak of the default solver's own arrays, which the other solvers stay near."""
    return maps * (_PER_VOXEL * voxels + (_PER_RAY + _PER_WEIGHT * (maps + 1) * weigh_rays) * rays)


def available_bytes(memory_gb: float | None, device: torch.device) -> tuple[float, str]:
    """What this process has for its arrays, and a clause that says so."""
    if memory_gb is None:
        sharers, (left, limit) = ranks_on_this_machine(), free_memory()
        limits = [(left / sharers, limit + f" for {sharers} ranks" * (sharers > 1))]
    else:
        left = max(memory_gb * GB - _LIBRARIES, 0)
        limits = [
            (left, f"memory_gb allows {left / GB:.3g} GB beside the {_LIBRARIES / GB:g} GB of the libraries")
        ]
    if (on_gpu := free_bytes(device)) is not None:
        limits.append(((1 - _GPU_SHARE) * on_gpu, f"the free memory of {device} is {on_gpu / GB:.3g} GB"))
    return min(limits)
