"""Motions of the stage from view to view that a file records. Files disagree on their names and signs."""

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry, VectorGeometry
from adjust_torch.preprocessing.faults import filled
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.statement import Statement

Floats = NDArray[np.floating]
# In detector pixels, from end to end. Less than this blurs no more than the pixels do.
_LEAST_MOTION = 0.3


def sideways_motion(scan: Statement, sinograms: Floats, observations: Observations) -> Floats | None:
    """(views,) by how many columns the object is displaced, from the recorded motion that the data bears out.

    Args:
        sinograms: (rows, views, detectors) log attenuation, NaN where it is bad.
    """
    geometry = scan.geometry
    pixel = geometry.detector_spacings[-1] / geometry.magnification
    motions = {name: (path - path.mean())[: geometry.views] / pixel for name, path in scan.motions.items()}
    fits = {name: _fit(sinograms, geometry.angles, path) for name, path in motions.items()}
    # The slope is 1 or -1 for the motion that is sideways.
    borne_out = [name for name, (slope, error) in fits.items() if abs(abs(slope) - 1) + error < 0.25]
    used = min(borne_out, key=lambda name: fits[name][1] * motions[name].std(), default=None)
    for name, path in motions.items():
        seen = f"The file's {name} moves the object by up to {np.ptp(path):.2g} pixels from view to view"
        if name == used:
            observations.notes.append(f"{seen}. The geometry follows it, sideways as the data shows.")
        elif np.ptp(path) < _LEAST_MOTION:
            observations.notes.append(f"{seen}, which is too little to apply.")
        else:
            observations.warnings.append(
                f"{seen}. It was not applied, as the data does not show it to be sideways. Unless the "
                "projections are corrected for it already, give the orbit as geometry.vectors."
            )
    return None if used is None else np.sign(fits[used][0]) * motions[used]


def without_motion(sinograms: Floats, columns: Floats) -> Floats:
    """Without that motion. Only what examines a scan sees these interpolated values."""
    from scipy.ndimage import map_coordinates

    places = np.indices(sinograms.shape, np.float32)
    places[2] += columns[:, None]
    values = map_coordinates(
        np.nan_to_num(filled(sinograms, np.isnan(sinograms))), places, order=1, mode="nearest"
    )
    return np.where(map_coordinates(np.isnan(sinograms), places, order=0, mode="nearest"), np.nan, values)


def following(geometry: Geometry, columns: Floats) -> Geometry:
    """With source and detector moved against the object."""
    frames = geometry.frames
    table = frames.moved(-columns[:, None] * frames.across / geometry.magnification).table(geometry.ndim)
    return VectorGeometry(
        geometry.shape, table, geometry.detectors, beam=geometry.beam, pixel_size=geometry.pixel_size
    )


def _fit(sinograms: Floats, angles: Floats, path: Floats) -> tuple[float, float]:
    """The slope of the shadow's centre against `path`, beside its swing about the axis; and its error."""
    shadow = np.nan_to_num(filled(sinograms, np.isnan(sinograms))).sum(0, np.float64)
    centres = shadow @ np.arange(shadow.shape[1]) / shadow.sum(1)
    swings = [wave(order * angles) for order in (1, 2) for wave in (np.cos, np.sin)]
    is_known = np.isfinite(centres)
    design = np.column_stack([path, np.ones(len(path)), *swings])[is_known]
    if len(design) < 2 * design.shape[1]:
        return 0.0, np.inf
    inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]))
    coefficients = inverse @ design.T @ centres[is_known]
    return coefficients[0], np.std(centres[is_known] - design @ coefficients) * np.sqrt(inverse[0, 0])
