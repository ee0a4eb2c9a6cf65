"""One array of bins from a user's paths, with its axes named."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Stacked
from adjust_torch.io.files import matching_paths, natural_order, visible_files
from adjust_torch.io.images import dicom
from adjust_torch.io.images.dicom_frames import frames_of, is_dicom
from adjust_torch.io.images.grid import PlacedSeries
from adjust_torch.io.images.names import by_bin, energy_in
from adjust_torch.io.images.stored import FORMATS, Stored, holds_images, on_common_grid, stored_images
from adjust_torch.io.limits import MOST_FILES
from adjust_torch.io.series import arrange, missing_number

AXES = ("channels", "slices", "rows", "columns")
_WORDS = {
    "channels": "channel c bin bins energy energies",
    "slices": "slice z",
    "rows": "row y views",
    "columns": "column cols x detectors",
}


def gather_images(paths: Any, dataset: Any) -> Stored:
    """`paths` is a file, a folder or a pattern, or a list of these with one for each bin."""
    listed = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(path, str | Path) and str(path) for path in listed):
        raise InputError(f"data.path must be a file, a folder, a pattern or a list of them, not {paths!r}.")
    groups = [_files(path) for path in listed]
    files = [file for group in groups for file in group]
    if len(files) > MOST_FILES:
        raise InputError(f"There are {len(files):,} files, but at most {MOST_FILES:,} are read. Give stacks.")
    if isinstance(dataset, list | tuple):
        if len(files) > 1:
            raise InputError("A list in data.dataset names the bins of one file; give one as data.path.")
        return _as_bins(
            [stored_images(files[0], name) for name in dataset], [[Path(name)] for name in dataset]
        )
    if any(map(_is_dicom, files)):
        return _from_dicom(groups)
    return _by_name(groups, lambda file: stored_images(file, dataset))


def _from_dicom(groups: list[list[Path]]) -> Stored:
    found = [[frame for file in filter(_is_dicom, group) for frame in frames_of(file)] for group in groups]
    if not any(found):
        raise InputError(f"{groups[0][0].parent} holds no DICOM slice.")
    kept, notes = dicom.of_bins([group for group in found if group])
    if (stored := dicom.as_bins(kept)) is None:
        files = [{file: list(run) for file, run in groupby(group, lambda one: one.path)} for group in kept]
        frames = {file: run for group in files for file, run in group.items()}
        stored = _by_name(list(map(list, files)), lambda file: dicom.as_file(frames[file]))
    elif notes and stored.recording.data.shape[0] == 1:
        raise InputError(f"{groups[0][0].parent} holds only one energy bin. {notes[0]} Export a second one.")
    stored.recording.notes += notes
    return stored


def _by_name(groups: list[list[Path]], opened: Callable[[Path], Stored]) -> Stored:
    if len(groups) == len(groups[0]) == 1:
        return opened(groups[0][0])
    if len(groups) > 1:
        series = list(map(arrange, groups))
        groups, warnings = [one.files for one in series], [line for one in series for line in one.warnings]
    else:
        groups, warnings = by_bin(groups[0])
    stored = _as_bins([_as_volume([opened(file) for file in group], group) for group in groups], groups)
    stored.recording.warnings += warnings
    return stored


def named_axes(
    stored: Stored, stated: Any, channels: int | None, name: str
) -> tuple[tuple[str, ...], list[str]]:
    """The meaning of each axis, and a note if it was assumed. `channels` is their number, if it is known."""
    shape = stored.recording.data.shape
    if stated is not None:
        axes = _parsed(stated)
        if len(axes) != len(shape):
            raise InputError(f"{name} has shape {shape}, but data.axes names {len(axes)} axes.")
        return axes, []
    if stored.axes is not None and "channels" in stored.axes:
        return stored.axes, []
    if len(shape) not in (3, 4):
        raise InputError(
            f"{name} has shape {shape}, but bins of images need three or four axes. Give all bins."
        )
    places = [0, 1, 3] if len(shape) == 4 else [0] if stored.axes else [0, 2]
    if channels is not None:
        places = [place for place in places if shape[place] == channels]
    elif len(shape) == 3:
        places = [min(places, key=shape.__getitem__)]
    if len(places) != 1 and not (len(shape) == 3 and places):
        count = "" if channels is None else f" of the {channels} energies"
        raise InputError(
            f"{name} has shape {shape}, which does not tell the axis{count or ' of the bins'}. Set "
            f"data.axes, as in {':'.join(AXES[:1] + AXES[1 - len(shape) :])}."
        )
    others = list(AXES[1 - len(shape) :])
    axes = (*others[: places[0]], "channels", *others[places[0] :])
    return axes, [f"Took the axes {shape} for {':'.join(axes)} (data.axes)."]


def _parsed(stated: Any) -> tuple[str, ...]:
    words = (
        re.split(r"[\s:,]+", stated.strip().lower()) if isinstance(stated, str) else list(map(str, stated))
    )
    meanings = {word: axis for axis, others in _WORDS.items() for word in (axis, *others.split())}
    if "views" in words:  # In the words for projections, a detector's row is a slice.
        meanings["rows"] = "slices"
    axes = tuple(meanings.get(word, "") for word in words)
    if len(set(axes)) < len(axes) or set(axes) - {"slices"} != set(AXES) - {"slices"}:
        raise InputError(
            f"data.axes of images orders channels, rows, columns and perhaps slices, not {stated!r}."
        )
    return axes


def _files(path: str | Path) -> list[Path]:
    files = []
    for match in matching_paths(path):
        match = (
            match.parent if match.name.upper() == "DICOMDIR" and match == Path(path).expanduser() else match
        )
        inside = _inside(match, depth=6) if match.is_dir() else [match]
        if not inside:
            raise InputError(f"The folder {match} holds no {FORMATS} file.")
        files += inside
    return files


def _inside(folder: Path, depth: int) -> list[Path]:
    """Its images; or else those of its folders, as when each bin has one."""
    files = visible_files(folder)
    if dicoms := list(filter(_is_dicom, files)):
        # An export has its index, and perhaps a report, above the folders of its series.
        files = dicoms if any(map(frames_of, dicoms)) else []
    else:
        files = list(filter(holds_images, files))
    if files or not depth:
        return files
    folders = [one for one in natural_order(folder.iterdir()) if one.is_dir() and one.name[0] != "."]
    return [file for one in folders for file in _inside(one, depth - 1)]


def _is_dicom(file: Path) -> bool:
    return is_dicom(file) and not holds_images(file)


def _as_volume(parts: list[Stored], files: Sequence[Path]) -> Stored:
    if len(parts) == 1:
        return parts[0]
    _check_alike(parts, files)
    if len(parts[0].recording.data.shape) != 2:
        raise InputError(f"{files[0]} is one of several files of a bin, so it must hold one slice.")
    recording = replace(
        parts[0].recording, data=Stacked([part.recording.data for part in parts]), warnings=[]
    )
    if missing := missing_number(files):
        recording.warnings.append(f"The numbering in {files[0].parent} skips {missing}. Is a slice missing?")
    return replace(parts[0], recording=recording, axes=None, affine=None)


def _as_bins(parts: list[Stored], groups: list[list[Path]]) -> Stored:
    firsts, first = [group[0] for group in groups], parts[0]
    is_placed = all(part.affine is not None and "channels" not in (part.axes or ()) for part in parts)
    if not is_placed:
        _check_alike(parts, firsts)
    shape = first.recording.data.shape
    if len(shape) > 3 or "channels" in (first.axes or ()):
        raise InputError(f"{firsts[0]} has shape {shape}, but each of several files must hold one bin.")
    labels = [file.name if len({one.name for one in firsts}) > 1 else file.parent.name for file in firsts]
    energies = [
        energy_in(label) if part.recording.energies is None else part.recording.energies[0]
        for part, label in zip(parts, labels, strict=True)
    ]
    is_known = all(energies) and len(set(energies)) == len(energies)
    recording = replace(
        first.recording,
        description=f"{first.recording.description}; the bins in the order {', '.join(labels[:12])}"
        + ", ..." * (len(labels) > 12),
        data=Stacked([part.recording.data for part in parts]),
        energies=np.array(energies, float) if is_known else None,
        bin_edges=None,
        mask=None,
        warnings=[warning for part in parts for warning in part.recording.warnings],
    )
    if is_placed:
        return on_common_grid(list(map(_series, parts, labels)), recording)
    return replace(first, recording=recording, axes=("channels", *AXES[-len(shape) :]))


def _series(part: Stored, name: str) -> PlacedSeries:
    data, (along, *steps, origin) = part.recording.data, np.asarray(part.affine)[:3].T
    data = data if len(data.shape) == 3 else Stacked([data])
    origins = origin + np.arange(data.shape[0])[:, None] * along
    return PlacedSeries(name, data, origins, np.array(steps), float(np.linalg.norm(along)))


def _check_alike(parts: list[Stored], files: Sequence[Path]) -> None:
    def facts(part: Stored) -> dict[str, Any]:
        return {"shape": part.recording.data.shape, "pixel size": part.pixel_sizes, "unit": part.unit}

    for part, file in zip(parts, files, strict=True):
        for subject, value in facts(part).items():
            if value != facts(parts[0])[subject]:
                raise InputError(
                    f"The images of {file} have the {subject} {value}, but those of {files[0]} have "
                    f"{facts(parts[0])[subject]}. Give the bins of one reconstruction, all on the same grid."
                )
