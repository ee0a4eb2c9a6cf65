"""Files that become the channels of one scan, or one run of its views."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, Stacked, axis_names
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.options import DataOptions
from adjust_torch.preprocessing.faults import ignoring_nan

_ROLES = ("flat", "dark", "mask", "photons", "energies")


def along_one_axis(recording: Recording, options: DataOptions) -> Recording:
    """Files that are counted by two numbers, as one run, if the user's axes or angles leave no other way."""
    data = recording.data
    if recording.others or recording.file_axes < 2 or not isinstance(data, Stacked):
        return recording
    is_counted = recording.angles is not None and len(recording.angles) == data.shape[0] * data.shape[1]
    is_short = options.axes is not None and len(axis_names(options.axes)) < len(data.shape)
    if not is_counted and (recording.file_per_channel or not is_short):
        return recording
    if not is_counted:
        _refuse_channels(data)
        recording.warnings.append(
            f"The files' names hold two numbers, with {data.shape[0]} and {data.shape[1]} values, and both "
            "were taken to count along the first axis. If one counts channels, name both in data.axes, as "
            "in views:channels:rows:detectors."
        )
    parts = [part for group in data.parts if isinstance(group, Stacked) for part in group.parts]
    return replace(
        recording, data=Stacked(parts), file_axes=1, file_per_channel=False, usual_axes=None, name_angles=None
    )


def _refuse_channels(data: Stacked) -> None:
    """The views of one channel have about the same mean, so the shorter axis must not change it."""
    short = int(np.argmin(data.shape[:2]))
    picks = [slice(0, size, max(1, size // 4)) for size in data.shape[:2]]
    middle = [slice(size // 2, size // 2 + 1) for size in data.shape[2:-1]]
    with ignoring_nan():
        values = data[(*picks, *middle, ALL)].astype(np.float64)
        means = np.nanmean(values.reshape(*values.shape[:2], -1), 2).swapaxes(0, short)
        scatter = (means - means.mean(0)).std(1).mean()
        is_channel = np.ptp(means.mean(1)) > max(5 * scatter, 0.01 * abs(means.mean()))
    if is_channel:
        axes = "views:channels" if short else "channels:views"
        raise InputError(
            f"The files' names hold two numbers, and the one with {data.shape[short]} values changes the "
            f"images' level as channels do. Begin data.axes with {axes}. If all files are views, give "
            "data.angles with an angle for each."
        )


def as_channels(recordings: list[Recording], files: list[Path], options: DataOptions) -> Recording:
    """Recordings of one channel each. Those that differ in their rays or flat fields become `others`."""
    first = recordings[0]
    for recording, file in zip(recordings, files, strict=True):
        agreement = {
            "axes": len(recording.data.shape) == len(first.data.shape) and recording.axes == first.axes,
            "kind of signal": recording.signal == first.signal,
        }
        for subject in (subject for subject, agrees in agreement.items() if not agrees):
            raise InputError(
                f"{file} differs from {files[0].name} in its {subject}, so they are not channels of one scan."
            )
        for role in (
            role for role in _ROLES if (getattr(recording, role) is None) != (getattr(first, role) is None)
        ):
            raise InputError(
                f"{file} and {files[0].name} are channels of one scan, but only one holds {role}."
            )
    has_angles = options.angles is not None or options.angle_range is not None
    starts = [
        0,
        *(k for k in range(1, len(files)) if not _is_alike(recordings[k - 1], recordings[k], has_angles)),
    ]
    runs = {
        start: _stacked(recordings, files, range(start, stop))
        for start, stop in pairwise([*starts, len(files)])
    }
    return replace(runs.pop(0), others=runs)


def _stacked(every: list[Recording], files: list[Path], run: range) -> Recording:
    """The first of the `run` stands in for the channels outside it, so that all arrays have one shape."""
    first = every[run.start]
    recordings = [one if channel in run else first for channel, one in enumerate(every)]
    names = [file.name if files[0].name != files[1].name else file.parent.name for file in files]
    order = ", ".join(names if len(names) <= 12 else [*names[:3], "...", names[-1]])
    merged = replace(
        first,
        description=f"{first.description}; one file per channel, in the order {order}",
        data=Stacked([recording.data for recording in recordings]),
        axes=first.axes and ("channels", *first.axes),
        usual_axes=first.usual_axes and ("channels", *first.usual_axes),
        bin_edges=None,
        tubes=[tube for recording in every for tube in recording.tubes],
        notes=list(dict.fromkeys(note for recording in every for note in recording.notes)),
        warnings=[warning for recording in every for warning in recording.warnings],
        file_per_channel=True,
        file_axes=first.file_axes + 1,
    )
    for role in _ROLES:
        if getattr(first, role) is not None:
            parts = [getattr(one, role) for one in (every if role == "energies" else recordings)]
            setattr(merged, role, np.concatenate(parts) if role == "energies" else Stacked(parts))
    return merged


def _is_alike(one: Recording, other: Recording, has_angles: bool) -> bool:
    def facts(recording: Recording) -> list[Any]:
        arrays = [getattr(recording, role) for role in ("data", *_ROLES)]
        angles = None if has_angles else (np.asarray(recording.angles).tolist(), recording.angle_unit)
        return [
            [None if array is None else array.shape for array in arrays],
            (recording.geometry, recording.axis_hint, recording.tilt_hint, recording.turns_backwards, angles),
            {name: path.tolist() for name, path in recording.motions.items()},
        ]

    return facts(one) == facts(other)
