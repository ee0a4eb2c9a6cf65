"""A scan from files of bare frames, whatever their format."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Array, Stacked
from adjust_torch.io.recording import Recording
from adjust_torch.io.series import Series, arrange, by_pattern, missing_number, moments

FLAT = re.compile(r"flat|white|open[\W_]?beam|(^|/)(ff|ob|io)[\W\d_]", re.IGNORECASE)
DARK = re.compile(r"dark|(^|/)(df|di)[\W\d_]", re.IGNORECASE)


@dataclass(frozen=True)
class RawLayout:
    """What the user says of files that have no header; see `DataOptions`."""

    frame: tuple[int, ...] | None = None
    dtype: str | None = None
    header: int = 0


@dataclass(frozen=True)
class FrameFiles:
    """Attributes:
    kind: the format's name.
    arrays: one per file, all of one shape.
    are_projections: the last two axes are known to be rows and detectors.
    """

    kind: str
    arrays: Sequence[Array]
    are_projections: bool = False
    notes: list[str] = field(default_factory=list)


Opener = Callable[[Sequence[Path]], FrameFiles]


def read_series(files: Sequence[Path], opener: Opener, folder: Path | None = None) -> Recording:
    """Files in any order, among which flat and dark fields go by their names.

    In a `folder`, as opposed to what a pattern matches, all others must belong to one series.
    """
    start = len(os.path.commonprefix([str(file) for file in files]).rpartition(os.sep)[0]) + 1
    names = {file: Path(str(file)[start:] if start > 1 else file).as_posix() for file in files}
    darks = [file for file in files if DARK.search(names[file])]
    flats = [file for file in files if FLAT.search(names[file]) and not DARK.search(names[file])]
    fields = {*flats, *darks}
    images = [file for file in files if file not in fields]
    if not images and folder is None:
        images, flats, darks = list(files), [], []
    patterns = by_pattern(images) if images else {}
    if folder is not None and (not images or len(patterns) > len({file.parent for file in images})):
        found = f"the series {', '.join(sorted(patterns)[:5])}" if images else "only flat and dark fields"
        raise InputError(
            f"{folder} holds {found}. Give the scan's files as a pattern, such as "
            f"data.path=folder/view_*{files[0].suffix}, or as a list with a pattern for each channel."
        )
    recording = as_recording(arrange(images), opener)
    if flats:
        recording.flat, recording.flat_times = read_fields(flats, opener)
    if darks:
        recording.dark, _ = read_fields(darks, opener)
    return recording


def as_recording(series: Series, opener: Opener) -> Recording:
    files, groups = series.files, series.groups
    frames = opener(files)
    count = " by ".join(map(str, [len(groups), len(groups[0])][len(groups) == 1 :]))
    recording = Recording(
        f"{count} {frames.kind} files, {files[0].name} to {files[-1].name}",
        _grouped(frames.arrays, len(groups)),
        name_angles=series.numbers,
        file_per_channel=series.is_by_channel,
        file_axes=1 + (len(groups) > 1),
        is_order_guessed=series.is_order_guessed,
        counts_photons=series.counts_photons or None,
        notes=series.notes + frames.notes,
        warnings=list(series.warnings),
    )
    if series.is_by_channel:
        firsts = [group[0] for group in groups]
        names = [file.parent.name if firsts[0].parent != firsts[1].parent else file.name for file in firsts]
        recording.description += f"; channels in the order {', '.join(names[:8])}" + ", ..." * (
            len(names) > 8
        )
    if len(frames.arrays[0].shape) == 2 and (
        series.is_by_channel or (frames.are_projections and len(groups) == 1)
    ):
        recording.usual_axes = ("channels", "views", "rows", "detectors")[not series.is_by_channel :]
    if series.are_angles:
        recording.angles, recording.angle_unit = series.numbers, "degrees"
        recording.description += "; angles from their names"
    for group in groups:
        if missing := missing_number(group):
            recording.warnings.append(
                f"The numbering in {group[0].parent} skips {missing}. Is a file missing?"
            )
            break
    return recording


def read_fields(files: Sequence[Path], opener: Opener) -> tuple[Array, NDArray[np.float64] | None]:
    """Flat fields, dark fields or masks, with channels first if the names tell them; and `flat_times`."""
    series = arrange(files)
    if len(series.files) < len(files):
        series = Series([list(files)])
    groups = series.groups if series.is_by_channel else [series.files]
    return _grouped(opener(series.files).arrays, len(groups)), moments(groups[0])


def _grouped(arrays: Sequence[Array], groups: int) -> Stacked:
    size = len(arrays) // groups
    if groups == 1:
        return Stacked(arrays)
    return Stacked([Stacked(arrays[start : start + size]) for start in range(0, len(arrays), size)])
