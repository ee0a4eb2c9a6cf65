"""Nikon (X-Tek) scans: NAME.xtekct, NAME_0001.tif and so on, and angles in NAME.ang or _ctdata.txt."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import visible_files
from adjust_torch.io.readers import tiff
from adjust_torch.io.readers._settings import IniFile, check_complete, check_frame, numbered_images
from adjust_torch.io.recording import MM_PER_UNIT, Recording
from adjust_torch.io.text import parse_number, read_text
from adjust_torch.preprocessing.statement import AxisHint

IS_LAYOUT = True
_MAIN = "XTekCT"


def recognises(path: Path) -> bool:
    return any(map(_is_settings, visible_files(path))) if path.is_dir() else _is_settings(path)


def projections(path: Path) -> list[Path]:
    """Those of the settings file, or of the folder's."""
    return _projections(_settings(path))


def read(path: Path, dataset: str | None) -> Recording:
    """`path` is the folder or its settings file."""
    settings = _settings(path)
    unit = settings.text(_MAIN, "Units").lower() or "mm"
    if unit not in MM_PER_UNIT:
        raise InputError(f"{settings.path} gives lengths in {unit!r}; only metric units are read.")

    def length(key: str) -> float:
        return settings.required(_MAIN, key) * MM_PER_UNIT[unit]

    geometry = {
        "source_origin": length("SrcToObject"),
        "source_detector": length("SrcToDetector"),
        "detector_spacing": [length("DetectorPixelSizeY"), length("DetectorPixelSizeX")],
    }
    views, listed = _projections(settings), settings.optional(_MAIN, "Projections")
    if not views:
        raise InputError(
            f"{settings.path} has no projections beside it, named like {_prefix(settings)}0001.tif."
        )
    check_complete(views, listed, settings)
    data = tiff.stack(views[: int(listed or len(views))])
    sides = (settings.optional(_MAIN, "DetectorPixelsY"), settings.optional(_MAIN, "DetectorPixelsX"))
    check_frame(data.shape[1:], sides, settings)
    degrees, origin = _stage_angles(settings, data.shape[0])
    recording = Recording(
        f"Nikon, {data.shape[0]} projections, settings from {settings.path.name!r}, angles from {origin}",
        data,
        usual_axes=("views", "rows", "detectors"),
        signal="counts",
        flat=np.array([settings.required(_MAIN, "WhiteLevel")]),
        angles=-degrees,
        angle_unit="degrees",
        turns_backwards=True,
        geometry=geometry,
        axis_hint=_axis_hint(settings, data.shape[2]),
        tilt_hint=_roll(settings, data.shape[1]),
        voltage=settings.optional("Xrays", "XraykV"),
    )
    if listed and len(views) < listed:
        recording.warnings.append(
            f"{settings.path} lists {listed:g} projections, but {len(views)} are there."
        )
    if rise := settings.optional(_MAIN, "DetectorOffsetY"):
        row = (data.shape[1] - 1) / 2 + rise / settings.required(_MAIN, "DetectorPixelSizeY")
        recording.geometry["centre_row"] = row
        recording.notes.append(
            f"Put the central ray at row {row:.1f} for DetectorOffsetY={rise:g}, with the sign that CIL "
            "gives it (geometry.centre_row)."
        )
    if tilt := settings.optional(_MAIN, "ObjectTilt"):
        recording.warnings.append(
            f"ObjectTilt={tilt:g} in {settings.path.name} was not applied. Give the orbit as "
            "geometry.vectors."
        )
    return recording


def is_angle_list(path: Path) -> bool:
    return path.name.lower().endswith((".ang", "_ctdata.txt"))


def listed_angles(path: Path) -> NDArray[np.float64]:
    """Degrees from the lines "1: 0.000" or "1  0.000  1.1" that follow the last heading."""
    rows: list[tuple[float, float]] = []
    for line in read_text(path)[0].split("\n"):
        bare = line.replace('"', "").strip(" \t,;")
        cells = re.split(r"[\s:;]+" if re.search(r"[\d:][\s:;]+[-+\d]", bare) else r",\s*", bare)
        pair = [parse_number(cell, "," if "," in cell else ".") for cell in cells[:2]]
        if len(pair) == 2 and pair[0] is not None and pair[1] is not None:
            rows.append((pair[0], pair[1]))
        elif re.search(r"angle|^proj(ection)?\b", bare, re.IGNORECASE):
            rows = []
    numbers, degrees = np.transpose(sorted(rows)) if rows else np.zeros((2, 0))
    if not rows or (np.diff(numbers) != 1).any():
        raise InputError(
            f"{path} must list each projection's number and its angle, a line each. Is it damaged?"
        )
    return np.array(degrees)


def _is_settings(path: Path) -> bool:
    return path.suffix.lower() == ".xtekct"


def _settings(path: Path) -> IniFile:
    if not path.is_dir():
        return IniFile(path)
    every = [IniFile(file) for file in visible_files(path) if _is_settings(file)]
    # Each reconstruction leaves a file of its own for the same projections.
    usable = (
        sorted((one for one in every if _projections(one)), key=lambda one: len(one.path.name)) or every[:1]
    )
    if len({_prefix(one) for one in usable}) > 1:
        names = ", ".join(one.path.name for one in usable)
        raise InputError(f"{path} holds several Nikon scans: {names}. Give one of those files as data.path.")
    return usable[0]


def _prefix(settings: IniFile) -> str:
    name = settings.text(_MAIN, "InputName") or settings.text(_MAIN, "Name") or settings.path.stem
    return name + (settings.text(_MAIN, "InputSeparator") or "_")


def _projections(settings: IniFile) -> list[Path]:
    here = settings.path.parent
    folders = here / settings.text(_MAIN, "InputFolderName").replace("\\", "/"), here
    prefixes = _prefix(settings), _prefix(settings)[:-1], settings.path.stem + "_"
    return next(
        (files for one in folders for prefix in prefixes if (files := numbered_images(one, prefix))), []
    )


def _stage_angles(settings: IniFile, views: int) -> tuple[NDArray[np.float64], str]:
    """Degrees as the stage counts them, and where they come from."""
    start, step = settings.optional(_MAIN, "InitialAngle") or 0.0, settings.optional(_MAIN, "AngularStep")
    lists = [file for file in visible_files(settings.path.parent) if is_angle_list(file)]
    own = [
        file for file in lists if file.name.lower().startswith((_prefix(settings)[:-1].lower(), "_ctdata"))
    ]
    for file in own:
        turned = np.unwrap(listed_angles(file), period=360)
        if len(turned) - views in (0, 1):
            # The lists count from different zeros, and not all in the same direction.
            turned = turned[:views] - turned[0]
            return start + (-turned if step and step * turned[-1] < 0 else turned), repr(file.name)
    return start + settings.required(_MAIN, "AngularStep") * np.arange(views), "AngularStep"


def _roll(settings: IniFile, rows: int) -> tuple[str, float] | None:
    """Degrees, as stated or from the axis's places at the detector's top and bottom."""
    if (roll := settings.optional(_MAIN, "ObjectRoll")) is not None:
        return (f"ObjectRoll={roll:g}", roll) if roll else None
    top, bottom = (settings.optional(_MAIN, f"CentreOfRotation{end}") or 0.0 for end in ("Top", "Bottom"))
    roll = float(np.degrees(np.arctan2(bottom - top, rows * settings.required(_MAIN, "DetectorPixelSizeY"))))
    return (f"CentreOfRotationTop={top:g} beside CentreOfRotationBottom={bottom:g}", roll) if roll else None


def _axis_hint(settings: IniFile, detectors: int) -> AxisHint | None:
    """Readers disagree on the sign; the first is CIL's."""
    magnification = settings.required(_MAIN, "SrcToDetector") / settings.required(_MAIN, "SrcToObject")
    at_object = settings.optional(_MAIN, "ObjectOffsetX")
    ends = [settings.optional(_MAIN, f"CentreOfRotation{end}") or 0.0 for end in ("Top", "Bottom")]
    moved = settings.optional(_MAIN, "DetectorOffsetX") or 0.0
    shift = sum(ends) / 2 if at_object is None else at_object * magnification
    if not shift and not moved:
        return None
    said = [f"CentreOfRotation={shift:g}" if at_object is None else f"ObjectOffsetX={at_object:g}"] * bool(
        shift
    )
    said += [f"DetectorOffsetX={moved:g}"] * bool(moved)
    shifts = np.array([shift - moved, shift + moved, moved - shift, -shift - moved])
    columns = (detectors - 1) / 2 + shifts / settings.required(_MAIN, "DetectorPixelSizeX")
    return AxisHint(" and ".join(said), tuple(columns.tolist()))
