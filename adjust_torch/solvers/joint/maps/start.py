"""The quick maps: a filtered back projection, unmixed voxel by voxel under the prior's one idea.

They are the result of `solver="quick"`, and the start of the descent.
"""

import math
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from adjust_torch.devices import empty, room_for
from adjust_torch.priors.filters import blur, soften
from adjust_torch.solvers.joint.maps.iteration import mix
from adjust_torch.tensors import solved

# In a voxel's noise: the contrast of the quiet component that is an edge, and the detail of any that is kept.
_EDGE, _DETAIL = 2.0, 10.0
_WIDTH, _BLOCK, _ROUNDS = 5, 4, 5
# Shares of the bulk's attenuation: the model's error, the least that is expected at first, and at last.
_MODEL_ERROR, _EXPECTED, _ABSENT = 3e-3, 0.03, 1e-4
# At the rim of a dense inclusion, the spectrum is off by this share of the step there.
_AT_A_RIM = 0.3
# A material whose spectrum has this cosine with the bulk's is a soft tissue too.
_LIKE_THE_BULK = 0.995
_ERFC_REACH = 7.0


def quick_maps(
    images: Tensor,
    precision: Tensor,
    units: Tensor,
    bulk: int,
    has_rays: bool,
    is_hardened: bool,
    has_metal: bool = False,
) -> Tensor:
    """(M, *grid) maps, not negative, from the back projections of their line integrals.

    Args:
        precision: (M, M) float64 inverse covariance of a voxel.
        units: (M,) the amount of each material that attenuates like the object's bulk.
        is_hardened: whether the model is polychromatic, and so less exact.
        has_metal: whether the sharpest edges are those of dense inclusions, where the spectra are far off.
    """
    ndim, along = images.ndim - 1, (-1, *[1] * (images.ndim - 1))
    precision = precision * units.outer(units)
    strengths, axes = torch.linalg.eigh(precision.cpu())
    whitening = (axes * strengths.relu().sqrt()).T.to(images)
    components = _guided(mix(whitening / units.to(images), images, ndim))
    # The filter leaves little noise, as a back projection's lies mostly in fine detail. The model's error
    # stays.
    gain = 1 / (_WIDTH ** -(ndim - 2 + has_rays) / 30 + _MODEL_ERROR**2 * precision[bulk, bulk] * is_hardened)
    pull = mix(gain * whitening.T.double(), empty(components, dtype=torch.float64).copy_(components), ndim)
    del components
    expected, curvature = (
        _likely_amounts(pull, gain * precision, bulk),
        gain * precision.view(len(units), *along),
    )
    if has_metal:
        level = torch.tensordot((precision[bulk] / precision[bulk, bulk] / units).to(images), images, 1)
        errors = _AT_A_RIM * blur((level - blur(level, ndim, 3)).abs_(), ndim, 3)
        looser = errors.square_().mul_(gain * precision[bulk, bulk]).add_(1)
        # Nor can tissue be so dense as to stand for it.
        is_soft = precision[bulk] > _LIKE_THE_BULK * (precision.diagonal() * precision[bulk, bulk]).sqrt()
        most = torch.where(is_soft, 1.0, torch.inf).to(images).view(along)
    # Each material is expected in about the amount that was found nearby, which drives absent ones to zero.
    for round_ in range(1, _ROUNDS + 1):
        ridge = expected.clamp_max_(most).pow_(-2).mul_(looser) if has_metal else expected.pow_(-2)
        maps = solved(curvature, pull, ridge, images.dtype)
        if round_ < _ROUNDS:
            expected = blur(soften(maps, ndim), ndim, _WIDTH).relu_().lerp_(maps.relu_(), 0.3)
            expected = (expected if round_ <= _ROUNDS - 3 else expected.mul_(maps.sign_())).add_(_ABSENT)
    return maps.relu_().mul_(units.view(along).to(images))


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
        evidence = (amounts * pulls[rows]).sum(0) / 2 + _log_prior(amounts.float(), spread.float()) + constant
        best, before = best.maximum(evidence), best
        kept, weight = (before - best).exp(), (evidence - best).exp()
        total, mean = total * kept + weight, mean.mul_(kept)
        for row, amount in zip(rows, amounts.relu_(), strict=True):
            mean[row].addcmul_(weight, amount)
    mean = (mean / total + _EXPECTED).float().view(-1, 1, *blocks.shape[-2:])
    return interpolate(mean, size, mode="bilinear").view_as(pull)


def _log_prior(amounts: Tensor, spread: Tensor) -> Tensor:
    """Summed over the first axis: that an amount is positive, and less likely the larger it is."""
    # This is several times quicker than log_ndtr. Beyond the reach of erfc, its logarithm is a parabola.
    below = amounts / (-math.sqrt(2) * spread)
    near = below.clamp(-_ERFC_REACH, _ERFC_REACH)
    sizes = 4 * (amounts.relu().square_() + spread.square()).sqrt_() + 0.04
    return (near.erfc().div_(sizes).log_() - (below.square() - near.square()) * below.relu().sign_()).sum(0)


def _guided(components: Tensor) -> Tensor:
    """Each of (M, *grid) white components as a local linear function of the last, which is the quietest."""

    def mean(values: Tensor) -> Tensor:
        return blur(values, values.ndim - 1, _WIDTH)

    guide, means = components[-1:], mean(components)
    slopes = mean(torch.mul(components, guide, out=room_for(components))).addcmul_(
        means, means[-1:], value=-1
    )
    slopes /= slopes[-1:] + _EDGE**2
    smooth = mean(means.addcmul_(slopes, means[-1:].clone(), value=-1)).addcmul_(mean(slopes), guide)
    detail = torch.sub(components, smooth, out=means)
    # The share of the detail that is kept is its square over the sum of that and `_DETAIL` squared.
    kept = torch.mul(detail, detail, out=slopes).div_(_DETAIL**2).add_(1).reciprocal_().neg_().add_(1)
    return smooth.addcmul_(detail, kept)
