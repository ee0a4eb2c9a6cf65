"""The object cut into a few uniform parts, by merging neighbouring voxels in the order of Ward's criterion.

The cut need not be right: any parts give valid evidence, and good ones give the most.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.priors.total_variation import gradient
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.solvers.joint.maps.prior import blur

_MOST_PARTS, _MOST_VOXELS = 20, 20_000
_BLUR = 3
# A reconstruction is uniform only to this share of its usual value, whatever the dose.
_ARTEFACTS = 0.02
# A contrast is used if it rises this many deviations above its noise, so that noise does not shape the parts.
_VISIBLE = 6.0
# Parts that differ by less than this chi-squared are one, and so are any within one deviation.
_ALIKE = 40.0
# A part is thin if less than this share of it lies away from its border.
_THIN = 0.25
# Small inserts that get a part beyond those, and the voxels across that each may have.
_MOST_INSERTS, _INSERT_WIDTH = 8, 7


def segment(projector: Projector, features: Tensor) -> Tensor:
    """(*grid) the part of each voxel, from the (F, *sinogram_shape) `Blocks.features`."""
    geometry, ndim = projector.geometry, projector.geometry.ndim
    noise = torch.randn(1, *features.shape[1:], generator=torch.Generator().manual_seed(0)).to(features)
    inside = field_of_view(geometry).to(features.device) if projector.has_rays else 1
    step = math.ceil((math.prod(geometry.shape) / _MOST_VOXELS) ** (1 / ndim))
    pool = torch.nn.functional.avg_pool2d if ndim == 2 else torch.nn.functional.avg_pool3d
    steps = [min(step, side) for side in geometry.shape]
    images = blur(
        pool(projector.fbp(torch.cat([features, noise])) * inside, steps, ceil_mode=True), ndim, _BLUR
    )
    deviation, images = images[-1].square().mean().sqrt(), images[:-1]
    heights = images.flatten(1).abs().quantile(0.998, dim=1)
    is_used = (heights > _VISIBLE * deviation) | (torch.arange(len(images), device=images.device) == 0)
    usual = images.flatten(1).square().sum(1) / images.flatten(1).abs().sum(1).clamp_min(1e-30)
    scale = deviation.maximum(_ARTEFACTS * usual.minimum(heights)).clamp_min(1e-30)
    every = images / scale.view(-1, *[1] * ndim)
    images = every[is_used]

    # A voxel on an edge holds a bit of both sides, so its value says little.
    squares = gradient(images, ndim).square().sum(1)
    slopes = torch.stack([part + part.roll(1, axis) for axis, part in enumerate(squares, -ndim)]).sum(0) / 2
    weights = 1 / (1 + slopes) / _BLUR ** (ndim - 1)
    merged = _merged(images.double().cpu().numpy(), weights.double().cpu().numpy())
    merged = _without_fringes(merged, images.double().cpu().numpy())
    labels = torch.from_numpy(_with_inserts(merged, every.double().cpu().numpy()))
    for axis, side in enumerate(geometry.shape):
        labels = labels.index_select(axis, torch.arange(side) // steps[axis])
    return labels.to(features.device)


def dilated(mask: Tensor) -> Tensor:
    """A (*grid) mask grown by as much as the cut can be off."""
    width = 2 * math.ceil((mask.numel() / _MOST_VOXELS) ** (1 / mask.ndim)) + _BLUR
    return blur(mask.float(), mask.ndim, width) > 0


def _without_fringes(labels: NDArray[np.int64], images: NDArray) -> NDArray[np.int64]:
    """A thin part that lies between its neighbours in value is only their blurred border.

    It would take up all that is wrong with that border, and pass it off as another material.
    """
    from scipy.ndimage import binary_dilation, binary_erosion

    labels, cube = labels.copy(), np.ones([min(_BLUR, side) for side in labels.shape], bool)
    for part in np.argsort(np.bincount(labels.ravel())):
        own = labels == part
        if binary_erosion(own, cube, border_value=1).sum() > _THIN * own.sum():
            continue
        neighbours = np.unique(labels[binary_dilation(own, cube, _BLUR) & ~own])
        means = np.array([images[:, labels == one].mean(1) for one in (part, *neighbours)])
        if (
            len(neighbours) > 1
            and (np.abs(means[0].clip(means[1:].min(0), means[1:].max(0)) - means[0]) < 1).all()
        ):
            labels[own] = neighbours[np.square(images[:, own].T[:, None] - means[1:]).sum(-1).argmin(1)]
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)


def _with_inserts(labels: NDArray[np.int64], images: NDArray) -> NDArray[np.int64]:
    """A small insert is all edge, so merging loses it. Unlike an edge, it is a peak."""
    from scipy.ndimage import maximum_filter

    sizes = np.bincount(labels.ravel())
    means = np.array([np.bincount(labels.ravel(), image.ravel()) / sizes for image in images])
    signed, excess = (np.concatenate([one, -one]) for one in (images, images - means[:, labels]))
    is_peak = signed == maximum_filter(signed, (1, *[_INSERT_WIDTH] * labels.ndim))
    # The bulk's own peaks and dips, and those in parts that are small already, tell of no further material.
    is_peak[:: len(images)] = False
    heights, labels = excess * is_peak * (sizes[labels] > _INSERT_WIDTH**labels.ndim), labels.copy()
    while labels.max() < len(sizes) - 1 + _MOST_INSERTS and heights.max() > _VISIBLE:
        feature, *place = np.unravel_index(heights.argmax(), heights.shape)
        near = tuple(slice(max(at - _INSERT_WIDTH // 2, 0), at + _INSERT_WIDTH // 2 + 1) for at in place)
        around = signed[feature][near]
        raised = around - np.median(around)
        if raised.max() > max(_VISIBLE, heights[feature, *place] / 2):
            labels[near][(raised > raised.max() / 2) & (labels[near] == labels[*place])] = labels.max() + 1
        heights[:, *near] = 0
    return labels


def _merged(images: NDArray, weights: NDArray) -> NDArray[np.int64]:
    """Each round joins the pairs that are each other's cheapest neighbour."""
    labels = np.arange(weights.size).reshape(weights.shape)
    pairs = [
        np.stack([np.delete(labels, -1, axis).ravel(), np.delete(labels, 0, axis).ravel()])
        for axis in range(labels.ndim)
    ]
    edges, mass = np.concatenate(pairs, 1), weights.ravel()
    sums = images.reshape(len(images), -1) * mass
    random = np.random.default_rng(0)
    while edges.size:
        (first, second), means = edges, sums / mass
        costs = np.square(means[:, first] - means[:, second]).sum(0)
        costs /= 1 / mass[first] + 1 / mass[second] + 1 / _ALIKE
        # Ties, as in empty space, would let one pair merge in a round.
        costs += 1e-6 * random.random(len(costs)) / (1 / mass[first] + 1 / mass[second])
        least = np.full(len(mass), np.inf)
        np.minimum.at(least, first, costs)
        np.minimum.at(least, second, costs)
        surplus = len(mass) - _MOST_PARTS
        limit = max(_ALIKE, np.partition(least, surplus // 2)[surplus // 2]) if surplus > 0 else _ALIKE
        is_joined = (costs == least[first]) & (costs == least[second]) & (costs <= limit)
        if not is_joined.any():
            break
        target = np.arange(len(mass))
        target[second[is_joined]] = first[is_joined]
        target = np.unique(target, return_inverse=True)[1]
        labels, mass, sums = (
            target[labels],
            np.bincount(target, mass),
            np.array([np.bincount(target, row) for row in sums]),
        )
        ends = np.sort(target[edges], 0)
        edges = np.stack(np.divmod(np.unique((ends[0] * len(mass) + ends[1])[ends[0] != ends[1]]), len(mass)))
    return labels
