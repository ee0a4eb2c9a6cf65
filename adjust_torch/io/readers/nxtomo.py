"""NeXus: projections, flats and darks in one stack, told apart by `image_key`.

Groups are found by their classes. Where a file gives none, NXtomo's names stand in.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Selected
from adjust_torch.io.readers import hdf5
from adjust_torch.io.readers.hdf5 import Dataset
from adjust_torch.io.recording import (
    MM_PER_UNIT,
    Recording,
    angle_unit,
    in_our_unit,
    unit_of_angles,
    vector,
)
from adjust_torch.io.spectra import KEV_PER_UNIT
from adjust_torch.preprocessing.statement import AxisHint

IS_LAYOUT = True
_PROJECTION, _FLAT, _DARK, _ALIGNMENT = 0, 1, 2, -1
_AXES = {3: ("views", "rows", "detectors"), 4: ("views", "channels", "rows", "detectors")}
# Below this magnification a beam is taken for parallel.
_DIVERGENT = 1.01


@dataclass(frozen=True)
class _Entry:
    """One detector's scan. Names are paths in the file."""

    contents: hdf5.Inventory
    name: str
    detector: str

    def groups(self, kind: str) -> list[str]:
        """The entry's groups of the class NXkind, or else of that name."""
        inside = {group: said for group, said in self.contents.groups.items() if _is_within(group, self.name)}
        classed = [group for group, said in inside.items() if said.get("NX_class") == f"NX{kind}"]
        return classed or [group for group in inside if group.rpartition("/")[2] == kind]

    def field(self, kind: str, *names: str) -> Dataset | None:
        groups = [self.detector] if kind == "detector" else self.groups(kind)
        found = (self.contents.arrays.get(f"{group}/{name}") for name in names for group in groups)
        return next((array for array in found if array is not None), None)

    def length(self, kind: str, name: str) -> float | None:
        """Millimetres, without the sign that NeXus gives what lies before the sample."""
        array = self.field(kind, name)
        if array is None or array.units.lower() in ("pixel", "pixels", "px"):
            return None
        value = abs(float(in_our_unit(array, MM_PER_UNIT)[0]))
        return value if 0 < value < np.inf else None

    def plotted(self) -> Iterator[tuple[Dataset, list[Dataset]]]:
        """The signal of each NXdata, with the arrays beside it; its first axis leads them."""
        arrays = self.contents.arrays
        for group in self.groups("data"):
            said = self.contents.groups[group]
            if signal := arrays.get(f"{group}/{said.get('signal', 'data')}"):
                first = said.get("axes", "").replace(":", " ").replace(",", " ").split()[:1]
                beside = [array for name, array in arrays.items() if name.rpartition("/")[0] == group]
                yield signal, sorted(beside, key=lambda array: [array.name.rpartition("/")[2]] != first)


@dataclass(frozen=True)
class _Masks:
    """The union of a detector's masks, whose upper 16 bits only tag pixels. The first has the most axes."""

    parts: list[Dataset]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[np.bool_]:
        bits = (part[index[-len(part.shape) :]].astype(np.int64) & 0xFFFF for part in self.parts)
        return np.asarray(reduce(np.bitwise_or, bits) != 0)


def recognises(path: Path) -> bool:
    return hdf5.recognises(path) and bool(_entries(hdf5.contents(path)))


def read(path: Path, dataset: str | None) -> Recording:
    """`dataset` chooses the entry or the detector."""
    contents = hdf5.contents(path)
    entry = _chosen(_entries(contents), dataset, path)
    if entry is None:
        return hdf5.read(path, dataset)
    labels, data = entry.field("detector", "image_key"), _frames(entry)
    if data is None or (labels is not None and data.shape[:1] != labels.shape):
        lost = [link for name, link in contents.broken_links.items() if _is_within(name, entry.name)]
        cause = f"The linked file {lost[0]} is missing." if lost else "Is a linked file missing?"
        raise InputError(f"{path}: {entry.name} has no projections that match its image_key. {cause}")
    keys = np.zeros(data.shape[0]) if labels is None else vector(labels)
    if (control := entry.field("detector", "image_key_control")) and control.shape == keys.shape:
        keys[vector(control) == _ALIGNMENT] = _ALIGNMENT
    is_projection = keys == _PROJECTION
    if not is_projection.any():
        raise InputError(f"{path}: {entry.name} has no projections, which image_key marks with 0.")

    def images(key: int) -> Selected | None:
        return Selected(data, np.flatnonzero(keys == key)) if key in keys else None

    recording = Recording(
        f"NXtomo, entry {entry.name!r}",
        Selected(data, np.flatnonzero(is_projection)),
        axes=_AXES.get(len(data.shape)),
        flat=images(_FLAT),
        flat_times=np.cumsum(is_projection)[keys == _FLAT] - 0.5,
        dark=images(_DARK),
        geometry=_geometry(entry),
        axis_hint=_axis_hint(entry, data.shape[-1]),
        arrays=contents.arrays,
        warnings=data.warnings,
    )
    if labels is None:
        recording.axes, recording.usual_axes = data.axes, recording.axes
    _add_masks(recording, entry, data, np.flatnonzero(is_projection))
    _add_motions(recording, entry, is_projection)
    if angles := _angles(entry, data, int(is_projection.sum())):
        recording.angles = vector(angles)[is_projection] if angles.shape == keys.shape else vector(angles)
        recording.angle_unit = unit_of_angles(angles.name, angles)
    if (thresholds := entry.field("detector", "threshold_energy")) and len(data.shape) == 4:
        listed = ", ".join(f"{energy:g}" for energy in in_our_unit(thresholds, KEV_PER_UNIT))
        recording.notes.append(
            f"The thresholds are {listed} keV. Give them and the highest energy as data.bin_edges, "
            "and set data.cumulative=true if each channel counts all photons above its threshold."
        )
    return recording


def _add_masks(recording: Recording, entry: _Entry, data: Dataset, views: NDArray[np.intp]) -> None:
    parts = []
    for name, array in entry.contents.arrays.items():
        if not re.fullmatch(rf"{re.escape(entry.detector)}/pixel_mask(_\d+)?", name):
            continue
        if array.shape in (data.shape, data.shape[1:], data.shape[-2:]):
            parts.append(array)
        else:
            recording.warnings.append(f"{name} was not applied: its shape {array.shape} is not the frames'.")
    if parts:
        masks = _Masks(sorted(parts, key=lambda part: -len(part.shape)))
        recording.mask = Selected(masks, views) if masks.shape == data.shape else masks


def _add_motions(recording: Recording, entry: _Entry, is_projection: NDArray[np.bool_]) -> None:
    for name in ("x_translation", "y_translation", "z_translation"):
        array = entry.field("sample", name)
        if array is None or array.shape not in (is_projection.shape, (is_projection.sum(),)):
            continue
        pixel = entry.length("sample", "x_pixel_size") or entry.length("detector", "x_pixel_size") or 1.0
        path = in_our_unit(array, MM_PER_UNIT | dict.fromkeys(("pixel", "px"), pixel))
        path = path[is_projection] if array.shape == is_projection.shape else path
        if np.ptp(path) > 0:  # Not if it stays still, or is NaN.
            recording.motions[name] = path


def _is_within(name: str, group: str) -> bool:
    return not group or f"{name}/".startswith(f"{group}/")


def _entries(contents: hdf5.Inventory) -> list[_Entry]:
    """One for each stack of frames, however often it is linked. An NXtomo subentry wins over its entry."""
    classes = {group: said.get("NX_class") for group, said in contents.groups.items()}
    keyed = [name.rpartition("/")[0] for name in contents.arrays if name.endswith("/image_key")]
    detectors = [group for group in keyed if classes[group] == "NXdetector" or group.endswith("/detector")]
    if not keyed:
        # Without keys, flat fields and energies are arrays beside the data, unless nothing lies there.
        detectors = [
            group
            for group, kind in classes.items()
            if kind == "NXdetector" and _is_bare_stack(contents.arrays, group)
        ]
    entries: dict[object, _Entry] = {}
    for detector in detectors or keyed:
        parents = [group for group in classes if _is_within(detector, group)]
        inner = [group for group in parents if classes[group] in ("NXentry", "NXsubentry")]
        name = (
            inner[-1]
            if inner
            else detector.split("/instrument/")[0]
            if "/instrument/" in detector
            else parents[0]
        )
        entry = _Entry(contents, name, detector)
        frames = _frames(entry)
        identity = detector if frames is None else frames.identity
        if identity not in entries or classes.get(name) == "NXsubentry":
            entries[identity] = entry
    stacks = [entry for entry in entries.values() if _frames(entry) is not None]
    return stacks or list(entries.values())


def _is_bare_stack(arrays: Mapping[str, Dataset], group: str) -> bool:
    data = arrays.get(f"{group}/data")
    beside = (
        f"{folder}{name}" for folder in (f"{group}/", "") for name in ("flat", "angles", "theta", "energies")
    )
    return data is not None and len(data.shape) > 2 and not any(name in arrays for name in beside)


def _chosen(entries: list[_Entry], dataset: str | None, path: Path) -> _Entry | None:
    """None if `dataset` is some other array of the file."""
    if dataset is not None:
        name, every = dataset.strip("/"), entries
        array = entries[0].contents.arrays.get(name)
        if array is not None:
            entries = [one for one in every if (frames := _frames(one)) and frames.identity == array.identity]
            if not entries:
                return None
        else:
            entries = [one for one in every if _is_within(one.detector, name) or _is_within(name, one.name)]
            entries = [one for one in entries if _is_within(one.detector, name)] or entries or every * 2
    if len(entries) > 1:
        is_one_entry = len({entry.name for entry in entries}) == 1
        names = dict.fromkeys(entry.detector if is_one_entry else entry.name for entry in entries)
        raise InputError(f"{path} has the NXtomo entries {', '.join(names)}. Choose one with data.dataset.")
    return entries[0]


def _frames(entry: _Entry) -> Dataset | None:
    if (data := entry.field("detector", "data")) is not None:
        return data if len(data.shape) > 1 else None
    keys = entry.field("detector", "image_key")
    signals = (signal for signal, _ in entry.plotted() if len(signal.shape) > 1)
    return next((signal for signal in signals if keys and signal.shape[:1] == keys.shape), None)


def _angles(entry: _Entry, data: Dataset, views: int) -> Dataset | None:
    """The sample's; else what the frames are plotted against; else the only angle that changes."""
    if angles := entry.field("sample", "rotation_angle"):
        return angles

    def changes(array: Dataset) -> bool:
        return array.shape in (data.shape[:1], (views,)) and bool(np.ptp(vector(array)) > 0)

    def is_angle(array: Dataset) -> bool:
        leaf = array.name.rpartition("/")[2].lower()
        is_named = not array.units and any(word in leaf for word in ("angle", "theta", "omega", "rot"))
        return bool(is_named or angle_unit(array.units)) and changes(array)

    plots = [beside for signal, beside in entry.plotted() if signal.identity == data.identity]
    if plotted := next((array for beside in plots for array in beside if is_angle(array)), None):
        return plotted
    arrays = (array for name, array in entry.contents.arrays.items() if _is_within(name, entry.name))
    others = {array.identity: array for array in arrays if is_angle(array)}
    return others.popitem()[1] if len(others) == 1 else None


def _geometry(entry: _Entry) -> dict[str, object]:
    source, behind = entry.length("source", "distance"), entry.length("detector", "distance")
    magnification = (source + behind) / source if source and behind else 1.0
    # The sample's pixel size allows for optics and for the beam's divergence.
    for kind in ("sample", "detector"):
        if width := entry.length(kind, "x_pixel_size"):
            spacing = np.array([entry.length(kind, "y_pixel_size") or width, width])
            if magnification < _DIVERGENT:
                return {"detector_spacing": spacing.tolist()}
            spacing *= magnification if kind == "sample" else 1
            return {"detector_spacing": spacing.tolist(), "source_origin": source, "origin_detector": behind}
    return {}


def _axis_hint(entry: _Entry, detectors: int) -> AxisHint | None:
    array = entry.field("detector", "x_rotation_axis_pixel_position", "estimated_cor_from_motor")
    if array is None or not np.isfinite(position := float(vector(array)[0])) or not position:
        return None
    # Some writers count from the detector's edge, and some from its middle.
    columns = (position, (detectors - 1) / 2 + position)
    return AxisHint(f"{array.name.rpartition('/')[2]}={position:g}", columns)
