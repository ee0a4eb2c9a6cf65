"""The prior of material maps: a place holds few materials, and mostly the same ones as its neighbours.

It is total variation plus the maps' sum, each weighed voxel by voxel. Where a map has no edge, the first is
strong enough to remove all its noise; where it is absent, so is the second. Both fall away where the map
shows an edge or an amount beyond noise, which is the tangent of a bounded penalty. So contrast is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.priors.filters import blur, soften, steepness
from adjust_torch.priors.total_variation import smooth

# Takes maps and the flux that it returned last time; returns both anew.
Denoiser = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# The weight at which total variation just removes the noise of a flat map.
USUAL_WEIGHT = 0.7
# In a voxel's noise: the slope of a map, its mean slope nearby, and the slope of all maps together, at each
# of which total variation has a quarter of its strength.
_OWN_SLOPE, _NEARBY_SLOPE, _SHARED_SLOPE = 6.6, 8.8, 120.0
# Likewise the amount, for the sum.
_AMOUNT = 0.6
_NEARBY_WIDTH, _DUAL_STEPS = 9, 6


@dataclass(frozen=True)
class MaterialPrior:
    """For (..., M, *grid) maps in units of their amplitude.

    Attributes:
        noise: (..., M, 1, ...) of a voxel of each map if the others are known. So spectra that are alike do
            not weaken the prior, as they would if each map had to take the noise that they share.
        step_size: of the maps in the primal-dual iteration.
    """

    ndim: int
    noise: Tensor
    step_size: Tensor

    def to(self, like: Tensor) -> "MaterialPrior":
        return MaterialPrior(self.ndim, self.noise.to(like), self.step_size.to(like))

    def denoiser(self, weight: Tensor | float, maps: Tensor | None = None) -> Denoiser:
        """Its proximal step, weighed by these `maps`; without any, plain total variation.

        With `maps` it has no gradients, and writes over the values that it is given.
        """
        radius = self.step_size * weight / self.noise
        if maps is None:
            return lambda values, flux: smooth(values, flux, radius, _DUAL_STEPS)
        amounts = soften(maps, self.ndim).div_(self.noise)
        own, slopes = steepness(amounts, self.ndim), steepness(maps, self.ndim).div_(self.noise)
        shrinkage = torch.div(radius, amounts.div_(_AMOUNT).add_(1).square_(), out=amounts)
        own.div_(_OWN_SLOPE).add_(blur(slopes, self.ndim, _NEARBY_WIDTH), alpha=1 / _NEARBY_SLOPE)
        shared = slopes.square_().sum(-self.ndim - 1, keepdim=True).sqrt_()
        radii = torch.div(radius, own.add_(shared.div_(_SHARED_SLOPE).add_(1)).square_(), out=own)
        return lambda values, flux: smooth(values.sub_(shrinkage), flux, radii, _DUAL_STEPS)
