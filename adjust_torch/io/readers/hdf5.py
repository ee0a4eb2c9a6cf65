"""HDF5 files as plain collections of arrays, and the lazy datasets that the HDF5 layouts share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import axis_names
from adjust_torch.io.files import reading
from adjust_torch.io.recording import Recording, from_named_arrays

_KIND = "an HDF5 file"
# Soft links can form a cycle.
_DEEPEST_GROUP = 8


@dataclass(frozen=True)
class Dataset:
    """A numeric dataset. The file is open only while it is read, so this can be sent to other processes."""

    path: Path
    name: str
    shape: tuple[int, ...]
    units: str
    labels: str

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        import h5py

        with reading(self.path, _KIND), h5py.File(self.path, "r") as file:
            return file[self.name][index]

    def __str__(self) -> str:
        return f"{self.name} in {self.path}"

    @property
    def axes(self) -> tuple[str, ...] | None:
        """From the `axes` attribute or the dimension labels, if they are known words."""
        try:
            return axis_names(self.labels)
        except InputError:
            return None


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".he5", ".nx", ".nxs")


def read(path: Path, dataset: str | None) -> Recording:
    recording = from_named_arrays(path, "HDF5", arrays := datasets(path), dataset)
    recording.axes = next(array.axes for array in arrays.values() if array is recording.data)
    return recording


def datasets(path: Path) -> dict[str, Dataset]:
    """Every numeric dataset by its path without the leading slash, through soft and external links too."""
    import h5py

    found = {}

    def visit(group: h5py.Group, prefix: str) -> None:
        for key in group:
            item, name = group.get(key), prefix + key
            if isinstance(item, h5py.Group) and name.count("/") < _DEEPEST_GROUP and key != "#refs#":
                visit(item, name + "/")
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.size:
                labels = item.attrs.get("axes", item.attrs.get("DIMENSION_LABELS", ""))
                found[name] = Dataset(
                    path, name, item.shape, _text(item.attrs.get("units", "")), _text(labels)
                )

    with reading(path, _KIND), h5py.File(path, "r") as file:
        visit(file, "")
    return found


def _text(attribute: Any) -> str:
    words = np.ravel(attribute).tolist()
    return " ".join(word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in words)
