"""The projector as a stored sparse matrix, built on the device with the projector's weights."""

import itertools
import math
import warnings

import torch
from torch import Tensor

from adjust_torch.devices import free_bytes
from adjust_torch.geometry import Geometry
from adjust_torch.projectors.oblique import AXES, Beams
from adjust_torch.projectors.rays import TIE

# For each entry: both matrices, and the sort that transposes one into the other.
_BYTES_PER_ENTRY = 50
_HOST_BYTES = 5e9
_ENTRIES_AT_ONCE = 1 << 23


def fits(geometry: Geometry, device: torch.device) -> bool:
    entries = math.prod(geometry.sinogram_shape) * _entries_per_ray(geometry)
    return entries < 2**31 and entries * _BYTES_PER_ENTRY < (free_bytes(device) or _HOST_BYTES)


def matrices(geometry: Geometry, device: torch.device) -> tuple[Tensor, Tensor]:
    """The (rays, voxels) matrix and its transpose, in CSR with 32-bit indices."""
    beams, voxels = Beams.of(geometry), math.prod(geometry.shape)
    rays = torch.arange(math.prod(geometry.sinogram_shape), device=device)
    batches = rays.split(max(1, _ENTRIES_AT_ONCE // _entries_per_ray(geometry)))
    counts, columns, weights = map(
        torch.cat, zip(*(_rows(beams, one, geometry.ndim) for one in batches), strict=True)
    )
    order = columns.argsort(stable=True)
    transposed = (
        columns.bincount(minlength=voxels),
        rays.int().repeat_interleave(counts)[order],
        weights[order],
    )
    return _csr(counts, columns, weights, voxels), _csr(*transposed, len(rays))


def _entries_per_ray(geometry: Geometry) -> int:
    return max(geometry.shape) * 2 ** (geometry.ndim - 1)


def _rows(beams: Beams, rays: Tensor, ndim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each ray's number of entries, and all their columns and weights. The source must face the grid."""
    sources, pixels, up, shape, sizes = (torch.from_numpy(values).to(rays.device) for values in beams[:5])
    row, view, column = torch.unravel_index(rays, (beams.rows, *pixels.shape[:2]))
    point = pixels[view, column] + row[:, None] * up[view]
    heading = point - sources[view] if beams.is_divergent else sources[view]
    z, y, x = heading.unbind(1)
    level = 1 + (x.abs() > y.abs() * (1 + TIE * (x * y).sign()))
    axes = rays.new_tensor(AXES)[level * (z.abs() <= x.abs().maximum(y.abs()) * (1 + TIE))]
    sides, strides = shape[axes], rays.new_tensor([beams.sides[1:].prod(), beams.sides[2], 1])[axes]
    point, slopes = point.gather(1, axes), heading.gather(1, axes) / heading.gather(1, axes[:, :1])
    steps, length = torch.arange(beams.sides.max(), device=rays.device), (slopes * sizes[axes]).norm(dim=1)
    places = point[:, 1:ndim, None] + slopes[:, 1:ndim, None] * (steps - point[:, :1, None])
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=ndim - 1):
        column, weight = steps * strides[:, :1], length[:, None] * (steps < sides[:, :1])
        for axis, (place, is_far) in enumerate(zip(places.unbind(1), corner, strict=True), start=1):
            index = place.floor().long() + is_far
            column = column + index * strides[:, axis, None]
            weight = weight * (1 - (place - index).abs()) * ((index >= 0) & (index < sides[:, axis, None]))
        columns.append(column)
        weights.append(weight.float())
    column, order = torch.cat(columns, 1).sort(1)
    weight = torch.cat(weights, 1).gather(1, order)
    return (weight > 0).sum(1), column[weight > 0].int(), weight[weight > 0]


def _csr(counts: Tensor, columns: Tensor, weights: Tensor, width: int) -> Tensor:
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)]).int()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta.
        return torch.sparse_csr_tensor(starts, columns, weights, (len(counts), width))
