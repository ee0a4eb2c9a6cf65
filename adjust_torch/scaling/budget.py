"""The memory model: whether a job fits in one piece, and how much of it a process may take on at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch

from adjust_torch.devices import free_bytes
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.limits import GB, free_memory
from adjust_torch.scaling.parts import HALO, Part, is_divisible, share_of_views, slabs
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
# In a pass, bytes for a ray whatever the maps; and per map for what a projector takes or gives, and for a
# voxel that is being made.
_PER_JUDGED_RAY, _PER_PROJECTED, _PER_MADE_VOXEL = 64, 16, 28
# A pass holds two things, such as rows and the slices that they cross. They get these shares of the memory.
_FIRST, _SECOND = 0.55, 0.4
# Slabs that hold each slice more often than this take longer than a descent whose state is on the disk.
_MOST_OVERLAP = 2.0
# Of a GPU's memory, this share is left for the projector's copy of its input and for fragmentation.
_GPU_SHARE = 0.2


class TooLarge(InputError):
    """The job does not fit in memory in one piece."""


class Portions(NamedTuple):
    """The most that a pass holds at a time: when it works on them, when it projects, and a tile's voxels."""

    rows: int
    slices: int
    projected_rows: int
    projected_slices: int
    tile: int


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

    def overlapping(
        self, slices: Sequence[int], ranks: int, maps: int, weigh_rays: bool, thickest: int = 1 << 30
    ) -> list[Part] | None:
        """Slabs in which to solve those slices one after the other. None if they fit badly or not at all."""
        fits = partial(self.fits, maps=maps, weigh_rays=weigh_rays)
        thickest = min(thickest, self.slab or thickest, len(slices))
        parts = slabs(self.geometry, slices, thickest, ranks, fits)
        is_wasteful = sum(len(part.slices) for part in parts) > _MOST_OVERLAP * max(
            len(slices), self.geometry.shape[0]
        )
        return None if is_wasteful or not all(map(fits, parts)) else parts

    def portions(self, maps: int, weigh_rays: bool, thickest: int = 1 << 30) -> Portions:
        """Refuses a job of which not even one row and one slice fit."""
        geometry, reading = self.geometry, self._reading
        room, thickest = min(self.available - reading, 1e18), min(thickest, self.slab or thickest)
        if not is_divisible(geometry):
            self.require_part(share_of_views(geometry, 0, 1), maps, weigh_rays)
            return Portions(*[1 << 30] * 5)
        (depth, height, width), rays = geometry.shape, math.prod(geometry.sinogram_shape[1:])
        row = rays * (maps * (_PER_RAY + _PER_WEIGHT * (maps + 1) * weigh_rays) + _PER_JUDGED_RAY)
        # The narrowest tile is three halos wide.
        strip, plane = _PER_VOXEL * maps * width * min(height, 3 * HALO), maps * height * width
        needed = max(row / (_FIRST + _SECOND), strip * min(depth, 2 * HALO + 1) / _FIRST)
        self._refuse_above(max(needed, _PER_MADE_VOXEL * plane / _SECOND) + reading, maps)
        # A tile that is about as high as it is thick has the least halo.
        tile = int(_FIRST * room / (_PER_VOXEL * maps))
        slices = max(math.sqrt(tile / width), tile / (width * height))
        counts = (
            (_FIRST + _SECOND) * room / row,
            min(_SECOND * room / (_PER_MADE_VOXEL * plane), slices - 2 * HALO * (slices < depth)),
            _FIRST * room / (_PER_PROJECTED * maps * rays),
            _SECOND * room / (_PER_PROJECTED * plane),
        )
        return Portions._make([*(max(int(min(count, thickest)), 1) for count in counts), tile])

    def require_part(self, part: Part, maps: int, weigh_rays: bool) -> None:
        self._refuse_above(self._needed(part, maps, weigh_rays), maps)

    def _refuse_above(self, needed: float, maps: int) -> None:
        if needed > self.available:
            raise InputError(
                f"Even in parts, the arrays for {_counted(maps)} of {self.geometry.shape} need about "
                f"{needed / GB:.3g} GB, but {self.limit}. Use smaller slices or fewer views, or set "
                "memory_gb higher."
            )

    def _size(self, part: Part) -> tuple[int, int]:
        """Voxels and rays. Ranks that share the views hold all of them while they set up."""
        geometry = self.geometry
        views = len(part.views) if part.is_slab else geometry.views
        voxels = len(part.slices) * math.prod(geometry.shape[1:])
        return voxels, len(part.rows) * views * geometry.detector_shape[-1]

    def _needed(self, part: Part, maps: int, weigh_rays: bool) -> int:
        return _solver_bytes(*self._size(part), maps, weigh_rays) + self._reading

    @property
    def _reading(self) -> int:
        block = max(self.block_values, self.channels * self.geometry.detector_shape[-1])
        return _PER_READ_VALUE * min(block, self._values)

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
