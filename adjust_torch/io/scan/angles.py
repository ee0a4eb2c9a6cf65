"""View angles: reading them from a table, and telling degrees from radians."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import existing_path
from adjust_torch.io.readers import nikon
from adjust_torch.io.recording import angle_unit
from adjust_torch.io.tables import read_table

_TURN = 2 * np.pi
# Angles that span more than one turn of radians but less than this could be in either unit.
_SURELY_DEGREES = 45.0


def read_angles(path: str | Path) -> tuple[NDArray[np.float64], str | None]:
    """The angles as a table lists them, and "degrees" or "radians" if its header says which."""
    if nikon.is_angle_list(Path(path)):
        with suppress(InputError):  # Other programs' .ang files are plain tables.
            return nikon.listed_angles(existing_path(path)), "degrees"
    table = read_table(path)
    if len(table.values) == 1 and not any(table.names):
        return table.values[0], None
    columns = table.find(r"angle|theta|θ|deg|rad|°") or list(range(len(table.names)))
    if len(columns) != 1 or re.fullmatch(r"(view|index|frame|time)s?", table.heading(columns[0])):
        raise InputError(
            f"{table.path} must have one column of angles; head it angle_degrees or angle_radians."
        )
    said = set(map(angle_unit, re.findall(r"(?i)\b(?:deg(?:rees?)?|rad(?:ians?)?)\b", table.preamble)))
    in_title = said.pop() if len(said) == 1 else None
    return table.values[:, columns[0]], angle_unit(table.heading(columns[0])) or in_title


def to_radians(
    angles: NDArray[np.float64], labelled: str | None, chosen: str | None
) -> tuple[NDArray[np.float64], list[str], list[str]]:
    """Radians, notes and warnings, from the unit that the file gives and the one that the user chose."""
    if not np.isfinite(angles).all():
        raise InputError("The angles hold NaN or infinity. Give the right ones with data.angles.")
    if labelled and labelled.startswith("milli"):
        angles, labelled = angles / 1000, labelled.removeprefix("milli")
    span = float(np.ptp(angles))
    if span == 0 and len(angles) > 1:
        raise InputError(
            f"All angles are {angles[0]:g}. Give the right ones with data.angles or angle_range."
        )
    likely = "radians" if span <= 1.02 * _TURN else "degrees" if span >= _SURELY_DEGREES else None
    unit = chosen or labelled or likely
    notes, warnings = [], []
    if unit is None:
        raise InputError(
            f"The angles span {span:.4g}, which could be degrees or several turns in radians. "
            "Set data.angle_unit=degrees or data.angle_unit=radians."
        )
    if not (chosen or labelled):
        notes.append(f"Assumed that the angles, which span {span:.4g}, are {unit} (data.angle_unit).")
    elif likely not in (unit, None) and len(angles) > 1:
        action = "They were used as you set them" if chosen else f"They were read as {likely}"
        warnings.append(
            f"The angles are given as {unit} but span {span:.4g}, like {likely}. {action} (data.angle_unit)."
        )
        unit = chosen or likely or unit
    radians = np.deg2rad(angles) if unit == "degrees" else angles
    return (radians % _TURN if np.ptp(radians) > 2 * _TURN else radians), notes, warnings


def repeats_first_view(radians: NDArray[np.float64]) -> bool:
    """Whether the last view lies a whole turn after the first."""
    if len(radians) < 3:
        return False
    gap = abs((radians[-1] - radians[0] + np.pi) % _TURN - np.pi)
    return bool(gap < 0.1 * np.median(np.abs(np.diff(radians))))
