"""Files that become the channels of one scan, or one run of its views."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, Stacked, axis_names
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.options import DataOptions
from adjust_torch.preprocessing.faults import ignoring_nan


def along_one_axis(recording: Recording, options: DataOptions) -> Recording:
    """Files that are counted by two numbers, as one run, if the user's axes or angles leave no other way."""
    data = recording.data
    if recording.file_axes < 2 or not isinstance(data, Stacked):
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
    """Recordings of one channel each, which must agree in all else."""
    first = recordings[0]
    for recording, file in zip(recordings, files, strict=True):
        agreement = {
            "shape": recording.data.shape == first.data.shape and recording.axes == first.axes,
            "kind of signal": recording.signal == first.signal,
            "geometry": recording.geometry == first.geometry,
            "angles": options.angles is not None
            or options.angle_range is not None
            or _same_angles(recording.angles, first.angles),
        }
        for subject in (subject for subject, agrees in agreement.items() if not agrees):
            raise InputError(
                f"{file} differs from {files[0].name} in its {subject}, so they are not channels of one scan."
            )
    names = [file.name if files[0].name != files[1].name else file.parent.name for file in files]
    order = ", ".join(names if len(names) <= 12 else [*names[:3], "...", names[-1]])
    merged = replace(
        first,
        description=f"{first.description}; one file per channel, in the order {order}",
        data=Stacked([recording.data for recording in recordings]),
        axes=first.axes and ("channels", *first.axes),
        usual_axes=first.usual_axes and ("channels", *first.usual_axes),
        bin_edges=None,
        tubes=[tube for recording in recordings for tube in recording.tubes],
        notes=list(dict.fromkeys(note for recording in recordings for note in recording.notes)),
        warnings=[warning for recording in recordings for warning in recording.warnings],
        file_per_channel=True,
        file_axes=first.file_axes + 1,
    )
    for role in ("flat", "dark", "mask", "photons", "energies"):
        parts = [getattr(recording, role) for recording in recordings]
        if len({None if part is None else part.shape for part in parts}) > 1:
            raise InputError(
                f"{files[0]} and the other channels' files do not all hold the same kind of {role}."
            )
        if parts[0] is not None:
            setattr(merged, role, np.concatenate(parts) if role == "energies" else Stacked(parts))
    return merged


def _same_angles(one: NDArray[np.float64] | None, other: NDArray[np.float64] | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and np.allclose(one, other, atol=1e-3 * np.ptp(one))
