"""The mean spectra of an object's uniform regions, from a quick reconstruction."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from adjust_torch.priors.total_variation import gradient
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.maps.prior import blur

_MOST_REGIONS = 24
_SMALLEST_REGION = 3
# A voxel is flat if it differs from its neighbours by less than this share of its value, beyond noise.
_FLAT = 0.03
_CHANNELS_AT_ONCE = 16
# A small insert ends within this many voxels of its middle, and rises by this many usual steps of noise.
_FOOT, _SUMMIT = 5, 10.0


@dataclass(frozen=True)
class RegionMeans:
    """The (regions, c) whitened mean of each region, and its rough (regions,) noise variance."""

    means: np.ndarray
    variances: np.ndarray


def region_spectra(
    data: Measurements, projector: Projector, subspace: Subspace
) -> tuple[RegionMeans, RegionMeans]:
    """Of the flat regions, largest first, and of the single voxels in the middle of smaller inserts."""
    whitening = subspace.whitening.to(data.sinograms).view(-1, *[1] * projector.geometry.ndim)
    # Few counts need all channels at once, so their unbiased values are worked out only once.
    counted = torch.cat([piece.unbiased for piece in data.pieces()], 1) if data.has_few_counts else None

    def whitened(chosen: slice) -> Tensor:
        channels = subspace.channels[chosen].to(data.sinograms.device)
        if counted is not None:
            return counted[channels] * whitening[chosen]
        parts = [piece.noise.at((channels,)).debiased(piece.attenuation[channels]) for piece in data.pieces()]
        return torch.cat(parts, 1) * whitening[chosen]

    chunks = [
        slice(first, first + _CHANNELS_AT_ONCE) for first in range(0, len(whitening), _CHANNELS_AT_ONCE)
    ]
    directions = subspace.directions.to(data.sinograms)
    leading = reduce(torch.add, (torch.tensordot(directions[:, c], whitened(c), 1) for c in chunks))
    labels, variances = _flat_regions(leading, projector)
    # Each region's voxels side by side, so that its sum is taken on the device.
    sizes = np.bincount(labels, minlength=len(variances) + 1)
    voxels = torch.from_numpy(np.argsort(labels, kind="stable")[sizes[0] :]).to(leading.device)
    ends = torch.from_numpy(np.cumsum(sizes[1:]) - 1).to(leading.device)
    totals = [projector.fbp(whitened(c)).flatten(1)[:, voxels].double().cumsum(1)[:, ends] for c in chunks]
    means, is_flat = (
        np.diff(torch.cat(totals).numpy(force=True), prepend=0).T / sizes[1:, None],
        sizes[1:] > 1,
    )
    return RegionMeans(means[is_flat], variances[is_flat]), RegionMeans(means[~is_flat], variances[~is_flat])


def _flat_regions(sinograms: Tensor, projector: Projector) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's region, from 1 in order of size and 0 for none; and the variance of each region's mean."""
    ndim = projector.geometry.ndim
    # A channel of pure noise, treated alike, shows what noise looks like in these images.
    noise = torch.randn(1, *sinograms.shape[1:], generator=torch.Generator().manual_seed(0)).to(sinograms)
    width = 3 if max(projector.geometry.shape) < 200 else 5
    images = blur(projector.fbp(torch.cat([sinograms, noise])), ndim, width)
    inside = field_of_view(projector.geometry).to(images.device)
    squares = gradient(images, ndim).square()
    # Forward and backward differences together, so that both sides of an edge are treated alike.
    slopes = torch.stack([part + part.roll(1, axis) for axis, part in enumerate(squares, -ndim)]).sum(0) / 2
    # Streaks add to the noise, most of all along the strongest direction.
    usual = slopes[:, inside].median(1).values
    usual = usual[:-1].maximum(usual[-1]).view(-1, *[1] * ndim)
    steepness, height = (slopes[:-1] / usual).sum(0), (images[:-1].square() / usual).sum(0)
    chance = 2.5 * (len(sinograms) + 2)
    is_flat = inside & (steepness < chance + _FLAT**2 * height) & (height > 4 * chance)
    labels, count = ndimage.label(is_flat.cpu().numpy())
    sizes = np.bincount(labels.ravel(), minlength=count + 1)
    kept = [label for label in np.argsort(-sizes) if label and sizes[label] >= _SMALLEST_REGION][
        :_MOST_REGIONS
    ]
    renumbered = np.zeros(count + 1, np.int64)
    renumbered[kept] = 1 + np.arange(len(kept))
    labels, sizes = renumbered[labels], sizes[kept]
    summits = _summits((images[0] * inside).abs().cpu().numpy(), labels > 0, _SUMMIT * float(usual[0].sqrt()))
    summits = summits[: _MOST_REGIONS - len(kept)]
    labels.flat[summits] = len(kept) + 1 + np.arange(len(summits))
    sizes = np.concatenate([sizes, np.zeros(len(summits))])
    return labels.ravel(), float(images[-1].var()) / (1 + sizes / width**ndim)


def _summits(image: np.ndarray, is_taken: np.ndarray, least: float) -> np.ndarray:
    """Flat indices of the middles of inserts that are too small to be flat, highest first.

    A summit stands `least` above all voxels at the insert's foot, which tells it from a rim or a ridge.
    """
    is_top = (image == ndimage.maximum_filter(image, 3)) & ~ndimage.maximum_filter(is_taken, 3)
    tops = np.flatnonzero(is_top & (image > least))
    padded, found = np.pad(image, _FOOT), []
    for top in tops[np.argsort(-image.flat[tops])][:_MOST_REGIONS]:
        place = np.unravel_index(top, image.shape)
        plane = padded[tuple(index + _FOOT for index in place[:-2])]
        box = plane[place[-2] : place[-2] + 2 * _FOOT + 1, place[-1] : place[-1] + 2 * _FOOT + 1]
        foot = max(box[[0, -1]].max(), box[:, [0, -1]].max())
        if image.flat[top] - foot > least:
            found.append(top)
    return np.array(found, np.int64)
