"""Whether values are counts, transmission or log attenuation, from their level in air."""

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.exposures import Exposures, Stack


def middle_plane(data: Stack) -> NDArray[np.float64]:
    """(about 8 views, detectors) of the middle channel and row, without the columns of a gap."""
    channels, rows, views, _ = data.shape
    channel, row = slice(channels // 2, channels // 2 + 1), slice(rows // 2, rows // 2 + 1)
    plane = data.read(channel, row, slice(0, views, max(1, views // 8)))[0, 0].astype(np.float64)
    changes = np.fmax.reduce(plane) > np.fmin.reduce(plane)
    if not changes.any():
        return plane
    is_inside = np.maximum.accumulate(changes) & np.maximum.accumulate(changes[::-1])[::-1]
    is_wild = np.abs(plane[0]) > 1e3 * np.nanmax(np.abs(plane[:, changes]))
    return plane[:, changes | ~(is_inside | is_wild)]


def apparent_signal(data: Stack) -> str | None:
    """What a few views look like, if the object leaves air at the detector's ends; else None."""
    sample = middle_plane(data)
    detectors = sample.shape[1]
    end = max(1, detectors // 32)
    ends = np.concatenate([sample[:, :end], sample[:, -end:]], axis=1)
    if not np.isfinite(ends).any():
        return None
    air = np.median(ends[np.isfinite(ends)])
    low, high = np.percentile(sample[np.isfinite(sample)], [3, 97])
    if abs(air) < 0.1 * high and high - air > 2 * (air - low):
        return "attenuation"
    if air - low > 2 * (high - air) and air > 0:
        return "transmission" if abs(air - 1) < 0.1 else "counts"
    return None


def signal_warnings(exposures: Exposures) -> list[str]:
    signal = exposures.signal
    if signal == "counts":
        return []
    for role, field in (("flat", exposures.flat), ("dark", exposures.dark)):
        if field is not None:
            return [f"The values are read as {signal}, so the {role} field is unused. Is data.signal=counts?"]
    if (apparent := apparent_signal(exposures.data)) not in (signal, None):
        return [f"The values are read as {signal}, but look like {apparent}. Check data.signal."]
    return []
