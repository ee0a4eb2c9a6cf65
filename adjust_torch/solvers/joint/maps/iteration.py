"""One primal-dual step on the maps (Chambolle and Pock 2011), preconditioned in space and across materials.

The dual variable is the weighted residual. Its step is a ramp filter, which makes W^T W nearly the
identity, and it takes the covariance between materials exactly, so neither slows the iteration. The filter
only sets the pace: the objective stays weighted least squares. Where rays differ in noise, a slack takes up
the difference.

Every tensor may have leading batch axes before the materials. Nothing here waits for the device.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adjust_torch.constraints import project_maps
from adjust_torch.devices import batch_values, can_fuse, empty, fused_or_plain, room_for
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.priors.material_prior import Denoiser as Denoiser
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter, ramp_response, ray_shares
from adjust_torch.tensors import inverted, multiplied

# Shares of the largest stable product of steps, which is 4/3.
_MAPS_SHARE, _SLACK_SHARE = 0.95, 0.3
_POWER_ITERATIONS = 8


class Iterate(NamedTuple):
    """The state between steps.

    Attributes:
        maps: (..., M, *grid), feasible.
        ahead: the maps extrapolated by their last change.
        dual: (..., M, *sinogram_shape).
        flux: the denoiser's own state.
        surplus: (..., 1, *grid) multiplier of the bound on the sum.
        slack: like `dual`, and `slack_ahead` extrapolated; unused if all rays weigh the same.
    """

    maps: Tensor
    ahead: Tensor
    dual: Tensor
    flux: Tensor
    surplus: Tensor
    slack: Tensor
    slack_ahead: Tensor


@dataclass(frozen=True)
class Iteration:
    """The fixed parts of the step. Build it with `prepare`."""

    projector: Projector
    target: Tensor
    covariance: Tensor
    basis: Tensor
    response: Tensor
    step_size: Tensor
    scale: Tensor
    bound: float | None
    slack_step: Tensor
    slack_gain: Tensor | None
    retention: Tensor | None
    # Write over the step's own temporaries, which halves its memory and rules out gradients.
    is_frugal: bool = False

    def start(self, maps: Tensor | None = None) -> Iterate:
        """From feasible `maps`, or from a back projection that is filtered down to where the noise allows."""
        if maps is None:
            maps = self.feasible(self.projector.T(self._precondition(self.target) * self.step_size))
        ndim, dual = self.projector.geometry.ndim, empty(self.target).zero_()
        surplus = torch.zeros_like(maps.narrow(-ndim - 1, 0, 1))
        slack = dual.new_zeros(()) if self.slack_gain is None else dual
        return Iterate(maps, maps, dual, empty(maps, ndim, *maps.shape).zero_(), surplus, slack, slack)

    def around(self, target: Tensor, curvature: Tensor | None) -> "Iteration":
        """For other line integrals, in the maps' own units.

        Each ray's covariance exceeds the shared one by the inverse of its (M, M, ..., *sinogram_shape)
        `curvature`, if that is given.
        """
        if curvature is None:
            return replace(self, target=torch.div(target, self.scale, out=room_for(target)))
        scale = self.scale.movedim(self._axis, 0)
        stiffness = scale * scale[:, None] * self.slack_step.expand_as(self.scale).select(self._axis, 0)
        identity = torch.eye(len(scale), device=scale.device).view(
            *curvature.shape[:2], *[1] * (curvature.ndim - 2)
        )
        gain, axis = empty(target, *curvature.shape[2:], *curvature.shape[:2]), self._axis + 1
        length = batch_values(1 << 19, gain.device) * curvature.shape[axis] // curvature.numel() + 1
        for first in range(0, curvature.shape[axis], length):
            part = curvature.narrow(axis, first, min(length, curvature.shape[axis] - first))
            inverse = inverted((identity + stiffness * part).double())[0].movedim((0, 1), (-2, -1))
            gain.narrow(axis - 2, first, part.shape[axis]).copy_(inverse)
        return replace(self, target=target / self.scale, slack_gain=gain)

    def feasible(self, maps: Tensor) -> Tensor:
        """The nearest maps that the constraints allow."""
        return (
            project_maps(maps * self.scale, self.bound, dim=self._axis, steps=self.scale.square())
            / self.scale
        )

    def step(self, old: Iterate, denoise: Denoiser | None) -> Iterate:
        # The denoiser may have parameters of its own, so any recording of gradients rules out the kernels.
        if torch.is_grad_enabled() or not can_fuse(self.target, old.maps) or self._fused is None:
            return self.plain_step(old, denoise)
        fused, plain = partial(self._fused, old, denoise), partial(self.plain_step, old, denoise)
        name = "the step" if self.slack_gain is None else "the step with weighted rays"
        return fused_or_plain(name, old.maps.device, fused, plain)

    def plain_step(self, old: Iterate, denoise: Denoiser | None) -> Iterate:
        """In tensor operations. A change here needs the same in `iteration_triton`."""
        ndim = self.projector.geometry.ndim
        if self.is_frugal:
            residual = self.projector(old.ahead).sub_(self.target)
            residual.flatten(1).addmm_(self.covariance, old.dual.flatten(1), alpha=-1)
            residual = residual if self.slack_gain is None else residual.add_(old.slack_ahead)
            dual = self._precondition(residual).add_(old.dual)
        else:
            residual = self.projector(old.ahead) - self.target - mix(self.covariance, old.dual, ndim)
            dual = old.dual + self._precondition(residual + old.slack_ahead)
        del residual
        if self.retention is not None:
            dual = mix(self.retention, dual, ndim)
        maps, flux, surplus = (self._frugal_move if self.is_frugal else self._move)(old, dual, denoise)
        slack = old.slack
        if self.slack_gain is not None:
            slack = multiplied(self.slack_gain, slack.addcmul(self.slack_step, dual, value=-1), -ndim - 1)
        ahead = torch.lerp(old.maps, maps, 2.0, out=room_for(maps))
        return Iterate(maps, ahead, dual, flux, surplus, slack, old.slack.lerp(slack, 2.0))

    @cached_property
    def _fused(self) -> Callable[[Iterate, Denoiser | None], Iterate] | None:
        from adjust_torch.solvers.joint.maps.iteration_triton import FusedStep

        return FusedStep(self) if FusedStep.suits(self) else None

    def _precondition(self, residual: Tensor) -> Tensor:
        ndim = self.projector.geometry.ndim
        if not self.projector.has_rays and self.is_frugal:  # The filter of images is flat.
            return mix(self.basis * self.response.flatten(1)[:, 0] @ self.basis.mT, residual, ndim)
        return mix(self.basis, apply_filter(mix(self.basis.mT, residual, ndim), self.response), ndim)

    def _move(self, old: Iterate, dual: Tensor, denoise: Denoiser | None) -> tuple[Tensor, Tensor, Tensor]:
        """The new maps, flux and surplus."""
        moved, flux = old.maps - self.projector.T(dual * self.step_size), old.flux
        if denoise is not None:
            # The denoiser sees what the bound took last time, so both end at their joint minimum.
            taken = old.surplus * self.scale
            moved, flux = denoise(moved - taken, flux)
            moved = moved + taken
        maps = self.feasible(moved)
        return maps, flux, ((moved - maps) / self.scale).amax(self._axis, keepdim=True).relu()

    def _frugal_move(
        self, old: Iterate, dual: Tensor, denoise: Denoiser | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        pull, flux = self.projector.T(dual) if self.projector.has_rays else dual, old.flux
        out = room_for(pull) if pull is dual else pull
        moved = torch.addcmul(old.maps, pull, self.step_size, value=-1, out=out)
        if self.bound is None:
            moved, flux = (moved, flux) if denoise is None else denoise(moved, flux)
            return moved.relu_(), flux, old.surplus
        if denoise is not None:
            moved, flux = denoise(moved.addcmul_(old.surplus, self.scale, value=-1), flux)
            moved.addcmul_(old.surplus, self.scale)
        steps = self.scale.square()
        maps = project_maps(moved.mul_(self.scale), self.bound, dim=self._axis, steps=steps)
        surplus = moved.sub_(maps).div_(steps).amax(self._axis, keepdim=True).relu_()
        return maps.div_(self.scale), flux, surplus

    @property
    def _axis(self) -> int:
        """That of the materials."""
        return -self.projector.geometry.ndim - 1


def prepare(
    projector: Projector,
    ramp: Tensor,
    target: Tensor,
    covariance: Tensor,
    step_size: Tensor,
    scale: Tensor,
    bound: float | None,
    model_error: Tensor | None = None,
    haste: float = 1.0,
) -> Iteration:
    """The iteration for half the squared distance of W maps from `target`, in the metric of its covariance.

    Args:
        ramp: from `ramp_preconditioner`.
        target: (..., M, *sinogram_shape) line integrals.
        covariance: (..., M, M) that all rays share; `Iteration.around` adds each ray's own.
        step_size: of the maps; broadcastable to them, and the same for all materials.
        scale: (..., M) what a value of 1 stands for in each map. The sum of maps * scale is at most `bound`.
        model_error: (..., M, M) with the eigenvectors of `covariance`. Adds this multiple of the inverse
            preconditioner to the covariance: an error that lies in the image, not in single rays.
        haste: lengthens the dual step. If all rays weigh the same, 1.15 is stable even if the norm is a tenth
            short.
    """
    axes = (..., *[None] * projector.geometry.ndim)
    variances, basis = torch.linalg.eigh(covariance)
    response = 1 / (step_size / (haste * _MAPS_SHARE * ramp) + variances.to(target)[axes])
    slack_step = _SLACK_SHARE * step_size / ramp.max()
    retention = None
    if model_error is not None:
        identity = torch.eye(model_error.shape[-1], dtype=model_error.dtype, device=model_error.device)
        retention = torch.linalg.inv_ex(identity + model_error).inverse.to(target)
    parts = (covariance.to(target), basis.to(target), response, step_size, scale[axes])
    return Iteration(projector, target, *parts, bound, slack_step, None, retention)


def mix(matrix: Tensor, values: Tensor, ndim: int) -> Tensor:
    """(..., M, M) times (..., M, *grid), for a grid of `ndim` axes."""
    flat = values.flatten(-ndim)
    room = room_for(flat) if matrix.shape == (len(flat),) * flat.ndim else None
    return torch.matmul(matrix, flat, out=room).unflatten(-1, values.shape[-ndim:])


def ramp_preconditioner(projector: Projector, like: Tensor) -> Tensor:
    """(views, detectors + 1) filter for `apply_filter`, scaled so that W^T filter W has norm 1."""
    ramp = _ramp(projector.geometry).to(like)
    return ramp / _norm(projector, like.device)


def _ramp(geometry: Geometry) -> Tensor:
    """A ramp up to the frequency at which neighbouring views stop overlapping, and flat above."""
    if isinstance(geometry, ImageGrid):
        return torch.ones(1, geometry.shape[-1] + 1)
    shares = ray_shares(geometry).mean(1, keepdims=True)
    size = min(geometry.pixel_sizes[-2:])
    across = max(np.multiply(geometry.shape, geometry.pixel_sizes)[-2:])
    spacing = geometry.detector_spacings[-1] / geometry.magnification
    knee = spacing * min(1 / (across * np.median(shares)), 0.5 / size)
    return ramp_response(geometry.detector_shape[-1]).clamp_max(knee) * torch.from_numpy(shares)


@lru_cache(maxsize=16)
def _norm(projector: Projector, device: torch.device) -> Tensor:
    image = torch.randn(projector.geometry.shape, generator=torch.Generator().manual_seed(0)).to(device)
    ramp = _ramp(projector.geometry).to(image)
    for _ in range(_POWER_ITERATIONS):
        image = projector.T(apply_filter(projector(image / image.norm().clamp_min(1e-30)), ramp))
    return image.norm()
