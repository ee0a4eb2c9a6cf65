"""What each calibration slab is made of: from a table, or from arrays beside the slabs' counts."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.tables import read_table

SlabList = list[dict[str, float]]

_MM = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3}
_UNIT = re.compile(rf"(?:^|[\s_/,]+|\s*[(\[])({'|'.join(_MM)})[)\]]?$")
_COUNTER = re.compile(r"(slab|step|index|number|exposure|nr\.?|no\.|#|unnamed.*)?", re.IGNORECASE)
_FIELDS = ("thicknesses", "materials", "densities")


def read_slab_table(path: str | Path) -> SlabList:
    """A row for each slab and a column for each material, in mm unless its heading says cm or um."""
    table, columns = read_table(path), {}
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
        columns[material] = values * _MM[stated[1] if stated else "mm"]
    return _listed(list(columns), np.transpose(list(columns.values())))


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
        return {name: np.asarray(file[name]) for name in _FIELDS if name in file}


def _listed(names: list[str], thicknesses: np.ndarray) -> SlabList:
    return [{name: mm for name, mm in zip(names, row, strict=True) if mm} for row in thicknesses.tolist()]
