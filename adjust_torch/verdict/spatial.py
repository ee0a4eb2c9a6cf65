"""Whether the maps give the line integrals that the rays ask for, and if not, what stands in the way."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from adjust_torch.geometry import Geometry
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.priors.filters import blur
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.verdict.residual import Residual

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
# Whatever is smooth is looked at on a grid with sides of at most so many voxels: of a scan, and of images.
_COARSE_SIDE, _IMAGE_SIDE = 96, 128
# Streaks and ringing reach this share of the largest value that a map, or their sum, is meant to have.
_ARTEFACTS = 0.01
# No model of the attenuation is better than this share.
_MODEL_ERROR = 1e-3
# Share of the bound from which a voxel counts as filled. Noise must not decide, so it is well below 1.
_FULL = 0.95


class Coarse:
    """The same rays on a grid with larger voxels within each slice, if the scan's is large."""

    def __init__(self, projector: Projector, like: Tensor) -> None:
        self.projector, self._fine, self._like, geometry = (
            projector,
            projector.geometry.shape,
            like,
            projector.geometry,
        )
        shape = np.array([*geometry.shape[:-2], *np.minimum(geometry.shape[-2:], _COARSE_SIDE)])
        if projector.has_rays and tuple(shape) != geometry.shape:
            sizes = np.multiply(geometry.shape, geometry.pixel_sizes) / shape
            self.projector = Projector(
                replace(geometry, shape=tuple(shape), pixel_size=tuple(sizes)), projector.backend
            )
        self.shape = self.projector.geometry.shape

    def pooled(self, images: Tensor) -> Tensor:
        """(K, *coarse grid) from (K, *grid)."""
        return (
            images
            if self.shape == self._fine
            else adaptive_avg_pool2d(images, (self.shape[-2], self.shape[-1]))
        )

    def refined(self, images: Tensor) -> Tensor:
        planes = interpolate(images.reshape(1, -1, *self.shape[-2:]), self._fine[-2:], mode="bilinear")
        return planes.view(len(images), *self._fine)

    def rod(self, width: float) -> Tensor:
        """(*coarse grid) a rod through all slices, off the axis, of this share of the grid's width."""
        rows, columns = self.shape[-2:]
        y, x = ((torch.arange(side) + 0.5) / side - 0.5 for side in (rows, columns))
        distance = torch.hypot(y[:, None] * rows / columns, x - 0.2)
        return ((width / 2 - distance) * columns + 0.5).clamp(0, 1).to(self._like).expand(self.shape)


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
        by_pixel: (2,) squares of the steps from pixel to pixel of the residual's mean over the views; by
            chance.
        paths: (2,) sums of the length of each ray in the object, and of its square.
        moments: (M + 1, M) sums of each map times each map, and times 1.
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
    by_pixel: Tensor
    paths: Tensor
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
    def amounts(self) -> Tensor:
        """(M, M) the usual value of all maps where each one is present."""
        return (self.moments[:-1] / self.moments[-1][:, None]).nan_to_num(0, 0, 0).abs()

    @property
    def typical(self) -> Tensor:
        return self.amounts.diagonal()

    @property
    def chord(self) -> float:
        """mm that a typical ray travels in the object."""
        return max(float((self.paths[1] / self.paths[0]).nan_to_num(1)), 1e-30)

    @property
    def rings(self) -> float:
        """The variance that a pixel has in all views, over that of the mean of its noise."""
        return max(float((self.by_pixel[0] / self.by_pixel[1]).nan_to_num(1, 1)) - 1, 0.0)

    @property
    def share(self) -> float:
        """The misfit beyond noise, as a share of the model."""
        return self._share(0.0)

    @property
    def excess_share(self) -> float:
        """Beyond the grid's own error too."""
        return self._share(GRID_ERROR**2 * float(self.slope))

    def _share(self, allowed: float) -> float:
        return math.sqrt(
            (self.missed - _NOISE_ALLOWANCE * self.noise - allowed).relu() / self.signal.clamp_min(1e-300)
        )


def spatial_sums(
    maps: Tensor,
    shortfall: Tensor,
    residual: Residual,
    projector: Projector,
    coarse: Coarse,
    reduction: Reduction,
    bound: float | None,
    core: slice,
    own: Tensor,
) -> SpatialSums:
    """Voxels count only within the slices `core`, and lines where (..., 1) `own` is 1."""
    core, geometry = core if maps.ndim == 4 else slice(None), projector.geometry
    (rays_per_voxel, width), trust = smoothing(geometry), ray_trust(residual)
    missed, fitted = blur(residual.missed * trust, 1, width), blur(residual.fitted, 1, width)
    sums = [
        (missed * own).square().sum(dtype=torch.float64),
        (residual.noise * trust.square() * own).sum(dtype=torch.float64) / width,
        (fitted.diff() * trust[..., 1:] * own * rays_per_voxel).square().sum(dtype=torch.float64),
        (fitted * trust * own).square().sum(dtype=torch.float64),
    ]
    # It takes four passes of the projector, and only tells of the cause of a misfit.
    is_worth_it = projector.has_rays and sums[0] - sums[1] > GRID_ERROR**2 * sums[2]
    inconsistent = (
        _inconsistent(blur(residual.missed, 1, width), trust, projector) if is_worth_it else 0 * missed
    )
    noisiest = residual.steps[torch.linalg.inv_ex(reduction.typical).inverse.diagonal().argmin()]
    small, flat = coarse.pooled(maps), maps[:, core].flatten(1)
    level = torch.tensordot(reduction.spectra.mean(1), small, 1)
    paths = coarse.projector((level > 0.25 * level.square().sum() / level.sum()).to(level)) * own
    sums += [
        (inconsistent * own).square().sum(),
        residual.edges,
        residual.spectrum,
        own.sum() * missed.shape[-1] * projector.has_rays,
        torch.stack(
            [
                noisiest.mean(-2).diff().square().sum(),
                noisiest.diff().square().mean(-2).sum() / noisiest.shape[-2],
            ]
        ),
        torch.stack([paths.sum(), paths.square().sum()]),
        torch.cat([flat @ flat.T, flat.sum(1)[None]]),
        *_violations(
            small,
            coarse.pooled(shortfall),
            field_of_view(coarse.projector.geometry).to(maps.device),
            reduction,
            bound,
            core,
        ),
    ]
    return SpatialSums(*(value.double().cpu() for value in sums))


def smoothing(geometry: Geometry) -> tuple[float, int]:
    """The rays for each voxel along the detector, and over how many of them the residual is averaged."""
    per_voxel = geometry.pixel_sizes[-1] * geometry.magnification / geometry.detector_spacings[-1]
    return per_voxel, 2 * round(max(_SMOOTHED_VOXELS * per_voxel - 1, 2) / 2) + 1


def ray_trust(residual: Residual) -> Tensor:
    """Dark rays must not drown the others. The reference is a typical ray of the whole scan, in any part."""
    usual = (residual.noise / residual.level).flatten()[:: residual.noise.numel() // 50_000 | 1].median()
    return (usual * residual.excess / residual.noise).clamp_max(1).sqrt()


def _inconsistent(missed: Tensor, trust: Tensor, projector: Projector) -> Tensor:
    """What is left of `missed` after two steps towards an image that explains it, times `trust`."""
    inside = field_of_view(projector.geometry).to(missed.device)
    for _ in range(2):
        explained = projector(projector.fbp(missed) * inside)
        weighted = explained.double() * trust.square()
        missed = missed - explained * (
            (missed * weighted).sum() / (explained * weighted).sum().clamp_min(1e-300)
        )
    return missed * trust


def shrunk(images: Tensor) -> Tensor:
    """(K, *grid) as means over squares, if they are large. Only an `ImageGrid` is so even when `Coarse`."""
    sides = images.shape[-2:]
    factor = min(math.ceil(max(sides) / _IMAGE_SIDE), max(min(sides) // _WIDTHS[-1], 1))
    return images if factor == 1 else avg_pool2d(images, factor, ceil_mode=True)


def _violations(
    maps: Tensor, shortfall: Tensor, inside: Tensor, reduction: Reduction, bound: float | None, core: slice
) -> tuple[Tensor, ...]:
    """The last five fields of `SpatialSums`."""
    maps, shortfall, inside = shrunk(maps), shrunk(shortfall), shrunk(inside[None].float())[0] > 0.5
    along = (-1, *[1] * (maps.ndim - 1))
    peaks = maps.flatten(1).amax(1).view(along)
    is_object = (maps > 0.1 * peaks).any(0)
    is_occupied, shortfall = (
        is_object & inside,
        torch.cat([shortfall, shortfall.sum(0, keepdim=True)]) * inside,
    )
    # A spectrum that is nearly a blend of the others turns the least error of the model into a large amount.
    spectra = reduction.spectra.double()
    leverage = torch.linalg.inv_ex(
        spectra @ spectra.T * (1 + 1e-12 * torch.eye(len(spectra)).to(spectra))
    ).inverse
    leverage = torch.cat([leverage.diagonal(), leverage.sum()[None]]).abs().sqrt().to(maps).view(along)
    doubt = _MODEL_ERROR * leverage * torch.tensordot(reduction.spectra.norm(dim=1), maps, 1)
    overfull, excess = torch.zeros_like(is_occupied), torch.zeros_like(maps[0])
    negative = torch.zeros_like(maps, dtype=torch.bool)
    # The residual of a right model is mostly noise, whose size shows in its finest detail.
    detail = (shortfall - blur(shortfall, 2, 3)).abs()
    scatter = detail[:, inside].median(1).values.view(along) * 1.5
    for width in _WIDTHS:
        # Beside a dense inclusion it is far larger than elsewhere.
        chance = _DEVIATIONS * scatter.maximum(blur(detail, 2, width)) / width + blur(doubt, 2, width)
        wanted = blur(maps + shortfall[:-1], 2, width)
        negative |= wanted < -(chance[:-1] + _ARTEFACTS * peaks)
        if bound is not None:
            above = wanted.sum(0) - bound
            overfull |= above > chance[-1] + _ARTEFACTS * bound
            excess = excess.maximum(above)
    if bound is not None:
        # All that is filled to the bound, taken together, shows an excess that is lost in any voxel's noise.
        is_full = (blur(maps.sum(0), 2, _WIDTHS[0]) > _FULL * bound) & is_occupied
        count = is_full.sum().clamp_min(1)
        above = ((maps.sum(0) + shortfall[-1]) * is_full).sum() / count - bound
        chance = _DEVIATIONS / 2 * scatter[-1] / count.sqrt() + (doubt[-1] * is_full).sum() / count
        is_above = above > chance + _ARTEFACTS * bound
        overfull |= is_full & is_above
        excess = torch.where(is_full & is_above, above, excess)
    overfull &= is_occupied
    # Some views miss the grid's corners, but others see all of a grid that is no wider than the detector.
    y, x = (torch.linspace(-1, 1, side, device=maps.device) for side in maps.shape[-2:])
    is_unseen = is_object & ~inside & (torch.hypot(y[:, None], x) <= 1)
    counted = (is_occupied, is_unseen, overfull, excess * overfull)
    return *(values[core].sum() for values in counted), (negative & is_occupied)[:, core].flatten(1).sum(1)
