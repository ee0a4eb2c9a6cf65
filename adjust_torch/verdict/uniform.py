"""An object's uniform regions: the plateaus of its maps, clear of their edges."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from adjust_torch.priors.filters import blur

_MOST_REGIONS, _FEWEST_VOXELS, _MOST_PLATEAUS = 16, 9, 4
_LEAST_SHARE = 2e-4
# As shares of a map's highest plateau: the lowest one, and how far a plateau may vary without noise.
_LOWEST, _BAND = 0.2, 0.1
# A noisy or textured plateau reaches this many median deviations from its level.
_SPREAD = 4.0
# A plateau below this share of a voxel's standard deviation may be noise, unless it is among the highest.
_FAINT = 0.3
# Parts are labelled on the host. In a larger grid, every few voxels stand for the rest.
_MOST_VOXELS, _SHORTEST_SIDE = 1 << 20, 32
_VALUES_FOR_A_MEDIAN = 1 << 16


def uniform_regions(maps: Tensor, deviations: Tensor) -> Tensor:
    """(*grid) int16: the number of each voxel's region, from 1 in order of size; 0 for none."""
    grid = maps.shape[1:]
    step = math.ceil((grid.numel() / _MOST_VOXELS) ** (1 / len(grid)))
    steps = [min(step, max(side // _SHORTEST_SIDE, 1)) for side in grid]
    picks = (slice(None), *(slice(each // 2, None, each) for each in steps))
    labels = _numbered(maps[picks], deviations[picks])
    for axis, (side, each) in enumerate(zip(grid, steps, strict=True)):
        nearest = torch.arange(side, device=maps.device) // each
        labels = labels.index_select(axis, nearest.clamp_max(labels.shape[axis] - 1))
    return labels


def _numbered(maps: Tensor, deviations: Tensor) -> Tensor:
    from scipy import ndimage

    ndim = maps.ndim - 1
    areas = [int((values > values.max() / 2).sum()) for values in maps]
    labels, ranks = np.zeros(maps.shape[1:], np.int32), [np.inf]
    is_free = torch.ones_like(maps[0], dtype=torch.bool)
    # Inserts come first, so that the body around them is what is left.
    for index in np.argsort(areas):
        first = len(ranks)
        for plateau, extent in _plateaus(
            blur(maps[index], ndim, 3), float(deviations[index].mean()), is_free
        ):
            parts, count = ndimage.label(extent.cpu().numpy())
            inside = np.flatnonzero((plateau & extent).cpu().numpy())
            parts = parts.ravel()[inside]
            labels.ravel()[inside] = parts + len(ranks) - 1
            ranks += np.bincount(parts, minlength=count + 1)[1:].tolist()
        if any(ranks[first:]):
            ranks[first + int(np.argmax(ranks[first:]))] += labels.size  # Every map keeps its largest region.
    order = np.argsort(ranks, kind="stable")[::-1][1 : _MOST_REGIONS + 1]
    kept = order[np.array(ranks)[order] >= max(_FEWEST_VOXELS, _LEAST_SHARE * labels.size)]
    kept = kept[np.argsort(-np.bincount(labels.ravel())[kept], kind="stable")]
    numbers = np.zeros(len(ranks), np.int16)
    numbers[kept] = 1 + np.arange(len(kept))
    return torch.from_numpy(numbers[labels]).to(maps.device)


def _plateaus(image: Tensor, deviation: float, is_free: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """From the highest level down, the free voxels of a plateau and all voxels that connect them.

    Each plateau is taken out of `is_free`, with the slopes around it.
    """
    ndim, floor = image.ndim, None
    heights = blur(image, ndim, 3)
    for _ in range(_MOST_PLATEAUS):
        top = float((heights * is_free).max())
        floor = floor or max(_LOWEST * float(heights.max()), min(_FAINT * deviation, top / 2))
        if top <= floor or not len(values := image[is_free & (image > 0.7 * top)]):
            return
        values = values[:: len(values) // _VALUES_FOR_A_MEDIAN | 1]
        level = values.median()
        reach = (_SPREAD * (values - level).abs().median()).clamp(_BAND * level, 3 * _BAND * level)
        # The majority of a voxel's neighbours closes the holes that noise leaves.
        extent = blur((image > level - reach).to(image), ndim, 3) > 0.5
        plateau = is_free & extent
        inner = blur(marked := plateau.to(image), ndim, 3) > 0.99
        is_free &= blur(marked, ndim, 7) == 0
        yield inner if inner.sum() >= 2 * _FEWEST_VOXELS else plateau, extent
