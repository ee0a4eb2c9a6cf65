"""Means of the maps over regions, and their errors.

A region's mean is compared with what the data alone say of it: the same mean after a filtered back
projection of the residual is added. That is linear in the data, so its noise is known, and it is free of the
prior and the constraints, so the difference is their bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.devices import batch_values
from adjust_torch.solvers.joint.maps.prior import blur
from adjust_torch.solvers.joint.verdict.cells import Pooling
from adjust_torch.solvers.joint.verdict.residual import Residual
from adjust_torch.solvers.joint.verdict.tomography import Tomography
from adjust_torch.solvers.result import Estimate

# A grid rings beside an edge. By the width of a blur: the share of its effect on a mean that is error.
_RINGING = {3: 0.35, 5: 0.05}
# It also places the object's outline only to about this share of a voxel, which scales all values.
_OUTLINE = 0.08
# The prior and the constraints leave a mean at most about this share of a back projection's noise.
_NOISE_LEFT = 0.9
_RAYS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class RegionSums:
    """Float64 on the CPU. They add up over the parts of a volume.

    Attributes:
        voxels: (R, 1).
        values: (R, M) sum of each map over each region.
        shortfalls: (R, M) how much more the data alone put there.
        variances: (R, M) of what the data alone put there, from noise and from the grid.
    """

    voxels: Tensor
    values: Tensor
    shortfalls: Tensor
    variances: Tensor

    @property
    def means(self) -> Tensor:
        return self.values / self.voxels.clamp_min(1)

    def estimates(self, calibration: Tensor) -> list[list[Estimate]]:
        """By region and map, given the (R, M) errors of calibration."""
        voxels = self.voxels.clamp_min(1)
        noise, shortfall = _NOISE_LEFT * self.variances.sqrt() / voxels, self.shortfalls.abs() / voxels
        # The noise that the mean was spared shows in the shortfall, and is no bias.
        spared = (1 - _NOISE_LEFT**2) * self.variances / voxels.square()
        bias = (shortfall**3 / (shortfall.square() + spared)).nan_to_num()
        error = (noise.square() + calibration.square() + bias.square()).sqrt()
        table = torch.stack([self.means, error, noise, calibration, bias], -1).tolist()
        return [[Estimate(*values) for values in row] for row in table]


def region_sums(
    masks: Sequence[Tensor], maps: Tensor, residual: Residual, tomography: Tomography, pooling: Pooling
) -> tuple[RegionSums, Tensor]:
    """For boolean masks of the grid's shape and the (M, *grid) maps. Also gives `Cells.readouts`."""
    readouts = torch.zeros(len(masks), *residual.sums.shape[-3:], dtype=torch.float64)
    sums = torch.zeros(4, len(masks), len(maps), dtype=torch.float64)
    steps = residual.steps.flatten(1)
    variances = residual.variances.flatten(1)
    rings = _ring_variance(residual) if tomography.has_rays else maps.new_zeros(len(maps))
    present = [index for index, mask in enumerate(masks) if mask.any()]
    at_once = batch_values(_RAYS_AT_ONCE, steps.device) // steps.shape[1] + 1
    for first in range(0, len(present), at_once):
        chosen = present[first : first + at_once]
        images = torch.stack([masks[index] for index in chosen]).to(maps)
        voxels = images.flatten(1).sum(1, keepdim=True, dtype=torch.float64)
        readout = tomography.readout(images)
        noise = readout.flatten(1).square() @ variances.T
        noise += readout.sum(-2).flatten(1).square().sum(1, keepdim=True) * rings
        values, ringing = torch.stack([_sums_and_ringing(maps, masks[index]) for index in chosen], 1)
        noise += (ringing / voxels).square().to(noise)
        noise += (_OUTLINE / maps.shape[-1] * tomography.has_rays * values / voxels).square().to(noise)
        parts = [voxels.expand_as(values), values, voxels * (readout.flatten(1) @ steps.T), voxels**2 * noise]
        sums[:, chosen] = torch.stack(parts).cpu()
        readouts[chosen] = (pooling.sums(readout) * voxels[..., None, None]).cpu()
    return RegionSums(sums[0, :, :1], sums[1], sums[2], sums[3]), readouts


def _sums_and_ringing(maps: Tensor, mask: Tensor) -> Tensor:
    """(2, M) float64: each map's sum over a mask, and how much of that the grid's ringing may be."""
    margin = max(_RINGING) // 2
    spans = []
    for axis, other in ((-2, -1), (-1, -2)):
        first, last = mask.any(other).reshape(-1, mask.shape[axis]).any(0).nonzero()[[0, -1], 0].tolist()
        spans.append(slice(max(first - margin, 0), last + margin + 1))
    maps, inside = maps[..., spans[0], spans[1]], mask[..., spans[0], spans[1]].to(maps)
    # A blur is symmetric, so one blurred mask serves for all maps.
    weights = [inside, *(share * (inside - blur(inside, 2, width)) for width, share in _RINGING.items())]
    sums = torch.stack([(maps * one).sum(-1).flatten(1).double().sum(1) for one in weights])
    return torch.stack([sums[0], sums[1:].abs().amax(0)])


def _ring_variance(residual: Residual) -> Tensor:
    """(M,) of the error that a detector pixel has in all views."""
    views, columns = residual.steps.shape[-2:]
    if columns < 2:
        return residual.steps.new_zeros(len(residual.steps))
    scatter = residual.steps.mean(-2).diff().square().flatten(1).mean(1) / 2
    return (scatter - residual.steps.square().flatten(1).mean(1) / views).relu()


def labels_of(masks: Sequence[Tensor], like: Tensor) -> Tensor:
    """(*grid) int16, for a (*grid) tensor `like`."""
    labels = torch.zeros_like(like, dtype=torch.int16)
    for number, mask in enumerate(masks, start=1):
        labels.masked_fill_(mask, number)
    return labels
