"""NeXus NXtomo: projections, flats and darks in one stack, told apart by `image_key`."""

from pathlib import Path

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Selected
from adjust_torch.io.readers import hdf5
from adjust_torch.io.recording import MM_PER_UNIT, Recording, in_our_unit, unit_of_angles, vector
from adjust_torch.io.spectra import KEV_PER_UNIT

IS_LAYOUT = True
_KEYS = "/instrument/detector/image_key"
_PROJECTION, _FLAT, _DARK = 0, 1, 2
_AXES = {3: ("views", "rows", "detectors"), 4: ("views", "channels", "rows", "detectors")}


def recognises(path: Path) -> bool:
    return hdf5.recognises(path) and any(name.endswith(_KEYS) for name in hdf5.datasets(path))


def read(path: Path, dataset: str | None) -> Recording:
    """`dataset` chooses the entry."""
    arrays = hdf5.datasets(path)
    entries = [name.removesuffix(_KEYS) for name in arrays if name.endswith(_KEYS)]
    chosen = [
        entry for entry in entries if dataset is None or f"{dataset.strip('/')}/".startswith(f"{entry}/")
    ]
    if len(chosen) != 1:
        raise InputError(f"{path} has the NXtomo entries {', '.join(entries)}. Choose one with data.dataset.")
    entry = {name.removeprefix(f"{chosen[0]}/"): array for name, array in arrays.items()}
    keys, data = vector(entry[_KEYS[1:]]), entry.get("instrument/detector/data")
    if data is None or data.shape[:1] != keys.shape or _PROJECTION not in keys:
        raise InputError(
            f"{path}: {chosen[0]} has no projections that match its image_key. Is a linked file missing?"
        )

    def images(key: int) -> Selected | None:
        return Selected(data, np.flatnonzero(keys == key)) if key in keys else None

    is_projection = keys == _PROJECTION
    recording = Recording(
        f"NXtomo, entry {chosen[0]!r}",
        Selected(data, np.flatnonzero(is_projection)),
        axes=_AXES.get(len(data.shape)),
        flat=images(_FLAT),
        dark=images(_DARK),
        arrays=arrays,
    )
    if angles := entry.get("sample/rotation_angle"):
        recording.angles = vector(angles)[is_projection] if angles.shape == keys.shape else vector(angles)
        recording.angle_unit = unit_of_angles(angles.name, angles)
    if width := entry.get("instrument/detector/x_pixel_size"):
        height = entry.get("instrument/detector/y_pixel_size", width)
        recording.geometry["detector_spacing"] = [
            in_our_unit(size, MM_PER_UNIT)[0] for size in (height, width)
        ]
    if (thresholds := entry.get("instrument/detector/threshold_energy")) and len(data.shape) == 4:
        listed = ", ".join(f"{energy:g}" for energy in in_our_unit(thresholds, KEV_PER_UNIT))
        recording.notes.append(
            f"The thresholds are {listed} keV. Give them and the highest energy as data.bin_edges, "
            "and set data.cumulative=true if each channel counts all photons above its threshold."
        )
    return recording
