"""The rotation axis that the data shows, against the one that is stated."""

import math
from dataclasses import replace

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.geometry import DivergentBeam, Geometry
from adjust_torch.geometry.detector import centre_column, is_in_plane
from adjust_torch.preprocessing.corrections import Corrections
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.opposite_rays import Alignment, disagreement, find_alignment, is_full_turn
from adjust_torch.preprocessing.sample import SampledRows
from adjust_torch.preprocessing.statement import AxisHint, Statement
from adjust_torch.preprocessing.tilt import find_tilt

# No stage is mounted worse than this, so a larger tilt points to a wrong spacing of the rows.
_STEEPEST_TILT = 15.0
_WORRYING_DISAGREEMENT = 0.01
# In columns from the first row to the last. Less than this cannot be seen in the data, or in the maps.
_LEAST_SLANT = 0.6


def aligned(
    scan: Statement,
    sample: SampledRows,
    row: int,
    corrections: Corrections,
    is_sound: bool,
    observations: Observations,
) -> tuple[Geometry, float]:
    """The geometry with its centre of rotation, and the tilt in degrees. What is stated is only checked.

    Args:
        row: the sampled row to go by.
        is_sound: nothing is known to be wrong with the scan, so that what does not fit is news.
    """
    geometry, sinogram = scan.geometry, sample.sinograms[row]
    distance = math.inf
    if isinstance(geometry, DivergentBeam):
        distance = geometry.source_origin + geometry.origin_detector
    focal_length = distance / geometry.detector_spacings[-1]
    found = find_alignment(sinogram, geometry.angles, focal_length)
    tilt, leaning = scan.tilt or 0.0, None
    if found is not None and found.looks_reversed:
        observations.warnings.append(
            "The rotation sense looks reversed: opposite rays fit the other one better. Switch data.reverse."
        )
    elif is_sound:
        height = geometry.detector_positions(0)[sample.rows[row]] if geometry.ndim == 3 else 0.0
        if found is not None and geometry.ndim == 3:
            leaning = find_tilt(scan, sample, corrections, focal_length)
        if leaning is not None:
            tilt = _chosen_tilt(leaning.degrees, leaning.uncertainty, scan, observations)
        if found is not None and (tilt or leaning):
            slope = math.tan(math.radians(tilt)) / geometry.detector_spacings[-1]
            found = replace(found, centre=leaning.centre if leaning else found.centre - slope * height)
        elif is_in_plane(geometry, sample.rows[row]) and sample.contrasts[row]:
            _check_span(sinogram, geometry.angles, focal_length, found, observations)
    if scan.tilt_hint and scan.tilt is None and abs(tilt) != abs(scan.tilt_hint[1]):
        _mention_tilt(*scan.tilt_hint, geometry, found is not None and is_sound, observations)
    column = _chosen_centre(scan, found, observations)
    if column != (stated := centre_column(geometry)):
        offset = geometry.detector_offsets[-1] + (stated - column) * geometry.detector_spacings[-1]
        geometry = replace(geometry, detector_offset=(*geometry.detector_offsets[:-1], offset))
    return geometry, tilt


def tilted(geometry: Geometry, degrees: float) -> Geometry:
    """With the axis tilted sideways. A single row cannot show that."""
    return (
        geometry.with_axis_tilt(sideways=math.radians(degrees))
        if degrees and geometry.ndim == 3
        else geometry
    )


def _chosen_centre(scan: Statement, found: Alignment | None, observations: Observations) -> float:
    stated, is_stated = centre_column(scan.geometry), scan.centre == "stated"
    if found is None:
        if scan.centre == "auto":
            raise InputError(
                "Cannot find the centre of rotation: that needs opposite rays that agree, from a full turn "
                "with the axis at least 3 columns inside the detector, or from half a turn of closely "
                "spaced views with the axis in its middle half. Check the angles, or give geometry.centre "
                "as a column."
            )
        if scan.axis_hint and not is_stated:
            return _hinted_centre(scan.axis_hint, stated, observations)
        if not is_stated:
            observations.notes.append(
                "Assumed that the rotation axis is in the middle of the detector; the data cannot confirm it."
            )
        return stated

    difference = abs(found.centre - stated)
    estimate = f"column {found.centre:.2f} +- {found.uncertainty:.2f}"
    if is_stated:
        if difference > found.uncertainty + 0.3:
            observations.warnings.append(
                f"The rotation axis is set at column {stated:.2f}, but the data shows {estimate}. "
                "Try geometry.centre=auto."
            )
        return stated
    if scan.axis_hint and scan.centre != "auto":
        nearest = min(scan.axis_hint.columns, key=lambda column: abs(column - found.centre))
        if abs(nearest - found.centre) <= found.uncertainty:
            observations.notes.append(
                f"Took the rotation axis at column {nearest:.2f} from the file's {scan.axis_hint.statement}; "
                f"the data shows {estimate}."
            )
            return nearest
        observations.notes.append(f"The data does not bear out the file's {scan.axis_hint.statement}.")
    if scan.centre == "auto" or difference > found.uncertainty:
        observations.notes.append(
            f"Found the rotation axis at {estimate}; the middle is {stated:g} (geometry.centre)."
        )
        return found.centre
    observations.notes.append(
        f"Assumed that the rotation axis is in the middle, {stated:g}; the data shows {estimate}."
    )
    return stated


def _hinted_centre(hint: AxisHint, middle: float, observations: Observations) -> float:
    inside = [column for column in hint.columns if 0 <= column <= 2 * middle]
    likely = [column for column in inside if abs(column - middle) <= middle / 2]
    column = (likely or inside or [middle])[0]
    line = f"Took the rotation axis at column {column:.2f} for the file's {hint.statement}."
    if likely and np.ptp(likely) < 0.5:
        observations.notes.append(f"{line} The data cannot confirm it.")
    else:
        observations.warnings.append(
            f"{line} Scanners count that in different ways, and the data cannot tell. Look at the preview, "
            "and set geometry.centre."
        )
    return column


def _chosen_tilt(found: float, uncertainty: float, scan: Statement, observations: Observations) -> float:
    stated, columns = scan.tilt, _slant(scan.geometry, found)
    seen = f"tilted by {found:.2f} degrees, {columns:.1f} columns from the first row to the last"
    if stated is not None:
        if abs(found - stated) > uncertainty:
            observations.warnings.append(f"geometry.tilt is {stated:g}, but the rotation axis looks {seen}.")
        return stated
    if scan.tilt_hint and abs(abs(found) - abs(scan.tilt_hint[1])) <= uncertainty:
        observations.notes.append(
            f"Tilted the axis by the file's {scan.tilt_hint[0]}; the data shows it {seen}."
        )
        return math.copysign(scan.tilt_hint[1], found)
    if abs(found) > _STEEPEST_TILT:
        observations.warnings.append(
            f"The rotation axis looks {seen}. That is too much to be likely, and was not corrected. Check "
            "the rows' spacing (geometry.detector_spacing=[between rows,between columns]), or set "
            "geometry.tilt."
        )
        return 0.0
    observations.warnings.append(
        f"The rotation axis is {seen}. The geometry was tilted to match, and the maps' slices are normal to "
        f"the axis. Confirm it with geometry.tilt={found:.2f}, or keep the axis upright with "
        "geometry.tilt=0."
    )
    return found


def _slant(geometry: Geometry, degrees: float) -> float:
    """By how many columns a tilted axis moves from the first row to the last."""
    if geometry.ndim == 2:
        return 0.0
    (height, width), rows = geometry.detector_spacings, geometry.detector_shape[0]
    return abs(math.tan(math.radians(degrees))) * (rows - 1) * height / width


def _mention_tilt(
    statement: str, degrees: float, geometry: Geometry, is_measured: bool, observations: Observations
) -> None:
    columns = _slant(geometry, degrees)
    line = (
        f"The file's {statement} tilts the axis by {columns:.1f} columns over these rows, and was not applied"
    )
    if columns < _LEAST_SLANT:
        observations.notes.append(f"{line}.")
    elif is_measured:
        observations.notes.append(f"{line}: the data does not bear it out (geometry.tilt).")
    else:
        observations.warnings.append(
            f"{line}: the data cannot tell its sign. Try geometry.tilt={degrees:.3g} and {-degrees:.3g}."
        )


def _check_span(
    sinogram: np.ndarray,
    angles: np.ndarray,
    focal_length: float,
    found: Alignment | None,
    observations: Observations,
) -> None:
    """Opposite rays that disagree, and whether half or twice the turn explains that."""
    excess = disagreement(sinogram, angles, focal_length, None if found is None else found.centre)
    is_full = is_full_turn(angles)
    if excess is None or not excess > _WORRYING_DISAGREEMENT:
        return
    other = (angles - angles.min()) * (0.5 if is_full else 2)
    is_better = False
    if abs(np.ptp(angles) / np.pi - 1 - is_full) < 0.15 and (
        fit := find_alignment(sinogram, other, focal_length)
    ):
        rest = disagreement(sinogram, other, focal_length, fit.centre)
        is_better = rest is not None and rest < _WORRYING_DISAGREEMENT / 2
    # On half a turn only the first and the last view face each other, and a flat one agrees with nothing.
    is_better &= is_full or bool(np.nanvar(sinogram[angles.argmin()]) > 0.25 * np.nanvar(sinogram))
    if is_better:
        observations.warnings.append(
            f"Opposite rays disagree, but agree if the views span {180 if is_full else 360} degrees. "
            "Check data.angles or data.angle_range."
        )
    elif is_full:
        beam = "the beam (is it a fan or a cone?)" if focal_length == math.inf else "the distances"
        observations.warnings.append(
            f"Opposite rays disagree wherever the rotation axis is put. Check the angles and {beam}, and "
            "whether the object moved or the flux changed."
        )
