"""The projector as a stored sparse matrix, built on the device from the projector's own rays."""

import itertools
import math
import warnings

import torch
from torch import Tensor

from adjust_torch.devices import free_bytes
from adjust_torch.geometry import Geometry
from adjust_torch.projectors.oblique import AXES
from adjust_torch.projectors.ray_table import STEP_BITS, RayTable
from adjust_torch.projectors.rays import FRACTION_BITS, ONE

# For each entry: both matrices, and the sort that transposes one into the other.
_BYTES_PER_ENTRY = 50
_HOST_BYTES = 5e9
_ENTRIES_AT_ONCE = 1 << 23


def fits(geometry: Geometry, device: torch.device) -> bool:
    entries = math.prod(geometry.sinogram_shape) * _entries_per_ray(geometry)
    return entries < 2**31 and entries * _BYTES_PER_ENTRY < (free_bytes(device) or _HOST_BYTES)


def matrices(geometry: Geometry, device: torch.device) -> tuple[Tensor, Tensor]:
    """The (rays, voxels) matrix and its transpose, in CSR with 32-bit indices."""
    table, voxels = RayTable.of(geometry, torch.float32, device), math.prod(geometry.shape)
    rays = torch.arange(table.spans.numel(), device=device)
    batches = rays.split(max(1, _ENTRIES_AT_ONCE // _entries_per_ray(geometry)))
    counts, columns, weights = map(
        torch.cat, zip(*(_rows(table, one, geometry) for one in batches), strict=True)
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


def _rows(table: RayTable, rays: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """For each ray its number of entries, and all their columns and weights."""
    shape = (1, *geometry.shape)[-3:]
    span, steps = table.spans.flatten()[rays, None].long(), torch.arange(max(shape), device=rays.device)
    is_on_ray = (steps >= (span >> 2) % 2**STEP_BITS) & (steps < span >> (2 + STEP_BITS))
    axes = rays.new_tensor(AXES)[span & 3]
    sides, strides = rays.new_tensor(shape)[axes], rays.new_tensor([shape[1] * shape[2], shape[2], 1])[axes]
    places = table.starts.flatten(1)[:, rays, None] + table.slopes.flatten(1)[:, rays, None] * steps
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(places)):
        column, weight = steps * strides[..., 0], table.lengths.flatten()[rays, None] * is_on_ray
        for axis, (place, is_far) in enumerate(zip(places, corner, strict=True), start=1):
            index, share = (place >> FRACTION_BITS) - 1 + is_far, (place % ONE) / ONE
            column = column + index * strides[..., axis]
            weight = weight * (share if is_far else 1 - share) * ((index >= 0) & (index < sides[..., axis]))
        columns.append(column)
        weights.append(weight)
    column, order = torch.cat(columns, 1).sort(1)
    weight = torch.cat(weights, 1).gather(1, order)
    return (weight > 0).sum(1), column[weight > 0].int(), weight[weight > 0]


def _csr(counts: Tensor, columns: Tensor, weights: Tensor, width: int) -> Tensor:
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)]).int()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta.
        return torch.sparse_csr_tensor(starts, columns, weights, (len(counts), width))
