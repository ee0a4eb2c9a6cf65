"""How strongly total variation acts on each map and voxel, in proportion to the noise.

Similar spectra make single maps far noisier than their sum. A weight that suits the single map keeps edges
but leaves the noise of the sum; one that suits the sum erodes edges. So the first applies at edges, which
all maps reveal together, and the second where the object is flat.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.priors.total_variation import gradient, smooth
from adjust_torch.projectors.fbp import scanned_share
from adjust_torch.solvers.joint.maps.iteration import Denoiser, mix

# The weight at which the prior just removes noise from a piecewise constant object.
USUAL_WEIGHT = 0.7
# No grid can fit the rays through an edge better than about this many pixel lengths.
_GRID_ERROR = 0.25
# Nor is a reconstructed voxel more exact than this share of its amplitude.
_IMAGE_ERROR = 0.005
# How far the prior may move a voxel in one step, as a share of its map's amplitude; this sets the step size.
# Short strides flatten noise soonest, long ones fill in what missing views leave open.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.015, 0.045
_FLAT_FACTOR = 1.5
# Slope of the blurred maps, in units of their noise, at which a voxel is half an edge.
_EDGE_SLOPE = 0.2
_BLUR_WIDTH = 5
_DUAL_STEPS = 8


@dataclass(frozen=True)
class Prior:
    """Build it with `prior_for`. Maps are in units of their amplitude.

    Attributes:
        step_size: for the maps in the primal-dual iteration.
        at_edges, where_flat: (..., M, 1, ...) radius of the proximal step at weight 1.
        whitening: (..., M, M) turns maps into multiples of their noise.
    """

    ndim: int
    step_size: Tensor
    at_edges: Tensor
    where_flat: Tensor
    whitening: Tensor

    @cached_property
    def adapts(self) -> bool:
        """Whether edges and flat parts are treated differently enough to be worth telling apart."""
        return bool((self.where_flat > 1.2 * _FLAT_FACTOR * self.at_edges).any())

    def to(self, like: Tensor) -> "Prior":
        """In the precision, and on the device, of `like`."""
        return Prior(
            self.ndim,
            self.step_size.to(like),
            self.at_edges.to(like),
            self.where_flat.to(like),
            self.whitening.to(like),
        )

    def flatness(self, maps: Tensor) -> Tensor:
        """(..., 1, *grid) near 1 where no map has a slope that stands out from the noise, else near 0."""
        slopes = gradient(blur(mix(self.whitening, maps, self.ndim), self.ndim), self.ndim)
        return 1 / (1 + slopes.square().sum((0, -self.ndim - 1)).unsqueeze(-self.ndim - 1) / _EDGE_SLOPE**2)

    def penalty(self, maps: Tensor, weight: float, flatness: Tensor) -> Tensor:
        """Each voxel's part of the prior, on the scale of a deviance."""
        strength = self.at_edges.lerp(self.where_flat, flatness) * weight / self.step_size
        return 2 * strength * gradient(maps, self.ndim).square().sum(0).sqrt()

    def denoiser(self, weight: Tensor | float, flatness: Tensor) -> Denoiser:
        radius = self.at_edges.lerp(self.where_flat, flatness) * weight
        return lambda maps, flux: smooth(maps, flux, radius, _DUAL_STEPS)


def prior_for(geometry: Geometry, covariance: Tensor, stride: Tensor | float | None = None) -> Prior:
    """From the (..., M, M) covariance of a typical ray's line integrals, `grid_variance` included.

    The `stride` is `stride_for(geometry)` unless one is given, which may be learned.
    """
    axes = (..., *[None] * geometry.ndim)
    # Norm of one voxel's projections: how much of the rays' noise a back projection gathers there.
    gathered = voxel_norm(geometry)
    # Where the channels say next to nothing of a map, the prior must still act on it.
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp_max(2 * gathered)
    whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(covariance).L).inverse * gathered
    at_edges = gathered / spread
    where_flat = at_edges.maximum(_FLAT_FACTOR * whitening.norm(dim=-2))
    stride = stride_for(geometry) if stride is None else stride
    step_size = stride / (USUAL_WEIGHT * at_edges.amin(-1, keepdim=True))
    return Prior(
        geometry.ndim,
        step_size[axes],
        (step_size * at_edges)[axes],
        (step_size * where_flat)[axes],
        whitening,
    )


def grid_variance(geometry: Geometry) -> float:
    """Variance that the grid adds to a line integral of a map of amplitude 1. Keeps clean data well posed."""
    if isinstance(geometry, ImageGrid):
        return _IMAGE_ERROR**2
    return (_GRID_ERROR * _pixel_size(geometry)) ** 2 * max(_rays_per_pixel(geometry), 1)


def blur(maps: Tensor, ndim: int, width: int = _BLUR_WIDTH) -> Tensor:
    """A box filter of odd `width` along the last `ndim` axes, with the borders repeated."""
    for axis in range(-ndim, 0):
        first, last, side = maps.narrow(axis, 0, 1), maps.narrow(axis, -1, 1), maps.shape[axis]
        padded = torch.cat([*[first] * (width // 2), maps, *[last] * (width // 2)], axis)
        maps = sum(
            (padded.narrow(axis, shift, side) for shift in range(1, width)), padded.narrow(axis, 0, side)
        )
    return maps / width**ndim


def sampled_share(geometry: Geometry) -> float:
    """1 if the views cover all directions densely; less if they are sparse or a wedge is missing."""
    return min(scanned_share(geometry), 4 * geometry.views_per_voxel / max(geometry.shape[-2:]))


def stride_for(geometry: Geometry) -> float:
    return _LONGEST_STRIDE + (_SHORTEST_STRIDE - _LONGEST_STRIDE) * sampled_share(geometry)


def voxel_norm(geometry: Geometry) -> float:
    if isinstance(geometry, ImageGrid):
        return 1.0
    return _pixel_size(geometry) * math.sqrt(geometry.views_per_voxel * _rays_per_pixel(geometry))


def _pixel_size(geometry: Geometry) -> float:
    return math.sqrt(math.prod(geometry.pixel_sizes[-2:]))


def _rays_per_pixel(geometry: Geometry) -> float:
    """In one view."""
    facing = math.prod(geometry.pixel_sizes) / _pixel_size(geometry)
    return facing * geometry.magnification ** (geometry.ndim - 1) / math.prod(geometry.detector_spacings)
