"""A scan as its files and its user describe it, before its data is examined."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import AXES
from adjust_torch.io.limits import check_lengths
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.angles import repeats_first_view, to_radians
from adjust_torch.io.scan.attenuation import interpret
from adjust_torch.io.scan.axes import holds_images, labelled_data, swapped
from adjust_torch.io.scan.channels import Channels
from adjust_torch.io.scan.geometry import build_geometry, merged_options
from adjust_torch.io.scan.options import DataOptions, index_range, numbers
from adjust_torch.io.scan.vectors import read_vectors, vector_geometry
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.plausibility import IMAGES_ADVICE
from adjust_torch.preprocessing.statement import Statement


class Description(NamedTuple):
    """`counts_photons` if the open beam tells the noise."""

    statement: Statement
    channels: Channels
    counts_photons: bool
    observations: Observations


def describe(
    recording: Recording, name: str, options: DataOptions, geometry: Mapping[str, Any]
) -> Description:
    """`geometry` holds the user's fields of `GeometryOptions`."""
    observations = Observations(
        [f"Read {name} ({recording.description}).", *recording.notes], [*recording.warnings]
    )
    chosen = merged_options(recording.geometry, geometry)
    vectors = None if chosen.vectors is None else read_vectors(chosen.vectors, recording.arrays)
    if vectors is not None:
        if options.angles is not None or options.angle_range is not None or options.reverse:
            raise InputError(
                "The geometry's vectors replace data.angles, angle_range and reverse; unset those."
            )
        recording.angles = np.zeros(len(vectors))  # Only their number matters, to tell the axes.
    try:
        data, axis_notes = labelled_data(recording, options.axes, name)
        if recording.others and data.axes[0] != "channels":
            raise InputError(
                f"The files of {name} differ in their shape or geometry, so they can only be channels."
            )
        check_lengths(dict(zip(AXES, data.shape, strict=True)), name)
        exposures, channels, notes = interpret(recording, data, options, name)
        observations.notes += axis_notes + notes
        _, all_rows, views, detectors = data.shape
        if vectors is None:
            angles = _angles(recording, options, views, name, observations)
    except InputError as error:
        if recording.angles is None and holds_images(recording.data):
            raise InputError(
                f"{name} looks like reconstructed images, but a scan needs projections. {IMAGES_ADVICE} If "
                f"not: {error}"
            ) from None
        raise
    rows = index_range(options.rows, "data.rows", all_rows)
    if vectors is None:
        built, notes = build_geometry(chosen, angles, rows, all_rows, detectors)
    elif len(vectors) != views:
        raise InputError(f"{name} has {views} views but {len(vectors)} rows of vectors. Check data.axes.")
    else:
        built, chosen, notes = vector_geometry(vectors, chosen, rows, all_rows, detectors)
    observations.notes += notes
    if exposures.signal == "counts" and recording.flat is None and options.flux != "air":
        observations.warnings.append(
            "Without a flat field, the pixels' gains and the beam's profile are not corrected. Give "
            "data.flat, or accept that with data.flux=air."
        )

    is_spectral = channels.in_file > 1 and not recording.file_per_channel
    known = recording.counts_photons if options.photon_counting is None else options.photon_counting
    if known is None and is_spectral and exposures.signal == "counts":
        observations.notes.append(
            "Assumed that the counts are photons, for their noise (data.photon_counting)."
        )
    counts_photons = is_spectral or exposures.signal != "counts" if known is None else known
    are_separate = recording.file_per_channel and data.axes[0] == "channels" and not recording.counts_photons
    is_stated = isinstance(chosen.centre, float) or chosen.detector_offset is not None
    # A list of angles counts the views, and a file that names its axes knows them.
    is_counted = recording.angles is not None and views != detectors
    is_labelled = recording.axes is not None and options.axes is None and recording.flat is not None
    statement = Statement(
        name=name,
        exposures=exposures,
        rows=rows,
        geometry=built,
        energies=channels.energies,
        flux=options.flux,
        rings=options.rings,
        align=options.align,
        centre="stated" if is_stated else "auto" if chosen.centre == "auto" else None,
        tilt=chosen.tilt,
        axis_hint=recording.axis_hint,
        tilt_hint=recording.tilt_hint,
        motions=recording.motions if vectors is None else {},
        stated_sides=0 if chosen.shape is None else max(np.size(chosen.shape), 2),
        swapped_axes=None if is_counted or is_labelled else ":".join(swapped(data.axes)),
        are_separate=are_separate,
        is_order_guessed=recording.is_order_guessed and data.axes[0] == "channels",
        is_flat_nominal=exposures.signal == "counts"
        and (recording.is_flat_nominal or recording.flat is None),
    )
    return Description(statement, channels, counts_photons, observations)


def _angles(
    recording: Recording, options: DataOptions, views: int, name: str, observations: Observations
) -> NDArray[np.float64]:
    if options.angle_range is not None:
        first, end = numbers(options.angle_range, "data.angle_range")
        angles = np.deg2rad(np.linspace(first, end, views, endpoint=False))
    elif recording.angles is None:
        raise InputError(
            " ".join([*recording.warnings, f"{name} gives no angles."])
            + " Set data.angles to a file, or data.angle_range=[0,180] or [0,360] in degrees."
            + " If the files' names hold them, set data.angles=names." * (recording.name_angles is not None)
        )
    elif len(recording.angles) != views:
        raise InputError(
            f"{name} has {views} views but {len(recording.angles)} angles. Check data.angles and axes."
        )
    else:
        angles, notes, warnings = to_radians(recording.angles, recording.angle_unit, options.angle_unit)
        observations.notes += notes
        observations.warnings += warnings
    if options.angles is not None or options.angle_range is not None:
        angles = _matched_to_names(angles, recording.name_angles, observations)
        # Whoever gives falling angles, or asks to reverse them, has allowed for the stage already.
        if recording.turns_backwards and not options.reverse and np.median(np.diff(angles)) > 0:
            angles = -angles
            observations.notes.append("Took the given angles for the stage's, which turns the other way.")
    if repeats_first_view(angles):
        angles = angles[:-1]
        observations.notes.append("Dropped the last view, which repeats the first a whole turn later.")
    elif len(angles) > 2 and np.isclose(abs(angles[-1] - angles[0]), np.pi):
        observations.notes.append("Kept the last view, which faces the first from half a turn later.")
    if options.reverse:
        angles = angles.min() + angles.max() - angles
        observations.notes.append("Reversed the sense of rotation.")
    return angles


def _matched_to_names(
    angles: NDArray[np.float64], named: NDArray[np.float64] | None, observations: Observations
) -> NDArray[np.float64]:
    """If the files' names hold the same angles in another order, each file gets the angle of its name."""
    if named is None or len(named) != len(angles) or len(angles) < 3:
        return angles
    paired = np.sort(angles)[np.argsort(np.argsort(named, kind="stable"))]
    tolerance = max(0.3 * float(np.median(np.diff(np.sort(angles)))), 1e-6)
    is_same_set = any(np.abs(paired - radians).max() < tolerance for radians in (np.deg2rad(named), named))
    if not is_same_set or np.abs(paired - angles).max() < tolerance:
        return angles
    observations.notes.append(
        "The angles are listed in another order than the files; went by the files' names."
    )
    return paired
