"""`Iteration.step` on a GPU: all that lies between the projections, the FFTs and the prior, in four kernels.

Tiles are (materials, rays) or (materials, voxels). Products of matrices are taken in the tensors' own
precision, whatever PyTorch's setting for TF32.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs, allow-incomplete-defs

import math
from typing import TYPE_CHECKING

import torch
import triton
import triton.language as tl
from torch import Tensor

from adjust_torch.constraints.maps_triton import onto_simplex
from adjust_torch.devices import batch_values, launch

if TYPE_CHECKING:
    from adjust_torch.solvers.joint.maps.iteration import Denoiser, Iterate, Iteration

_TILE, _FILTERED_AT_ONCE = 1024, 1 << 19


class FusedStep:
    """The step of an iteration without batch axes. It passes no gradients."""

    def __init__(self, iteration: "Iteration") -> None:
        # Not the iteration itself, which holds this: a cycle would keep its tensors alive.
        self._projector, self._response, like = iteration.projector, iteration.response, iteration.target
        self._is_bounded = iteration.bound not in (None, math.inf)
        self._materials, self._detectors = len(like), like.shape[-1]
        basis, identity = iteration.basis, torch.eye(len(like), dtype=like.dtype, device=like.device)
        retention = identity if iteration.retention is None else iteration.retention
        # Products of successive matrices, so that each kernel mixes every input once.
        turned_back = (retention.double() @ basis.double()) / (2 * self._detectors)
        matrices = (basis.mT, basis.mT.double() @ iteration.covariance.double(), retention, turned_back)
        self._matrices = torch.stack([matrix.to(like) for matrix in matrices])
        bound = like.new_full((), math.inf if iteration.bound is None else iteration.bound)
        numbers = (iteration.step_size, iteration.slack_step, bound, iteration.scale)
        self._numbers = torch.cat([number.to(like).flatten() for number in numbers])
        self._target = like.contiguous()
        self._gain = None if iteration.slack_gain is None else iteration.slack_gain.contiguous()

    @staticmethod
    def suits(iteration: "Iteration") -> bool:
        has_batch = iteration.target.ndim > iteration.projector.geometry.ndim + 1
        return not has_batch and iteration.step_size.numel() == iteration.slack_step.numel() == 1

    def __call__(self, old: "Iterate", denoise: "Denoiser | None") -> "Iterate":
        if self._gain is not None:  # The last iteration may have had no slack, and left single zeros.
            old = old._replace(
                slack=old.slack.expand_as(old.dual), slack_ahead=old.slack_ahead.expand_as(old.dual)
            )
        old = type(old)(*(tensor.contiguous() for tensor in old))
        dual, slack, slack_ahead = self._dual_step(old)
        moved, flux, voxels = self._projector.T(dual).contiguous(), old.flux, old.surplus.numel()
        taken = None if denoise is None else old.surplus
        self._run(descend_kernel, voxels, moved, old.maps, taken, self._numbers)
        if denoise is not None:
            moved, flux = denoise(moved, flux)
        maps, ahead, surplus = map(torch.empty_like, (old.maps, old.maps, old.surplus))
        tensors = (moved.contiguous(), old.maps, taken, self._numbers, maps, ahead, surplus)
        self._run(feasible_kernel, voxels, *tensors, IS_BOUNDED=self._is_bounded)
        return type(old)(maps, ahead, dual, flux, surplus, slack, slack_ahead)

    def _dual_step(self, old: "Iterate") -> tuple[Tensor, Tensor, Tensor]:
        rays, width, has_slack = self._target[0].numel(), 2 * self._detectors, self._gain is not None
        padded = self._target.new_empty(*self._target.shape[:-1], width)
        terms = (
            self._projector(old.ahead).contiguous(),
            self._target,
            old.slack_ahead if old.slack_ahead.ndim else None,
        )
        self._run(residual_kernel, rays, *terms, old.dual, self._matrices, padded, self._detectors)
        del terms
        filtered = self._filtered(padded)
        dual, slack, ahead = torch.empty_like(old.dual), old.slack, old.slack_ahead
        if has_slack:
            slack, ahead = torch.empty_like(dual), torch.empty_like(dual)
        slacks = (self._gain, old.slack, slack, ahead) if has_slack else (None,) * 4
        known = (filtered, old.dual, self._matrices, self._numbers)
        self._run(dual_kernel, rays, *known, dual, *slacks, self._detectors)
        return dual, slack, ahead

    def _filtered(self, padded: Tensor) -> Tensor:
        """The transforms take three times the memory of their input, so a large scan goes map by map."""

        def of(lines: Tensor, response: Tensor) -> Tensor:
            # This norm leaves the division by the length to the matrix, which saves a launch.
            result: Tensor = torch.fft.irfft(torch.fft.rfft(lines).mul_(response), norm="forward")
            return result

        if padded.numel() <= batch_values(_FILTERED_AT_ONCE, padded.device):
            return of(padded, self._response).contiguous()
        for lines, response in zip(padded, self._response, strict=True):
            lines.copy_(of(lines, response))
        return padded

    def _run(self, kernel, count: int, *arguments: Tensor | int | None, **constants: bool) -> None:
        height = triton.next_power_of_2(self._materials)
        block = max(_TILE // height, 16)
        launch(kernel, count, block, *arguments, count, self._materials, HEIGHT=height, **constants)


@triton.jit
def residual_kernel(
    projected_at, target_at, slack_at, dual_at, matrices_at, padded_at, detectors, rays, materials,
    HEIGHT: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The residual in the covariance's eigenvectors, each line followed by as many zeros."""
    material, ray, exists = _tile(rays, materials, HEIGHT, BLOCK)
    turned = tl.zeros((HEIGHT, BLOCK), padded_at.dtype.element_ty)
    for other in range(materials):
        at = other * tl.cast(rays, tl.int64) + ray
        residual = tl.load(projected_at + at, mask=ray < rays) - tl.load(target_at + at, mask=ray < rays)
        if slack_at is not None:
            residual += tl.load(slack_at + at, mask=ray < rays)
        turned += _column(matrices_at, 0, material, other, materials) * residual
        turned -= _column(matrices_at, 1, material, other, materials) * tl.load(dual_at + at, mask=ray < rays)
    at = 2 * (material * rays + ray) - ray % detectors
    tl.store(padded_at + at, turned, mask=exists)
    tl.store(padded_at + at + detectors, tl.zeros_like(turned), mask=exists)


@triton.jit
def dual_kernel(
    filtered_at, old_at, matrices_at, numbers_at, dual_at, gain_at, old_slack_at, slack_at, ahead_at,
    detectors, rays, materials, HEIGHT: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The new dual variable and, if rays have gains of their own, the new slack."""
    material, ray, exists = _tile(rays, materials, HEIGHT, BLOCK)
    dual, within_line = tl.zeros((HEIGHT, BLOCK), dual_at.dtype.element_ty), ray % detectors
    for other in range(materials):
        at = other * tl.cast(rays, tl.int64) + ray
        filtered = tl.load(filtered_at + 2 * at - within_line, mask=ray < rays, other=0.0)
        dual += _column(matrices_at, 2, material, other, materials) * tl.load(
            old_at + at, mask=ray < rays, other=0.0
        )
        dual += _column(matrices_at, 3, material, other, materials) * filtered
    at = material * rays + ray
    tl.store(dual_at + at, dual, mask=exists)
    if gain_at is not None:
        before = tl.load(old_slack_at + at, mask=exists, other=0.0)
        pushed, slack = before - tl.load(numbers_at + 1) * dual, tl.zeros_like(dual)
        for other in range(materials):
            gain = tl.load(gain_at + (ray * materials + material) * materials + other, mask=exists, other=0.0)
            slack += gain * tl.sum(tl.where(material == other, pushed, 0.0), 0, keep_dims=True)
        tl.store(slack_at + at, slack, mask=exists)
        tl.store(ahead_at + at, 2 * slack - before, mask=exists)


@triton.jit
def descend_kernel(
    spread_at, maps_at, surplus_at, numbers_at, voxels, materials, HEIGHT: tl.constexpr, BLOCK: tl.constexpr
):
    """Turn the back projection into the moved maps, less what the bound took last time."""
    material, voxel, exists = _tile(voxels, materials, HEIGHT, BLOCK)
    at = material * voxels + voxel
    moved = tl.load(maps_at + at, mask=exists) - tl.load(numbers_at) * tl.load(spread_at + at, mask=exists)
    if surplus_at is not None:
        scale = tl.load(numbers_at + 3 + material, mask=material < materials)
        moved -= tl.load(surplus_at + voxel, mask=voxel < voxels) * scale
    tl.store(spread_at + at, moved, mask=exists)


@triton.jit
def feasible_kernel(
    moved_at, old_at, taken_at, numbers_at, maps_at, ahead_at, surplus_at, voxels, materials,
    HEIGHT: tl.constexpr, IS_BOUNDED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """The nearest feasible maps, their extrapolation, and the multiplier of the bound."""
    material, voxel, exists = _tile(voxels, materials, HEIGHT, BLOCK)
    at = material * voxels + voxel
    scale = tl.load(numbers_at + 3 + material, mask=material < materials, other=1.0)
    moved = tl.load(moved_at + at, mask=exists, other=0.0)
    if taken_at is not None:
        moved += tl.where(exists, tl.load(taken_at + voxel, mask=voxel < voxels, other=0.0) * scale, 0.0)
    if IS_BOUNDED:
        maps = onto_simplex(moved * scale, scale * scale, tl.load(numbers_at + 2), materials) / scale
    else:
        maps = tl.where(moved < 0, 0.0, moved)
    tl.store(maps_at + at, maps, mask=exists)
    tl.store(ahead_at + at, 2 * maps - tl.load(old_at + at, mask=exists, other=0.0), mask=exists)
    surplus = tl.maximum(tl.max((moved - maps) / scale, 0, keep_dims=True), 0.0)
    tl.store(surplus_at + voxel, surplus, mask=voxel < voxels)


@triton.jit
def _tile(count, materials, HEIGHT: tl.constexpr, BLOCK: tl.constexpr):
    material = tl.arange(0, HEIGHT)[:, None].to(tl.int64)
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[None, :]
    return material, place, (material < materials) & (place < count)


@triton.jit
def _column(matrices_at, WHICH: tl.constexpr, material, other, materials):
    at = (WHICH * materials + material) * materials + other
    return tl.load(matrices_at + at, mask=material < materials, other=0.0)
