"""One look at a few rows of a scan, which settles its corrections and its geometry, and names its flaws."""

from dataclasses import dataclass, replace

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.detector import central_row, centre_column, is_in_plane
from adjust_torch.preprocessing import plausibility
from adjust_torch.preprocessing.corrections import Corrections
from adjust_torch.preprocessing.extent import fitted_grid
from adjust_torch.preprocessing.faults import FEWEST_VIEWS, ignoring_nan
from adjust_torch.preprocessing.flux import Air, find_air, find_flux
from adjust_torch.preprocessing.height import with_added_slices
from adjust_torch.preprocessing.motion import following, sideways_motion, without_motion
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.plausibility import Look
from adjust_torch.preprocessing.rotation_axis import aligned, tilted
from adjust_torch.preprocessing.sample import SampledRows, take_sample
from adjust_torch.preprocessing.signal import signal_warnings
from adjust_torch.preprocessing.statement import Statement
from adjust_torch.preprocessing.stripes import single_stripes

# Views further apart than this, in radians, can look alike by chance.
_COARSEST_STEP = 0.27


@dataclass(frozen=True)
class Examination:
    """Attributes:
    clearest_row: the sampled row nearest to the source's plane that shows the object.
        levels: (C, n) quantiles of each channel's log attenuation in that row.
        is_readable: the values look like projections of an object.
    """

    geometry: Geometry
    corrections: Corrections
    clearest_row: int
    levels: np.ndarray
    is_readable: bool
    observations: Observations


def examine(scan: Statement) -> Examination:
    geometry, observations = scan.geometry, Observations()
    central = central_row(geometry)
    with ignoring_nan():
        sample, corrections = take_sample(scan, observations)
        is_clear = np.isfinite(sample.sinograms).mean((1, 2)) > 0.3
        is_clear = is_clear * (1 + (sample.contrasts > 0))
        clearest = min(range(len(sample.rows)), key=lambda k: (-is_clear[k], abs(sample.rows[k] - central)))
        motion = sideways_motion(scan, sample.sinograms, observations) if geometry.is_circular else None
        if motion is not None:
            sample = replace(sample, sinograms=without_motion(sample.sinograms, motion))
        doubts = [sample.saturated] if sample.saturated else signal_warnings(scan.exposures)
        observations.warnings += doubts
        # On another orbit the object may come and go, and so it may in a cone's outer rows.
        is_level = is_in_plane(geometry, sample.rows[clearest])
        is_readable = bool(is_clear.any()) and (
            not geometry.is_circular or _is_sinogram(scan, sample.sinograms[clearest], is_level, observations)
        )

        air = find_air(sample, scan.flux == "air") if is_readable else None
        if air is None and scan.is_flat_nominal:
            observations.warnings.append(
                "The files give no open-beam level, and no air was found beside the object to tell it. The "
                "log attenuation is off by a constant; give data.flat."
            )
        elif air is not None and scan.flux != "flat" and not doubts:
            mode = "air" if scan.is_flat_nominal else scan.flux
            mode = "scatter" if mode == "auto" and scan.is_scatter_modelled else mode
            contrast, has_flat = sample.contrasts.max(), not scan.is_flat_nominal
            flux = find_flux(air, mode, scan.are_separate, contrast, has_flat, observations)
            if flux is not None:
                corrections = replace(corrections, flux=flux.astype(np.float32))
                sample = sample.without(flux)
        if is_readable:
            _check_channels(scan, sample, clearest, air, observations)
        is_trusted = False
        if geometry.is_circular:
            warned = len(observations.warnings)
            is_sound = is_readable and _check_views(sample.sinograms[clearest], geometry.angles, observations)
            geometry, tilt = aligned(
                scan, sample, clearest, corrections, is_sound and not doubts, observations
            )
            is_trusted = is_sound and not doubts and len(observations.warnings) == warned
            if is_readable and not doubts:
                sees_air = np.zeros((len(sample.rows), 2), bool) if air is None else air.sides
                geometry = fitted_grid(geometry, sample, sees_air, not scan.stated_sides, observations)
            geometry = tilted(geometry, tilt)
            geometry = geometry if motion is None else following(geometry, motion)
        if is_readable and not doubts:
            geometry = with_added_slices(geometry, scan, sample, corrections, observations)
        levels = np.nanquantile(sample.judged[:, clearest], np.linspace(0.01, 0.99, 50), (1, 2)).T
    is_turned = geometry.views >= 4 * FEWEST_VIEWS and np.ptp(geometry.angles) > 0.9 * np.pi
    if is_turned and geometry.is_circular and (scan.rings or is_trusted):
        corrections = replace(corrections, centre=centre_column(geometry))
        if single_stripes(sample.judged, centre_column(geometry)).any():
            observations.suspects.append("Single pixels have drifted, and faint ones still make rings.")
    return Examination(
        geometry,
        corrections,
        sample.rows[clearest],
        levels,
        is_readable and not doubts and bool(sample.contrasts.any()),
        observations,
    )


def _is_sinogram(scan: Statement, plane: np.ndarray, is_level: bool, observations: Observations) -> bool:
    look = plausibility.look_of(plane)
    if look is Look.TRANSPOSED and scan.swapped_axes is None:
        if is_level:
            observations.suspects.append(
                "The views differ in their sums, as they do if the object is truncated."
            )
        return True
    if not is_level and look is not Look.TRANSPOSED:
        return True
    if look is Look.IMAGE:
        seen = (
            f"{scan.name} looks like reconstructed images: its first and last views are faint, and its sum "
            f"changes from view to view. A scan needs projections. {plausibility.IMAGES_ADVICE}"
        )
        if plane.shape[0] == plane.shape[1]:
            raise InputError(seen)
        observations.warnings.append(seen)
    elif look is Look.TRANSPOSED:
        observations.warnings.append(
            "Views and detectors look swapped: every view of an object has about the same sum, and here the "
            f"detectors have. Try data.axes={scan.swapped_axes}."
        )
    else:
        plausibility.check_empty_views(plane, observations)
    return look not in (Look.IMAGE, Look.TRANSPOSED)


def _check_channels(
    scan: Statement, sample: SampledRows, clearest: int, air: Air | None, observations: Observations
) -> None:
    exposures = scan.exposures
    if sample.contrasts.any():
        values = sample.judged[:, clearest]
        plausibility.check_channel_order(values, scan.energies, scan.is_order_guessed, observations)
        if exposures.signal == "counts" and not (exposures.cumulative or scan.are_separate):
            row = scan.rows[sample.rows[clearest]]
            counts = exposures.merged_open_beam(slice(row, row + 1))[:, 0] * np.exp(-values)
            plausibility.check_thresholds(counts, None if air is None else air.pixels, observations)


def _check_views(sinogram: np.ndarray, angles: np.ndarray, observations: Observations) -> bool:
    """False if the views do not follow their angles."""
    if not plausibility.check_view_order(sinogram, angles, observations):
        return False
    # Nothing else makes the last view so much more like the first than its own neighbour is.
    if len(sinogram) > 2:
        pairs = ((-1, 0), (-1, -2), (0, 1))
        seam, *steps = (np.nanmean(np.abs(sinogram[one] - sinogram[other])) for one, other in pairs)
        gap, *turns = (abs(np.exp(1j * angles[one]) - np.exp(1j * angles[other])) for one, other in pairs)
        is_comparable = 0.9 * max(turns) < gap and max(turns) < _COARSEST_STEP
        # A symmetric object looks the same on both sides of the seam, and then so do the next two views.
        is_comparable &= np.nanmean(np.abs(sinogram[-2] - sinogram[1])) > 0.7 * min(steps)
        if is_comparable and seam < 0.5 * min(steps) and min(steps) > 1e-3 * np.nanmean(np.abs(sinogram)):
            observations.warnings.append(
                "The last view looks like the first, but its angle differs. Check the last angle."
            )
    return True
