"""One file of images, of which only the header has been read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.images.grid import CommonGrid, PlacedSeries
from adjust_torch.io.readers import find_reader, tiff
from adjust_torch.io.recording import Recording
from adjust_torch.io.volumes import nifti_affine

FORMATS = "TIFF, NIfTI, DICOM, NPY, NPZ, HDF5 or MAT"
_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3, "meter": 1e3, "nm": 1e-6} | dict.fromkeys(
    ("micron", "um", "µm", "μm", "\\u00B5m"), 1e-3
)


@dataclass(frozen=True)
class Stored:
    """Attributes:
    recording: the values as its `data`, and whatever else a collection of arrays holds beside them.
    axes: of the values, out of channels, slices, rows and columns, as far as the file says.
    pixel_sizes: mm between (slices,) rows and columns, if the file says.
    unit: of the values, if the file says.
    affine, study: as in an `ImageGrid`.
    """

    recording: Recording
    axes: tuple[str, ...] | None = None
    pixel_sizes: tuple[float, ...] | None = None
    unit: str | None = None
    affine: NDArray[np.float64] | None = None
    study: Mapping[str, str] = field(default_factory=dict)


def on_common_grid(series: Sequence[PlacedSeries], recording: Recording) -> Stored:
    grid = CommonGrid(series)
    notes, warnings = recording.notes + grid.notes, recording.warnings + grid.warnings
    sizes = tuple(float(f"{size:.7g}") for size in np.linalg.norm(grid.affine[:3, :3], axis=0))
    axes = ("channels", "slices", "rows", "columns")
    return Stored(
        replace(recording, data=grid, notes=notes, warnings=warnings), axes, sizes, None, grid.affine
    )


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def holds_images(path: Path) -> bool:
    return is_nifti(path) or find_reader(path, layouts=False) is not None


def stored_images(path: Path, dataset: str | None) -> Stored:
    if is_nifti(path):
        return _nifti(path)
    if (reader := find_reader(path, layouts=False)) is None:
        raise InputError(f"{path} is not in a format that holds images; give {FORMATS}.")
    recording = reader.read(path, dataset)
    if tiff.is_tiff(path):
        return _described_tiff(path, recording)
    sizes = recording.geometry.get("pixel_size")
    return Stored(
        recording,
        pixel_sizes=None if sizes is None else tuple(np.resize(sizes, max(np.size(sizes), 2)).tolist()),
        unit=getattr(recording.data, "units", "") or None,
    )


def _described_tiff(path: Path, recording: Recording) -> Stored:
    """ImageJ and OME say which axis is which, and the size of a pixel. Other writers' dpi mean nothing."""
    import tifffile

    with reading(path, "a TIFF file"), tifffile.TiffFile(path) as file:
        letters, imagej, ome = file.series[0].axes, file.imagej_metadata or {}, file.ome_metadata or ""
        sizes = []
        if factor := _MM.get(imagej.get("unit", "")):
            across, down = file.pages.first.resolution
            sizes = [factor * size for size in (imagej.get("spacing"), 1 / down, 1 / across) if size]
    for axis in "ZYX":
        if size := re.search(rf'PhysicalSize{axis}="([^"]+)"', ome):
            unit = re.search(rf'PhysicalSize{axis}Unit="([^"]+)"', ome)
            sizes.append(float(size[1]) * _MM.get(unit[1] if unit else "um", np.nan))
    # ImageJ calls the planes of any plain stack slices, so only a file with both axes is believed.
    meanings = {"Z": "slices", "C": "channels", "T": "channels", "Y": "rows", "X": "columns"}
    axes = tuple(meanings.get(letter, "") for letter in letters)
    is_named = len(set(axes) - {""}) == len(recording.data.shape) == 4
    is_sized = len(sizes) > 1 and bool(np.isfinite(sizes).all())
    return Stored(recording, axes if is_named else None, tuple(sizes) if is_sized else None)


@dataclass(frozen=True)
class _Nifti:
    """NIfTI's (x, y, z, channels) as (channels, slices, rows, columns), without those of length 1.

    `order` gives the file's axis for each of the three in space, and `is_flipped` whether it runs backwards.
    """

    path: Path
    whole: tuple[int, ...]
    order: tuple[int, ...]
    is_flipped: tuple[bool, ...]

    @property
    def kept(self) -> list[int]:
        return [axis for axis, size in enumerate(self.whole) if size > 1 or axis > 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.whole[axis] for axis in self.kept)

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        import nibabel

        asked = dict(zip(self.kept, index, strict=True))
        channels, *space = (range(size)[asked.get(axis, slice(None))] for axis, size in enumerate(self.whole))
        in_file = [slice(None)] * 3
        for wanted, size, axis, is_flipped in zip(
            space, self.whole[1:], self.order, self.is_flipped, strict=True
        ):
            first, last = (
                (size - 1 - wanted[-1], size - 1 - wanted[0]) if is_flipped else (wanted[0], wanted[-1])
            )
            in_file[axis] = slice(first, last + 1, wanted.step)
        with reading(self.path, "a NIfTI file"):
            proxy = nibabel.load(self.path).dataobj  # type: ignore[attr-defined]
            values = proxy.reshape((*(*proxy.shape, 1)[:3], -1))[
                (*in_file, slice(channels.start, channels.stop, channels.step))
            ]
        values = np.flip(
            values.transpose(3, *self.order), tuple(1 + i for i in range(3) if self.is_flipped[i])
        )
        return values.reshape([values.shape[axis] for axis in self.kept])


def _nifti(path: Path) -> Stored:
    import nibabel

    with reading(path, "a NIfTI file"):
        image: Any = nibabel.load(path)
        sides, zooms = (*image.shape, 1)[:3], (*image.header.get_zooms(), 1.0)[:3]
        channels, unit = int(np.prod(image.shape[3:])), image.header.get_xyzt_units()[0]
        is_oriented = image.header["sform_code"] > 0 or image.header["qform_code"] > 0
        towards = nibabel.io_orientation(image.affine)[:, 1] if is_oriented else (1, -1, 1)
        along = nibabel.io_orientation(image.affine)[:, 0].astype(int).tolist() if is_oriented else [0, 1, 2]
    # The last axis may be a single slice, or count bins, so the slices stay in the plane that is stored.
    if along[2] != 2:
        along = [0, 1, 2]
    # As in an export: columns grow with x, row 0 has the largest y, and slices grow with z.
    order = tuple(along.index(axis) for axis in (2, 1, 0))
    is_flipped = tuple(bool(towards[axis] != sense) for axis, sense in zip(order, (1, -1, 1), strict=True))
    data = _Nifti(path, (channels, *(sides[axis] for axis in order)), order, is_flipped)
    axes = tuple(("channels", "slices", "rows", "columns")[axis] for axis in data.kept)
    sizes = tuple(float(f"{zooms[axis] * _MM.get(unit, 1.0):.7g}") for axis in order)
    turn = np.eye(4)[:, [*order, 3]]
    for place, axis in enumerate(order):
        if is_flipped[place]:
            turn[axis, [place, 3]] = -1, sides[axis] - 1
    affine = nifti_affine(image)
    return Stored(Recording("NIfTI", data), axes, sizes, affine=None if affine is None else affine @ turn)
