"""What a grid and its rays make of noise, whatever the object."""

import math

from adjust_torch.geometry import Geometry, ImageGrid, ParallelBeam
from adjust_torch.projectors.fbp import scanned_share

# No grid can fit the rays through an edge better than about this many pixel lengths.
_GRID_ERROR = 0.3
# Nor is a reconstructed voxel more exact than this share of its amplitude.
_IMAGE_ERROR = 0.005


def grid_variance(geometry: Geometry) -> float:
    """Variance that the grid adds to a line integral of a map of amplitude 1. Keeps clean data well posed."""
    if isinstance(geometry, ImageGrid):
        return _IMAGE_ERROR**2
    return (_GRID_ERROR * _pixel_size(geometry)) ** 2 * max(_rays_per_pixel(geometry), 1)


def sampled_share(geometry: Geometry) -> float:
    """1 if the views cover all directions densely; less if they are sparse or a wedge is missing."""
    if isinstance(geometry, ImageGrid):
        return 1.0
    return min(scanned_share(geometry), 4 * geometry.views_per_voxel / max(geometry.shape[-2:]))


def voxel_norm(geometry: Geometry) -> float:
    """Of one voxel's projections: how much of the rays' noise a back projection gathers there."""
    if isinstance(geometry, ImageGrid):
        return 1.0
    return _pixel_size(geometry) * math.sqrt(geometry.views_per_voxel * _rays_per_pixel(geometry))


def is_stack(geometry: Geometry) -> bool:
    """Whether the volume is a stack of 2D scans: each detector row sees its own slice and no other."""
    return (
        isinstance(geometry, ParallelBeam)
        and geometry.ndim == 3
        and geometry.shape[0] == geometry.detector_shape[0]
        and math.isclose(geometry.pixel_sizes[0], geometry.detector_spacings[0])
        and geometry.detector_offsets[0] == 0
    )


def _pixel_size(geometry: Geometry) -> float:
    return math.sqrt(math.prod(geometry.pixel_sizes[-2:]))


def _rays_per_pixel(geometry: Geometry) -> float:
    """In one view."""
    facing = math.prod(geometry.pixel_sizes) / _pixel_size(geometry)
    return facing * geometry.magnification ** (geometry.ndim - 1) / math.prod(geometry.detector_spacings)
