"""A coarse copy of a scan, whose size does not grow with the scan's. The materials are named on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, adaptive_avg_pool3d, avg_pool3d

from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics.scanner import Scanner
from adjust_torch.priors.filters import blur
from adjust_torch.projectors import Projector

_MOST_RAYS, _MOST_COLUMNS = 80_000, 160
# A value loses weight if it has this many times the usual variance, and an error above this share of itself.
_NOISY, _ROUGH = 9.0, 0.1
# E-folds by which a starved value must be darker than predicted.
_REFUTING = 3.0


@dataclass(frozen=True)
class CoarseScan:
    """The tensors are (C, *sinogram_shape) of the coarse geometry.

    Attributes:
        attenuation, variance: of the mean over the usable rays behind each coarse one.
        aperture: by about how much it is too low, where a pixel averages counts across a steep edge.
        trust: 1 for a good value, down to 0 for one that is masked or starved of photons.
        darkness: the least attenuation that a starved value shows; 0 for the others.
        steps: the rows, views and columns of the scan for each coarse one.
    """

    projector: Projector
    attenuation: Tensor
    variance: Tensor
    aperture: Tensor
    trust: Tensor
    darkness: Tensor
    steps: tuple[int, int, int]

    @classmethod
    def of(cls, data: Measurements, projector: Projector) -> "CoarseScan":
        steps = coarse_steps(projector.geometry)
        is_volume, parts = projector.geometry.ndim == 3, []
        picks = slice(None, None, steps[1] if projector.has_rays else 1)
        kernel = (steps[0], 1 if projector.has_rays else steps[1], steps[2])
        for piece in data.pieces(multiple=steps[0 if is_volume else 1]):
            piece = piece.of_views(picks)
            # Judged by its own count, a dark value would be kept whenever it is bright by chance.
            level = piece.level if data.has_few_counts else piece.level.maximum(blur(piece.level, 1, 3))
            usable = (~piece.unusable(level)).to(level)
            aperture = piece.noise.aperture_variance(piece.level)
            variance = piece.noise.variance(piece.level) + aperture
            sums = [piece.unbiased * usable, variance * usable, aperture.sqrt() * usable, usable]
            sums.append(piece.level * (1 - usable) * (1 if piece.mask is None else ~piece.mask))
            sums = [values if is_volume else values[:, None] for values in sums]
            sizes = tuple(map(min, kernel, sums[0].shape[1:]))
            parts.append(torch.stack([avg_pool3d(values, sizes, ceil_mode=True) for values in sums]))
        coarse = Projector(coarse_geometry(projector.geometry, steps), projector.backend)
        *sums, trust, darkness = torch.cat(parts, 2 if is_volume else 3).view(
            5, -1, *coarse.geometry.sinogram_shape
        )
        attenuation, variance, aperture = (values / trust.clamp_min(1e-9) for values in sums)
        variance = variance / (trust * math.prod(kernel)).clamp_min(1)
        typical = data.variance.to(variance).view(-1, *[1] * (variance.ndim - 1)) / math.prod(kernel)
        tolerated = _NOISY * typical + (_ROUGH * attenuation).square()
        trust = (trust > 0) * (tolerated / variance).nan_to_num(0).clamp_max(1)
        return cls(coarse, attenuation, variance, aperture, trust, darkness * (trust == 0), steps)

    def given(self, predicted: Tensor) -> "CoarseScan":
        """A starved value does not say how dense its ray is, but refutes a model that lets photons pass."""
        refutes = self.darkness > predicted.relu() + _REFUTING
        return replace(
            self,
            attenuation=torch.where(refutes, self.darkness, self.attenuation),
            variance=self.variance.masked_fill(refutes, 1),
            trust=self.trust.masked_fill(refutes, 1),
        )

    def coarse_mask(self, mask: Tensor) -> Tensor:
        """The coarse voxels that lie most fully in a mask of the scan's grid."""
        pool: Callable[..., Tensor] = adaptive_avg_pool3d if mask.ndim == 3 else adaptive_avg_pool2d
        shares = pool(mask[None].float(), self.projector.geometry.shape)[0]
        return shares > 0.99 * shares.max()

    def pooled(self, scanner: Scanner) -> Scanner:
        """The scan's scanner, for the sample's pixels."""
        return scanner.pooled(self.steps[0], self.steps[2])


def coarse_steps(geometry: Geometry) -> tuple[int, int, int]:
    """Rows and columns are averaged alike, so that a voxel keeps its shape; of many views, some are taken."""
    *rows, views, columns = geometry.sinogram_shape
    turns = 1 if isinstance(geometry, ImageGrid) else max(round(views / geometry.views_per_voxel), 1)
    for step in range(math.ceil(columns / _MOST_COLUMNS), columns + 1):
        # A helix needs a detector of some height to see a voxel from all sides.
        row_step = min(step, max(math.prod(rows) // (4 if turns > 1 else 1), 1))
        line = math.ceil(math.prod(rows) / row_step) * math.ceil(columns / step)
        # An odd stride, in case two voltages take turns.
        view_step = step if isinstance(geometry, ImageGrid) else math.ceil(views * line / _MOST_RAYS) | 1
        if isinstance(geometry, ImageGrid):
            if line * views <= _MOST_RAYS * step:
                break
        elif view_step == 1 or views / view_step >= turns * columns / step:
            break
    return row_step, view_step, step


def coarse_geometry(geometry: Geometry, steps: tuple[int, int, int]) -> Geometry:
    """The last coarse pixel may reach beyond the detector."""
    if isinstance(geometry, ImageGrid):
        factors = np.array(steps[-geometry.ndim :])
        return ImageGrid(
            tuple(-(-np.array(geometry.shape) // factors)), tuple(factors * geometry.pixel_sizes)
        )
    along = np.array(steps[::2][-(geometry.ndim - 1) :])
    detectors = -(-np.array(geometry.detector_shape) // along)
    binned = geometry.subset(slice(None, None, steps[1])).with_detector(detectors.tolist(), step=along)
    # Voxels finer than the coarse pixels would only cost time.
    spacings = np.array(binned.detector_spacings) / geometry.magnification
    factors = np.maximum(np.append(spacings, spacings[-1]) / geometry.pixel_sizes, 1)
    shape = np.maximum(np.rint(geometry.shape / factors), 1).astype(int)
    sizes = np.multiply(geometry.shape, geometry.pixel_sizes) / shape
    return replace(binned, shape=tuple(shape), pixel_size=tuple(sizes))
