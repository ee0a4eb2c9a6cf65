"""Waygate (GE) phoenix scans: NAME.pca, corrected images NAME00001.tif and so on, and angles in NAME.pcp."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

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
from adjust_torch.preprocessing.statement import AxisHint

IS_LAYOUT = True
_MAIN = "Geometry"


def recognises(path: Path) -> bool:
    return any(file.suffix.lower() == ".pca" for file in (visible_files(path) if path.is_dir() else [path]))


def projections(path: Path) -> list[Path]:
    """Those of the settings file, or of the folder's."""
    return _projections(_settings(path))


def read(path: Path, dataset: str | None) -> Recording:
    """`path` is the folder or its settings file."""
    settings = IniFile(_settings(path))
    source, total, voxel = (settings.required(_MAIN, key) for key in ("FOD", "FDD", "VoxelSizeX"))
    if not (views := _projections(settings.path)):
        raise InputError(
            f"{settings.path} has no projections beside it, named like {settings.path.stem}00001.tif."
        )
    if (
        settings.optional("Trajectory", "Active")
        or min(source, settings.required("CT", "NumberImages")) < 1e-6
    ):
        raise InputError(
            f"{settings.path} describes no circular scan. Move it away, and give the geometry yourself."
        )
    listed = int(settings.required("CT", "NumberImages"))
    check_complete(views, listed, settings)
    # The scanner ends with one more image, at the first one's angle.
    data = tiff.stack(views[:listed])
    check_frame(data.shape[1:], tuple(settings.optional("Image", key) for key in ("DimY", "DimX")), settings)
    degrees = np.arange(data.shape[0]) * settings.required("CT", "RotationSector") / listed
    level = settings.optional("Image", "FreeRay")
    # The detector's own pixel size leaves out the binning.
    spacing = [size * total / source for size in (settings.optional(_MAIN, "VoxelSizeY") or voxel, voxel)]
    recording = Recording(
        f"phoenix, {data.shape[0]} projections, settings from {settings.path.name!r}",
        data,
        usual_axes=("views", "rows", "detectors"),
        signal="counts",
        flat=np.array([level]) if level else None,
        angles=degrees,
        angle_unit="degrees",
        geometry={"source_origin": source, "source_detector": total, "detector_spacing": spacing},
        voltage=settings.optional("Xray", "Voltage"),
    )
    if (log := settings.path.with_suffix(".pcp")).is_file():
        if (logged := _logged_angles(log, len(degrees))) is None:
            recording.notes.append(f"{log.name} has no RotPos for each image, so the angles' steps are even.")
        else:
            recording.angles, recording.description = (
                logged,
                f"{recording.description}, angles from {log.name!r}",
            )
    if (row := settings.optional(_MAIN, "cy")) is not None:
        recording.geometry["centre_row"] = row
    middle = (data.shape[2] - 1) / 2
    column, shift = settings.optional(_MAIN, "cx") or middle, settings.optional(_MAIN, "CalibValue") or 0.0
    if shift or column != middle:
        recording.axis_hint = AxisHint(
            f"cx={column:g} and CalibValue={shift:g}", (column + shift, column - shift)
        )
    if roll := settings.optional(_MAIN, "DetectorRot"):
        recording.tilt_hint = (f"DetectorRot={roll:g}", roll)
    if tilt := settings.optional(_MAIN, "Tilt"):
        recording.warnings.append(
            f"Tilt={tilt:g} in {settings.path.name} was not applied. Give the orbit as geometry.vectors."
        )
    return recording


def _settings(path: Path) -> Path:
    every = (
        [file for file in visible_files(path) if recognises(file) and file.is_file()]
        if path.is_dir()
        else [path]
    )
    usable = [file for file in every if _projections(file)] or every[:1]
    if len(usable) > 1:
        names = ", ".join(file.name for file in usable)
        raise InputError(
            f"{path} holds several phoenix scans: {names}. Give one of those files as data.path."
        )
    return usable[0]


def _projections(settings: Path) -> list[Path]:
    return numbered_images(settings.parent, settings.stem) or numbered_images(
        settings.parent, f"{settings.stem}_"
    )


def _logged_angles(path: Path, views: int) -> NDArray[np.float64] | None:
    """Degrees, from the columns ImgNr and RotPos. An image that was repeated has its last."""
    places, angles = None, {}
    for line in read_text(path)[0].split("\n"):
        words, values = split_cells(line)
        if {"imgnr", "rotpos"} <= set(words):
            places = words.index("imgnr"), words.index("rotpos")
        elif places and len(values) > max(places):
            angles[values[places[0]]] = values[places[1]]
    listed = [angles.get(number) for number in range(1, views + 1)]
    return None if None in listed else np.array(listed, np.float64)
