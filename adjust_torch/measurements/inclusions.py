"""What dense inclusions, such as metal pins, do to rays beyond any model of line integrals.

The shape of each error over the channels is known, and its size is not. So a ray loses its weight only along
those shapes, and still shows an absorption edge.
"""

import torch
from torch import Tensor

from adjust_torch.measurements.noise import NoiseModel

# Inclusions are dense if a pixel's averaging takes this many e-folds from this share of the rays.
_STEEP, _GRAZING_SHARE = 0.008, 1e-3
# The slopes between pixels show only a part of those within one, and all rays along an edge share the error.
_GRAZING = 3.0
# Beyond one e-fold the beam hardens by this share of the square more than any calibration says.
_HARDENING = 0.03
# This share of each error differs from channel to channel.
_UNSHAPED = 0.4


def has_dense_inclusions(attenuation: Tensor, noise: NoiseModel, weights: Tensor) -> bool:
    """From (C, ..., detectors) lines of a scan, and (C,) weights of its channels."""
    squares = noise.aperture_variance(attenuation)
    errors = (squares * (squares > noise.variance(attenuation))).sqrt() * noise.growth
    mean = (weights / weights.sum()).to(errors) @ errors.flatten(1)
    return bool(mean.quantile(1 - _GRAZING_SHARE) > _STEEP)


def ray_errors(attenuation: Tensor, fitted: Tensor, noise: NoiseModel) -> tuple[Tensor, Tensor]:
    """(C, 2, *rays) one deviation of each shape, and the (C, *rays) variance of what follows neither."""
    hardening = (fitted * noise.growth - 1).relu().square() / noise.growth.clamp_min(1e-12)
    shapes = torch.stack([_GRAZING * noise.aperture_variance(attenuation).sqrt(), _HARDENING * hardening], 1)
    return shapes, _UNSHAPED**2 * shapes.square().sum(1)
