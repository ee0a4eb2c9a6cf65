"""Whether the maps give the line integrals that the rays ask for, and if not, what stands in the way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.solvers.joint.maps.prior import blur
from adjust_torch.solvers.joint.verdict.residual import Residual
from adjust_torch.solvers.joint.verdict.tomography import Tomography

# A grid places edges to within this share of a voxel, once the residual is smoothed.
GRID_ERROR = 0.2
# Voxels over which the residual is averaged along the detector. That removes most of the grid's error.
_SMOOTHED_VOXELS = 3
# The prior trades some fit for less noise, and the noise itself is only estimated.
_NOISE_ALLOWANCE = 1.5
# Widths in coarse voxels at which the maps are compared with the constraints: for inserts and for a body.
_WIDTHS = (5, 13)
# Of a blurred image: more than chance gives any of its voxels.
_DEVIATIONS = 5.0
# An error of the scanner is the same in all voxels, so it has only one chance.
_SCANNER_DEVIATIONS = 3.0
# Streaks and ringing reach this share of the largest value that a map, or their sum, is meant to have.
_ARTEFACTS = 0.01
# Share of the bound from which a voxel counts as filled. Noise must not decide, so it is well below 1.
_FULL = 0.95


@dataclass(frozen=True)
class SpatialSums:
    """Float64 scalars on the CPU, unless stated. They add up over the parts of a volume.

    Attributes:
        missed: squares of the smoothed residual.
        noise: what noise alone would make of `missed`.
        slope: what moving every edge by one voxel would make of it.
        signal: squares of the model.
        inconsistent: the part of `missed` that no image could explain.
        edges: (3, C, 2), as in `Residual`.
        spectrum, rays: (C,) sum of the attenuation, and the number of rays; 0 if the data are images.
        moments: (2, M) sums of each map and of its square.
        occupied, unseen: coarse voxels of the object that all views see, and that some do not.
        overfull, excess: voxels in which the data ask for more than the bound, and the sum of how much.
        negative: (M,) voxels in which they ask for less than nothing.
    """

    missed: Tensor
    noise: Tensor
    slope: Tensor
    signal: Tensor
    inconsistent: Tensor
    edges: Tensor
    spectrum: Tensor
    rays: Tensor
    moments: Tensor
    occupied: Tensor
    unseen: Tensor
    overfull: Tensor
    excess: Tensor
    negative: Tensor

    @property
    def has_rays(self) -> bool:
        return bool(self.rays > 0)

    @property
    def typical(self) -> Tensor:
        """(M,) the value of each map where it is present."""
        return (self.moments[1] / self.moments[0]).nan_to_num(0, 0, 0).abs()

    @property
    def share(self) -> float:
        """The misfit beyond noise, as a share of the model."""
        return float(
            ((self.missed - _NOISE_ALLOWANCE * self.noise).relu() / self.signal.clamp_min(1e-300)).sqrt()
        )


def spatial_sums(
    maps: Tensor,
    residual: Residual,
    tomography: Tomography,
    bound: float | None,
    drift: Tensor,
    core: slice,
    own: Tensor,
) -> SpatialSums:
    """Voxels count only within the slices `core`, and lines where (..., 1) `own` is 1.

    `drift` holds the (M, Q, M) `leaks` of the scanner's errors.
    """
    core = core if maps.ndim == 4 else slice(None)
    width = 2 * round(max(_SMOOTHED_VOXELS * tomography.rays_per_voxel - 1, 2) / 2) + 1
    # Dark rays must not drown the others.
    trust = (residual.noise.median() / residual.noise).clamp_max(1).sqrt()
    missed, fitted = blur(torch.stack([residual.missed * trust, residual.fitted]), 1, width)
    sums = [
        (missed * own).square().sum(dtype=torch.float64),
        (residual.noise * trust.square() * own).sum(dtype=torch.float64) / width,
        (fitted.diff() * trust[..., 1:] * own * tomography.rays_per_voxel).square().sum(dtype=torch.float64),
        (fitted * trust * own).square().sum(dtype=torch.float64),
    ]
    # It takes four passes of the projector, and only tells of the cause of a misfit.
    is_worth_it = tomography.has_rays and sums[0] - sums[1] > (GRID_ERROR / 2) ** 2 * sums[2]
    inconsistent = (
        _inconsistent(blur(residual.missed, 1, width), trust, tomography)
        if is_worth_it
        else torch.zeros_like(missed)
    )
    sums += [
        (inconsistent * own).square().sum(),
        residual.edges,
        residual.spectrum,
        own.sum() * missed.shape[-1] * tomography.has_rays,
        torch.stack([maps[:, core].flatten(1).sum(1), maps[:, core].flatten(1).norm(dim=1).square()]),
        *_violations(tomography.coarse.resized(maps), residual, tomography.coarse, bound, drift, core),
    ]
    return SpatialSums(*(value.double().cpu() for value in sums))


def _inconsistent(missed: Tensor, trust: Tensor, tomography: Tomography) -> Tensor:
    """What is left of `missed` after two steps towards an image that explains it, times `trust`."""
    for _ in range(2):
        explained = tomography.projector(tomography.image(missed) * tomography.inside)
        weighted = explained.double() * trust.square()
        missed = missed - explained * (
            (missed * weighted).sum() / (explained * weighted).sum().clamp_min(1e-300)
        )
    return missed * trust


def _violations(
    maps: Tensor, residual: Residual, tomography: Tomography, bound: float | None, drift: Tensor, core: slice
) -> tuple[Tensor, ...]:
    """The last five fields of `SpatialSums`."""
    steps = torch.cat([residual.steps, residual.steps.sum(0, keepdim=True)])
    scatter = steps.square().flatten(1).mean(1).sqrt().view(-1, *[1] * (maps.ndim - 1))
    shortfall, noise = tomography.image(residual.steps) / tomography.unit, tomography.noise
    peaks = maps.flatten(1).amax(1).view(-1, *[1] * (maps.ndim - 1))
    is_object = (maps > 0.1 * peaks).any(0)
    is_occupied = is_object & tomography.inside
    overfull, excess = torch.zeros_like(is_occupied), torch.zeros_like(maps[0])
    negative = torch.zeros_like(maps, dtype=torch.bool)
    drift = torch.cat([drift, drift.sum(0, keepdim=True)])
    doubt = (
        torch.stack([(torch.tensordot(one.T @ one, maps, 1) * maps).sum(0) for one in drift]).relu().sqrt()
    )
    for width in _WIDTHS:
        chance = _DEVIATIONS * scatter * blur(noise, 2, width)[tomography.inside].square().mean().sqrt()
        chance = chance + _SCANNER_DEVIATIONS * blur(doubt, 2, width)
        wanted = blur(maps + shortfall, 2, width)
        negative |= wanted < -(chance[:-1] + _ARTEFACTS * peaks)
        if bound is not None:
            above = wanted.sum(0) - bound
            overfull |= above > chance[-1] + _ARTEFACTS * bound
            excess = excess.maximum(above)
    if bound is not None:
        # All that is filled to the bound, taken together, shows an excess that is lost in any voxel's noise.
        is_full = (blur(maps.sum(0), 2, _WIDTHS[0]) > _FULL * bound) & is_occupied
        count = is_full.sum().clamp_min(1)
        above = ((maps + shortfall).sum(0) * is_full).sum() / count - bound
        chance = _DEVIATIONS * scatter[-1] * tomography.readout(is_full[None]).norm()
        chance = chance + _SCANNER_DEVIATIONS * (doubt[-1] * is_full).sum() / count
        is_above = above > chance + _ARTEFACTS * bound
        overfull |= is_full & is_above
        excess = torch.where(is_full & is_above, above, excess)
    overfull &= is_occupied
    # Some views miss the grid's corners, but others see all of a grid that is no wider than the detector.
    y, x = (torch.linspace(-1, 1, side, device=maps.device) for side in maps.shape[-2:])
    is_unseen = is_object & ~tomography.inside & (torch.hypot(y[:, None], x) <= 1)
    counted = (is_occupied, is_unseen, overfull, excess * overfull)
    return *(values[core].sum() for values in counted), (negative & is_occupied)[:, core].flatten(1).sum(1)


def deviations(residual: Residual, tomography: Tomography) -> Tensor:
    """(M, *grid) standard deviation of each voxel in a filtered back projection."""
    gain = tomography.noise[tomography.inside].square().mean()
    gathered = tomography.coarse.projector.T(
        torch.cat([residual.variances, torch.ones_like(residual.noise)[None]])
    )
    return tomography.resized(gathered[:-1].mul_(gain / gathered[-1].clamp_min(1e-30)).relu_().sqrt_())
