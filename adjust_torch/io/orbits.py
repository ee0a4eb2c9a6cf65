"""Tables of vectors that are circular scans after all, and so can be checked and solved as such."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import DivergentBeam, VectorGeometry


def circular_settings(geometry: VectorGeometry) -> tuple[dict[str, Any], NDArray[np.float64]] | None:
    """The fields of `GeometryOptions` and the angles in radians, or None if the scan is not circular."""
    circle = geometry.simplified()
    if not circle.is_circular:
        return None
    settings: dict[str, Any] = {
        "detector_spacing": list(circle.detector_spacings),
        "detector_offset": circle.detector_offsets[-1],
    }
    if not isinstance(circle, DivergentBeam):
        return settings | {"beam": "parallel"}, circle.angles
    settings |= {"source_origin": circle.source_origin, "origin_detector": circle.origin_detector}
    if circle.ndim == 3:
        rise = circle.detector_offsets[0] / circle.detector_spacings[0]
        settings["centre_row"] = (circle.detector_shape[0] - 1) / 2 - rise
    return settings, circle.angles
