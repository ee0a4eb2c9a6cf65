"""Means of the maps over regions, and their errors, from a result alone.

A region's mean is compared with what the data alone say of it: the same mean after a filtered back
projection of the residual is added. That is linear in the data, so its noise is known, and it is free of the
prior and the constraints, so the difference is their bias. A material that the region lacks cannot be traded
against the others, so it adds nothing to their errors.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning
from adjust_torch.priors.filters import blur
from adjust_torch.problem import checked_regions
from adjust_torch.result import Estimate, Result, Uncertainty

# A grid rings beside an edge: this share of a blur's effect on a mean is error.
_RINGING = 0.2
# It also places the object's outline only to about this share of a voxel, which scales all values.
_OUTLINE = 0.08
# The prior and the constraints leave a mean at most about this share of a back projection's noise.
_NOISE_LEFT = 0.9
# If this share of a region is at the bound, its sum is right to the second.
_MOSTLY_FULL, _FULL_TO = 0.15, 0.03
# Spectra with this cosine are nearly the same, and one may hide this share of a blend's second part.
_ALIKE, _OF_THE_SECOND = 0.99, 0.4
_VOXELS_AT_ONCE = 1 << 22


def measure(result: Result, regions: Mapping[str, Any]) -> dict[str, dict[str, Estimate]]:
    """Each map's mean over each region, with its error, by region and then by material.

    Args:
        result: from `reconstruct` or `load_result`; the scan is not needed. A result of a release that did
            not store `uncertainty` gives means whose errors are infinite, and a warning that says so.
        regions: boolean masks of the grid's shape, by name.
    """
    masks = checked_regions(regions, tuple(result.maps.shape[1:]), result.maps.device)
    if result.uncertainty is None:
        warnings.warn(
            "This result was stored without what errors are worked out from, so its means have none. Solve "
            "the scan again to get them.",
            AdjustWarning,
            stacklevel=2,
        )
    return {name: estimates(result, mask) for name, mask in masks.items()}


def estimates(result: Result, mask: Tensor) -> dict[str, Estimate]:
    """For a boolean mask of the grid's shape. It reads the slices that the mask touches, a few at a time."""
    rows, known = result.used_maps, result.uncertainty
    sums = sum(_sums(result, mask, place) for place in _places(mask))
    assert isinstance(sums, Tensor)
    (voxels, variance, full), (means, shortfall, ringing) = sums[:3], sums[3:].view(3, -1) / sums[0]
    names = [result.materials[row] for row in rows]
    if known is None:
        return {name: Estimate(float(mean), *[math.inf] * 4) for name, mean in zip(names, means, strict=True)}
    shown = result.folding()
    # The map of the bulk holds its light tissue already.
    own = torch.cat([means[: len(rows)] - shown[:, len(rows) :] @ means[len(rows) :], means[len(rows) :]])
    gains, variances = _gains(known.precision / (variance / voxels**2), shown, own, shortfall)
    grid = torch.hypot(
        _RINGING * ringing[: len(rows)], _OUTLINE / mask.shape[-1] * known.has_rays * means[: len(rows)]
    )
    noise, pull = torch.hypot(_NOISE_LEFT * variances.sqrt(), grid), (gains @ shortfall).abs()
    # The noise that the mean was spared shows in the pull, and is no bias.
    bias = (pull**3 / (pull.square() + variances)).nan_to_num()
    shifts = moved(known.shifts, gains, own)
    if result.sum_bound and full > _MOSTLY_FULL * voxels:
        # Voxels that are just full show that the sum has not moved, and with it the blend of a rock's
        # minerals.
        total = shifts.sum(1, keepdim=True)
        shifts = shifts - total * (total.T @ shifts) / (
            total.square().sum() + (_FULL_TO * result.sum_bound) ** 2
        )
    calibration = shifts.norm(dim=0)
    error = (
        (noise.square() + calibration.square() + bias.square()).sqrt().clamp_max(result.sum_bound or math.inf)
    )
    table = torch.stack([means[: len(rows)], error, noise, calibration, bias], -1).tolist()
    return {name: Estimate(*values) for name, values in zip(names, table, strict=True)}


def typical_shifts(result: Result, shown: Tensor, shifts: Tensor, amounts: Tensor) -> Tensor:
    """(M,) how far (Q, M', M' + 1) `shifts` move each (M, M') `shown` map, among its (M', M') `amounts`."""
    assert result.uncertainty is not None
    precision = 1e3 * result.uncertainty.precision
    gains = (_gains(precision, shown, own, 0 * own)[0] for own in amounts[: len(shown)])
    return torch.stack([moved(shifts, gain, amounts[row])[:, row].norm() for row, gain in enumerate(gains)])


def moved(shifts: Tensor, gains: Tensor, means: Tensor) -> Tensor:
    """(Q, M) what each shift does to the shown maps."""
    return shifts @ torch.cat([means, means.new_ones(1)]) @ gains.T


def are_alike(precision: Tensor) -> Tensor:
    """(M', M') whether the maps with this `Uncertainty.precision` have nearly the same spectra."""
    return precision > _ALIKE * precision.diagonal().outer(precision.diagonal()).sqrt()


def _gains(precision: Tensor, shown: Tensor, means: Tensor, shortfall: Tensor) -> tuple[Tensor, Tensor]:
    """(M, M') what each shown map takes up of an error in the data's own answer; and its (M,) variance.

    The other maps may change by about as much as they hold, or as the data would put into each of them alone.
    """
    scale = precision.diagonal().rsqrt()
    precision, room = precision * scale.outer(scale), means.abs() / scale

    def covariances(free: Tensor) -> Tensor:
        return torch.linalg.inv(precision + torch.diag_embed((free == 0) / (room.square() + 1) + 1e-12))

    wanted = (covariances(torch.eye(len(scale))) @ (precision @ (shortfall / scale))).diagonal()
    room = room.maximum(room + wanted)
    if len(room) > 2:
        # Two materials can imitate a third, so a blend may well hold one that is nearly the same as its own.
        alike = (room * are_alike(precision)).amax(1)
        room = room.maximum(alike.minimum(_OF_THE_SECOND * room.topk(2).values[1]))
    rows = (shown * scale)[:, None] @ covariances(shown)
    return (rows @ precision)[:, 0] / scale, (rows[:, 0] * shown * scale).sum(1)


def _places(mask: Tensor) -> list[tuple[slice, ...]]:
    """Boxes that hold the mask and a margin within each slice."""
    spans = []
    for axis in range(mask.ndim):
        first, last = mask.movedim(axis, 0).flatten(1).any(1).nonzero()[[0, -1], 0].tolist()
        spans.append(slice(max(first - 1, 0), last + 2) if axis >= mask.ndim - 2 else slice(first, last + 1))
    if mask.ndim == 2:
        return [tuple(spans)]
    step = _VOXELS_AT_ONCE // mask[0][tuple(spans[1:])].numel() + 1
    return [
        (slice(first, min(first + step, spans[0].stop)), *spans[1:])
        for first in range(spans[0].start, spans[0].stop, step)
    ]


def _sums(result: Result, mask: Tensor, place: tuple[slice, ...]) -> Tensor:
    """Over one box: its voxels, their sum's variance, the full ones; (3, M') maps, shortfalls, ringing."""
    known, maps = result.uncertainty, result.maps[(slice(None), *place)][result.used_maps]
    maps = maps if result.tissue is None else torch.cat([maps, result.tissue[place][None]])
    inside = mask[place].to(maps)
    # A blur is symmetric, so one blurred mask serves for all maps.
    pairs = [
        (maps, inside),
        (maps if known is None else known.shortfall[(slice(None), *place)], inside),
        (maps, inside - blur(inside, 2, 3)),
    ]
    sums = [(values * weights).sum(-1).flatten(1).double().sum(1) for values, weights in pairs]
    variance = (
        inside.sum() if known is None else _variance(known, inside * known.noise[place], place, mask.shape)
    )
    is_full = maps[: len(result.used_maps)].sum(0) > (1 - _FULL_TO) * (result.sum_bound or math.inf)
    counts = inside.sum(dtype=torch.float64), variance.double(), (inside * is_full).sum(dtype=torch.float64)
    return torch.cat([torch.stack(counts), *sums]).cpu()


def _variance(known: Uncertainty, weights: Tensor, place: tuple[slice, ...], shape: torch.Size) -> Tensor:
    """Of a weighted sum of voxels, in units of the inverse of `Uncertainty.precision`."""
    if not known.has_rays:
        return weights.square().sum()
    # The noise of a filtered back projection rises with the frequency.
    sides = [side + max(side // 2, 8) for side in weights.shape[-2:]]
    down, across = (torch.fft.fftfreq(side, device=weights.device) for side in sides)
    power = (
        math.pi
        * torch.hypot(down[:, None], across).clamp_min(0.3 / max(sides))
        * (down.sinc()[:, None] * across.sinc()) ** 2
    )
    variance = (torch.fft.fft2(weights, sides).abs().square() * power).sum() / math.prod(sides)
    # Rings add to the part of a region that is the same all around the axis.
    y, x = (
        torch.arange(side, device=weights.device)[own] - (side - 1) / 2
        for side, own in zip(shape[-2:], place[-2:], strict=True)
    )
    radii = torch.hypot(y[:, None], x).long().flatten()
    around = weights.new_zeros(weights.numel() // len(radii), sum(shape[-2:])).index_add_(
        1, radii, weights.reshape(-1, len(radii))
    )
    share = (
        around.square() / (math.pi * (2 * torch.arange(around.shape[1], device=around.device) + 1))
    ).sum() / weights.square().sum().clamp_min(1e-30)
    return variance * (1 + known.rings * share.clamp_max(1))
