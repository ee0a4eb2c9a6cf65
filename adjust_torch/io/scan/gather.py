"""One `Recording` from a user's paths, with the user's arrays in place of the file's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Array, Stacked
from adjust_torch.io.files import matching_paths, visible_files
from adjust_torch.io.readers import find_reader, npz, tiff
from adjust_torch.io.recording import Recording, in_our_unit, unit_of_angles, vector
from adjust_torch.io.scan.angles import read_angles
from adjust_torch.io.scan.options import DataOptions, numbers
from adjust_torch.io.spectra import KEV_PER_UNIT, read_energies

Paths = str | Path | Sequence[str | Path]
_FORMATS = "NPZ, NPY, HDF5 (.h5, .nx, .nxs), MAT or TIFF"


def gather(paths: Paths, options: DataOptions) -> Recording:
    """`paths` is a file, a folder, a pattern, or a list with one file per channel."""
    files = _expanded(paths)
    if len(files) == 1:
        return _with_options(_recording(files[0], options.dataset), options)
    if all(map(tiff.is_tiff, files)):
        return _with_options(tiff.read_files(files), options)
    recordings = [_recording(file, options.dataset) for file in files]
    if not isinstance(paths, list | tuple) and all(recording.tubes for recording in recordings):
        # Names such as Low, Mid and High do not sort by energy.
        order = np.argsort([recording.tubes[0]["kvp"] for recording in recordings], kind="stable")
        files, recordings = [files[index] for index in order], [recordings[index] for index in order]
    # Names of arrays differ from file to file in what they hold; values and other files hold for all.
    named = {role: name for role, name in vars(options).items() if _names_array(name, recordings[0])}
    recordings = [_with_options(recording, DataOptions(**named)) for recording in recordings]
    rest = DataOptions(**{role: value for role, value in vars(options).items() if role not in named})
    return _with_options(_as_channels(recordings, files, options), rest)


def name_of(paths: Paths) -> str:
    """The paths as messages show them."""
    if not isinstance(paths, list | tuple):
        return str(paths)
    return ", ".join(map(str, paths if len(paths) <= 8 else [*paths[:2], "...", paths[-1]]))


def _expanded(paths: Paths) -> list[Path]:
    listed: list[Any] = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(path, str | Path) and str(path) for path in listed):
        raise InputError(f"data.path must be a file, a folder, a pattern or a list of files, not {paths!r}.")
    files = [file for path in listed for file in matching_paths(path)]
    if len(files) == 1 and files[0].is_dir() and find_reader(files[0]) is None:
        inside = [file for file in visible_files(files[0]) if find_reader(file, layouts=False)]
        if not inside:
            raise InputError(f"The folder {files[0]} holds no {_FORMATS} file.")
        return _expanded(inside)
    return files


def _recording(path: Path, dataset: str | None) -> Recording:
    if (reader := find_reader(path)) is None:
        raise InputError(f"{path} is not in a format that holds scans; give {_FORMATS}.")
    return reader.read(path, dataset)


def _as_channels(recordings: list[Recording], files: list[Path], options: DataOptions) -> Recording:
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
    order = ", ".join(file.name for file in files)
    merged = replace(
        first,
        description=f"{first.description}; one file per channel, in the order {order}",
        data=Stacked([recording.data for recording in recordings]),
        axes=first.axes and ("channels", *first.axes),
        usual_axes=first.usual_axes and ("channels", *first.usual_axes),
        bin_edges=None,
        tubes=[tube for recording in recordings for tube in recording.tubes],
        notes=[note for recording in recordings for note in recording.notes],
        warnings=[warning for recording in recordings for warning in recording.warnings],
        file_per_channel=True,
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


def _names_array(value: Any, recording: Recording) -> bool:
    return isinstance(value, str) and value.strip("/") in recording.arrays


def _with_options(recording: Recording, options: DataOptions) -> Recording:
    def resolved(role: str, from_file: Callable[[Any], Array]) -> Array:
        value = getattr(options, role)
        if _names_array(value, recording):
            return recording.arrays[value.strip("/")]
        first = value[0] if isinstance(value, list | tuple) and value else value
        return from_file(value) if isinstance(first, str | Path) else numbers(value, f"data.{role}")

    for role in ("flat", "dark", "mask"):
        if getattr(options, role) is not None:
            setattr(recording, role, resolved(role, _images))
    if any(value is not None for value in (options.energies, options.energy_grid, options.bin_edges)):
        recording.energies = recording.bin_edges = None
    for role in ("energies", "bin_edges"):
        if getattr(options, role) is not None:
            setattr(recording, role, in_our_unit(resolved(role, _energies), KEV_PER_UNIT))
    if options.angles is not None:
        recording.angle_unit = None

        def angles_from_file(path: Any) -> Array:
            if _is_npy(path):
                return _images(path)
            angles, recording.angle_unit = read_angles(path)
            return angles

        array = resolved("angles", angles_from_file)
        recording.angles = vector(array)
        if _names_array(options.angles, recording):
            recording.angle_unit = unit_of_angles(options.angles, array)
    elif options.angle_range is not None:
        recording.angles = None
    return recording


def _is_npy(path: Any) -> bool:
    if not isinstance(path, str | Path):
        raise InputError(f"Angles and energies must be numbers or one file, not {path!r}.")
    return Path(path).suffix.lower() == ".npy"


def _energies(path: Any) -> Array:
    return _images(path) if _is_npy(path) else read_energies(path)


def _images(paths: Paths) -> Array:
    files = _expanded(paths)
    if len(files) > 1 and all(map(tiff.is_tiff, files)):
        return tiff.stack(files)
    arrays = [npz.single_array(file) if _is_npy(file) else _recording(file, None).data for file in files]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{files[0]} and the files given with it differ in shape.")
    return Stacked(arrays) if len(arrays) > 1 else arrays[0]
