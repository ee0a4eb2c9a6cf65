"""The quick maps: a filtered back projection, unmixed voxel by voxel under the prior's one idea.

They are the result of `solver="quick"`, and the start of the descent.
"""

import torch
from torch import Tensor

from adjust_torch.measurements.bulk import is_a_blend
from adjust_torch.priors.filters import blur, soften
from adjust_torch.solvers.joint.maps.iteration import mix
from adjust_torch.tensors import solved

# In a voxel's noise: the contrast of the quiet component that is an edge, and the detail of any that is kept.
_EDGE, _DETAIL = 2.0, 10.0
_WIDTH, _ROUNDS = 5, 5
# At first, anything but the bulk is expected to attenuate this share of what the bulk does.
_EXPECTED = 0.3
_ABSENT = 1e-4


def quick_maps(images: Tensor, precision: Tensor, units: Tensor, bulk: int, has_rays: bool) -> Tensor:
    """(M, *grid) maps, not negative, from the back projections of their line integrals.

    Args:
        precision: (M, M) float64 inverse covariance of a voxel.
        units: (M,) the amount of each material that attenuates like the object's bulk.
    """
    ndim, along = images.ndim - 1, (-1, *[1] * (images.ndim - 1))
    precision = precision * units.outer(units)
    strengths, axes = torch.linalg.eigh(precision.cpu())
    whitening = (axes * strengths.relu().sqrt()).T.to(images)
    components = _guided(mix(whitening / units.to(images), images, ndim))
    # What the filter leaves of the noise. That of a back projection lies mostly in the detail which it removes.
    gain = 30 * _WIDTH ** (ndim - 2 + has_rays)
    pull, curvature = (
        # In single precision, its rounding would decide between spectra that are alike.
        mix((gain * axes * strengths.relu().sqrt()).to(images.device), components.double(), ndim),
        gain * precision.view(len(units), *along),
    )
    expected = torch.where(_likeliest(whitening.cpu().double(), bulk), 1, _EXPECTED).view(along).to(images)
    # Each material is expected in about the amount that was found nearby, which drives absent ones to zero.
    for round_ in range(_ROUNDS):
        maps = solved(curvature, pull, ridges=expected.pow(-2)).to(images)
        expected = blur(soften(maps, ndim), ndim, _WIDTH).relu_().lerp_(maps.relu(), 0.3)
        expected = (expected if round_ < _ROUNDS - 3 else expected * (maps > 0)) + _ABSENT
    return maps.relu_() * units.view(along).to(images)


def _likeliest(spectra: Tensor, bulk: int) -> Tensor:
    """(M,) True for the bulk. But if a material looks like a blend of others, it explains as much with fewer."""
    rows = torch.arange(len(spectra))
    is_blend = torch.tensor(
        [len(rows) > 2 and is_a_blend(spectra[:, row], spectra[:, rows != row].T) for row in rows]
    )
    return is_blend if is_blend.any() else rows == bulk


def _guided(components: Tensor) -> Tensor:
    """Each of (M, *grid) white components as a local linear function of the last, which is the quietest."""

    def mean(values: Tensor) -> Tensor:
        return blur(values, values.ndim - 1, _WIDTH)

    guide, means = components[-1:], mean(components)
    slopes = mean(components * guide).sub_(means * means[-1:])
    slopes /= slopes[-1:] + _EDGE**2
    smooth = mean(means - slopes * means[-1:]).addcmul_(mean(slopes), guide)
    detail = components - smooth
    squares = detail.square()
    return smooth.addcmul_(detail, squares.div_(squares + _DETAIL**2))
