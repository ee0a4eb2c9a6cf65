"""Each material's share of the whole object's volume, as for the minerals of a rock."""

import numpy as np
import torch
from numpy.typing import NDArray

from adjust_torch.derived.presentation import Presentation
from adjust_torch.evaluation.statements import Amount, found_maps, group_name
from adjust_torch.physics.units import FRACTION
from adjust_torch.progress import tracked
from adjust_torch.solvers import Result
from adjust_torch.verdict.regions import estimates

WHOLE = "whole object"
# A pore that is open to the air counts as inside if its mouth is narrower than this share of the grid.
_WIDEST_MOUTH = 1 / 16
# The maps blur over the outline by up to so many voxels.
_BLUR = 2
_SAMPLED_SLICES = 16


def object_shares(result: Result, shown: Presentation) -> list[Amount]:
    """Empty unless the maps are volume fractions. What the shares lack of 1 is pores."""
    if shown.fractions is None or not (found := found_maps(result)):
        return []
    from scipy.ndimage import maximum_filter

    maps = result.maps.detach()
    planes, weights = maps if maps.ndim == 4 else maps[:, None], maps.new_tensor(shown.fractions)
    sample = torch.tensordot(weights, planes[:, :: planes.shape[1] // _SAMPLED_SLICES + 1], 1)
    level, voxels = float(sample[sample >= 0.99 * sample.mean()].median()) / 2, 0
    around = np.zeros(planes.shape[1:], bool)
    for index in tracked("outlining the object", range(planes.shape[1])):
        inside = _with_pores(torch.tensordot(weights, planes[:, index], 1).numpy(force=True) > level)
        around[index], voxels = maximum_filter(inside, 2 * _BLUR + 1), voxels + int(inside.sum())
    if not voxels:
        return []
    means = estimates(result, torch.from_numpy(around).view(maps.shape[1:]).to(maps.device))
    shares = []
    for index in found:
        one, factor = means[result.materials[index]], shown.fractions[index] * float(around.sum()) / voxels
        shares.append(Amount(group_name(result, index), one.mean * factor, one.error * factor, FRACTION))
    return shares


def _with_pores(solid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    from scipy import ndimage

    side = round(_WIDEST_MOUTH * max(solid.shape)) | 1
    closed = ndimage.minimum_filter(ndimage.maximum_filter(np.pad(solid, side), side), side)
    air = ndimage.label(~closed)[0]
    return (air != air[0, 0])[side:-side, side:-side]
