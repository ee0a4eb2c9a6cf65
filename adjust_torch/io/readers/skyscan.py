"""Bruker SkyScan scans: PREFIX.log, and flat-field corrected projections PREFIX0000.tif and so on."""

import re
from pathlib import Path

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.files import visible_files
from adjust_torch.io.readers import tiff
from adjust_torch.io.readers._settings import (
    IniFile,
    check_complete,
    check_frame,
    numbered_images,
    split_cells,
)
from adjust_torch.io.recording import Recording
from adjust_torch.io.text import read_text

IS_LAYOUT = True
_MAIN = "Acquisition"


def recognises(path: Path) -> bool:
    return any(map(_is_log, visible_files(path))) if path.is_dir() else _is_log(path)


def projections(path: Path) -> list[Path]:
    """Those of the log, or of the folder's."""
    return _projections(_log(path))


def read(path: Path, dataset: str | None) -> Recording:
    """`path` is the folder or its log."""
    log = _log(path)
    source, total = (log.required(_MAIN, f"{end} to Source (mm)") for end in ("Object", "Camera"))
    if not (views := _projections(log)):
        raise InputError(
            f"{log.path} has no projections beside it, named like "
            f"{log.text(_MAIN, 'Filename Prefix')}0000.tif. If this is a reconstruction's folder, give the "
            "one above it, or set data.domain=images."
        )
    if (orbit := log.text(_MAIN, "Scanning Trajectory").lower()) not in ("", "round"):
        raise InputError(
            f"{log.path} describes a {orbit} trajectory, which is not read from it. Move the log away, and "
            "give the orbit as geometry.vectors."
        )
    check_complete(views, log.optional(_MAIN, "Number of Files"), log)
    data = tiff.stack(views)
    check_frame(
        data.shape[1:], tuple(log.optional(_MAIN, f"Number of {of}") for of in ("Rows", "Columns")), log
    )
    # The camera's own pixel size leaves out the binning and any optics.
    at_object = log.optional(_MAIN, "Scaled Image Pixel Size (um)") or log.required(
        _MAIN, "Image Pixel Size (um)"
    )
    is_clockwise = log.text(_MAIN, "Rotation Direction").upper() == "CW"
    degrees = log.required(_MAIN, "Rotation Step (deg)") * np.arange(len(views), dtype=np.float64)
    level = log.optional(_MAIN, "Reference Intensity")
    recording = Recording(
        f"SkyScan, {len(views)} projections, settings from {log.path.name!r}",
        data,
        usual_axes=("views", "rows", "detectors"),
        signal="counts",
        flat=np.array([level or 2 ** (log.optional(_MAIN, "Depth (bits)") or 16) - 1]),
        is_flat_nominal=not level,
        angles=-degrees if is_clockwise else degrees,
        angle_unit="degrees",
        turns_backwards=is_clockwise,
        voltage=log.optional(_MAIN, "Source Voltage (kV)"),
    )
    recording.geometry = {
        "source_origin": source,
        "source_detector": total,
        "detector_spacing": at_object / 1000 * total / source,
    }
    if line := log.optional(_MAIN, "Optical Axis (line)"):
        recording.geometry["centre_row"] = line - 0.5
    if log.text(_MAIN, "Flat Field Correction").upper() == "OFF":
        recording.flat, recording.is_flat_nominal = None, False
    prefix = (log.text(_MAIN, "Filename Prefix") or log.path.stem).lower()
    for file in visible_files(log.path.parent):
        name = file.name.lower()
        if name.endswith("_ts.csv") or (name.startswith(prefix) and name.endswith(".csv")):
            _add_shifts(recording, file, at_object / 1000)
    return recording


def _add_shifts(recording: Recording, path: Path, pixel: float) -> None:
    """The thermal drift that a reference scan has shown: below a heading, a name, x and y in pixels."""
    lines = [split_cells(line) for line in read_text(path)[0].split("\n")]
    pairs = [
        numbers[1:3]
        for words, numbers in lines
        if len(numbers) > 2 and (None not in numbers[1:3] or re.search(r"\d\.tiff?$", words[0]))
    ]
    shifts, views = np.array(pairs, np.float64).reshape(-1, 2), recording.data.shape[0]
    is_known = np.isfinite(shifts).all(1)
    if abs(len(shifts) - views) > 1 or not len(shifts) or not is_known.all():
        recording.warnings.append(
            f"{path.name} was not applied: it has shifts for {is_known.sum()} views, and there are {views}."
        )
        return
    for axis, column in zip("xy", shifts[np.arange(views).clip(max=len(shifts) - 1)].T, strict=True):
        if np.ptp(column):
            recording.motions[f"{axis} shift in {path.name}"] = column * pixel


def _is_log(path: Path) -> bool:
    if path.suffix.lower() != ".log":
        return False
    try:
        with path.open("rb") as stream:
            head = stream.read(8192).replace(b"\0", b"")
    except OSError:
        return False
    return bool(
        re.search(rb'Scanner"?\s*=\s*"?(Bruker|Sky ?Scan)|Object to Source \(mm\)', head, re.IGNORECASE)
    )


def _log(path: Path) -> IniFile:
    if not path.is_dir():
        return IniFile(path)
    every = [IniFile(file) for file in visible_files(path) if _is_log(file)]
    # A reconstruction's log repeats the scan's, and connected scans have one that joins theirs.
    usable = (
        sorted((one for one in every if _projections(one)), key=lambda one: len(one.path.name)) or every[:1]
    )
    if len({_projections(one)[0] for one in usable if _projections(one)}) > 1:
        names = ", ".join(one.path.name for one in usable)
        raise InputError(f"{path} holds several SkyScan scans: {names}. Give one of those logs as data.path.")
    return usable[0]


def _projections(log: IniFile) -> list[Path]:
    digits = log.optional(_MAIN, "Filename Index Length")
    for prefix in filter(None, (log.text(_MAIN, "Filename Prefix"), log.path.stem)):
        files = numbered_images(log.path.parent, prefix)
        if files := [file for file in files if digits in (None, len(file.stem) - len(prefix))]:
            return files
    return []
