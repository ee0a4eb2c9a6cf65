"""What stays fixed while maps are fitted to line integrals: their start, their prior and the step's sizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from adjust_torch.constraints import project_maps
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.geometry.slabs import Sight, cropped
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.grid import grid_variance, is_stack, sampled_share, voxel_norm
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.priors.filters import blur
from adjust_torch.priors.material_prior import USUAL_WEIGHT, MaterialPrior
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.solvers.joint.maps.ends import end_gains
from adjust_torch.solvers.joint.maps.iteration import Iteration, prepare, ramp_preconditioner
from adjust_torch.solvers.joint.maps.start import quick_maps

# How far the prior may move a voxel in one step, as a share of its map's amplitude; this sets the step size.
# Short strides flatten noise soonest, long ones fill in what missing views leave open.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.035, 0.07
# Anything from 0.3 to 30 keeps a misfit local; more also lets the prior take contrast.
_MODEL_ERROR = 0.3
# Of a map, in a voxel's noise.
_LEAST_SCALE = 25.0
# Rays whose variances differ by less than this are weighted alike, which costs a few percent of noise.
_EVEN_ENOUGH = 4.0
_SLICES_FOR_THE_NORM = 32


def completed(data: Measurements, projector: Projector) -> Measurements:
    """For the start alone: views that a channel lacks, as projections of what its other views show."""
    if data.mask is None or not projector.has_rays:
        return data
    lacking = data.mask.all(-1, keepdim=True)
    lacking = lacking & ~lacking.all(-2, keepdim=True)
    if not lacking.any():
        return data
    values = torch.cat([piece.attenuation for piece in data.pieces()], 1)
    values = torch.where(lacking, projector(projector.fbp(values, data.mask)), values)
    return data.with_values(values, data.mask & ~lacking)


def started(
    data: Measurements,
    reduction: Reduction,
    projector: Projector,
    target: Tensor,
    bulk: int,
    bound: float | None,
) -> Tensor:
    """The (M, *grid) quick maps of these line integrals, within the constraints."""
    geometry = projector.geometry
    gains = end_gains(geometry, lambda rows: target[:, rows], reduction.spectra)
    images = projector.fbp(target if gains is None else target * gains)
    if not data.is_cut_off:
        images *= field_of_view(geometry).to(images.device)
    return unmixed(data, reduction, geometry, images, bulk, bound)


def unmixed(
    data: Measurements,
    reduction: Reduction,
    geometry: Geometry,
    images: Tensor,
    bulk: int,
    bound: float | None,
) -> Tensor:
    """As `started`, from any part of the back projections."""
    has_rays = not isinstance(geometry, ImageGrid)
    # The object's bulk, spread over half the grid, would give its densest ray.
    across = (
        math.sqrt(math.prod(geometry.shape[-2:]) * math.prod(geometry.pixel_sizes[-2:])) if has_rays else 1
    )
    levels = data.sample.attenuation.flatten(1).mean(0).relu()
    share = levels.square().sum() / (levels.sum() * data.peak.mean()).clamp_min(1e-30)
    units = reduction.longest * share / (0.6 * across)
    if reduction.has_metal or (reduction.typical.diagonal() > grid_variance(geometry) * units.square()).any():
        precision = torch.linalg.inv_ex(reduction.typical).inverse * voxel_norm(geometry) ** 2
        is_hardened = bool(reduction.model.energies)
        images = quick_maps(images, precision, units, bulk, has_rays, is_hardened, reduction.has_metal)
    return project_maps(images, bound, dim=0, steps=units.square().to(images).view(-1, *[1] * geometry.ndim))


def middle_slices(projector: Projector, count: int) -> Projector:
    """Of so many slices of a volume and the rows that see them, which have about the norm of the whole."""
    geometry, first = projector.geometry, (projector.geometry.shape[0] - count) // 2
    if first < 0:
        return projector
    if isinstance(geometry, ImageGrid):
        return Projector(geometry.with_slices(range(count)))
    slices = range(first, first + count)
    rows = Sight.of(geometry).rays_through(slices)[0]
    return Projector(cropped(geometry, slices, rows), projector.backend) if rows else projector


def amplitudes(maps: Tensor) -> Tensor:
    """(M,) roughly the largest value of each of (M, *grid) maps."""
    return blur(maps, 2, 3).flatten(1).amax(1)


def prior_for(geometry: Geometry, covariance: Tensor, stride: Tensor | float | None = None) -> MaterialPrior:
    """From the (..., M, M) covariance of a typical ray's line integrals, `grid_variance` included.

    The `stride` is `stride_for(geometry)` unless one is given, which may be learned.
    """
    axes = (..., *[None] * geometry.ndim)
    noise = torch.linalg.inv_ex(covariance).inverse.diagonal(dim1=-2, dim2=-1).rsqrt() / voxel_norm(geometry)
    # Where the channels say next to nothing of a map, the prior must still act on it.
    noise = noise.clamp_max(2)
    step_size = (
        (stride_for(geometry) if stride is None else stride) * noise.mean(-1, keepdim=True) / USUAL_WEIGHT
    )
    return MaterialPrior(geometry.ndim, noise[axes], step_size[axes])


def stride_for(geometry: Geometry) -> float:
    return _LONGEST_STRIDE + (_SHORTEST_STRIDE - _LONGEST_STRIDE) * sampled_share(geometry)


@dataclass(frozen=True)
class MapFit:
    """Attributes:

    scale: (M,) amplitude of each map. The iteration works on maps / scale, so that a dilute contrast agent
        converges, and is smoothed, like a solid.
    noise: (M, M) float64 covariance of a typical ray's line integrals of maps / scale.
    weighs_rays: whether each ray needs a weight of its own.
    is_infeasible: whether the data call for negative maps. Least squares would spread what the constraints
        refuse along the rays, into other regions; an error term in the image keeps it local.
    """

    projector: Projector
    reduction: Reduction
    scale: Tensor
    bound: float | None
    noise: Tensor
    prior: MaterialPrior
    weighs_rays: bool
    is_infeasible: bool
    views: int

    @classmethod
    def of(
        cls,
        data: Measurements,
        reduction: Reduction,
        projector: Projector,
        peaks: Tensor,
        bound: float | None,
        is_masked: bool,
    ) -> Self:
        """For maps with these (M,) `amplitudes`."""
        geometry = projector.geometry
        # A map's steps are in proportion to its scale, so a faint one would creep.
        least = torch.linalg.inv_ex(reduction.typical).inverse.diagonal().rsqrt() * (
            _LEAST_SCALE / voxel_norm(geometry)
        )
        scale = peaks.maximum(least.to(peaks)).clamp(1e-12, bound)
        squares, grid = scale.double().outer(scale.double()), grid_variance(geometry)
        is_noisy = bool((reduction.typical / squares).diagonal().max() > 4 * grid)
        is_uneven = is_noisy and data.unevenness > _EVEN_ENOUGH
        weighs_rays = (
            is_masked
            or is_uneven
            or reduction.has_metal
            or bool(data.unusable_share.any())
            or data.has_few_counts
        )
        if weighs_rays or reduction.model.energies:
            reduction = reduction.near(scale.double() * voxel_norm(geometry), scale.double() * grid**0.5)
        noise = reduction.typical * reduction.coarseness / squares
        prior = prior_for(geometry, noise + grid * torch.eye(len(scale)).to(noise)).to(scale)
        is_infeasible = not (reduction.model.energies or data.has_few_counts) and reduction.is_infeasible(
            data
        )
        return cls(
            projector, reduction, scale, bound, noise, prior, weighs_rays, is_infeasible, geometry.views
        )

    @cached_property
    def whitening(self) -> Tensor:
        """(M, M) turns a voxel of maps / scale into units of its noise."""
        geometry = self.projector.geometry
        root = torch.linalg.cholesky_ex(
            self.noise + grid_variance(geometry) * torch.eye(len(self.noise)).to(self.noise)
        ).L
        return (torch.linalg.inv_ex(root).inverse * voxel_norm(geometry)).to(self.scale)

    @cached_property
    def counting_noise(self) -> Tensor:
        """The part of that unit which is noise, not the grid's error or what few views leave open."""
        geometry = self.projector.geometry
        variances = torch.linalg.eigvalsh(self.noise).relu()
        share = (variances / (variances + grid_variance(geometry))).mean().sqrt()
        return share.to(self.scale) * sampled_share(geometry)

    def iteration(self, like: Tensor) -> Iteration:
        """For line integrals `like` these; give it them with `around`.

        Weighed rays own half their covariance.
        """
        grid = grid_variance(self.projector.geometry) * torch.eye(len(self.noise)).to(self.noise)
        covariance = self.noise / (1 + self.weighs_rays) + grid
        model_error = (
            self.noise * (_MODEL_ERROR / torch.linalg.matrix_norm(self.noise)) if self.is_infeasible else None
        )
        ramp, sizes = (
            ramp_preconditioner(self._one_slice, like),
            (self.prior.step_size, self.scale, self.bound),
        )
        haste = 1.0 if self.weighs_rays else 1.15
        return replace(
            prepare(self.projector, ramp, like, covariance, *sizes, model_error, haste), is_frugal=True
        )

    @cached_property
    def _one_slice(self) -> Projector:
        """A stack has the norm of one of its slices, and a circular cone about that of its middle ones."""
        geometry = self.projector.geometry
        if geometry.beam == "cone" and geometry.is_circular and geometry.shape[0] > 2 * _SLICES_FOR_THE_NORM:
            return middle_slices(self.projector, _SLICES_FOR_THE_NORM)
        if not is_stack(geometry):
            return self.projector
        detectors = (1, geometry.detector_shape[1])
        return Projector(
            replace(geometry, shape=(1, *geometry.shape[1:]), detectors=detectors), self.projector.backend
        )
