"""The Triton back end: the CPU projector's weights on a GPU, with all maps in one launch each way."""

import math
import threading
from collections import OrderedDict
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from adjust_torch.devices import first_line, is_interpreted, launch, triton_fault
from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from adjust_torch.projectors.cpu import CpuBackend, row_weights
from adjust_torch.projectors.lanes import lanes_for
from adjust_torch.projectors.ray_table import STEP_BITS, RayTable

# Eight maps of float32 fill one sector of a GPU's cache.
_MOST_LANES = 8
_THREADS = 128
_SAME_AS_CPU = 1e-4
# Tables beyond the last two are dropped once they take this much in all.
_CACHED_BYTES = 2**29

_tables: OrderedDict[tuple["TritonBackend", torch.dtype, torch.device], RayTable] = OrderedDict()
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
        self._is_curved = geometry.frames.radius is not None

    def forward(self, maps: Tensor) -> Tensor:
        self._require(maps.device)
        return self.project(maps)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        self._require(sinograms.device)
        return self.spread(sinograms)

    def fault(self, device: torch.device) -> str | None:
        """Why this back end cannot be used on `device`, if it cannot. The first call checks the kernels."""
        if max(self._grid) >= 2**STEP_BITS or math.prod(self._grid) >= 2**30:
            return f"the grid {self._shape} is too large for its indices"
        if is_interpreted():
            return triton_fault(device)
        return triton_fault(device) or disagreement(device, self._geometry.ndim, self._is_curved)

    def project(self, maps: Tensor) -> Tensor:
        """`forward` without the checks."""
        from adjust_torch.projectors.triton_kernels import forward_kernel

        voxels = maps.view(-1, math.prod(self._grid)).T.contiguous()
        table, count = self._table(maps), voxels.shape[1]
        sinograms, rays = maps.new_empty(len(maps), *self._sinogram_shape), table.spans.numel()
        pack, lanes = math.gcd(count, 16 // maps.element_size()), min(lanes_for(count), _MOST_LANES)
        arguments = (voxels, *table[:4], sinograms, rays, count // pack, *self._grid)
        constants = {"IS_SOLID": self._geometry.ndim == 3, "PACK": pack, "LANES": lanes}
        # Each thread takes one pack of maps, and has at least as many rays as a warp has threads.
        block = max(_THREADS * pack // lanes, 32)
        launch(forward_kernel, rays, block, *arguments, groups=-(-count // lanes), **constants)
        return sinograms

    def spread(self, sinograms: Tensor) -> Tensor:
        """`adjoint` without the checks."""
        from adjust_torch.projectors.triton_kernels import adjoint_kernel

        table, geometry = self._table(sinograms), self._geometry
        maps, rays = sinograms.new_empty(len(sinograms), *self._shape), table.spans.numel()
        count = sinograms.numel() // rays
        lanes = min(lanes_for(count), _MOST_LANES)
        scan = (geometry.views, *(1, *geometry.detector_shape)[-2:])
        arguments = (sinograms, *table, maps, rays, count, *self._grid, *scan)
        constants = {"IS_SOLID": geometry.ndim == 3, "IS_CURVED": self._is_curved, "LANES": lanes}
        launch(
            adjoint_kernel,
            math.prod(self._grid),
            _THREADS,
            *arguments,
            groups=-(-count // lanes),
            **constants,
        )
        return maps

    def _require(self, device: torch.device) -> None:
        if fault := self.fault(device):
            raise InputError(f"backend='triton' cannot project on {device}: {fault}. Use backend='auto'.")

    def _table(self, like: Tensor) -> RayTable:
        key = (self, like.dtype, like.device)
        with _tables_lock:
            if key not in _tables:
                _tables[key] = RayTable.of(self._geometry, like.dtype, like.device)
                while len(_tables) > 2 and sum(table.nbytes for table in _tables.values()) > _CACHED_BYTES:
                    if (device := next(iter(_tables))[2]).type == "cuda":
                        torch.cuda.synchronize(device)  # Another stream may still be reading it.
                    _tables.popitem(last=False)
            _tables.move_to_end(key)
            return _tables[key]


@cache
def disagreement(device: torch.device, ndim: int, is_curved: bool) -> str | None:
    """How one kind of kernel fails, or differs from the CPU, on a tiny lopsided scan; None if it agrees."""
    angles = np.linspace(0.1, 5.0, 4)
    geometry: Geometry = FanBeam((13, 11), angles, 37, 30, 10, detector_spacing=0.7, detector_offset=1.0)
    if ndim == 3:
        cone = ConeBeam((5, 7, 6), angles, (9, 11), 30, 10, detector_offset=(0.4, 1.0))
        geometry = replace(cone, pixel_size=(0.7, 1.0, 1.1)).with_axis_tilt(forwards=0.6)
    geometry = geometry.curved() if is_curved else geometry
    trial, reference = TritonBackend(geometry), CpuBackend(geometry)
    generator = torch.Generator().manual_seed(0)
    maps = torch.rand(_MOST_LANES, *geometry.shape, generator=generator, dtype=torch.float32, device="cpu")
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
