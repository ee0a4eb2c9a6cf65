"""MAT files. Arrays have the axis order that MATLAB shows, whichever version stores them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.io.arrays import Array
from adjust_torch.io.files import reading
from adjust_torch.io.limits import require_memory
from adjust_torch.io.readers import hdf5
from adjust_torch.io.recording import Recording, from_named_arrays

_BYTES = {"single": 4, "int32": 4, "uint32": 4, "int16": 2, "uint16": 2, "int8": 1, "uint8": 1, "logical": 1}


@dataclass(frozen=True)
class _Transposed:
    """Version 7.3 is HDF5 with the axes in reverse."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[::-1]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return self.array[index[::-1]].T


def recognises(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def read(path: Path, dataset: str | None) -> Recording:
    return from_named_arrays(path, "MAT", variables(path), dataset and dataset.replace(".", "/"))


def variables(path: Path) -> dict[str, Array]:
    """Numeric variables and the fields of structs, as "struct/field". Text is an array of code points."""
    with reading(path, "a MAT file"):
        with path.open("rb") as stream:
            is_hdf5 = stream.read(10) == b"MATLAB 7.3"
        if is_hdf5:
            return {name: _Transposed(array) for name, array in hdf5.datasets(path).items()}
        from scipy.io import loadmat, whosmat

        # A struct shows no size, but is no smaller than the file.
        values = sum(math.prod(shape) * _BYTES.get(kind, 8) for _, shape, kind in whosmat(path))
        require_memory(
            2 * max(values, path.stat().st_size),
            f"Reading {path}, which its format allows only as a whole,",
            "Save it with -v7.3, which is read in parts.",
        )
        return _flattened(loadmat(path), "")


def _flattened(values: dict[str, Any], prefix: str) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or not value.size or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            found |= _flattened({key: value[key].item() for key in value.dtype.names}, f"{prefix}{name}/")
        elif value.dtype.kind == "U":
            found[prefix + name] = np.array([ord(letter) for letter in "".join(value.ravel())])
        elif value.dtype.kind in "biuf":
            found[prefix + name] = value
    return found
