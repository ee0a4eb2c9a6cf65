"""A material too weak to show as a direction of its own, found by where it lies.

The subspace treats every pooled ray as unrelated to the others. A material, though, fills some part of the
object, so its faint trace adds up when what the named entries leave is projected back.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.solvers.joint.data.subspace import Subspace, mostly_usable
from adjust_torch.solvers.joint.maps.prior import blur
from adjust_torch.solvers.joint.naming.search import Entries

# The spots that are tried, as shares of the grid's width.
_WIDTHS = (0.08, 0.16, 0.32, 0.64)
# What chance gives the best of all spots and entries once in a thousand scans, in chi squared.
_BEYOND_CHANCE = 28.0
# The best of all spots gains this much on average, so it does not count as evidence.
_COST_OF_A_PLACE = 14.0
_MOST_ENTRIES, _MOST_SIDE = 4, 32


@dataclass(frozen=True)
class WeakEntry:
    """`need` is the cost of doing without the entry, and `rivals` that of each other one in its place."""

    entry: int
    need: float
    rivals: dict[int, float]


def weak_entry(
    projector: Projector, subspace: Subspace, spectra: Tensor, chosen: Entries
) -> WeakEntry | None:
    """The one of the (D, C) `spectra` that the `chosen` ones lack somewhere, if any does."""
    channels = mostly_usable(subspace.block_variances.isinf().double().mean(1))
    atoms, whitening = subspace.whitened(spectra).T[channels], subspace.whitening[channels, None]
    freedom = len(atoms) - len(chosen)
    if freedom < 2 or not projector.has_rays or len(chosen) == len(spectra):
        return None
    variances = subspace.block_variances[channels] * whitening**2
    weights = variances.mean(0).rsqrt()
    means = subspace.block_means[channels] * whitening * weights
    variances = torch.where(weights > 0, variances * weights**2, 0)
    _, directions = _split(atoms, chosen)
    # Behind a thick part the soft channels are far noisier than the rest, so each trace has its own variance.
    traces = directions.T @ means / (directions.T.square() @ variances).sqrt().clamp_min(1e-300)
    typical = traces.square().masked_fill(weights == 0, math.nan).nanmedian(1).values.nan_to_num()
    noise = (typical / MEDIAN_OF_CHI_SQUARED).clamp_min(1).sqrt()
    # A weak material leaves a trace that is positive on the whole; only the likeliest get a closer look.
    likeliest = (traces.sum(1) / noise).topk(min(_MOST_ENTRIES, len(traces))).indices
    spot = _best_spot(_of_blocks(projector, subspace.block), traces[likeliest] / noise[likeliest, None])
    # In units of the noise that each channel has in this shadow, the sums below are chi squared.
    deviations = (variances @ spot.square()).sqrt().clamp_min(1e-100)
    span, directions = _split(atoms / deviations[:, None], chosen)
    found = means @ spot / deviations
    found = found - span @ (span.T @ found)
    gains = (directions.T @ found / noise).relu().square()
    entry = int(gains.argmax())
    # Rings and errors of the table leave traces too, but not along one entry alone.
    rest = float(found.square().sum() / noise[entry] ** 2 - gains[entry])
    if gains[entry] < _BEYOND_CHANCE or rest > freedom + 3 * math.sqrt(2 * freedom):
        return None
    margins = (gains[entry] - gains).tolist()
    rivals = {other: margin for other, margin in enumerate(margins) if other not in (*chosen, entry)}
    return WeakEntry(entry, float(gains[entry]) - _COST_OF_A_PLACE, rivals)


def _split(atoms: Tensor, chosen: Entries) -> tuple[Tensor, Tensor]:
    """A basis of the `chosen` of the (c, D) `atoms`, and what they leave of each atom as a unit vector.

    An atom that they span gives zeros.
    """
    atoms = torch.nn.functional.normalize(atoms, dim=0, eps=1e-300)
    span = torch.linalg.qr(atoms[:, list(chosen)]).Q
    outside = atoms - span @ (span.T @ atoms)
    lengths = outside.norm(dim=0)
    return span, torch.where(lengths > 1e-6, outside / lengths, 0)


def _of_blocks(projector: Projector, block: tuple[int, int]) -> Projector:
    """For the pooled rays of the subspace, on a coarse grid."""
    geometry = projector.geometry
    views = np.arange(geometry.views // block[0]) * block[0] + block[0] // 2
    *rows, columns = geometry.detector_shape
    steps = [1] * len(rows) + [block[1]]
    coarse = geometry.subset(views).with_detector((*rows, columns // block[1]), step=steps)
    shape = np.array([*geometry.shape[:-2], *np.minimum(geometry.shape[-2:], _MOST_SIDE)])
    sizes = np.multiply(geometry.shape, geometry.pixel_sizes) / shape
    return Projector(replace(coarse, shape=tuple(shape), pixel_size=tuple(sizes)))


def _best_spot(projector: Projector, traces: Tensor) -> Tensor:
    """(blocks,) of unit length: the shadow of the spot that best matches one of the (K, blocks) traces."""
    geometry = projector.geometry
    images = projector.T(traces.float().view(-1, *geometry.sinogram_shape))
    widths = [2 * round((share * geometry.shape[-1] - 1) / 2) + 1 for share in _WIDTHS]
    spots = images.new_zeros(len(widths), *geometry.shape)
    for spot, width in zip(spots, widths, strict=True):
        centre = np.unravel_index(int(blur(images, geometry.ndim, width).amax(0).argmax()), geometry.shape)
        spot[tuple(slice(max(place - width // 2, 0), place + width // 2 + 1) for place in centre)] = 1
    shadows = torch.nn.functional.normalize(projector(spots).flatten(1).double(), dim=1)
    return shadows[(shadows @ traces.T).amax(1).argmax()]
