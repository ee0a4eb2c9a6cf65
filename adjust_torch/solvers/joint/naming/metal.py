"""Metal in a soft object. Its streaks would drown any agent, so the other windows read around its rays."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from adjust_torch.measurements.measurements import bridged, bridges
from adjust_torch.priors.filters import blur, soften
from adjust_torch.projectors import Projector

# Multiples of the object's usual attenuation: above the first lies metal, and above the second its rim.
METAL, _RIM = 6.0, 4.0
# With a larger share of the object's rays behind it, too few are left.
_MOST_BEHIND = 0.45


@dataclass(frozen=True)
class Metal:
    """Attributes:

    voxels: (*grid) True in it and in its rim.
    behind: (*sinogram_shape) True for the rays through it.
    level: (*grid) the image without its streaks.
    """

    voxels: Tensor
    behind: Tensor
    level: Tensor

    @classmethod
    def of(cls, projector: Projector, lines: Tensor, level: Tensor, noise: Tensor) -> Self | None:
        """From `lines`, their image and their noise, in usual attenuations. None if it cannot be avoided."""
        core = (level > METAL).to(level)
        behind = projector(soften(core, core.ndim)) > 0
        if not 0 < behind.sum() < _MOST_BEHIND * (lines > 3 * noise).sum():
            return None
        voxels = (blur(core, core.ndim, 5) > 0) & (level > _RIM)
        without = soften(projector.fbp(bridged(lines, behind)), level.ndim)
        return cls(voxels, behind, torch.where(voxels, level, without.clamp_max(0.99 * _RIM)))

    def around(self, readouts: Tensor) -> Tensor:
        """(K, *sinogram_shape) that take the rays behind it from their neighbours."""
        left, right, way = (part.expand_as(readouts) for part in bridges(self.behind))
        around = torch.zeros_like(readouts).scatter_add_(-1, left, readouts * (1 - way))
        return around.scatter_add_(-1, right, readouts * way)
