"""What a reader finds in a file, before any of it is interpreted."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.io.arrays import Array, load
from adjust_torch.io.spectra import KEV_PER_UNIT
from adjust_torch.preprocessing.statement import AxisHint

# Conventional names in files that are plain collections of arrays.
_SIGNAL_BY_NAME = {
    "sinograms": "attenuation",
    "sinogram": "attenuation",
    "counts": "counts",
    "transmission": "transmission",
}
_COMPANIONS = {
    "flat": ("flat", "flats", "flat_field", "white", "data_white"),
    "dark": ("dark", "darks", "dark_field", "data_dark"),
    "mask": ("mask",),
    "photons": ("photons",),
    "angles": ("angles", "theta", "angles_deg", "angles_degrees", "angles_rad", "angles_radians"),
    "energies": ("energies", "energy", "energies_kev"),
    "bin_edges": ("bin_edges",),
}
# In lower case and without underscores: ours, and those of TIGRE, ASTRA's users and the Helsinki data sets.
_LENGTHS = {
    "pixel_size": "voxelsize",
    "detector_spacing": "detectorpixelsize detpixelsize detectorpixel detectorpitch pixelpitch "
    "detspacing ddetector",
    "detector_offset": "",
    "source_origin": "sod dso sad fod sid distancesourceorigin distanceoriginsource distancesourceobject "
    "sourceobjectdistance sourceorigindistance sourcetoobject srctoobject sourcetoorigin",
    "origin_detector": "odd dod distanceorigindetector distancedetectororigin distanceobjectdetector "
    "objectdetectordistance origindetectordistance origindet objecttodetector origintodetector",
    "source_detector": "sdd dsd fdd sid distancesourcedetector distancedetectorsource sourcedetectordistance "
    "sourcetodetector srctodetector",
    "centre": "",
}
_PREFIXES = {
    ("", ""): 1e3,
    ("c", "centi"): 10.0,
    ("m", "milli"): 1.0,
    ("u", "micro"): 1e-3,
    ("n", "nano"): 1e-6,
}
MM_PER_UNIT = {
    unit: size
    for (short, long), size in _PREFIXES.items()
    for unit in (f"{short}m", f"{long}meter", f"{long}metre")
} | {"µm": 1e-3, "μm": 1e-3, "micron": 1e-3}
_UNIT_IN_NAME = re.compile(r"(?i:_[cmun]?m)$|(?<=[a-z])[CMU][Mm]$")


@dataclass
class Recording:
    """Fields are None where the file does not say.

    Attributes:
        description: the format and the place of the data, for the user.
        axes: names of the axes of `data`.
        usual_axes: the order that the format documents, for when nothing contradicts it.
        signal: "counts", "transmission" or "attenuation".
        flat, dark: open-beam and no-beam readings; repeats lie along the axis of the views.
        flat_times: (repeats,) rising; when each flat field was taken, counted in views.
        is_flat_nominal: the format keeps no open beam, or only its full scale, so air has to tell it.
        mask: true where a measurement is bad.
        photons: open-beam counts of data that is no longer counts.
        energies, bin_edges: keV.
        geometry: any of the fields of `GeometryOptions`; lengths in millimetres.
        axis_hint: a position of the rotation axis whose convention is in doubt.
        tilt_hint: what the file says of a sideways tilt of the axis, and the degrees, whose sign is in doubt.
        motions: (views,) mm by which the object moves, by the file's name for each direction.
        channel_angles: each channel's `angles` and `angle_unit`, if they are given so.
        others: by their first channel, the recordings of files that differ from those before them. Each has
            an entry for every channel, but stands only for its own.
        turns_backwards: the stage counts its angles the other way than `Geometry`. `angles` allow for it.
        name_angles: numbers in the names of the views' files that may be their angles.
        voltage: the tube's kVp, if known.
        tubes: for each channel, the anode, kvp and filters with which it was scanned.
        file_per_channel: the first axis of `data` runs over files.
        file_axes: how many of the first axes of `data` run over files.
        is_order_guessed: the channels are files whose names do not tell their order.
        counts_photons: whether the detector does, if the format or the files' names tell.
        arrays: the file's arrays by name, for options that refer to one.
    """

    description: str
    data: Array
    axes: tuple[str, ...] | None = None
    usual_axes: tuple[str, ...] | None = None
    signal: str | None = None
    flat: Array | None = None
    flat_times: NDArray[np.float64] | None = None
    is_flat_nominal: bool = False
    dark: Array | None = None
    mask: Array | None = None
    photons: Array | None = None
    angles: NDArray[np.float64] | None = None
    angle_unit: str | None = None
    energies: NDArray[np.float64] | None = None
    bin_edges: NDArray[np.float64] | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    axis_hint: AxisHint | None = None
    tilt_hint: tuple[str, float] | None = None
    motions: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    channel_angles: list[tuple[NDArray[np.float64], str | None]] = field(default_factory=list)
    others: dict[int, "Recording"] = field(default_factory=dict)
    turns_backwards: bool = False
    name_angles: NDArray[np.float64] | None = None
    voltage: float | None = None
    tubes: list[dict[str, Any]] = field(default_factory=list)
    file_per_channel: bool = False
    file_axes: int = 0
    is_order_guessed: bool = False
    counts_photons: bool | None = None
    arrays: Mapping[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def set_angles(self, lists: Sequence[tuple[Array, str | None]]) -> None:
        """From arrays with their units: one for all channels, or one or a line of a matrix for each."""
        each = []
        for array, unit in lists:
            lines = np.atleast_2d(np.squeeze(load(array).astype(np.float64)))
            lines = lines.T if lines.shape[0] > lines.shape[1] else lines
            each += [(line.ravel(), unit) for line in lines]
        (self.angles, self.angle_unit), self.channel_angles = each[0], each if len(each) > 1 else []


def vector(array: Array) -> NDArray[np.float64]:
    return load(array).astype(np.float64).ravel()


def in_our_unit(array: Array, factors: Mapping[str, float]) -> NDArray[np.float64]:
    """Millimetres or keV, from the array's `units` attribute if it has one."""
    unit = getattr(array, "units", "").strip().lower().removesuffix("s")
    unit = re.sub(r"electron[ _-]?volt", "ev", unit).replace("kilo", "k")
    if unit and unit not in factors:
        raise InputError(
            f"{array} has the unit {unit!r}, which is none of "
            f"{', '.join(one for one in factors if len(one) < 4)}."
        )
    return vector(array) * factors.get(unit, 1.0)


def from_named_arrays(path: Path, kind: str, arrays: Mapping[str, Array], dataset: str | None) -> Recording:
    """The scan in a collection of numeric arrays whose names are paths such as "group/sinograms"."""
    name = _data_name(path, arrays, dataset)
    group, _, leaf = name.rpartition("/")

    def beside(*leaves: str) -> str | None:
        wanted = [f"{folder}/{leaf}".lower().lstrip("/") for folder in (group, "") for leaf in leaves]
        names = {other.lower(): other for other in arrays if other != name}
        return next((names[candidate] for candidate in wanted if candidate in names), None)

    recording = Recording(f"{kind}, array {name!r}", arrays[name], arrays=arrays)
    recording.signal = _SIGNAL_BY_NAME.get(leaf.lower())
    if leaf.lower() in _SIGNAL_BY_NAME:
        usual = {2: "views detectors", 3: "channels views detectors", 4: "channels rows views detectors"}
        recording.usual_axes = tuple(usual.get(len(arrays[name].shape), "").split()) or None
    for role, leaves in _COMPANIONS.items():
        if not (found := beside(*leaves)):
            continue
        if role == "angles":
            recording.set_angles([(arrays[found], unit_of_angles(found, arrays[found]))])
        elif role in ("energies", "bin_edges"):
            setattr(recording, role, in_our_unit(arrays[found], KEV_PER_UNIT))
        else:
            setattr(recording, role, arrays[found])
    _add_geometry(recording, {other: array for other, array in arrays.items() if other != name}, group)
    if found := beside("vectors"):
        recording.geometry = {
            key: recording.geometry[key] for key in recording.geometry.keys() & {"pixel_size"}
        }
        recording.geometry["vectors"] = load(arrays[found]).tolist()
    return recording


def _add_geometry(recording: Recording, arrays: Mapping[str, Array], group: str) -> None:
    """Lengths beside the data or at the top of the file, or else in a group of settings."""
    small = [
        name for name, array in arrays.items() if math.prod(array.shape) <= max(3, *recording.data.shape)
    ]
    near = [name for folder in (group, "") for name in small if name.rpartition("/")[0] == folder]
    near += [name for name in small if re.search(r"(^|/)(geo\w*|param\w*|settings)/[^/]+$", name.lower())]
    leaves = {name: name.rpartition("/")[2] for name in reversed(near)}
    names = {_UNIT_IN_NAME.sub("", leaf).replace("_", "").lower(): name for name, leaf in leaves.items()}
    geometry, taken = recording.geometry, {}
    for key, others in _LENGTHS.items():
        # SID is the distance to the isocentre, or else, beside another name for that, to the image.
        words = [word for word in (key.replace("_", ""), *others.split()) if word in names]
        if words:
            found = names.pop(words[0])
            values = vector(arrays[found]) if key == "centre" else in_our_unit(arrays[found], MM_PER_UNIT)
            if (unit := _UNIT_IN_NAME.search(leaves[found])) and not getattr(arrays[found], "units", ""):
                values = values * MM_PER_UNIT[unit[0].lower().lstrip("_")]
            values = (
                values[:1]
                if key not in ("pixel_size", "detector_spacing") and np.ptp(values) == 0
                else values
            )
            geometry[key], taken[key] = values.squeeze().tolist(), leaves[found]
    # Other programs' pixelSize is the detector's.
    is_foreign = (
        taken.get("pixel_size", "").lower().startswith("pixelsize") and np.size(geometry["pixel_size"]) < 3
    )
    if is_foreign and "detector_spacing" not in geometry:
        geometry["detector_spacing"], taken["detector_spacing"] = (
            geometry.pop("pixel_size"),
            taken.pop("pixel_size"),
        )
    if geometry.keys() >= {"source_detector", "origin_detector"}:
        total = geometry.pop("source_detector")
        geometry.setdefault("source_origin", np.subtract(total, geometry["origin_detector"]).tolist())
    if renamed := [f"{name} for geometry.{key}" for key, name in taken.items() if name.lower() != key]:
        recording.notes.append(f"Took {', '.join(renamed)}, in mm unless the file gives a unit.")
    unknown = [
        name for word, name in names.items() if re.search(r"(source|src).*dist|dist.*(source|src)", word)
    ]
    if unknown and "source_origin" not in geometry:
        recording.warnings.append(
            f"{', '.join(unknown)} in the file was not understood. For a fan or a cone, set "
            "geometry.source_origin, source_detector and detector_spacing."
        )


def angle_unit(text: str) -> str | None:
    """The unit that a heading or an attribute names."""
    if milli := re.search(r"(?<![a-z])m(?:illi)?(rad|deg)", text.lower()):
        return "milliradians" if milli[1] == "rad" else "millidegrees"
    if re.search(r"deg|°|\bgrad\b", text.lower()):
        return "degrees"
    return "radians" if re.search(r"(?<![a-z])rad", text.lower()) else None


def unit_of_angles(name: str, array: Array) -> str | None:
    """From the array's `units` attribute, where its format has attributes, or else from its name."""
    return angle_unit(getattr(array, "units", "") or name.rpartition("/")[2])


def _data_name(path: Path, arrays: Mapping[str, Array], dataset: str | None) -> str:
    images = [name for name, array in arrays.items() if sum(size > 1 for size in array.shape) > 1]
    listing = ", ".join(f"{name} {arrays[name].shape}" for name in (images or list(arrays))[:8]) or "none"
    if dataset is not None:
        if dataset.strip("/") not in arrays:
            hint = did_you_mean(dataset, arrays)
            raise InputError(f"{path} has no array of numbers named {dataset!r}; it has {listing}.{hint}")
        return dataset.strip("/")
    leaves = {name: name.rpartition("/")[2].lower() for name in images}
    companions = {leaf for leaves in _COMPANIONS.values() for leaf in leaves}
    candidates = [name for name in images if leaves[name] in _SIGNAL_BY_NAME]
    candidates = candidates or [name for name in images if leaves[name] not in companions]
    # HDF5 can link one array under several names.
    candidates = list({getattr(arrays[name], "identity", name): name for name in candidates[::-1]}.values())
    if not candidates:
        raise InputError(f"{path} holds no array of numbers with views and detectors; it has {listing}.")
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds several arrays: {listing}. Choose the scan with data.dataset, or list one "
            "for each channel there."
        )
    return candidates[0]
