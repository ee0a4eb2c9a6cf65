"""The proximal step of total variation, by accelerated ascent on its dual (Beck and Teboulle 2009)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from adjust_torch.devices import fused_or_plain, has_triton
from adjust_torch.priors.total_variation_cpu import smooth_on_cpu
from adjust_torch.priors.total_variation_gradient import gradient_on_cpu


def smooth(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Move towards the non-negative maps that minimise half the squared distance plus radius * |gradient|.

    Args:
        maps: (..., *grid).
        flux: (grid axes, ..., *grid) the dual variable from the previous call, or zeros.
        radius: positive, broadcastable to `maps`.

    Returns:
        The smoothed maps, not yet clamped at zero, and the new flux.
    """
    if maps.device.type in ("cpu", "cuda"):
        result, flux = torch.ops.adjust_torch.smooth(maps, flux, radius, steps)
        return result, flux
    return smooth_with_tensors(maps, flux, radius, steps)


def smooth_with_tensors(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """As `smooth`, on any device."""
    ndim, ahead = len(flux), flux
    for step in range(steps):
        moved = ahead + gradient((maps + divergence(ahead)).relu(), ndim) / (4 * ndim)
        # The maximum comes before the root, whose slope at zero is infinite.
        moved = moved * (radius * moved.square().sum(0).maximum(radius.square()).rsqrt())
        ahead, flux = moved + step / (step + 3) * (moved - flux), moved
    return maps + divergence(flux), flux


def gradient(maps: Tensor, ndim: int) -> Tensor:
    """(ndim, ...) forward differences along the last `ndim` axes; zero at the far border."""
    return torch.stack([maps.diff(dim=axis, append=maps.narrow(axis, -1, 1)) for axis in range(-ndim, 0)])


def divergence(flux: Tensor) -> Tensor:
    """The negative adjoint of `gradient`, for a flux that is zero at the far border."""
    parts = [
        part.diff(dim=axis, prepend=torch.zeros_like(part.narrow(axis, 0, 1)))
        for axis, part in enumerate(flux, -len(flux))
    ]
    return sum(parts[1:], parts[0])


def _smooth_on_cuda(maps: Tensor, flux: Tensor, radius: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    def fused() -> tuple[Tensor, Tensor]:
        from adjust_torch.priors import total_variation_triton

        return total_variation_triton.smooth(maps, flux, radius, steps)

    def plain() -> tuple[Tensor, Tensor]:
        result, new_flux = smooth_with_tensors(maps, flux, radius, steps)
        return result.contiguous(), new_flux.clone(memory_format=torch.contiguous_format)

    return fused_or_plain(f"total variation in {len(flux)}D", maps.device, fused, plain)


def _gradient_on_cuda(*arguments: Any) -> tuple[Tensor, ...]:
    *tensors, steps = arguments
    device, ndim = tensors[0].device, len(tensors[1])

    def fused(inputs: Callable[[], Any]) -> tuple[Tensor, ...]:
        from adjust_torch.priors import total_variation_triton

        return total_variation_triton.gradient(*inputs())

    def plain(inputs: Callable[[], Any]) -> tuple[Tensor, ...]:
        on_host: list[Any] = [*(tensor.cpu() for tensor in inputs()[:-1]), steps]
        return tuple(tensor.to(device) for tensor in gradient_on_cpu(*on_host))

    def random() -> list[Any]:
        """Real maps are zero over whole regions, where the gradient jumps with the last bit."""
        generator = torch.Generator().manual_seed(0)
        maps = torch.rand(3, 2, *[9] * ndim, generator=generator, device="cpu").to(tensors[2])
        of_flux, flux = (gradient(values, ndim) for values in maps[:2])
        return [maps[1], of_flux, maps[2] - 0.2, 0.1 * flux, 0.01 + 0.1 * maps[0], steps]

    real, trial = ((partial(fused, inputs), partial(plain, inputs)) for inputs in (lambda: arguments, random))
    return fused_or_plain(f"the gradient of total variation in {ndim}D", device, *real, trial)


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, int], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.steps = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, of_result: Tensor, of_flux: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
    maps, flux, radius = ctx.saved_tensors
    # Gradients are enabled here only when this pass is to be differentiated in turn.
    if torch.is_grad_enabled() or (maps.is_cuda and not has_triton(maps.device)):
        pull_back = torch.func.vjp(partial(smooth_with_tensors, steps=ctx.steps), maps, flux, radius)[1]
        for_maps, for_flux, for_radius = pull_back((of_result, of_flux))
        return for_maps, for_flux, for_radius, None
    found = torch.ops.adjust_torch.smooth_gradient(of_result, of_flux, maps, flux, radius, ctx.steps)
    return found[0], found[1], found[2].sum_to_size(radius.shape), None


def _like(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in tensors)


_SMOOTH, _GRADIENT = "adjust_torch::smooth", "adjust_torch::smooth_gradient"
_INPUTS = "Tensor maps, Tensor flux, Tensor radius, int steps"
torch.library.define(_SMOOTH, f"({_INPUTS}) -> (Tensor, Tensor)")
torch.library.impl(_SMOOTH, "cpu", smooth_on_cpu)
torch.library.impl(_SMOOTH, "cuda", _smooth_on_cuda)
torch.library.register_fake(_SMOOTH, lambda maps, flux, *_: _like(maps, flux))
torch.library.register_autograd(_SMOOTH, _backward, setup_context=_save)

torch.library.define(_GRADIENT, f"(Tensor of_result, Tensor of_flux, {_INPUTS}) -> (Tensor, Tensor, Tensor)")
torch.library.impl(_GRADIENT, "cpu", gradient_on_cpu)
torch.library.impl(_GRADIENT, "cuda", _gradient_on_cuda)
torch.library.register_fake(_GRADIENT, lambda of_result, of_flux, *_: _like(of_result, of_flux, of_result))
