"""Images on a geometry's grid as ImageJ TIFF, OME-TIFF and NIfTI. They are written slice by slice."""

import gzip
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.io.files import reading
from adjust_torch.storage import atomic_path

_LARGEST_PLAIN_TIFF = 2**32 - 2**25
_NIFTI_DESCRIPTION_BYTES = 79
# NIfTI counts towards the right and the front, DICOM towards the left and the back.
_OTHER_WAY = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Volume:
    """The image `of(maps)`, where `of` takes (M, ...) values to (...) and is given one slice at a time.

    `kind` is DICOM's term for such an image. Any (*grid) `tissue` comes after the maps, as one more.
    """

    name: str
    unit: str
    maps: Tensor
    of: Callable[[Tensor], Tensor]
    kind: str = ""
    tissue: Tensor | None = None

    @property
    def description(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def planes(self, geometry: Geometry) -> Iterator[NDArray[np.float32]]:
        """Each (rows, cols) slice, from the lowest up."""
        if tuple(self.maps.shape[1:]) != geometry.shape:
            raise InputError(
                f"The maps are {tuple(self.maps.shape[1:])}, but the geometry's grid is {geometry.shape}. "
                "Pass the geometry that they were reconstructed with."
            )
        slices = self.maps.unbind(1) if geometry.ndim == 3 else [self.maps]
        if self.tissue is not None:
            pairs = zip(slices, self.tissue.reshape(-1, 1, *geometry.shape[-2:]), strict=True)
            return (self.of(torch.cat(pair)).float().numpy(force=True) for pair in pairs)
        return (self.of(plane).float().numpy(force=True) for plane in slices)


def placement(geometry: Geometry) -> NDArray[np.float64]:
    """(4, 4) takes (slice, row, column, 1) to mm towards the left, the back and the head.

    A grid whose place is not known is centred, with the scanner's x to the right and its y to the front.
    """
    if isinstance(geometry, ImageGrid) and geometry.affine is not None:
        return geometry.affine
    sides, sizes = (1, *geometry.shape)[-3:], (geometry.pixel_sizes[-1], *geometry.pixel_sizes)[-3:]
    steps = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]]) * sizes
    return np.vstack([np.c_[steps, steps @ (1 - np.array(sides)) / 2], [0, 0, 0, 1]])


def nifti_affine(image: Any) -> NDArray[np.float64] | None:
    """(4, 4) takes a NIfTI image's (i, j, k, 1) to mm as in `placement`; None if the file does not say."""
    if not (image.header["sform_code"] > 0 or image.header["qform_code"] > 0):
        return None
    mm = {"meter": 1e3, "micron": 1e-3}.get(image.header.get_xyzt_units()[0], 1.0)
    return _OTHER_WAY @ np.diag([mm, mm, mm, 1]) @ image.affine


def located(
    voxels: NDArray[Any], affine: NDArray[np.float64], frame: NDArray[np.float64], ignore_slice: bool = False
) -> tuple[NDArray[Any], NDArray[np.int_]] | None:
    """(..., i, j, k) voxels as (..., slices, rows, cols) of a grid, and the index of their first one there.

    None unless they are the grid's own voxels. `affine` places them, and `frame` the grid, as in `placement`.
    """
    import nibabel

    to_grid, sides, others = np.linalg.solve(frame, affine), voxels.shape[-3:], voxels.ndim - 3
    turn = nibabel.io_orientation(to_grid)
    to_grid = (to_grid @ nibabel.orientations.inv_ornt_aff(turn, sides))[:3]
    to_grid[0, 3] *= not ignore_slice
    voxels = nibabel.apply_orientation(voxels, np.vstack([np.c_[:others, [1] * others], turn + [others, 0]]))
    start = to_grid[:, 3].round().astype(int)
    # In voxels, how far the furthest of them is off.
    error = np.abs(to_grid - np.c_[np.eye(3), start]) @ [*(side - 1 for side in voxels.shape[-3:]), 1]
    return (voxels, start) if error.max() < 0.4 else None


def nifti_on_grid(path: Path, geometry: Geometry) -> NDArray[Any] | None:
    """(slices, rows, cols) of a NIfTI file that covers the grid, with its axes in any order; else None."""
    import nibabel

    with reading(path, "a NIfTI file"):
        image: Any = nibabel.load(path)
        if (affine := nifti_affine(image)) is None or math.prod(image.shape[3:]) > 1:
            return None
        found = located(np.asarray(image.dataobj).reshape((*image.shape, 1)[:3]), affine, placement(geometry))
    return found[0] if found and found[0].shape == (1, *geometry.shape)[-3:] and not found[1].any() else None


def save_imagej(path: str | Path, volume: Volume, geometry: Geometry, overwrite: bool = False) -> None:
    """A float32 ImageJ TIFF that carries its pixel size in mm."""
    *depth, _, _ = geometry.pixel_sizes
    metadata: dict[str, Any] = {"unit": "mm", "axes": "ZYX" if depth else "YX", "Info": volume.description}
    if depth:
        metadata["spacing"] = depth[0]
    resolution = [1 / size for size in geometry.pixel_sizes[:-3:-1]]
    options = {"imagej": True, "resolution": resolution, "metadata": metadata}
    _write_tiff(path, volume.planes(geometry), geometry.shape, options, overwrite)


def save_ome_tiff(
    path: str | Path, volumes: Sequence[Volume], geometry: Geometry, overwrite: bool = False
) -> None:
    """A float32 OME-TIFF with one named channel for each volume, and their units in its description."""
    axes = "ZYX"[-geometry.ndim :]
    metadata: dict[str, Any] = {
        "axes": f"C{axes}",
        "Name": Path(path).name.partition(".")[0],
        "Description": _for_xml("; ".join(volume.description for volume in volumes)),
        "Channel": {"Name": [_for_xml(volume.name) for volume in volumes]},
    }
    for axis, size in zip(axes, geometry.pixel_sizes, strict=True):
        # Some readers ignore the unit and take OME's default, the micrometre.
        metadata |= {f"PhysicalSize{axis}": float(f"{1000 * size:.12g}"), f"PhysicalSize{axis}Unit": "µm"}
    shape = (len(volumes), *geometry.shape)
    options = {
        "ome": True,
        "metadata": metadata,
        "bigtiff": 4 * math.prod(shape) > _LARGEST_PLAIN_TIFF,
        "resolution": [10 / size for size in geometry.pixel_sizes[:-3:-1]],
        "resolutionunit": "CENTIMETER",
    }
    planes = [volume.planes(geometry) for volume in volumes]
    _write_tiff(path, (plane for channel in planes for plane in channel), shape, options, overwrite)


def save_nifti(path: str | Path, volume: Volume, geometry: Geometry, overwrite: bool = False) -> None:
    """A compressed float32 NIfTI-1 file, whose affine is the geometry's `placement`.

    Its voxel (i, j, k) is column i, row j from the last, and slice k. A 2D image is one slice.
    """
    import nibabel

    sides, affine = (*geometry.shape[::-1], 1)[:3], _OTHER_WAY @ placement(geometry) @ _from_nifti(geometry)
    header = nibabel.Nifti1Header(endianness="=")
    header.set_data_shape(sides)
    header.set_data_dtype(np.float32)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    unit = volume.description.removeprefix(volume.name).encode()
    name = volume.name.encode(errors="replace")[: _NIFTI_DESCRIPTION_BYTES - len(unit)]
    header["descrip"] = name.decode(errors="ignore").encode() + unit
    planes = volume.planes(geometry)
    with (
        atomic_path(path, overwrite) as temporary,
        temporary.open("wb") as raw,
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=raw, mtime=0) as file,
    ):
        header.write_to(file)
        for plane in planes:
            file.write(plane[::-1].tobytes())


def _from_nifti(geometry: Geometry) -> NDArray[np.float64]:
    return np.array([[0, 0, 1, 0], [0, -1, 0, geometry.shape[-2] - 1], [1, 0, 0, 0], [0, 0, 0, 1.0]])


def _write_tiff(
    path: str | Path, planes: Iterator[Any], shape: Sequence[int], options: dict[str, Any], overwrite: bool
) -> None:
    import tifffile

    with atomic_path(path, overwrite) as temporary:
        tifffile.imwrite(
            temporary, planes, shape=shape, dtype=np.float32, photometric="minisblack", **options
        )


def _for_xml(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(character if character.isprintable() else " " for character in text)
