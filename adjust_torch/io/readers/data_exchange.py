"""The Data Exchange layout of HDF5: /exchange/{data, data_white, data_dark, theta}."""

import re
from pathlib import Path

from adjust_torch.io.readers import hdf5
from adjust_torch.io.recording import MM_PER_UNIT, Recording, from_named_arrays, in_our_unit

IS_LAYOUT = True
_DATA = "exchange/data"


def recognises(path: Path) -> bool:
    return hdf5.recognises(path) and _DATA in hdf5.datasets(path)


def read(path: Path, dataset: str | None) -> Recording:
    """`dataset` chooses another array, or another group such as /exchange_1."""
    arrays, name = hdf5.datasets(path), (dataset or _DATA).strip("/")
    name = f"{name}/data" if f"{name}/data" in arrays else name
    recording = from_named_arrays(path, "Data Exchange", arrays, name)
    recording.axes = arrays[name].axes
    recording.warnings += arrays[name].warnings
    if len(recording.data.shape) == 3 and recording.usual_axes is None:
        recording.usual_axes = ("views", "rows", "detectors")
    others = [other for other in arrays if re.fullmatch(r"exchange\w*/data", other) and other != name]
    if others and dataset is None:
        recording.notes.append(f"The file also holds {', '.join(others[:8])} (data.dataset).")
    size = arrays.get("measurement/instrument/detector/actual_pixel_size_x")
    if size is not None and size.units and not recording.geometry and in_our_unit(size, MM_PER_UNIT)[0] > 0:
        recording.geometry["detector_spacing"] = float(in_our_unit(size, MM_PER_UNIT)[0])
    return recording
