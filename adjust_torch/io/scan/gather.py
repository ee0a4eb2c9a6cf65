"""One `Recording` from a user's paths, with the user's arrays in place of the file's."""

from collections import Counter
from collections.abc import Callable, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Array, Selected, Stacked
from adjust_torch.io.files import existing_path, matching_paths, natural_order, visible_files
from adjust_torch.io.limits import MOST_FILES
from adjust_torch.io.readers import find_reader, npz, raw, tiff
from adjust_torch.io.readers._frames import (
    DARK,
    FLAT,
    FrameFiles,
    Opener,
    RawLayout,
    as_recording,
    read_fields,
    read_series,
)
from adjust_torch.io.recording import Recording, in_our_unit, unit_of_angles, vector
from adjust_torch.io.scan.angles import read_angles
from adjust_torch.io.scan.joining import along_one_axis, as_channels
from adjust_torch.io.scan.options import DataOptions, is_masked, numbers
from adjust_torch.io.series import Series, arrange, moments
from adjust_torch.io.spectra import KEV_PER_UNIT, read_energies
from adjust_torch.preprocessing.faults import FEWEST_VIEWS

Paths = str | Path | Sequence[str | Path]
_FORMATS = (
    "NPZ, NPY, HDF5 or NeXus, MAT, TIFF, MetaImage, raw or text frames, or a Nikon, phoenix, SkyScan or "
    "TESCAN folder"
)
_IMAGE_SUFFIXES = (".nii", ".nii.gz", ".dcm", ".dicom", ".ima")
# The files of the channels, and of flat and dark fields, may lie this many folders down.
_DEEPEST_FOLDER = 2


def gather(paths: Paths, options: DataOptions) -> Recording:
    """`paths` is a file, a folder or a pattern, or a list of these with one for each channel."""
    matches = _matches(paths)
    files = [*chain(*matches)]
    if isinstance(options.dataset, list | tuple):
        if len(files) > 1:
            raise InputError("A list in data.dataset names the channels of one file; give one as data.path.")
        parts = [_recording(files[0], replace(options, dataset=name)) for name in options.dataset]
        recording = (
            parts[0] if len(parts) == 1 else _as_channels(parts, [*map(Path, options.dataset)], options)
        )
        recording.description = recording.description.replace("one file per", "one array per")
    elif len(matches) == 1:
        recording = _matched(matches[0], options)
    elif (opener := _opener(files, options)) and len(files) == len(matches):
        recording = as_recording(Series([files]), opener)
        recording.is_order_guessed = _is_unlike_names(files)
    elif opener:
        parts = [_matched(files, options) for files in matches]
        if len({part.data.shape for part in parts}) == 1 or _has_own_angles(parts, options):
            recording = _as_channels(parts, [files[0] for files in matches], options)
        else:  # Not channels, then, but one run of views.
            recording = as_recording(Series([files]), opener)
    else:
        recording = _as_channels([_recording(file, options) for file in files], files, options)
        recording.is_order_guessed = _is_unlike_names(files)
    named = {role: None for role, name in vars(options).items() if _names_array(name, recording)}
    rest = replace(options, **named) if recording.file_per_channel else options  # type: ignore[arg-type]
    for one in (recording, *recording.others.values()):
        _with_options(one, rest)
    return along_one_axis(recording, options)


def name_of(paths: Paths) -> str:
    """The paths as messages show them."""
    if not isinstance(paths, list | tuple):
        return str(paths)
    return ", ".join(map(str, paths if len(paths) <= 8 else [*paths[:2], "...", paths[-1]]))


def _matches(paths: Paths) -> list[list[Path]]:
    """What each of the paths matches."""
    listed: list[Any] = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(path, str | Path) and str(path) for path in listed):
        raise InputError(f"data.path must be a file, a folder, a pattern or a list of files, not {paths!r}.")
    return [_limited(matching_paths(path), path) for path in listed]


def _limited(files: list[Path], place: str | Path) -> list[Path]:
    if len(files) > MOST_FILES:
        raise InputError(
            f"{place} has {len(files):,} files, but at most {MOST_FILES:,} are read. Join them into stacks."
        )
    return files


def _has_own_angles(parts: list[Recording], options: DataOptions) -> bool:
    """Whether the user gives angles for each of the parts, which makes them channels."""
    given: Any = options.angle_range if options.angles is None else options.angles
    return _is_per_channel(given) and len(given) == len(parts)


def _is_per_channel(angles: Any) -> bool:
    """Whether it is a list of files, names or lists, and not of numbers."""
    return (
        isinstance(angles, list | tuple)
        and bool(angles)
        and all(isinstance(one, Path | Sized) for one in angles)
    )


def _is_unlike_names(files: list[Path]) -> bool:
    """Whether the names of listed files fail to bear out their order."""
    with suppress(InputError):
        series = arrange(files)
        return series.is_order_guessed or series.files != files
    return True


def _opener(files: Sequence[Path], options: DataOptions) -> Opener | None:
    """If the files are bare frames of one format."""
    suffixes = {file.suffix.lower().replace(".tiff", ".tif") for file in files}
    reader = find_reader(files[0], layouts=False) if len(suffixes) == 1 and files[0].is_file() else None
    if reader is None and options.frame is not None and files[0].is_file():
        reader = raw
    if reader is None or not hasattr(reader, "frames"):
        return None
    frame = None if options.frame is None else tuple(map(int, options.frame))
    return partial(reader.frames, layout=RawLayout(frame, options.dtype, options.header))


def _matched(files: list[Path], options: DataOptions) -> Recording:
    """The scan in files whose order only their names can tell."""
    if len(files) == 1:
        return _recording(files[0], options)
    files = [file for file in files if file.suffix.lower() != ".dsc"] or files
    if opener := _opener(files, options):
        vendor = find_reader(files[0].parent)
        if vendor is None or not hasattr(vendor, "projections"):
            return read_series(files, opener)
        with suppress(InputError):  # Settings that do not fit these files are no reason to refuse them.
            if (own := vendor.projections(files[0].parent)) and set(own) <= set(files):
                whole: Recording = vendor.read(files[0].parent, None)
                return whole
        recording = read_series(files, opener)
        recording.notes.append(
            f"The scanner's settings in {files[0].parent} are not for just these files; ignored them."
        )
        return recording
    series = arrange(files)
    if len(series.groups) > 1 and len(series.groups[0]) >= FEWEST_VIEWS:
        first = _recording(files[0], options)
        if first.angles is None and first.flat is None:  # Not scans, then, but their views.
            kind = first.description.partition(",")[0]
            return read_series(
                files, lambda some: FrameFiles(kind, [_recording(one, options).data for one in some])
            )
    # Energies that do not rise were typed to suit the order of the alphabet.
    is_typed = isinstance(options.energies, list | tuple) and list(options.energies) != sorted(
        options.energies
    )
    files = files if is_typed or len(series.files) < len(files) else series.files
    recordings = [_recording(file, options) for file in files]
    voltages = [
        recording.tubes[0]["kvp"] if recording.tubes else recording.voltage for recording in recordings
    ]
    if all(voltages):
        order = np.argsort(np.array(voltages), kind="stable")
        files, recordings = [files[index] for index in order], [recordings[index] for index in order]
    recording = _as_channels(recordings, files, options)
    recording.is_order_guessed = (series.is_order_guessed or is_typed) and len(set(voltages)) < len(files)
    recording.name_angles = series.numbers if files == series.files else None
    return recording


def _recording(path: Path, options: DataOptions) -> Recording:
    if (reader := find_reader(path)) is not None and not hasattr(reader, "frames"):
        recording: Recording = reader.read(path, options.dataset)
        return recording
    if path.is_dir():
        return _folder(path, options)
    if (opener := _opener([path], options)) is None:
        raise InputError(_refusal([path], f"{path} is not in a format that holds scans"))
    frames = opener([path])
    usual = (
        ("views", "rows", "detectors")
        if frames.are_projections and len(frames.arrays[0].shape) == 3
        else None
    )
    return Recording(frames.kind, frames.arrays[0], usual_axes=usual, notes=frames.notes)


def _folder(folder: Path, options: DataOptions) -> Recording:
    files, folders = _contents(folder, options)
    if not files:
        # A folder for each channel, unless some hold the flat and dark fields of the others.
        if len(folders) > 1 and all(find_reader(one) for one in folders):
            return _matched(folders, options)
        if len(folders) == 1:
            return _recording(folders[0], options)
    for _ in range(_DEEPEST_FOLDER):
        wanted = [
            one for one in folders if not files or FLAT.search(f"{one.name}/") or DARK.search(f"{one.name}/")
        ]
        inside = [_contents(one, options) for one in wanted]
        if files and not _opener(files, options):
            break
        files, folders = (
            files + [file for found, _ in inside for file in found],
            [*chain(*(more for _, more in inside))],
        )
    if not files:
        raise InputError(_refusal(visible_files(folder), f"The folder {folder} holds no scan"))
    if opener := _opener(_limited(files, folder), options):
        return (
            read_series(files, opener, folder)
            if len(files) > 1 or tiff.is_tiff(files[0])
            else _matched(files, options)
        )
    return _matched(files, options)


def _contents(folder: Path, options: DataOptions) -> tuple[list[Path], list[Path]]:
    """The folder's files that hold the scan, rather than what goes with it, and its folders."""
    files = _limited(visible_files(folder), folder)
    folders = natural_order(one for one in folder.iterdir() if one.is_dir() and one.name[0] != ".")
    if images := list(filter(tiff.is_tiff, files)):
        return images, folders
    readers = {file: find_reader(file, layouts=False) for file in files}
    frames = [file for file, reader in readers.items() if hasattr(reader, "frames")]
    others = [file for file, reader in readers.items() if reader and not hasattr(reader, "frames")]
    if not frames and not others and options.frame is not None and files:
        commonest = Counter(file.suffix for file in files).most_common(1)[0][0]
        frames = [file for file in files if file.suffix == commonest]
    return frames if len(frames) > 2 * len(others) else others, folders


def _refusal(files: list[Path], finding: str) -> str:
    for file in files[:8]:
        with suppress(OSError), file.open("rb") as stream:
            if file.name.lower().endswith(_IMAGE_SUFFIXES) or stream.read(132)[128:] == b"DICM":
                return (
                    f"{file} is NIfTI or DICOM, which hold reconstructed images, but a scan needs "
                    "projections. Set data.domain=images."
                )
    return f"{finding}; give {_FORMATS}."


def _as_channels(recordings: list[Recording], files: list[Path], options: DataOptions) -> Recording:
    # Names of arrays differ from file to file in what they hold; values and other files hold for all.
    named = {role: name for role, name in vars(options).items() if _names_array(name, recordings[0])}
    recordings = [_with_options(recording, DataOptions(**named)) for recording in recordings]
    return as_channels(recordings, files, options)


def _names_array(value: Any, recording: Recording) -> bool:
    return isinstance(value, str) and value.strip("/") in recording.arrays


def _with_options(recording: Recording, options: DataOptions) -> Recording:
    def resolved(role: str, from_file: Callable[[Any], Array]) -> Array:
        value = getattr(options, role)
        if _names_array(value, recording):
            return recording.arrays[value.strip("/")]
        first = value[0] if isinstance(value, list | tuple) and value else value
        if isinstance(first, str | Path):
            return from_file(value)
        if role not in ("flat", "dark", "mask") or not is_masked(value):
            return numbers(value, f"data.{role}")
        # What a masked array hides is bad, as NaN is.
        return np.ma.filled(np.ma.stack(list(value)).astype(np.float64), np.nan)

    def images(paths: Any) -> Array:
        return _fields(paths, options)[0]

    def flats(paths: Any) -> Array:
        array, recording.flat_times = _fields(paths, options)
        return array

    if options.flat is not None:
        recording.flat_times, recording.is_flat_nominal = None, False
    for role in ("flat", "dark", "mask"):
        if getattr(options, role) is not None:
            setattr(recording, role, resolved(role, flats if role == "flat" else images))
    if any(value is not None for value in (options.energies, options.energy_grid, options.bin_edges)):
        recording.energies = recording.bin_edges = None
    for role in ("energies", "bin_edges"):
        if getattr(options, role) is not None:
            setattr(recording, role, in_our_unit(resolved(role, _energies), KEV_PER_UNIT))
    if isinstance(options.angles, str) and options.angles == "names" and not _names_array("names", recording):
        if recording.name_angles is None:
            raise InputError("data.angles=names needs a file for each view, with its angle in its name.")
        recording.angles, recording.angle_unit = recording.name_angles, None
    elif options.angles is not None:
        lists = options.angles if _is_per_channel(options.angles) else [options.angles]
        recording.set_angles([_angles(one, recording, options) for one in lists])
    elif options.angle_range is not None:
        recording.angles, recording.channel_angles = None, []
    return recording


def _angles(value: Any, recording: Recording, options: DataOptions) -> tuple[Array, str | None]:
    """And their unit, if it is given."""
    angles: Array
    if _names_array(value, recording):
        angles = recording.arrays[value.strip("/")]
        unit = unit_of_angles(value, angles)
    elif not isinstance(value, str | Path):
        angles, unit = numbers(value, "data.angles"), None
    else:
        angles, unit = (_fields(value, options)[0], None) if _is_npy(value) else read_angles(value)
    if isinstance(data := recording.data, Selected) and angles.shape == data.array.shape[:1]:
        return vector(angles)[data.positions], unit  # Flat and dark fields have angles too.
    return angles, unit


def _is_npy(path: Any) -> bool:
    if not isinstance(path, str | Path):
        raise InputError(f"Energies must be numbers or one file, not {path!r}.")
    return Path(path).suffix.lower() == ".npy"


def _energies(path: Any) -> Array:
    return npz.single_array(existing_path(path)) if _is_npy(path) else read_energies(path)


def _fields(paths: Paths, options: DataOptions) -> tuple[Array, NDArray[np.float64] | None]:
    """Images that go with the scan, and `Recording.flat_times`."""
    matches = _matches(paths)
    groups = [
        _contents(files[0], options)[0] if files[0].is_dir() and len(files) == 1 else files
        for files in matches
    ]
    if not all(groups):
        raise InputError(f"{name_of(paths)} holds no images; give {_FORMATS}.")
    files = [*chain(*groups)]
    opener = _opener(files, options)
    if opener and len(groups) == 1 and (len(files) > 1 or files != matches[0]):
        return read_fields(files, opener)
    if opener and len(files) > len(groups) and len(set(map(len, groups))) == 1 and moments(files) is None:
        return Stacked([Stacked(opener(group).arrays) for group in groups]), None
    if len(groups) == 1 and len(series := arrange(files).files) == len(files):
        files = series
    plain = replace(options, dataset=None)
    arrays = [npz.single_array(file) if _is_npy(file) else _recording(file, plain).data for file in files]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{files[0]} and the files given with it differ in shape.")
    return (Stacked(arrays), moments(files)) if len(arrays) > 1 else (arrays[0], None)
