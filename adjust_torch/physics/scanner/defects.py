"""Pixels that tell nothing of a scanner, and those that stand in for them."""

import torch
from torch import Tensor

# A pixel whose open beam is this many times darker or brighter than that of its neighbours is broken.
BROKEN_FACTOR, _NEIGHBOURS = 5.0, 15


def dead_or_hot(open_beam: Tensor) -> Tensor:
    """Of the (..., detectors) open beam, on the CPU."""
    from scipy.ndimage import median_filter

    lines = open_beam.view(-1, open_beam.shape[-1]).numpy()
    usual = torch.from_numpy(median_filter(lines, (1, _NEIGHBOURS), mode="mirror")).view(open_beam.shape)
    return (open_beam <= usual / BROKEN_FACTOR) | (open_beam > usual * BROKEN_FACTOR)


def nearest_good(is_broken: Tensor) -> Tensor:
    """(P,) for each of the ([rows,] detectors) pixels, the nearest that is not broken."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(is_broken.numpy(), return_distances=False, return_indices=True)
    places = torch.arange(is_broken.numel()).view(is_broken.shape)
    return places[tuple(torch.from_numpy(nearest).long())].flatten()
