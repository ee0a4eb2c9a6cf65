"""What each calibration slab is made of: from a table, or from arrays beside the slabs' counts."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.tables import Table, read_table

SlabList = list[dict[str, float]]

_MM = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "inch": 25.4}
_MM |= {"millimet": 1.0, "centimet": 10.0, "zentimet": 10.0, "micromet": 1e-3, "micron": 1e-3}
_LENGTH = rf"({'|'.join(_MM)})(?:res?|ers?|e?s)?"
_UNIT = re.compile(rf"(?:^|(?:[\s_]in)?[\s_/,]+|\s*[(\[](?:in )?){_LENGTH}[)\]]?$", re.IGNORECASE)
# Not an amount such as "2 mm", nor part of another unit such as "g/cm^3".
_LONE_UNIT = re.compile(rf"(?<![\w/])(?<!\d )(?<!g ){_LENGTH}(?![\w^⁻/-])", re.IGNORECASE)
_ABOUT_SLABS = re.compile(r"thick|dicke|paisseur|slab|step|unit|value|all\b|^\W*(in )?\w+\W*$", re.IGNORECASE)
# N and No are elements too, but no slab is made of them.
_COUNTER = re.compile(
    r"(?i:(slab|step|exposure|row|run|sample|pos(ition)?)?[ _]?"
    r"(index|idx|id|num(ber)?|n[or°]?|№|#)?\.?|unnamed.*)|[ik]"
)
_FIELDS = ("thicknesses", "materials", "densities")


def read_slab_table(path: str | Path) -> SlabList:
    """A row for each slab and a column for each material, in mm unless its heading or the title says else."""
    table, columns = read_table(path, blank_is_zero=True), {}
    for name, unit, values in zip(table.names, table.units, table.values.T, strict=True):
        if _COUNTER.fullmatch(name) and np.array_equal(values - values[0], np.arange(len(values))):
            continue
        unit = unit.strip("-")
        stated, material = _UNIT.search(unit or name), _UNIT.sub("", name)
        if _COUNTER.fullmatch(material) or material in columns or (unit and not stated):
            raise InputError(
                f"{table.path} must list the slabs in the order of their counts, and head each column with "
                "a material of its own, as in C5H8O2@1.18,Al. The thicknesses are mm, cm or um."
            )
        columns[material] = values * (_MM[stated[1].lower()] if stated else _unit_of_the_table(table))
    return _listed(list(columns), np.transpose(list(columns.values())))


def _unit_of_the_table(table: Table) -> float:
    """In mm: what a title, a comment or a footnote says of all its thicknesses."""
    headings = [" ".join(filter(None, row)).split() for row in (table.names, table.units)]
    lines = [line for line in table.preamble.split("\n") if line.lstrip("#% ").split() not in headings]
    said = [(_MM[unit.lower()], line) for line in lines for unit in _LONE_UNIT.findall(line)]
    units = {mm for mm, line in said if _ABOUT_SLABS.search(line)}
    doubtful = [line for mm, line in said if mm != 1]
    if doubtful and len(units) != 1:
        raise InputError(
            f"{table.path} says {doubtful[0][:60]!r}, which leaves the unit of its thicknesses open. "
            "Put it in each column's heading, as in Al (cm)."
        )
    return units.pop() if units else 1.0


def stored_slabs(path: Any) -> SlabList | None:
    """From (S, K) `thicknesses` in mm, (K,) `materials` and any (K,) `densities` in an NPZ or HDF5 file."""
    if not isinstance(path, str | Path) or not (file := Path(path).expanduser()).is_file():
        return None
    with reading(file, "slabs"):
        arrays = _arrays(file)
        if not {"thicknesses", "materials"} <= arrays.keys():
            return None
        names = [one.decode() if isinstance(one, bytes) else str(one) for one in arrays["materials"].ravel()]
        thicknesses, densities = arrays["thicknesses"].astype(np.float64), arrays.get("densities")
        if thicknesses.shape[1:] != (len(names),) or (densities is not None and densities.size != len(names)):
            raise InputError(
                f"{path} lists {len(names)} materials, so it needs thicknesses of shape (slabs, "
                f"{len(names)}) and as many densities, if any."
            )
        if densities is not None:
            names = [
                f"{name}@{float(density)}" for name, density in zip(names, densities.ravel(), strict=True)
            ]
    return _listed(names, thicknesses)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    import h5py

    if path.suffix.lower() != ".npz" and not h5py.is_hdf5(path):
        return {}
    with np.load(path) if path.suffix.lower() == ".npz" else h5py.File(path) as file:
        arrays = {name: np.asarray(file[name]) for name in _FIELDS if name in file}
        stated = getattr(file.get("thicknesses"), "attrs", {})
        if unit := stated.get("units", stated.get("unit")):
            if not (known := _UNIT.fullmatch(unit.decode() if isinstance(unit, bytes) else unit)):
                raise InputError(f"{path} gives its thicknesses in {unit!r}; they must be mm, cm or um.")
            arrays["thicknesses"] = arrays["thicknesses"] * _MM[known[1].lower()]
        return arrays


def _listed(names: list[str], thicknesses: np.ndarray) -> SlabList:
    return [{name: mm for name, mm in zip(names, row, strict=True) if mm} for row in thicknesses.tolist()]
