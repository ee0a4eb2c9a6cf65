"""Label images and their names, as drawn over a run's maps in Fiji, napari, 3D Slicer or ITK-SNAP."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.files import existing_path, reading
from adjust_torch.io.records import read_records
from adjust_torch.io.segmentations import Segment, on_grid, read_nifti, read_nrrd
from adjust_torch.io.text import read_text

_COLUMNS = {
    "label": r"label( ?(value|id|number))?|value|index|idx|id|number",
    "name": r"((label|region|segment) ?)?name|region|segment|description",
}
# A line of ITK-SNAP's label descriptions; of a colour table of Slicer or FreeSurfer; of a plain list.
_NAMED_LABEL = [
    re.compile(r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"'),
    re.compile(r"(\d+)\s+(\S+)(?:\s+\d+){4}"),
    re.compile(r'"?(\d+)"?(?:\s*[,;:=|]\s*|\s+)(?:"([^"]*)"|([^,;|\t"]+))[,;|\s]*'),
]


@dataclass(frozen=True)
class Labels:
    """(L, slices, rows, columns) `layers` that fill a `box` of a grid, and the file's named `segments`."""

    layers: NDArray[np.integer]
    box: tuple[slice, ...]
    shape: tuple[int, ...]
    segments: list[Segment]
    notes: list[str]

    def values(self) -> list[int]:
        """Those of the first layer but 0, rising."""
        return np.unique(np.concatenate([np.unique(plane[plane > 0]) for plane in self.layers[0]])).tolist()

    def mask(self, segment: Segment | None = None) -> NDArray[np.bool_]:
        """(*grid) one segment, or all."""
        from scipy.ndimage import find_objects

        layer = self.layers.any(0) if segment is None else self.layers[segment.layer]
        inside = layer != 0 if segment is None or segment.value is None else layer == segment.value
        # Untouched zeros take no memory, so a small region of a large volume costs little.
        mask = np.zeros((1, *self.shape)[-3:], bool)
        for part in find_objects(inside.view(np.uint8)):
            mask[self.box][(part[0] if len(inside) > 1 else slice(None), *part[1:])] = inside[part]
        return mask.reshape(self.shape)


def read_label_file(name: str | Path, geometry: Geometry) -> Labels:
    """From a TIFF, PNG, NPY, NIfTI or NRRD file. 0 marks no region. A 2D image runs through all slices."""
    path, shape = existing_path(name), geometry.shape
    notes: list[str] = []
    with reading(path, "a label image"):
        if path.name.lower().endswith((".nii", ".nii.gz", ".nrrd", ".nhdr")):
            drawing = (read_nrrd if path.suffix.lower() in (".nrrd", ".nhdr") else read_nifti)(path)
            (layers, box), segments = on_grid(drawing, geometry, path, notes), drawing.segments
        else:
            layers, box, segments = _in_order(path, shape), (slice(None),) * 3, []
    is_whole = layers.dtype.kind in "bui" or (layers.dtype.kind == "f" and (layers == layers.round()).all())
    if not is_whole or layers.min() < 0 or layers.max() >= 2**31 or (len(layers) > 1 and not segments):
        raise InputError(
            f"{path} is no label image: its values must be whole numbers, one for each voxel, and 0 outside "
            "the regions."
        )
    if not layers.any():
        raise InputError(f"{path} marks no region: all its values are 0.")
    if layers.shape[1] == 1 < (1, *shape)[-3] and not segments:
        notes.append(f"{path.name} is one slice, so its regions run through all {shape[0]} slices.")
    return Labels(
        layers.astype(np.min_scalar_type(int(layers.max())), copy=False), box, shape, segments, notes
    )


def read_labels(name: str | Path, geometry: Geometry) -> NDArray[np.integer]:
    """(*grid) the values of a label file; of its first layer, if it has several."""
    labels = read_label_file(name, geometry)
    values = np.zeros((1, *geometry.shape)[-3:], labels.layers.dtype)
    values[labels.box] = labels.layers[0]
    return values.reshape(geometry.shape)


def read_label_names(given: Mapping[Any, Any] | str | Path) -> dict[int, str]:
    """By label, from such a mapping, a table, or the list of labels of ITK-SNAP, Slicer or FreeSurfer."""
    pairs = list(given.items()) if isinstance(given, Mapping) else _listed_names(existing_path(given))
    source, names = "region_names" if isinstance(given, Mapping) else given, {}
    for label, name in pairs:
        if not re.fullmatch(r"\d+([.,]0*)?", str(label)) or name in (None, "") or isinstance(name, bool):
            raise InputError(f"{source} must give whole numbers a name each, not {label}: {name!r}.")
        if (value := int(re.split("[.,]", str(label))[0])) in names:
            raise InputError(f"{source} names the label {value} twice. Keep one of them.")
        names[value] = str(name)
    return {value: name for value, name in names.items() if value}


def _listed_names(path: Path) -> list[tuple[Any, Any]]:
    if records := read_records(path, _COLUMNS, ("label", "name")):
        return [(one.cells["label"], one.cells["name"]) for one in records]
    pairs = []
    for number, line in enumerate(map(str.strip, read_text(path)[0].split("\n")), start=1):
        if found := next(filter(None, (form.fullmatch(line) for form in _NAMED_LABEL)), None):
            pairs.append((found[1], found[found.lastindex or 0].strip()))
        elif re.match(r'"?\d', line) or (pairs and re.match(r"[^#]*\w", line)):
            raise InputError(f"{path}, line {number}: write a label and its name, as in 1,tumour.")
    if not pairs:
        raise InputError(f"{path} names no label. Write one on each line, as in 1,tumour.")
    return pairs


def _in_order(path: Path, shape: tuple[int, ...]) -> NDArray[Any]:
    """(1, slices, rows, columns) of a file whose axes are the maps' own."""
    if path.suffix.lower() in (".tif", ".tiff"):
        import tifffile

        labels = tifffile.imread(path)
    elif path.suffix.lower() == ".png":
        import PIL.Image

        with PIL.Image.open(path) as image:
            labels = np.array(image)
    elif path.suffix.lower() == ".npy":
        labels = np.load(path)
    else:
        raise InputError(f"{path} must be a label image in TIFF, PNG, NPY, NIfTI or NRRD.")
    if labels.squeeze().shape not in [tuple(side for side in one if side > 1) for one in (shape, shape[-2:])]:
        raise InputError(
            f"{path} has shape {labels.shape}, but the grid is {shape}. Draw the labels over a map of "
            "this scan, and save them in grey or with a palette."
        )
    return labels.reshape(1, -1, *shape[-2:])
