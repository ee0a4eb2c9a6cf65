"""The tilt of the rotation axis in the detector's plane."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.corrections import Corrections, judged_views
from adjust_torch.preprocessing.opposite_rays import find_alignment, is_full_turn
from adjust_torch.preprocessing.sample import SampledRows, channel_mean
from adjust_torch.preprocessing.statement import Statement

# In columns at the outermost row. Less than this blurs no more than the pixels do.
_LEAST_SHIFT = 0.3
# The mean image has about this many rows and columns at most, and is read in blocks of about as many values.
_IMAGE_ROWS, _IMAGE_COLUMNS, _VALUES_AT_ONCE = 96, 512, 1 << 22


@dataclass(frozen=True)
class Tilt:
    """Attributes:
    degrees, uncertainty: as `GeometryOptions.tilt`; a smaller difference means nothing.
    centre: the column of the axis where the detector's height is zero.
    """

    degrees: float
    uncertainty: float
    centre: float


def find_tilt(
    scan: Statement, sample: SampledRows, corrections: Corrections, focal_length: float
) -> Tilt | None:
    """None unless the centre of rotation clearly moves from row to row."""
    geometry = scan.geometry
    # Heights are in columns, so that slopes are tangents.
    heights = geometry.detector_positions(0) / geometry.detector_spacings[1]
    shown = np.flatnonzero(sample.contrasts).tolist()
    fits = []
    for index in shown[:1] + shown[:0:-1]:
        if found := find_alignment(sample.sinograms[index], geometry.angles, focal_length):
            fits.append((heights[sample.rows[index]], found.centre, found.uncertainty))
        # The outermost rows come first, and most often agree.
        if len(fits) == 2 and abs(fits[0][1] - fits[1][1]) < _LEAST_SHIFT:
            return None
    if len(fits) < 2:
        return None
    places, centres, errors = np.transpose(fits)
    (slope, centre), covariance = np.polyfit(places, centres, 1, w=1 / errors, cov="unscaled")
    scatter = np.sum(((centres - centre - slope * places) / errors) ** 2) / max(len(fits) - 2, 1)
    # The rows' uncertainties are generous bounds already, unless the centres scatter about the line.
    uncertainty = math.sqrt(covariance[0, 0]) * max(3 * math.sqrt(scatter), 1.5)
    uncertainty = max(uncertainty, 2 * _LEAST_SHIFT / np.ptp(heights))
    if abs(slope) < uncertainty:
        return None
    if is_full_turn(geometry.angles):
        slope, centre = _mirror_line(*_mean_image(scan, corrections, heights), slope, centre)
    return Tilt(math.degrees(math.atan(slope)), math.degrees(uncertainty), float(centre))


def _mean_image(scan: Statement, corrections: Corrections, heights: NDArray) -> tuple[NDArray, NDArray]:
    """(rows, detectors) mean projection of a full turn, NaN where it is bad, and the heights of its rows."""
    step, views = math.ceil(len(scan.rows) / _IMAGE_ROWS), judged_views(scan.geometry.views)
    angles = scan.geometry.angles[views] % (2 * np.pi)
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles.min() + 2 * np.pi)
    weights = ((gaps + np.roll(gaps, 1)) / (4 * np.pi))[np.argsort(order)]
    rows = scan.rows[::step]
    at_once = max(
        1,
        _VALUES_AT_ONCE // (scan.exposures.channels * len(angles) * scan.geometry.detector_shape[1]),
    )
    parts = []
    for start in range(0, len(rows), at_once):
        some = rows[start : start + at_once]
        values = corrections.glance(slice(some.start, some.stop, step))
        parts.append(weights @ channel_mean(values))
    return np.concatenate(parts), heights[::step]


def _mirror_line(image: NDArray, heights: NDArray, slope: float, centre: float) -> tuple[float, float]:
    """Slope and centre of the line about which `image` is symmetric, starting from an estimate.

    Each row's own centre is biased where the object changes with height, because a ray's opposite lies in
    another row. The mean of a full turn is symmetric about the axis for any object and beam.
    """
    from scipy.ndimage import map_coordinates
    from scipy.optimize import least_squares

    columns = np.arange(0, image.shape[1], math.ceil(image.shape[1] / _IMAGE_COLUMNS))
    points, own = columns + 1j * heights[:, None], image[:, columns]
    reach, spacing = np.abs(heights).max(), heights[1] - heights[0]

    def differences(line: NDArray, mode: str = "nearest") -> NDArray:
        direction = np.exp(1j * np.arctan2(reach, line[0]))
        mirrored = line[1] + direction**2 * np.conj(points - line[1])
        places = [(mirrored.imag - heights[0]) / spacing, mirrored.real]
        return own - map_coordinates(image, places, order=1, mode=mode, cval=np.nan)

    line = np.array([slope * reach, centre])
    is_used = np.isfinite(differences(line, "constant"))
    if is_used.sum() < 32:
        return slope, centre
    scale = max(float(np.std(differences(line)[is_used])), 1e-9)
    fit = least_squares(lambda line: np.nan_to_num(differences(line)[is_used]) / scale, line, loss="soft_l1")
    return float(fit.x[0] / reach), float(fit.x[1])
