"""The projection of the maps and its gradient, one GPU kernel each. `maps.py` explains the method."""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs, allow-incomplete-defs

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from adjust_torch.devices import OPTIONS

# Entries per program: sixteen for each of its 128 threads.
_TILE = 2048


def project(maps: Tensor, steps: Tensor, bound: float) -> Tensor:
    return _launch(projection_kernel, [maps], steps, bound)


def gradient(outer_gradient: Tensor, maps: Tensor, projected: Tensor, steps: Tensor, bound: float) -> Tensor:
    return _launch(gradient_kernel, [outer_gradient, maps, projected], steps, bound)


def _launch(kernel: Any, inputs: list[Tensor], steps: Tensor, bound: float) -> Tensor:
    result = torch.empty_like(inputs[0])
    outer, materials, voxels = result.shape
    height = triton.next_power_of_2(materials)
    width = max(1, _TILE // height)
    limit = result.new_full((1,), bound)  # Triton would round a Python float to float32.
    kernel[(triton.cdiv(outer * voxels, width),)](
        *inputs,
        steps,
        limit,
        result,
        outer * voxels,
        materials,
        voxels,
        steps.shape[2],
        height,
        width,
        **OPTIONS,
    )
    return result


@triton.jit
def _tile(steps_at, total, materials, voxels, step_voxels, HEIGHT: tl.constexpr, WIDTH: tl.constexpr):
    """This program's (materials, voxels) tile: its offsets, which of them exist, and its steps."""
    position = tl.program_id(0).to(tl.int64) * WIDTH + tl.arange(0, WIDTH)[None, :]
    material = tl.arange(0, HEIGHT)[:, None]
    exists = (material < materials) & (position < total)
    line, voxel = position // voxels * materials + material, position % voxels
    steps = tl.load(steps_at + line * step_voxels + voxel % step_voxels, mask=exists, other=1.0)
    return line * voxels + voxel, exists, steps


@triton.jit
def projection_kernel(
    maps_at,
    steps_at,
    bound_at,
    result_at,
    total,
    materials,
    voxels,
    step_voxels,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
):
    offsets, exists, steps = _tile(steps_at, total, materials, voxels, step_voxels, HEIGHT, WIDTH)
    values = tl.load(maps_at + offsets, mask=exists, other=0.0)  # Padding with zeros changes no answer.
    tl.store(result_at + offsets, onto_simplex(values, steps, tl.load(bound_at), materials), mask=exists)


@triton.jit
def onto_simplex(values, steps, bound, materials):
    """The projection of a (materials, voxels) tile."""
    bulk = tl.maximum(tl.max((values - bound) / steps, 0, keep_dims=True), 0.0)
    values -= bulk * steps
    threshold = tl.maximum(tl.max((values - bound) / steps, 0, keep_dims=True), -bulk)
    for _ in range(materials - 1):
        kept = values > threshold * steps
        excess = tl.sum(tl.where(kept, values, 0.0), 0, keep_dims=True) - bound
        threshold = tl.maximum(threshold, excess / tl.sum(tl.where(kept, steps, 0.0), 0, keep_dims=True))
    values -= threshold * steps
    return tl.where(values < 0, 0.0, values)


@triton.jit
def gradient_kernel(
    gradient_at,
    maps_at,
    projected_at,
    steps_at,
    bound_at,
    result_at,
    total,
    materials,
    voxels,
    step_voxels,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
):
    offsets, exists, steps = _tile(steps_at, total, materials, voxels, step_voxels, HEIGHT, WIDTH)
    outer_gradient = tl.load(gradient_at + offsets, mask=exists, other=0.0)
    values = tl.load(maps_at + offsets, mask=exists, other=0.0)
    kept = tl.load(projected_at + offsets, mask=exists, other=0.0) > 0
    is_full = tl.sum(tl.maximum(values, 0.0), 0, keep_dims=True) > tl.load(bound_at)
    weights = tl.where(kept, steps, 0.0)
    total_weight = tl.where(is_full, tl.sum(weights, 0, keep_dims=True), 1.0)
    mean = tl.where(is_full, tl.sum(outer_gradient * weights, 0, keep_dims=True) / total_weight, 0.0)
    tl.store(result_at + offsets, tl.where(kept, outer_gradient - mean, 0.0), mask=exists)
