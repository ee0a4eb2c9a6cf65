"""A start for an object that ends with the grid, where the outer rays of a cone leave both.

A filtered back projection takes each ray to cross all of a slice, so those slices would come out too faint.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import ConeBeam, Geometry

_LEAST_SHARE = 1 / 3
# The outermost row may lack this share more or less than is expected. At twice that, nothing is made up for.
_TOLERANCE = 0.25


def end_gains(geometry: Geometry, read: Callable[[range], Tensor], spectra: Tensor) -> Tensor | None:
    """(detector_rows, 1, detectors) factors for the line integrals, whose rows are `read`; None if all are 1.

    They make up for the part of a ray that lies beyond the grid. That is right only if the outermost row is
    fainter than the last whole one by just that part. It is not so if the object goes on, or ends sooner.
    """
    if not isinstance(geometry, ConeBeam) or (shares := _shares_inside(geometry)).min() == 1:
        return None
    whole, gains = np.flatnonzero(shares.min(1) == 1), np.ones_like(shares)
    if not len(whole):
        return None
    for inner, outer, rows in ((whole[0], 0, slice(whole[0])), (whole[-1], -1, slice(whole[-1], None))):
        if shares[outer].min() == 1:
            continue
        levels = (read(range(len(shares))[row:][:1])[:, 0].mean(1) for row in (inner, outer))
        full, faint = ((spectra.mean(1) @ level).relu().numpy(force=True) for level in levels)
        lacking, expected = (full - faint).sum(), full @ (1 - shares[outer])
        trust = np.clip(2 - abs(lacking / max(expected, 1e-30) - 1) / _TOLERANCE, 0, 1)
        gains[rows] += trust * (1 / shares[rows].clip(_LEAST_SHARE) - 1)
    return None if gains.max() == 1 else torch.from_numpy(gains[:, None]).to(spectra)


def _shares_inside(geometry: ConeBeam) -> np.ndarray:
    """(detector_rows, detectors) the share of each ray's chord of the grid that lies within its height."""
    (height, *sides), radius = np.multiply(geometry.shape, geometry.pixel_sizes) / 2, geometry.source_origin
    rises, across = (geometry.detector_positions(axis) / geometry.magnification for axis in (0, 1))
    length = np.hypot(radius, across)
    middle, half = (
        radius**2 / length,
        np.sqrt((min(sides) ** 2 - (radius * across / length) ** 2).clip(1e-12)),
    )
    leaves = height * length / np.abs(rises[:, None]).clip(1e-30)
    shares: np.ndarray = ((leaves - middle + half) / (2 * half)).clip(0, 1)
    return shares
