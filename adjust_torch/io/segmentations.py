"""Label files that say where they lie: NIfTI, NRRD, and 3D Slicer's segmentations in NRRD."""

import math
import re
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.io.limits import require_memory
from adjust_torch.io.volumes import located, nifti_affine, placement

# By NRRD's name of a space, what turns it towards the left, the back and the head.
_SPACES = {"left-posterior-superior": (1, 1, 1), "right-anterior-superior": (-1, -1, 1)}
_SPACES |= {"left-anterior-superior": (1, -1, 1), "lps": (1, 1, 1), "ras": (-1, -1, 1), "las": (1, -1, 1)}


@dataclass(frozen=True)
class Segment:
    """The voxels of one layer that hold `value`; all that are not 0 if that is None."""

    name: str
    layer: int
    value: int | None


@dataclass(frozen=True)
class Drawing:
    """Attributes:

    layers: (L, i, j, k) labels. Segments that overlap lie in different layers.
    affine: takes (i, j, k, 1) to mm as in `placement`.
    segments: none in a plain label image. A segmentation may be cropped to them.
    offset, sides: the (i, j, k) of its first voxel in the image that it was drawn on, and that image's size.
    """

    layers: NDArray[Any]
    affine: NDArray[np.float64]
    segments: list[Segment] = field(default_factory=list)
    offset: tuple[int, ...] | None = None
    sides: tuple[int, ...] | None = None


def read_nifti(path: Path) -> Drawing:
    import nibabel

    image: Any = nibabel.load(path)
    voxels = np.asarray(image.dataobj).reshape(*(*image.shape, 1)[:3], -1)
    affine = nifti_affine(image)
    return Drawing(np.moveaxis(voxels, -1, 0), np.diag([-1.0, -1, 1, 1]) if affine is None else affine)


def read_nrrd(path: Path) -> Drawing:
    import nrrd

    with path.open("rb") as file:
        # Decoded here, because the library would drop the accents of names.
        header = nrrd.read_header(line.decode(errors="replace") for line in file)
        require_memory(3.0 * math.prod(map(int, header["sizes"])), f"Reading {path}", "Crop it.")
        voxels = nrrd.read_data(header, file, str(path))
    steps = np.array(
        header.get("space directions", np.diag(header.get("spacings", [1] * voxels.ndim))), float
    )
    is_spatial = np.isfinite(steps).all(1)
    steps, signs = steps[is_spatial], _SPACES.get(header.get("space", "lps").lower())
    if signs is None or not 2 <= len(steps) <= 3:
        raise InputError(f"{path} does not lie in a space of three dimensions. Save it again in 3D Slicer.")
    affine, origin = np.eye(4), header.get("space origin", [0])
    affine[: min(steps.shape[1], 3), : len(steps)], affine[: len(origin), 3] = steps.T[:3], origin
    voxels = voxels.transpose(np.argsort(is_spatial, kind="stable"))
    layers = voxels.reshape(-1, *(*voxels.shape[-len(steps) :], 1)[:3])

    prefixes = list(takewhile(lambda key: f"{key}ID" in header, (f"Segment{n}_" for n in count())))
    segments = [
        Segment(
            header.get(f"{key}Name") or header[f"{key}ID"],
            int(header.get(f"{key}Layer", number)),  # Before Slicer 4.11 each segment had a layer.
            int(header[f"{key}LabelValue"]) if f"{key}LabelValue" in header else None,
        )
        for number, key in enumerate(prefixes)
    ]
    for layer in {one.layer for one in segments}:
        own = (key for key, one in zip(prefixes, segments, strict=True) if one.layer == layer)
        _clip(layers[layer], [header.get(f"{key}Extent", "").split() for key in own])
    offset = tuple(map(int, header.get("Segmentation_ReferenceImageExtentOffset", "").split())) or None
    # Sixteen numbers of a matrix, and then the first and last voxel on each axis.
    stated = re.search(
        r"Reference image geometry\|(?:[^;|]+;){16}((?:-?\d+;){6})",
        header.get("Segmentation_ConversionParameters", ""),
    )
    sides = None if stated is None else tuple(np.diff(np.array(stated[1].split(";")[:6], int))[::2] + 1)
    return Drawing(layers, np.diag([*signs, 1]) @ affine, segments, offset, sides)


def _clip(layer: NDArray[Any], extents: list[list[str]]) -> None:
    """Slicer shows nothing of a layer beyond its extent, which counts in the file's own voxels."""
    if all(extents):
        ends = np.array(extents, int).reshape(-1, 3, 2)
        for axis, (first, last) in enumerate(zip(ends[..., 0].min(0), ends[..., 1].max(0), strict=True)):
            along = layer.swapaxes(0, axis)
            along[: max(first, 0)] = along[max(last + 1, 0) :] = 0


def on_grid(
    drawing: Drawing, geometry: Geometry, path: Path, notes: list[str]
) -> tuple[NDArray[Any], tuple[slice, ...]]:
    """(L, slices, rows, columns) layers, and the box of the grid that they fill; one plane fills all."""
    shape = np.array((1, *geometry.shape)[-3:])
    is_placed = isinstance(geometry, ImageGrid) and geometry.affine is not None
    is_plane = not drawing.segments and drawing.layers.shape[-1] == 1 < shape[0]
    centred, unplaced = (
        placement(ImageGrid(geometry.shape, geometry.pixel_sizes)),
        _by_order(drawing, geometry),
    )
    # An earlier release exported all maps as centred, so labels were drawn there too.
    for frame in [placement(geometry)] * is_placed + [centred if unplaced is None else unplaced]:
        if (found := located(drawing.layers, drawing.affine, frame, ignore_slice=is_plane)) is None:
            continue
        layers, start = found
        stop, is_known = start + layers.shape[1:], frame is not centred and frame is not unplaced
        if drawing.segments:
            fits = is_known or drawing.sides is None or sorted(drawing.sides) == sorted(shape)
        else:  # The maps may be of some of the slices of a series.
            fits = ((start == 0) & (stop == shape))[int(is_known or is_plane) :].all()
        first, last = start.clip(0, shape), stop.clip(0, shape)
        inside = layers[(slice(None), *map(slice, first - start, last - start))]
        if not fits or not inside.size:
            continue
        if inside.shape != layers.shape and np.count_nonzero(inside) < np.count_nonzero(layers):
            slab = layers[:, first[0] - start[0] : last[0] - start[0]]
            if not is_known or np.count_nonzero(inside) < np.count_nonzero(slab):
                continue
            notes.append(f"{path.name} also marks slices that have no maps; those are left out.")
        if frame is unplaced:
            notes.append(f"{path.name} has no position, so it was taken to start at the maps' first column.")
        return inside, (
            slice(None) if is_plane else slice(first[0], last[0]),
            *map(slice, first[1:], last[1:]),
        )
    grid = placement(geometry)[:, [2, 1, 0, 3]]
    raise InputError(
        f"{path} lies on another grid: {_described(drawing.layers.shape[1:], drawing.affine)}, but the maps "
        f"have {_described(shape[::-1], grid)}. Draw it over a map of this scan, from export=[nifti]."
    )


def _by_order(drawing: Drawing, geometry: Geometry) -> NDArray[np.float64] | None:
    """The grid's place in a file that knows none, as when it was drawn over a TIFF: it starts at 0."""
    steps, shape = np.diag(drawing.affine)[:3], np.array((*geometry.shape[::-1], 1)[:3])
    sides = drawing.sides or (shape if drawing.offset else drawing.layers.shape[1:])
    whole = drawing.affine @ [*-np.array(drawing.offset or (0, 0, 0)), 1]
    sizes = (*geometry.pixel_sizes[::-1], abs(steps[2]))[:3]
    if not (
        np.allclose(drawing.affine[:3, :3], np.diag(steps))
        and np.allclose(whole[:3] / steps, 0, atol=0.01)
        and (np.isclose(abs(steps), 1) | np.isclose(abs(steps), sizes, rtol=1e-3)).all()
        and tuple(sides) in (tuple(shape), (*shape[:2], 1))
    ):
        return None
    # Rows run towards the back, in a TIFF that ITK has read and in the exported NIfTI alike.
    last_row = min(steps[1], 0) * (shape[1] - 1)
    return np.array([[0, 0, steps[0], 0], [0, abs(steps[1]), 0, last_row], [steps[2], 0, 0, 0], [0, 0, 0, 1]])


def _described(sides: Any, affine: NDArray[np.float64]) -> str:
    def joined(values: Any, link: str) -> str:
        return link.join(f"{round(value, 6) + 0:.4g}" for value in values)

    sizes, centre = np.linalg.norm(affine[:3, :3], axis=0), affine[:3] @ [*(np.array(sides) - 1) / 2, 1]
    return f"{joined(sides, ' x ')} voxels of {joined(sizes, ' x ')} mm around ({joined(centre, ', ')})"
