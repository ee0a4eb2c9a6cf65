"""The quick maps: a filtered back projection, unmixed voxel by voxel under the prior's one idea.

They are the result of `solver="quick"`, and the start of the descent.
"""

import math
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate
from torch.special import log_ndtr

from adjust_torch.priors.filters import blur, soften
from adjust_torch.solvers.joint.maps.iteration import mix
from adjust_torch.tensors import solved

# In a voxel's noise: the contrast of the quiet component that is an edge, and the detail of any that is kept.
_EDGE, _DETAIL = 2.0, 10.0
_WIDTH, _BLOCK, _ROUNDS = 5, 4, 5
# Shares of the bulk's attenuation: the model's error, the least that is expected at first, and at last.
_MODEL_ERROR, _EXPECTED, _ABSENT = 3e-3, 0.03, 1e-4


def quick_maps(
    images: Tensor, precision: Tensor, units: Tensor, bulk: int, has_rays: bool, is_hardened: bool
) -> Tensor:
    """(M, *grid) maps, not negative, from the back projections of their line integrals.

    Args:
        precision: (M, M) float64 inverse covariance of a voxel.
        units: (M,) the amount of each material that attenuates like the object's bulk.
        is_hardened: whether the model is polychromatic, and so less exact.
    """
    ndim, along = images.ndim - 1, (-1, *[1] * (images.ndim - 1))
    precision = precision * units.outer(units)
    strengths, axes = torch.linalg.eigh(precision.cpu())
    whitening = (axes * strengths.relu().sqrt()).T.to(images)
    components = _guided(mix(whitening / units.to(images), images, ndim))
    # The filter leaves little noise, as a back projection's lies mostly in fine detail. The model's error
    # stays.
    gain = 1 / (_WIDTH ** -(ndim - 2 + has_rays) / 30 + _MODEL_ERROR**2 * precision[bulk, bulk] * is_hardened)
    pull, curvature = (
        mix(gain * whitening.T.double(), components.double(), ndim),
        gain * precision.view(len(units), *along),
    )
    expected = _likely_amounts(pull, gain * precision, bulk)
    # Each material is expected in about the amount that was found nearby, which drives absent ones to zero.
    for round_ in range(_ROUNDS):
        maps = solved(curvature, pull, ridges=expected.pow(-2)).to(images).to(images)
        expected = blur(soften(maps, ndim), ndim, _WIDTH).relu_().lerp_(maps.relu(), 0.3)
        expected = (expected if round_ < _ROUNDS - 3 else expected * (maps > 0)) + _ABSENT
    return maps.relu_() * units.view(along).to(images)


def _likely_amounts(pull: Tensor, curvature: Tensor, bulk: int) -> Tensor:
    """Like `pull`: the mean over all sets of a few materials, weighed by their evidence in blocks of voxels.

    Where one material looks like a blend of others, that favours the explanation with fewer.
    """
    count, size = len(pull), pull.shape[-2:]
    blocks = adaptive_avg_pool2d(pull, (math.ceil(size[0] / _BLOCK), math.ceil(size[1] / _BLOCK)))
    pulls, curvature = blocks.flatten(1).double(), curvature.cpu()
    sets = [
        list(rows) for few in range(1, 4 if count <= 8 else 3) for rows in combinations(range(count), few)
    ]
    best, total, mean = torch.full_like(pulls[0], -torch.inf), 0 * pulls[0], 0 * pulls
    for rows in [*sets, *[list(range(count))] * (count > len(sets[-1]))]:
        covariance = torch.linalg.inv(curvature[rows][:, rows] + 0.1 * torch.eye(len(rows)))
        constant = float(covariance.logdet()) / 2 + 2 * (bulk in rows)
        covariance = covariance.to(pulls)
        amounts, spread = covariance @ pulls[rows], covariance.diagonal().sqrt()[:, None]
        prior = log_ndtr(amounts / spread) - (2 * torch.hypot(amounts.relu(), spread) + 0.02).log()
        evidence = (amounts * pulls[rows] / 2 + prior).sum(0) + constant
        best, before = best.maximum(evidence), best
        kept, weight = (before - best).exp(), (evidence - best).exp()
        total, mean = total * kept + weight, mean * kept
        mean[rows] += weight * amounts.relu()
    mean = (mean / total).float().view(-1, 1, *blocks.shape[-2:])
    return interpolate(mean, size, mode="bilinear").view_as(pull) + _EXPECTED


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
