"""A scan as runs of channels that each have their own geometry, as stated or as the data shows."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.detector import centre_column
from adjust_torch.geometry.merging import ViewLayout, merge_views
from adjust_torch.preprocessing.corrections import with_nan
from adjust_torch.preprocessing.examination import Examination, examine
from adjust_torch.preprocessing.exposures import Block, Floats
from adjust_torch.preprocessing.faults import Fault, ignoring_nan
from adjust_torch.preprocessing.observations import Observations, channel_names
from adjust_torch.preprocessing.plausibility import check_channel_order
from adjust_torch.preprocessing.registration import LEAST_SHIFT, Shift, brackets, find_shift, resampled
from adjust_torch.preprocessing.statement import Statement

# Channels are compared in about so many views, and in a band of rows within these bounds.
_VIEWS, _MOST_ROWS, _MOST_VALUES = 32, 48, 1 << 23
# More channels than this are those of one exposure, unless they come as a file each.
_MOST_CHANNELS = 32
# Each run may add all its views to every channel.
_MOST_RUNS = 8


@dataclass(frozen=True)
class ExaminedScan:
    """The examinations of the runs, in the order of the channels, and where their rays lie in the whole."""

    runs: list[Examination]
    layout: ViewLayout
    observations: Observations

    def read(self, rows: slice, views: slice) -> Block:
        """Rows count in the exposures, and views in the layout's geometry."""
        if len(self.runs) == 1:
            return self.runs[0].corrections.read(rows, views)
        geometry, blocks = self.layout.geometry, []
        wanted = np.arange(geometry.views)[views]
        for run, places, margins in zip(self.runs, self.layout.views, self.layout.margins, strict=True):
            # Without a view to read, one still tells the open beam.
            own = np.flatnonzero(np.isin(places, wanted))
            block = run.corrections.read(rows, own if own.size else slice(1))
            at, sides = np.searchsorted(wanted, places[own]), [(0, 0)] * 3 + [margins[-1]]
            beam = block.open_beam
            if beam is not None and beam.shape[3] > 1:
                beam = np.pad(beam, sides, "edge")
            blocks.append(
                Block(
                    _placed(np.pad(block.attenuation, sides), at, len(wanted), 0),
                    _placed(
                        np.pad(block.faults, sides, constant_values=Fault.ABSENT),
                        at,
                        len(wanted),
                        Fault.ABSENT,
                    ),
                    beam
                    if beam is None or beam.shape[2] == 1
                    else _placed(beam, at, len(wanted), beam.mean()),
                )
            )
        attenuation, faults, beams = zip(*blocks, strict=True)
        if any(beam is None for beam in beams):
            return Block(np.concatenate(attenuation), np.concatenate(faults), None)
        shape = np.broadcast_shapes(*(beam.shape[1:] for beam in beams))
        beam = np.concatenate([np.broadcast_to(beam, (len(beam), *shape)) for beam in beams])
        return Block(np.concatenate(attenuation), np.concatenate(faults), beam)


def examine_channels(statements: list[Statement]) -> ExaminedScan:
    """`statements` are the runs that are known to differ. They are split further where the object moved."""
    shared, scans = Observations(), []
    runs: list[Examination] = []
    with ignoring_nan():
        for scan in statements:
            whole = examine(scan)
            starts = _starts(scan, whole, shared)
            parts = [scan.of_channels(range(*ends)) for ends in pairwise([*starts, scan.exposures.channels])]
            scans += parts
            runs += map(examine, parts) if len(parts) > 1 else [whole]
        ends = np.cumsum([0, *(scan.exposures.channels for scan in scans)])
        channels = [range(*pair) for pair in pairwise(ends)]
        geometries = _registered(scans, runs, channels, shared)
        if len(runs) > 1:
            energies = None if scans[0].energies is None else np.hstack([scan.energies for scan in scans])  # type: ignore[misc]
            order = Observations()
            check_channel_order(
                np.concatenate([run.levels for run in runs]), energies, scans[0].is_order_guessed, order
            )
            shared.warnings += order.warnings
    shape = tuple(np.max([geometry.shape for geometry in geometries], 0).tolist())
    layout = merge_views(
        [geometry if geometry.shape == shape else replace(geometry, shape=shape) for geometry in geometries]
    )
    if any(len(views) < layout.geometry.views for views in layout.views):
        counts = ", ".join(
            f"{len(views)} in {channel_names(own)}" for views, own in zip(layout.views, channels, strict=True)
        )
        shared.notes.append(
            f"The channels have views of their own: {counts}. The geometry holds all "
            f"{layout.geometry.views}, and each channel is masked in those that it lacks."
        )
    observations = Observations.joined([run.observations for run in runs], channels)
    return ExaminedScan(runs, layout, Observations.joined([observations, shared]))


def _placed(values: NDArray, at: NDArray[np.intp], views: int, fill: float) -> NDArray:
    whole = np.full((*values.shape[:2], views, values.shape[3]), fill, values.dtype)
    whole[:, :, at] = values[:, :, : len(at)]
    return whole


def _starts(scan: Statement, run: Examination, observations: Observations) -> list[int]:
    """The first channel of each run in which the object stays where it is."""
    count, starts = scan.exposures.channels, [0]
    if count < 2 or not _may_align(scan, run) or (count > _MOST_CHANNELS and not scan.are_separate):
        return starts
    views = _compared_views(run.geometry)
    band, geometry = _band(scan, run, _compared_rows(scan, run), views), run.geometry.subset(views)
    for channel in range(1, count):
        # The nearest energy has the most similar edges, but only the run's first shows a slow creep.
        shift = find_shift(band[channel - 1], band[channel], geometry)
        if shift or (starts[-1] < channel - 1 and find_shift(band[starts[-1]], band[channel], geometry)):
            starts.append(channel)
        elif shift is not None and shift.unexplained:
            observations.suspects.append(_mismatch(shift, channel))
    if len(starts) <= _MOST_RUNS:
        return starts
    observations.warnings.append(
        f"The object moved {len(starts) - 1} times between the channels, first before channel {starts[1]}. "
        f"That is not corrected beyond {_MOST_RUNS} places, and makes false materials along edges. Keep "
        "fewer channels (data.channels)."
    )
    return [0]


def _registered(
    scans: list[Statement], runs: list[Examination], channels: list[range], observations: Observations
) -> list[Geometry]:
    """Each run's geometry, on the grid in which the first has the object."""
    geometries, stages, place = [runs[0].geometry], [runs[0].geometry], np.zeros(3)
    for index in range(1, len(runs)):
        scan, run, before = scans[index], runs[index], replace(runs[index - 1], geometry=stages[-1])
        geometry, shift = _on_same_axis(run.geometry, scan, stages[-1], scans[index - 1], 1.0), None
        if _may_align(scan, run) and _may_align(scans[index - 1], before):
            shift = _shift_between(scans[index - 1], before, scan, replace(run, geometry=geometry))
        if shift is None or shift.unexplained:
            geometry = _on_same_axis(run.geometry, scan, stages[-1], scans[index - 1], 1.5 * LEAST_SHIFT)
            observations.suspects += [] if shift is None else [_mismatch(shift, channels[index].start)]
        elif shift.axis:
            geometry = geometry.with_detector(
                geometry.detector_shape, start=(0, -shift.axis)[3 - geometry.ndim :]
            )
            observations.notes.append(
                f"Put the rotation axis of {channel_names(channels[index])} at column "
                f"{centre_column(geometry):.2f}, where its edges match the channel before (data.align)."
            )
        if shift is not None and shift.sample.any():
            place = place + shift.sample
            voxels = shift.sample[: geometry.ndim] / geometry.pixel_sizes[::-1]
            moves = ", ".join(f"{step:+.2f} in {axis}" for step, axis in zip(voxels, "xyz", strict=False))
            observations.warnings.append(
                f"The object moved before channel {channels[index].start}, by {np.linalg.norm(voxels):.2f} "
                f"voxels ({moves}). The geometry of the later channels was shifted to match "
                "(data.align). If it also turned or deformed, false materials remain along its edges."
            )
        stages.append(geometry)
        geometries.append(
            geometry.with_volume_at(x=place[0], y=place[1], z=place[2]) if place.any() else geometry
        )
    return geometries


def _on_same_axis(
    geometry: Geometry, scan: Statement, other: Geometry, other_scan: Statement, most: float
) -> Geometry:
    """With the `other`'s axis, if both were stated alike and found less than `most` columns apart."""
    difference = centre_column(other) - centre_column(geometry)
    is_alike = abs(centre_column(scan.geometry) - centre_column(other_scan.geometry)) < 0.01
    if not (is_alike and 0 < abs(difference) < most):
        return geometry
    return geometry.with_detector(geometry.detector_shape, start=(0, -difference)[3 - geometry.ndim :])


def _shift_between(first: Statement, before: Examination, scan: Statement, run: Examination) -> Shift | None:
    """To the first channel of a run, from the last of the run before, or else from its first."""
    rows, views = _compared_rows(scan, run), _compared_views(run.geometry)
    geometry = run.geometry.subset(views)
    beside, weights = brackets(before.geometry.angles, run.geometry.angles[views])
    read, places = np.unique(beside, return_inverse=True)
    band, moved, shifts = _band(first, before, rows, read), _band(scan, run, rows, views)[0], []
    for channel in band[[-1, 0][: len(band)]]:
        reference = sum(
            weight[:, None] * resampled(channel[:, at], before.geometry.subset(read[at]), rows, geometry)
            for at, weight in zip(places.reshape(beside.shape), weights, strict=True)
        )
        shifts.append(find_shift(np.asarray(reference), moved, geometry))
    return next(filter(None, shifts), shifts[0])


def _may_align(scan: Statement, run: Examination) -> bool:
    is_level = run.geometry.views_per_voxel == run.geometry.views and abs(run.geometry.orbit.axis[2]) > 0.99
    return scan.align and run.is_readable and is_level and not scan.exposures.cumulative


def _mismatch(shift: Shift, channel: int) -> str:
    return (
        f"The edges of channel {channel} lie about {shift.unexplained:.1f} pixels from those of the channel "
        "before, and no shift aligns them. Did the object turn or deform, or are the angles wrong?"
    )


def _compared_views(geometry: Geometry) -> NDArray[np.intp]:
    return np.arange(0, geometry.views, max(geometry.views // _VIEWS, 1))


def _compared_rows(scan: Statement, run: Examination) -> range:
    line = scan.exposures.channels * 2 * _VIEWS * scan.geometry.detector_shape[-1]
    count = int(np.clip(_MOST_VALUES // line, 1, min(_MOST_ROWS, len(scan.rows))))
    start = int(np.clip(run.clearest_row - count // 2, 0, len(scan.rows) - count))
    return range(start, start + count)


def _band(scan: Statement, run: Examination, rows: range, views: NDArray[np.intp]) -> Floats:
    in_file = slice(scan.rows[rows[0]], scan.rows[rows[-1]] + 1)
    values = with_nan(run.corrections.frames(in_file, views, is_rough=True))
    # Stuck pixels would match each other best without any shift.
    return (
        np.where(
            np.fmax.reduce(values, 2, keepdims=True) == np.fmin.reduce(values, 2, keepdims=True),
            np.nan,
            values,
        )
        if run.corrections.typical.is_noisy
        else values
    )
