"""Rays that are turned copies of one another.

Most scans look the same after a half or a quarter turn. A ray through the turned image then stands for
another ray through the image itself, so the CPU kernels walk only a half or a quarter of the rays, with the
turned images in vector lanes that would otherwise idle.
"""

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry, ParallelBeam

# Angles that went through float32 still count as evenly spaced.
_SAME_ANGLE = 1e-6


def orbits(geometry: Geometry, order: int) -> NDArray[np.int64] | None:
    """Group the in-plane rays under turns by 2 pi / `order`; None if the scan lacks that symmetry.

    Returns:
        (groups, order) indices into the flattened (views, detectors). Column k is column 0 turned k times,
        or -1 where that is column 0 again. Every ray appears exactly once.
    """
    rays = np.arange(geometry.views * geometry.detector_shape[-1])
    if order == 1:
        return rays[:, None]
    if not geometry.is_circular:
        return None
    is_square = (
        geometry.shape[-1] == geometry.shape[-2] and geometry.pixel_sizes[-1] == geometry.pixel_sizes[-2]
    )
    partner = _partners(geometry, 2 * np.pi / order) if order == 2 or is_square else None
    if partner is None:
        return None
    turned = [rays]
    for _ in range(order):
        turned.append(partner[turned[-1]])
    if not np.array_equal(turned.pop(), rays):
        return None
    groups = np.stack(turned, axis=1)
    groups = groups[groups.min(axis=1) == rays]
    # The ray through the axis is its own half turn.
    groups[groups[:, 0] == groups[:, order // 2], order // 2 :] = -1
    return groups


def _partners(geometry: Geometry, turn: float) -> NDArray[np.int64] | None:
    """For each ray, the one that a turn of the scanner makes of it; None if any is missing."""
    detectors = np.arange(geometry.detector_shape[-1])
    same_side = _views_at(geometry.angles, geometry.angles + turn)
    partner = same_side[:, None] * len(detectors) + detectors
    if isinstance(geometry, ParallelBeam) and geometry.detector_offsets[-1] == 0:
        # The opposite view has the same lines, in reverse order.
        opposite = _views_at(geometry.angles, geometry.angles + turn + np.pi)
        partner = np.where(partner >= 0, partner, opposite[:, None] * len(detectors) + detectors[::-1])
    return partner.ravel() if partner.min() >= 0 else None


def _views_at(angles: NDArray[np.float64], wanted: NDArray[np.float64]) -> NDArray[np.int64]:
    """The index of the view at each wanted angle, or -1."""
    order = np.argsort(angles % (2 * np.pi))
    after = np.searchsorted(angles[order] % (2 * np.pi), (wanted - _SAME_ANGLE) % (2 * np.pi))
    view = order[after % len(angles)]
    return np.where(np.abs(np.angle(np.exp(1j * (angles[view] - wanted)))) <= _SAME_ANGLE, view, -1)
