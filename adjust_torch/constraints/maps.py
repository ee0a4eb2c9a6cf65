"""Projection of every voxel onto {a >= 0, sum(a) <= bound}, without sorting.

The answer is max(z - threshold * steps, 0). Its sum is convex and piecewise linear in the threshold, so
Newton's method from below (Michelot, 1986) drops at least one material a round and ends exactly.

Inside this package, maps are contiguous (outer, M, voxels) and steps (outer, M, 1) or like the maps.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from adjust_torch.devices import fused_or_plain, room_for
from adjust_torch.errors import InputError
from adjust_torch.tensors import as_float_tensor


def project_maps(
    maps: Tensor, bound: float | None = 1.0, *, dim: int = 0, steps: Tensor | float | None = None
) -> Tensor:
    """The nearest maps whose fractions are not negative and sum to at most `bound` in every voxel.

    Args:
        maps: any shape, with the M materials along `dim`.
        bound: the largest sum; None asks only that no fraction be negative.
        dim: the axis of the materials.
        steps: positive, (M,) or broadcastable to `maps`. "Nearest" then means the least
            sum((a - maps)**2 / steps), as a gradient step of these sizes needs.

    Gradients of any order reach `maps` and `steps`.
    """
    maps = as_float_tensor(maps, "maps")
    if not -maps.ndim <= dim < maps.ndim:
        raise InputError(f"dim={dim} is not an axis of maps with shape {tuple(maps.shape)}.")
    if bound is not None and not bound > 0:
        raise InputError(f"The bound on the sum of fractions must be positive or None, not {bound!r}.")
    if bound is None or bound == math.inf or not maps.numel():
        return torch.clamp(maps, min=0, out=room_for(maps))
    dim %= maps.ndim
    grouped = maps.reshape(-1, maps.shape[dim], math.prod(list(maps.shape[dim + 1 :]))).contiguous()
    steps = _grouped_steps(steps, maps, dim)
    return torch.ops.adjust_torch.project_maps(grouped, steps, float(bound)).view(maps.shape)


def _grouped_steps(steps: Tensor | float | None, maps: Tensor, dim: int) -> Tensor:
    per_material = (*maps.shape[: dim + 1], *[1] * (maps.ndim - dim - 1))
    if steps is None or isinstance(steps, int | float):  # Equal steps give the plain distance.
        steps = maps.new_ones(per_material)
    steps = as_float_tensor(steps, "steps").to(maps)
    given = tuple(steps.shape)
    if steps.ndim == 1:
        steps = steps.view(-1, *per_material[dim + 1 :])
    sides = list(zip(steps.shape[::-1], maps.shape[::-1], strict=False))
    if steps.ndim > maps.ndim or any(side != 1 and side != wanted for side, wanted in sides):
        raise InputError(
            f"steps must have shape ({maps.shape[dim]},) or broadcast to {tuple(maps.shape)}, not {given}."
        )
    varies_by_voxel = any(side != 1 for side, _ in sides[: maps.ndim - dim - 1])
    steps = steps.expand(maps.shape if varies_by_voxel else per_material)
    return steps.reshape(math.prod(list(maps.shape[:dim])), maps.shape[dim], -1).contiguous()


def project_with_tensors(maps: Tensor, steps: Tensor, bound: float) -> Tensor:
    """The projection in plain tensor operations: any device, a fixed number of rounds."""
    # Taking out the bulk of the threshold first keeps the sum exact when the input dwarfs the bound.
    bulk = ((maps - bound) / steps).amax(1, keepdim=True).clamp(min=0)
    maps = maps - bulk * steps
    threshold = torch.maximum(((maps - bound) / steps).amax(1, keepdim=True), -bulk)
    for _ in range(maps.shape[1] - 1):
        kept = maps > threshold * steps
        excess = maps.where(kept, 0).sum(1, keepdim=True) - bound
        threshold = torch.maximum(threshold, excess / (steps * kept).sum(1, keepdim=True))
    return (maps - threshold * steps).clamp(min=0)


def gradient_with_tensors(
    gradient: Tensor, maps: Tensor, projected: Tensor, steps: Tensor, bound: float
) -> Tensor:
    """The gradient with respect to `maps`, from that with respect to their projection."""
    kept = projected.detach().sign()
    is_full = maps.detach().clamp(min=0).sum(1, keepdim=True) > bound
    weights = steps * kept
    mean = (gradient * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).where(is_full, 1)
    return (gradient - mean * is_full) * kept


def _project_on_cpu(maps: Tensor, steps: Tensor, bound: float) -> Tensor:
    from adjust_torch.constraints import maps_cpu  # numba is slow to import.

    return maps_cpu.project(maps, steps, bound)


def _project_on_cuda(maps: Tensor, steps: Tensor, bound: float) -> Tensor:
    def fused() -> Tensor:
        from adjust_torch.constraints import maps_triton

        with torch.cuda.device(maps.device):
            return maps_triton.project(maps, steps, bound)

    plain = partial(project_with_tensors, maps, steps, bound)
    return fused_or_plain("the constraint on the maps", maps.device, fused, plain)


def _gradient_on_cuda(gradient: Tensor, *inputs: Any) -> Tensor:
    def fused() -> Tensor:
        from adjust_torch.constraints import maps_triton

        with torch.cuda.device(gradient.device):
            return maps_triton.gradient(gradient, *inputs)

    plain = partial(gradient_with_tensors, gradient, *inputs)
    return fused_or_plain("the gradient of the constraint on the maps", gradient.device, fused, plain)


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, float], output: Tensor) -> None:
    maps, steps, ctx.bound = inputs
    ctx.save_for_backward(maps, steps, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None]:
    maps, steps, projected = ctx.saved_tensors
    # Gradients are enabled here only when this pass is to be differentiated in turn.
    function = gradient_with_tensors if torch.is_grad_enabled() else torch.ops.adjust_torch.maps_gradient
    for_maps = function(gradient.contiguous(), maps, projected, steps, ctx.bound)
    if not ctx.needs_input_grad[1]:
        return for_maps, None, None
    threshold = (maps - projected) / steps  # Right wherever for_maps is not zero.
    return for_maps, (-threshold * for_maps).sum_to_size(steps.shape), None


# torch.library.custom_op would do the same, but its first call imports the whole compiler, for seconds.
_PROJECT, _GRADIENT = "adjust_torch::project_maps", "adjust_torch::maps_gradient"
torch.library.define(_PROJECT, "(Tensor maps, Tensor steps, float bound) -> Tensor")
torch.library.impl(_PROJECT, "default", project_with_tensors)
torch.library.impl(_PROJECT, "cpu", _project_on_cpu)
torch.library.impl(_PROJECT, "cuda", _project_on_cuda)
torch.library.register_fake(_PROJECT, lambda maps, *_: torch.empty_like(maps))
torch.library.register_autograd(_PROJECT, _backward, setup_context=_save)

torch.library.define(
    _GRADIENT, "(Tensor gradient, Tensor maps, Tensor projected, Tensor steps, float bound) -> Tensor"
)
torch.library.impl(_GRADIENT, "default", gradient_with_tensors)
torch.library.impl(_GRADIENT, "cuda", _gradient_on_cuda)
torch.library.register_fake(_GRADIENT, lambda gradient, *_: torch.empty_like(gradient))
