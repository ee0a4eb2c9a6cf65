"""The Triton back end: the CPU projector's weights on a GPU, with all maps in one launch each way."""

import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import first_line, is_interpreted, launch, launch_programs, triton_fault
from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from adjust_torch.projectors.cpu import CpuBackend, row_weights
from adjust_torch.projectors.lanes import lanes_for
from adjust_torch.projectors.triton_table import NUMBERS, ColumnTable, Kind

_LOAD_BYTES, _WARP, _PACKING_BLOCK = 16, 32, 256
_SAME_AS_CPU = 1e-4
INTERPRETED_SIDE = 16
# These and the tiles below were the fastest on an H100 and an H200.
_MOST_REPEATS = 8
# Tables beyond the last two are dropped once they take this much in all.
_CACHED_BYTES = 2**29

_tables: OrderedDict[tuple["TritonBackend", torch.dtype, torch.device], tuple[Tensor, Tensor]] = OrderedDict()
_tables_lock = threading.Lock()


class TritonBackend:
    """Joseph's projector and its exact adjoint, for every geometry, in float32 or float64."""

    def __init__(self, geometry: Geometry) -> None:
        self._shape, self._sinogram_shape = geometry.shape, geometry.sinogram_shape
        if isinstance(geometry, ParallelBeam) and geometry.ndim == 3 and row_weights(geometry) is None:
            # Each detector row sees its own slice, so the slices are just more maps.
            sizes = {
                "pixel_size": geometry.pixel_sizes[1:],
                "detector_spacing": geometry.detector_spacings[1],
            }
            sizes |= {
                "detector_offset": geometry.detector_offsets[1],
                "detectors": geometry.detector_shape[1],
            }
            geometry = Geometry.from_dict(geometry.to_dict() | sizes | {"shape": geometry.shape[1:]})
        self._geometry = geometry
        self._grid = (1, *geometry.shape)[-3:]
        self._scan = (1, *geometry.sinogram_shape)[-3:]
        self._is_curved = geometry.frames.radius is not None

    def forward(self, maps: Tensor) -> Tensor:
        self._require(maps.device)
        return self.project(maps)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        self._require(sinograms.device)
        return self.spread(sinograms)

    def fault(self, device: torch.device) -> str | None:
        """Why this back end cannot be used on `device`, if it cannot. The first call checks the kernels."""
        if self._places >= 2**31 - _PACKING_BLOCK:
            return f"the grid {self._shape} is too large for its indices"
        if is_interpreted():
            return triton_fault(device)
        return triton_fault(device) or disagreement(
            device, self._kind, self._geometry.frames.is_divergent, self._is_curved
        )

    def project(self, maps: Tensor) -> Tensor:
        """`forward` without the checks."""
        from adjust_torch.projectors.triton_kernels import forward_kernel, pack_maps_kernel

        count, kind = maps.numel() // math.prod(self._grid), self._kind
        packed, (columns, _) = _packed(maps, count, self._places), self._uploaded(maps)
        packs, _, pack = packed.shape
        arguments = (maps, packed, count, *self._grid)
        launch(
            pack_maps_kernel,
            self._places,
            _PACKING_BLOCK,
            *arguments,
            groups=packs,
            KIND=int(kind),
            PACK=pack,
        )

        sinograms, tile = maps.new_empty(len(maps), *self._sinogram_shape), _ray_tile(self._scan[0])
        arguments = (packed, columns, sinograms, count, *self._grid, *self._scan)
        constants = dict(zip(("ROWS", "VIEWS", "COLUMNS"), tile, strict=True), PACK=pack, **self._constants)
        programs, warps = packs * _tiles(self._scan, tile), min(math.prod(tile) // _WARP, 8)
        launch_programs(forward_kernel, programs, *arguments, num_warps=warps, **constants)
        return sinograms

    def spread(self, sinograms: Tensor) -> Tensor:
        """`adjoint` without the checks."""
        from adjust_torch.projectors.triton_kernels import adjoint_kernel, pack_rays_kernel

        rays, kind = math.prod(self._scan), self._kind
        count, (columns, views) = sinograms.numel() // rays, self._uploaded(sinograms)
        packed, sizes = _packed(sinograms, count, rays), (count, *self._grid, *self._scan)
        packs, _, pack = packed.shape
        constants = self._constants | {"PACK": pack}
        launch(
            pack_rays_kernel,
            rays,
            _PACKING_BLOCK,
            sinograms,
            columns,
            packed,
            *sizes,
            groups=packs,
            **constants,
        )

        maps = sinograms.new_empty(len(sinograms), *self._shape)
        slices, rows, cols, repeats = tile = _voxel_tile(kind, self._grid[0], packs)
        constants |= dict(zip(("SLICES", "ROWS", "COLS", "REPEATS"), tile, strict=True))
        if kind == Kind.FLAT:
            programs = packs // repeats * _tiles(self._grid, (slices, rows, cols))
        else:
            programs = packs * _tiles(self._grid, (slices * repeats, rows, cols))
        arguments = (packed, columns, views, maps, *sizes)
        launch_programs(
            adjoint_kernel, programs, *arguments, IS_CURVED=self._is_curved, num_warps=1, **constants
        )
        return maps

    def _require(self, device: torch.device) -> None:
        if fault := self.fault(device):
            raise InputError(f"backend='triton' cannot project on {device}: {fault}. Use backend='auto'.")

    @cached_property
    def _kind(self) -> Kind:
        return Kind.of(self._geometry)

    @cached_property
    def _constants(self) -> dict[str, int]:
        kind = self._kind
        # Only oblique rays are set up in the kernels. The others share one compiled form.
        is_divergent = kind == Kind.OBLIQUE and self._geometry.frames.is_divergent
        return {"KIND": int(kind), "NUMBERS": NUMBERS[kind], "IS_DIVERGENT": is_divergent}

    @cached_property
    def _places(self) -> int:
        """Of one pack of maps; see `pack_maps_kernel`."""
        return math.prod(side + 3 for side in self._geometry.shape) * (2 if self._geometry.ndim == 2 else 1)

    def _uploaded(self, like: Tensor) -> tuple[Tensor, Tensor]:
        key = (self, like.dtype, like.device)
        with _tables_lock:
            if key not in _tables:
                columns, views = map(torch.from_numpy, ColumnTable.of(self._geometry, self._kind))
                _tables[key] = columns.to(like.dtype).to(like.device), views.to(like.device)
                while len(_tables) > 2 and sum(table[0].nbytes for table in _tables.values()) > _CACHED_BYTES:
                    if (device := next(iter(_tables))[2]).type == "cuda":
                        torch.cuda.synchronize(device)  # Another stream may still be reading it.
                    _tables.popitem(last=False)
            _tables.move_to_end(key)
            return _tables[key]


def _packed(like: Tensor, maps: int, places: int) -> Tensor:
    pack = min(lanes_for(maps), _LOAD_BYTES // like.element_size())
    return like.new_empty(-(-maps // pack), places, pack)


def _ray_tile(detector_rows: int) -> tuple[int, int, int]:
    """The detector rows, views and columns of a program that projects. The interpreter's are larger."""
    rows = min(lanes_for(detector_rows), _WARP)
    if is_interpreted():
        return rows, 4, INTERPRETED_SIDE
    return (1, 4, 8) if rows == 1 else (rows, 2, 4 * _WARP // max(rows, 8))


def _voxel_tile(kind: Kind, slices: int, packs: int) -> tuple[int, int, int, int]:
    """The slices, rows and columns of a program that projects back, and its repeats.

    It is one warp, which agrees on the length of its loops without a barrier.
    """
    if kind == Kind.UPRIGHT:
        repeats = min(max(lanes_for(slices) // 8, 1), _MOST_REPEATS)
        depth = min(lanes_for(slices) // repeats, _WARP)
    else:
        depth, repeats = min(lanes_for(slices), 8), math.gcd(packs, 4) if kind == Kind.FLAT else 1
    if is_interpreted():
        return depth, INTERPRETED_SIDE, INTERPRETED_SIDE, repeats
    rows = 1 << ((_WARP // depth).bit_length() - 1) // 2
    return depth, rows, _WARP // depth // rows, repeats


def _tiles(shape: Sequence[int], tile: Sequence[int]) -> int:
    return math.prod(-(-side // each) for side, each in zip(shape, tile, strict=True))


@cache
def disagreement(device: torch.device, kind: Kind, is_divergent: bool, is_curved: bool) -> str | None:
    """How one kind of kernel fails, or differs from the CPU, on a tiny lopsided scan; None if it agrees."""
    angles = np.linspace(0.1, 5.0, 4)
    geometry: Geometry = FanBeam((13, 11), angles, 37, 30, 10, detector_spacing=0.7, detector_offset=1.0)
    if kind != Kind.FLAT:
        scan = ((35, 7, 6), angles, (29, 11))
        geometry = ConeBeam(*scan, 30, 10) if is_divergent else ParallelBeam(*scan)
        geometry = replace(geometry, pixel_size=(0.7, 1.0, 1.1), detector_offset=(0.4, 1.0))
        geometry = geometry.with_axis_tilt(forwards=0.6) if kind == Kind.OBLIQUE else geometry
    geometry = geometry.curved() if is_curved else geometry
    trial, reference = TritonBackend(geometry), CpuBackend(geometry)
    generator = torch.Generator().manual_seed(0)
    maps = torch.rand(8, *geometry.shape, generator=generator, dtype=torch.float32, device="cpu")
    sinograms = reference.forward(maps)
    for name, function, source, expected in (
        ("forward", trial.project, maps, sinograms),
        ("back", trial.spread, sinograms, reference.adjoint(sinograms)),
    ):
        try:
            error = float((function(source.to(device)).cpu() - expected).norm() / expected.norm())
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:  # A compiler can fail in any way.
            return f"its {name} projection fails ({first_line(failure)})"
        if not error < _SAME_AS_CPU:
            return f"its {name} projection differs from the CPU's by {error:.1e}"
    return None
