"""Windows on the object. A mean over any of them is a mixture of the true entries, whatever lies inside.

A window is the part of a tile whose attenuation lies in one band. That gathers thin vessels and scattered
grains, but nothing depends on its being uniform.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from adjust_torch.measurements.measurements import bridged
from adjust_torch.priors.filters import blur, soften
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter, field_of_view, ramp_response, ray_shares, row_shares
from adjust_torch.solvers.joint.naming.coarse_scan import CoarseScan
from adjust_torch.solvers.joint.naming.metal import Metal

_TILES = 25
# Borders of the bands, as multiples of the object's usual attenuation. Below the first lies air.
_BANDS = (0.12, 0.6, 0.94, 1.04, 1.15, 1.35, 1.7, 2.5, 4.0, 8.0, 16.0)
# Bands are at least this many deviations of a voxel wide, or they would sort the noise.
_NARROWEST = 3.0
# A band's crumbs, with fewer voxels than this or than this share of a tile, make one window together.
_FEWEST_VOXELS, _LEAST_SHARE = 4, 0.01
# `Windows.leak` of a scan that can be inverted exactly, and of a cone, which cannot.
_LEAKS = (0.003, 0.025)


@dataclass(frozen=True)
class Windows:
    """K windows. The last are of known content: the user's regions, and then the rays that miss the object.

    Attributes:
        shadows: (K, rays) mm that each ray travels in each window; zero for those of known content.
        readouts: (K, rays) turn line integrals into means over the windows.
        overlaps: (K, K) what each readout makes of each window. Float64 on the CPU, like the next.
        sorted_noise: (C,) the spectrum along which the bands were cut, times a voxel's noise.
        usual: (C,) 1/mm, the object's usual attenuation.
        volumes: the voxels of each window whose content is not known.
        leak: the share of the others that every window takes up, beyond the `overlaps`.
        is_metal: (K,) on the CPU. If any is, the others do not see it.
    """

    shadows: Tensor
    readouts: Tensor
    overlaps: Tensor
    sorted_noise: Tensor
    usual: Tensor
    volumes: Tensor
    leak: float
    is_metal: Tensor

    @classmethod
    def of(cls, sample: CoarseScan, known: list[Tensor], has_metal: bool = False) -> Self:
        """`known` are masks on the sample's grid. If it `has_metal`, that is avoided where it can be."""
        projector = sample.projector
        lines, noise, spectrum = _quietest(sample)
        level, scatter = soften(projector.fbp(torch.stack([lines, noise])), projector.geometry.ndim)
        deviation = scatter.square().mean().sqrt()
        inside = field_of_view(projector.geometry).to(level.device)
        values = level[inside].relu()
        # The median of what is not air, which a few dense grains do not move.
        usual = values[values >= 0.5 * values.mean()].median().clamp_min(1e-30)
        metal = Metal.of(projector, lines / usual, level / usual, noise.std() / usual) if has_metal else None
        masks, is_air = _masks(metal.level if metal else level / usual, float(deviation / usual), inside)
        is_metal = (masks * (metal.voxels if metal else 0)).flatten(1).any(1)
        if projector.has_rays:
            # A sharp border would pick up the ringing beside each edge.
            masks = soften(masks, level.ndim)
        shadows = projector(torch.cat([masks, *(mask[None].to(masks) for mask in known)]))
        readouts, is_metal = _readouts(projector, shadows), pad(is_metal, (0, len(known)))
        if metal:
            readouts[~is_metal] = metal.around(readouts[~is_metal])
        readouts, shadows = readouts.flatten(1), shadows.flatten(1)
        shadows[len(masks) :] = 0
        readouts /= (readouts @ shadows.sum(0)).clamp_min(1e-30)[:, None]
        if projector.has_rays:
            paths = ((~is_air).to(shadows) @ shadows[: len(masks)]).view_as(lines)
            air = _through_air(paths, lines, noise.std()) / (paths.square().sum() / paths.sum()).nan_to_num(1)
            readouts, shadows = torch.cat([readouts, air]), torch.cat([shadows, 0 * air])
        parts = (readouts @ shadows.T, spectrum * deviation, spectrum * usual, masks.flatten(1).sum(1))
        overlaps, sorted_noise, usual, volumes = (part.double().cpu() for part in parts)
        leak = _LEAKS[projector.geometry.beam == "cone"]
        is_metal = pad(is_metal.cpu(), (0, len(readouts) - len(is_metal)))
        return cls(shadows, readouts, overlaps, sorted_noise, usual, volumes, leak, is_metal)


def _through_air(paths: Tensor, lines: Tensor, deviation: Tensor) -> Tensor:
    """(up to 2, rays) means over the rays that miss the object: near it, and far from it.

    They bound scatter and the flat field's level. What is too faint for a window, such as foam, is left out.
    """
    misses = paths == 0
    misses &= lines < lines.masked_fill(~misses, torch.nan).nanmedian() + 3 * deviation
    is_near = blur(paths, 1, paths.shape[-1] // 10 | 1) > 0
    groups = torch.stack([misses & is_near, misses & ~is_near]).flatten(1).to(lines)
    groups = groups[groups.mean(1) > 0.005]
    return groups / groups.sum(1, keepdim=True)


def _readouts(projector: Projector, shadows: Tensor) -> Tensor:
    """The transpose of a filtered back projection, up to a factor for each window."""
    geometry = projector.geometry
    if not projector.has_rays:
        return shadows.clone()
    shares = torch.from_numpy(ray_shares(geometry) * row_shares(geometry)).to(shadows)
    readouts = apply_filter(shadows, ramp_response(shadows.shape[-1]).to(shadows)) * shares
    if geometry.beam != "parallel":
        # A back projection has the magnification once more than a shadow, whose size shows it.
        sizes = shadows.sum((1, 3) if geometry.ndim == 3 else 2, keepdim=True)
        readouts *= (sizes / sizes.amax(-2, keepdim=True).clamp_min(1e-30)) ** (1 / (geometry.ndim - 1))
    return readouts


def _quietest(sample: CoarseScan) -> tuple[Tensor, Tensor, Tensor]:
    """Each ray as a multiple of the object's (C,) mean spectrum; a draw of that's noise; and the spectrum."""
    trust = sample.trust
    spectrum, variance = (
        (values * trust).flatten(1).sum(1) / trust.flatten(1).sum(1).clamp_min(1e-9)
        for values in (sample.attenuation, sample.variance)
    )
    along = spectrum.view(-1, *[1] * (trust.ndim - 1))
    weights = trust * along / variance.clamp_min(1e-30).view_as(along)
    total = (weights * along).sum(0)
    weights = weights / total.clamp_min(1e-30)
    lines = bridged((weights * sample.attenuation).sum(0), total <= 0)
    noise = torch.randn(lines.shape, generator=torch.Generator().manual_seed(0)).to(lines)
    return lines, noise * (weights.square() * sample.variance).sum(0).sqrt(), spectrum


def _masks(level: Tensor, deviation: float, inside: Tensor) -> tuple[Tensor, Tensor]:
    """(K, *grid) masks, and which are air; from an image and its noise, in usual attenuations."""
    borders = [_BANDS[0]]
    for border in _BANDS[1:]:
        borders += [border] * (border > borders[-1] + _NARROWEST * deviation)
    # In much noise, a window whose voxels were picked for being low would seem to hold less than nothing.
    bands = torch.bucketize(level, level.new_tensor(borders)).clamp_min(int(_NARROWEST * deviation > 0.5))
    tiles, count = _tiles(level, _TILES)
    labels = bands * (count + 1) + torch.where(bands == 0, _tiles(level, 4)[0], tiles)
    sizes = torch.zeros_like(level.flatten()[:1]).repeat((len(borders) + 1) * (count + 1))
    sizes.index_add_(0, labels.flatten(), inside.flatten().to(sizes))
    is_crumb = sizes[labels] < max(_FEWEST_VOXELS, _LEAST_SHARE * level.numel() / count)
    labels = torch.where(is_crumb, bands * (count + 1) + count, labels).masked_fill(~inside, -1)
    used = labels[inside].unique()
    return (labels == used.view(-1, *[1] * level.ndim)).to(level), used <= count


def _tiles(like: Tensor, wanted: float) -> tuple[Tensor, int]:
    """(*grid) the number of each voxel's tile, of about so many nearly cubic ones; and their count."""
    tiles, count = like.new_zeros((), dtype=torch.long), 1
    for axis, side in enumerate(like.shape):
        rest = like.shape[axis:]
        cuts = min(max(round(side * (wanted / count / rest.numel()) ** (1 / len(rest))), 1), side)
        tiles = tiles[..., None] * cuts + torch.arange(side, device=like.device) * cuts // side
        count *= cuts
    return tiles, count
