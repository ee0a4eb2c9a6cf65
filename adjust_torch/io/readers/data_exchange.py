"""The Data Exchange layout of HDF5: /exchange/{data, data_white, data_dark, theta}."""

from pathlib import Path

from adjust_torch.io.readers import hdf5
from adjust_torch.io.recording import Recording, from_named_arrays

IS_LAYOUT = True
_DATA = "exchange/data"


def recognises(path: Path) -> bool:
    return hdf5.recognises(path) and _DATA in hdf5.datasets(path)


def read(path: Path, dataset: str | None) -> Recording:
    arrays = hdf5.datasets(path)
    recording = from_named_arrays(path, "Data Exchange", arrays, _DATA)
    recording.axes = arrays[_DATA].axes
    if len(recording.data.shape) == 3:
        recording.usual_axes = ("views", "rows", "detectors")
    return recording
