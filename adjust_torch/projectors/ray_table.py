"""Every ray of a scan as integers, for the GPU kernels. They are the CPU kernels' own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.projectors.lanes import threads_for
from adjust_torch.projectors.oblique import Beams, axes_used, tabulate
from adjust_torch.threads import run_in_threads

STEP_BITS = 14
VIEW_NUMBERS = 20


class RayTable(NamedTuple):
    """Rays in the order of the sinogram. `rays.py` explains the fixed-point numbers.

    Attributes:
        starts, slopes: (1 or 2, rays) across the outer axis and, in 3D, the inner one.
        spans: (rays,) the axis that a ray steps along in 2 bits, then its first step and its last plus 1.
        lengths: (rays,) of one step; zero if the ray misses the grid.
        views: (views, VIEW_NUMBERS) a 3 x 4 matrix from voxel indices to detector pixels, both counted from
            the centre; whether any ray steps along each axis; and `Frames.arc_constants`.
    """

    starts: Tensor
    slopes: Tensor
    spans: Tensor
    lengths: Tensor
    views: Tensor

    @classmethod
    def of(cls, geometry: Geometry, dtype: torch.dtype, device: torch.device) -> "RayTable":
        beams, shape = Beams.of(geometry), (1, *geometry.sinogram_shape)[-3:]
        starts, slopes = (np.empty((geometry.ndim - 1, *shape), kind) for kind in (np.int64, np.int32))
        spans, lengths = np.empty(shape, np.int32), np.empty(shape)
        parts = threads_for(spans.size)
        run_in_threads(
            lambda part: tabulate(beams, starts, slopes, spans, lengths, STEP_BITS, part, parts), parts
        )

        views, matrices = (
            np.zeros((geometry.views, VIEW_NUMBERS), np.float32),
            geometry.frames.projection_matrices(),
        )
        matrices[:, :, :3] = matrices[:, :, 2::-1] * [1, -1, 1] * beams.sizes
        views[:, :12], views[:, 12:15] = matrices.reshape(-1, 12), axes_used(beams)
        if geometry.frames.radius is not None:
            views[:, 15:19] = geometry.frames.arc_constants()
        integers = (torch.from_numpy(values).to(device) for values in (starts, slopes, spans))
        return cls._make(
            [*integers, torch.from_numpy(lengths).to(device, dtype), torch.from_numpy(views).to(device)]
        )

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self)
