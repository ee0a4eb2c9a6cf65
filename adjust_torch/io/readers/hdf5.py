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
_NEXUS = ("NX_class", "signal", "axes")
_FILTERS = {32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard", 32026: "Blosc2"}


@dataclass(frozen=True)
class _Hole:
    """The part of a virtual dataset whose `file` is missing: the places with these `indices` on each axis."""

    file: str
    indices: tuple[NDArray[np.intp], ...]


@dataclass(frozen=True)
class Dataset:
    """A numeric dataset. The file is open only while it is read, so this can be sent to other processes.

    Attributes:
        identity: the same for all links to one dataset.
        holes: these read as NaN, not as the fill value, which could pass for a measurement.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    units: str
    labels: str
    identity: int = 0
    holes: tuple[_Hole, ...] = ()

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        import h5py

        with reading(self.path, _KIND), h5py.File(self.path, "r") as file:
            _load_filters(file[self.name], self.path)
            values = file[self.name][index]
        for hole in self.holes:
            places = zip(self.shape, index, hole.indices, strict=True)
            values = values.astype(np.float32, copy=False)
            values[np.ix_(*(np.isin(np.arange(size)[part], lost) for size, part, lost in places))] = np.nan
        return values

    @property
    def warnings(self) -> list[str]:
        files = list(dict.fromkeys(hole.file for hole in self.holes))
        listed = ", ".join(files[:4]) + ", ..." * (len(files) > 4)
        return [f"{self} is a virtual dataset that lacks {listed}. Those values are masked."] * bool(files)

    def __str__(self) -> str:
        return f"{self.name} in {self.path}"

    @property
    def axes(self) -> tuple[str, ...] | None:
        """From the `axes` attribute or the dimension labels, if they are known words."""
        try:
            return axis_names(self.labels)
        except InputError:
            return None


@dataclass(frozen=True)
class Inventory:
    """By their paths, without the leading slash.

    Attributes:
        arrays: the numeric datasets.
        groups: those of each group's attributes that NeXus defines, as text.
        broken_links: the file that each refers to.
    """

    arrays: dict[str, Dataset]
    groups: dict[str, dict[str, str]]
    broken_links: dict[str, str]


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".he5", ".nx", ".nxs")


def read(path: Path, dataset: str | None) -> Recording:
    found = contents(path)
    try:
        recording = from_named_arrays(path, "HDF5", found.arrays, dataset)
    except InputError as error:
        lost = "".join(
            f" The linked file {file} is missing." for file in sorted({*found.broken_links.values()})[:3]
        )
        raise InputError(f"{error}{lost}") from None
    assert isinstance(recording.data, Dataset)
    recording.axes = recording.data.axes
    recording.warnings += recording.data.warnings
    return recording


def datasets(path: Path) -> dict[str, Dataset]:
    return contents(path).arrays


def contents(path: Path) -> Inventory:
    """All that the file holds, through soft and external links too."""
    import h5py

    found = Inventory({}, {}, {})

    def visit(group: h5py.Group, prefix: str) -> None:
        for key in group:
            item, name = group.get(key), prefix + key
            if item is None and isinstance(link := group.get(key, getlink=True), h5py.ExternalLink):
                found.broken_links[name] = link.filename
            elif isinstance(item, h5py.Group) and name.count("/") < _DEEPEST_GROUP and key != "#refs#":
                found.groups[name] = {one: _text(item.attrs[one]) for one in _NEXUS if one in item.attrs}
                visit(item, name + "/")
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.size:
                labels = _text(item.attrs.get("axes", item.attrs.get("DIMENSION_LABELS", "")))
                units = _text(item.attrs.get("units", item.attrs.get("unit", "")))
                identity = hash((item.file.filename, h5py.h5o.get_info(item.id).addr))
                found.arrays[name] = Dataset(path, name, item.shape, units, labels, identity, _holes(item))

    with reading(path, _KIND), h5py.File(path, "r") as file:
        visit(file, "")
    return found


def _sources(dataset: Any) -> list[tuple[Any, Path | None]]:
    """The parts of a virtual dataset in other files, each with its file if that is found."""
    folder, found = Path(dataset.file.filename).parent, []
    for source in dataset.virtual_sources() if dataset.is_virtual else []:
        # A name with % stands for a series of files.
        if source.file_name != "." and "%" not in source.file_name:
            name = Path(source.file_name)
            places = (folder / name, name, folder / name.name)
            found.append((source, next((place for place in places if place.is_file()), None)))
    return found


def _holes(dataset: Any) -> tuple[_Hole, ...]:
    import h5py

    holes = []
    for source in (source for source, file in _sources(dataset) if file is None):
        space, indices = source.vspace, [np.arange(size) for size in dataset.shape]
        if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
            indices = [
                places[
                    (places >= start) & ((places - start) % step < block) & ((places - start) // step < count)
                ]
                if count > 1
                else places[start : start + min(block, len(places))]
                for places, start, step, count, block in zip(
                    indices, *space.get_regular_hyperslab(), strict=True
                )
            ]
        holes.append(_Hole(source.file_name, tuple(indices)))
    return tuple(holes)


def _load_filters(dataset: Any, path: Path) -> None:
    """HDF5 itself lacks most detectors' compression. Importing hdf5plugin adds it."""
    import h5py

    for source, file in _sources(dataset)[:1]:
        if file is not None:
            with h5py.File(file, "r") as part:
                if source.dset_name in part:
                    _load_filters(part[source.dset_name], file)
    settings = dataset.id.get_create_plist()
    for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if h5py.h5z.filter_avail(number):
            continue
        name = _FILTERS.get(number) or label.decode(errors="replace").partition(";")[0] or f"filter {number}"
        try:
            import hdf5plugin  # noqa: F401
        except ImportError:
            raise InputError(
                f"{path} is compressed with {name}, which needs the package hdf5plugin: "
                "pip install 'adjust-torch[formats]'."
            ) from None
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{path} is compressed with {name}, which hdf5plugin lacks. Set HDF5_PLUGIN_PATH to its "
                "plugin."
            )


def _text(attribute: Any) -> str:
    words = np.ravel(attribute).tolist()
    return " ".join(word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in words)
