"""`total_variation.smooth` and its backward pass on a GPU.

A dual step is one launch. It rebuilds its extrapolated flux from the last two, so it writes only the new
flux, and those fluxes are all that the backward pass needs. Axes count from the last: 0 runs along a row.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs, allow-incomplete-defs

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adjust_torch.devices import launch

_BLOCK = 256


def smooth(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    grid = _Grid(maps, len(flux), radius)
    flux = deque(grid.fluxes(flux, steps), maxlen=1)[0]
    result = torch.empty_like(grid.maps)
    grid.run(image_kernel, grid.maps, flux, result)
    return result, flux if steps else flux.clone()


def gradient(
    of_result: Tensor, of_flux: Tensor, maps: Tensor, flux: Tensor, radius: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """As `gradient_on_cpu`. It redoes the steps, so autograd keeps only their inputs."""
    grid = _Grid(maps, len(flux), radius)
    fluxes = list(grid.fluxes(flux, steps - 1))
    for_maps, for_radius = of_result.clone(memory_format=torch.contiguous_format), torch.zeros_like(grid.maps)
    # The gradients of the extrapolated fluxes of the next step and of the one after it.
    later, latest = torch.empty_like(fluxes[0]), torch.zeros_like(fluxes[0])
    grid.run(seed_kernel, for_maps, of_flux.contiguous(), later)
    for_moved, gate = torch.empty_like(later), torch.empty_like(grid.maps)
    for step in reversed(range(steps)):
        known = (grid.maps, fluxes[step], fluxes[max(step - 1, 0)], grid.radius, later, latest)
        grid.run(unshrink_kernel, *known, for_moved, gate, for_radius, step, steps, grid.voxels_per_radius)
        grid.run(unmove_kernel, for_moved, gate, for_maps, latest)
        later, latest = latest, later
    # The first two steps do not extrapolate, so the given flux reaches only the first.
    return for_maps, later, for_radius


class _Grid:
    def __init__(self, maps: Tensor, ndim: int, radius: Tensor) -> None:
        self.maps, self._ndim = maps.contiguous(), ndim
        self._sides = (1, *maps.shape[-ndim:])[-3:]
        is_uniform = math.prod(radius.shape[-ndim:]) == 1
        self.voxels_per_radius = math.prod(self._sides) if is_uniform else 1
        self.radius = radius.expand(*maps.shape[:-ndim], *([1] * ndim if is_uniform else maps.shape[-ndim:]))
        self.radius = self.radius.contiguous()

    def fluxes(self, flux: Tensor, steps: int) -> Iterator[Tensor]:
        """The given flux, and that after each step."""
        before = flux = flux.contiguous()
        yield flux
        for step in range(steps):
            after = torch.empty_like(flux)
            self.run(step_kernel, self.maps, flux, before, self.radius, after, step, self.voxels_per_radius)
            before, flux = flux, after
            yield flux

    def run(self, kernel: Any, *arguments: Tensor | int) -> None:
        total = self.maps.numel()
        is_large = total * self._ndim >= 2**31 - _BLOCK
        launch(kernel, total, _BLOCK, *arguments, total, *self._sides, NDIM=self._ndim, IS_LARGE=is_large)


@triton.jit(do_not_specialize=["step"])
def step_kernel(
    maps_at, flux_at, before_at, radius_at, after_at, step, voxels_per_radius, total, slices, rows, cols,
    NDIM: tl.constexpr, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    at, total = _places(total, IS_LARGE, BLOCK)
    _, x, y, z = _moved(maps_at, flux_at, before_at, step, at, total, slices, rows, cols, NDIM)
    radius = tl.load(radius_at + at // voxels_per_radius, mask=at < total, other=1.0)
    shrink = radius / tl.maximum(tl.sqrt(x * x + y * y + z * z), radius)
    _store_vector(after_at, at, total, x * shrink, y * shrink, z * shrink, NDIM)


@triton.jit
def image_kernel(
    maps_at, flux_at, result_at, total, slices, rows, cols,
    NDIM: tl.constexpr, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    at, total = _places(total, IS_LARGE, BLOCK)
    image = tl.load(maps_at + at, mask=at < total, other=0.0)
    image += _divergence(flux_at, None, 0.0, at, at < total, total, slices, rows, cols, -1, NDIM)
    tl.store(result_at + at, image, mask=at < total)


@triton.jit
def seed_kernel(
    of_result_at, of_flux_at, for_flux_at, total, slices, rows, cols,
    NDIM: tl.constexpr, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The gradient of the last flux. Like the flux, it is zero at the far border."""
    at, total = _places(total, IS_LARGE, BLOCK)
    here = tl.load(of_result_at + at, mask=at < total, other=0.0)
    for axis in tl.static_range(NDIM):
        stride, _, has_next = _neighbours(at, slices, rows, cols, axis)
        has_next &= at < total
        part = (NDIM - 1 - axis) * total + at
        slope = tl.load(of_result_at + at + stride, mask=has_next, other=0.0) - here
        pull = tl.load(of_flux_at + part, mask=has_next, other=0.0) - slope
        tl.store(for_flux_at + part, tl.where(has_next, pull, 0.0), mask=at < total)


@triton.jit(do_not_specialize=["step", "steps"])
def unshrink_kernel(
    maps_at, flux_at, before_at, radius_at, later_at, latest_at, for_moved_at, gate_at, for_radius_at,
    step, steps, voxels_per_radius, total, slices, rows, cols,
    NDIM: tl.constexpr, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Back through a step's shrinkage. `gate` gets the step's rate where its image is positive, else zero."""
    at, total = _places(total, IS_LARGE, BLOCK)
    exists = at < total
    image, x, y, z = _moved(maps_at, flux_at, before_at, step, at, total, slices, rows, cols, NDIM)
    gain = 1 + tl.where(step + 1 < steps, _inertia(step + 1, image), 0.0)
    loss = tl.where(step + 2 < steps, _inertia(step + 2, image), 0.0)
    pull_x = _combined(later_at, gain, latest_at, loss, (NDIM - 1) * total + at, exists)
    pull_y = _combined(later_at, gain, latest_at, loss, (NDIM - 2) * total + at, exists)
    pull_z = _combined(later_at, gain, latest_at, loss, at, exists) if NDIM == 3 else z

    radius = tl.load(radius_at + at // voxels_per_radius, mask=exists, other=1.0)
    length = tl.maximum(tl.sqrt(x * x + y * y + z * z), radius)
    outwards = tl.where(length > radius, (pull_x * x + pull_y * y + pull_z * z) / length, 0.0)
    tl.store(for_radius_at + at, tl.load(for_radius_at + at, mask=exists, other=0.0) + outwards, mask=exists)
    shrink, along = radius / length, outwards / length
    x, y, z = shrink * (pull_x - along * x), shrink * (pull_y - along * y), shrink * (pull_z - along * z)
    _store_vector(for_moved_at, at, total, x, y, z, NDIM)
    tl.store(gate_at + at, (image > 0).to(image.dtype) / (4 * NDIM), mask=exists)


@triton.jit
def unmove_kernel(
    for_moved_at, gate_at, for_maps_at, for_ahead_at, total, slices, rows, cols,
    NDIM: tl.constexpr, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Back through a step's ascent, to the maps and to its extrapolated flux."""
    at, total = _places(total, IS_LARGE, BLOCK)
    exists = at < total
    here = _divergence(for_moved_at, None, 0.0, at, exists, total, slices, rows, cols, -1, NDIM)
    here *= tl.load(gate_at + at, mask=exists, other=0.0)
    tl.store(for_maps_at + at, tl.load(for_maps_at + at, mask=exists, other=0.0) - here, mask=exists)
    for axis in tl.static_range(NDIM):
        stride, _, has_next = _neighbours(at, slices, rows, cols, axis)
        has_next &= exists
        beside = _divergence(for_moved_at, None, 0.0, at, has_next, total, slices, rows, cols, axis, NDIM)
        beside *= tl.load(gate_at + at + stride, mask=has_next, other=0.0)
        part = (NDIM - 1 - axis) * total + at
        pull = tl.load(for_moved_at + part, mask=has_next, other=0.0) + beside - here
        tl.store(for_ahead_at + part, tl.where(has_next, pull, 0.0), mask=exists)


@triton.jit
def _places(total, IS_LARGE: tl.constexpr, BLOCK: tl.constexpr):
    """This program's voxels, and the count of all, in integers that are wide enough."""
    integer: tl.constexpr = tl.int64 if IS_LARGE else tl.int32
    return tl.program_id(0).to(integer) * BLOCK + tl.arange(0, BLOCK), tl.cast(total, integer)


@triton.jit
def _neighbours(at, slices, rows, cols, AXIS: tl.constexpr):
    """The stride along an axis, and whether a voxel has a neighbour before it and after it."""
    if AXIS == 0:
        stride, side = 1, cols
    elif AXIS == 1:
        stride, side = cols, rows
    else:
        stride, side = rows * cols, slices
    index = at // stride % side
    return stride, index > 0, index < side - 1


@triton.jit
def _inertia(step, like):
    return tl.maximum(step - 1, 0).to(like.dtype) / (step + 2).to(like.dtype)


@triton.jit
def _combined(first_at, gain, second_at, loss, at, exists):
    first, second = (
        tl.load(first_at + at, mask=exists, other=0.0),
        tl.load(second_at + at, mask=exists, other=0.0),
    )
    return gain * first - loss * second


@triton.jit
def _ahead(flux_at, before_at, inertia, at, exists):
    flux = tl.load(flux_at + at, mask=exists, other=0.0)
    if before_at is not None:
        flux += inertia * (flux - tl.load(before_at + at, mask=exists, other=0.0))
    return flux


@triton.jit
def _divergence(
    flux_at,
    before_at,
    inertia,
    at,
    exists,
    total,
    slices,
    rows,
    cols,
    BESIDE: tl.constexpr,
    NDIM: tl.constexpr,
):
    """Of the extrapolated flux, at the next voxel along the axis BESIDE, or with -1 at the voxel itself."""
    place = at
    if BESIDE >= 0:
        place += _neighbours(at, slices, rows, cols, BESIDE)[0]
    result = tl.zeros(at.shape, flux_at.dtype.element_ty)
    for axis in tl.static_range(NDIM):
        stride, has_previous, _ = _neighbours(at, slices, rows, cols, axis)
        part = (NDIM - 1 - axis) * total + place
        result += _ahead(flux_at, before_at, inertia, part, exists)
        result -= _ahead(
            flux_at, before_at, inertia, part - stride, exists if axis == BESIDE else exists & has_previous
        )
    return result


@triton.jit
def _moved(maps_at, flux_at, before_at, step, at, total, slices, rows, cols, NDIM: tl.constexpr):
    """A step's image, and the three parts of its flux after the ascent."""
    image = tl.load(maps_at + at, mask=at < total, other=0.0)
    inertia = _inertia(step, image)
    image += _divergence(flux_at, before_at, inertia, at, at < total, total, slices, rows, cols, -1, NDIM)
    x = _ascended(maps_at, flux_at, before_at, inertia, image, at, total, slices, rows, cols, 0, NDIM)
    y = _ascended(maps_at, flux_at, before_at, inertia, image, at, total, slices, rows, cols, 1, NDIM)
    z = tl.zeros_like(image)
    if NDIM == 3:
        z = _ascended(maps_at, flux_at, before_at, inertia, image, at, total, slices, rows, cols, 2, NDIM)
    return image, x, y, z


@triton.jit
def _ascended(
    maps_at,
    flux_at,
    before_at,
    inertia,
    image,
    at,
    total,
    slices,
    rows,
    cols,
    AXIS: tl.constexpr,
    NDIM: tl.constexpr,
):
    stride, _, has_next = _neighbours(at, slices, rows, cols, AXIS)
    has_next &= at < total
    beside = tl.load(maps_at + at + stride, mask=has_next, other=0.0)
    beside += _divergence(flux_at, before_at, inertia, at, has_next, total, slices, rows, cols, AXIS, NDIM)
    slope = tl.where(has_next, tl.maximum(beside, 0.0) - tl.maximum(image, 0.0), 0.0)
    return _ahead(flux_at, before_at, inertia, (NDIM - 1 - AXIS) * total + at, has_next) + slope / (4 * NDIM)


@triton.jit
def _store_vector(vector_at, at, total, x, y, z, NDIM: tl.constexpr):
    tl.store(vector_at + (NDIM - 1) * total + at, x, mask=at < total)
    tl.store(vector_at + (NDIM - 2) * total + at, y, mask=at < total)
    if NDIM == 3:
        tl.store(vector_at + at, z, mask=at < total)
