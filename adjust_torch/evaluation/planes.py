"""Planes through the maps, and the colours and scale with which they are shown."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

if TYPE_CHECKING:  # Gathering a sweep draws figures, and should not wait for torch.
    from torch import Tensor

    from adjust_torch.geometry import Geometry

Image = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Section:
    """A plane through all maps.

    Attributes:
        images: (M, height, width), the top row first.
        aspect: height of a pixel over its width.
        pixel_width: in mm.
    """

    name: str
    images: Image
    aspect: float
    pixel_width: float = 1.0

    def scale_bar(self) -> tuple[str, float]:
        """A round length of at most 30% of the width, as text and as a share of the width."""
        width = self.pixel_width * self.images.shape[-1]
        decade = 10.0 ** math.floor(math.log10(0.3 * width))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= 0.3001 * width)
        return f"{length:g} mm" if length >= 1 else f"{1000 * length:g} µm", length / width


def sections(maps: "Tensor", geometry: "Geometry", tissue: "Tensor | None" = None) -> list[Section]:
    """The maps, and after them any `tissue`: whole in 2D; in 3D the three middle planes, with z upwards."""
    arrays = [maps.numpy(force=True), *([] if tissue is None else [tissue.numpy(force=True)[None]])]

    def section(name: str, place: Any, down: int, across: int) -> Section:
        sizes = geometry.pixel_sizes
        images = np.concatenate([one[place] for one in arrays])
        return Section(name, images, sizes[down] / sizes[across], sizes[across])

    if geometry.ndim == 2:
        return [section("", ..., 0, 1)]
    slice_, row, column = (side // 2 for side in geometry.shape)
    return [
        section(f"slice {slice_}", np.s_[:, slice_], 1, 2),
        section(f"row {row}", np.s_[:, ::-1, row], 0, 2),
        section(f"column {column}", np.s_[:, ::-1, :, column], 0, 1),
    ]


def colours(count: int) -> Image:
    """(count, 3) RGB in [0, 1] that can be told apart on black and on white."""
    if count <= 10:
        return colormaps["tab10"](np.arange(count))[:, :3]
    return colormaps["turbo"](np.linspace(0.1, 0.95, count))[:, :3]


def middle_labels(labels: "Tensor | None") -> NDArray[Any] | None:
    """The regions' labels in the first of `sections`."""
    return (
        None
        if labels is None
        else (labels if labels.ndim == 2 else labels[len(labels) // 2]).numpy(force=True)
    )


def outlines(labels: NDArray[Any]) -> Image:
    """(N, 2, 2) the x and y, in pixels, of both ends of each straight border between labels in a plane."""
    borders = []
    for plane, order in ((labels, [0, 1]), (labels.T, [1, 0])):
        differs = np.diff(np.pad(plane, 1), axis=0) != 0
        ends = np.argwhere(np.diff(differs, axis=1)).reshape(-1, 2, 2)
        borders.append(ends[..., ::-1][..., order])
    return np.concatenate(borders).astype(float)


def label_places(labels: NDArray[Any]) -> dict[int, tuple[float, float]]:
    """For each label above 0 in a plane, the point deepest inside it, as shares of the width and height."""
    from scipy import ndimage

    places = {}
    for label, box in enumerate(ndimage.find_objects(labels.astype(np.int32)), start=1):
        if box is not None:
            depth = ndimage.distance_transform_edt(np.pad(labels[box] == label, 1))[1:-1, 1:-1]
            row, column = np.unravel_index(depth.argmax(), depth.shape)
            x, y = box[1].start + column + 0.5, box[0].start + row + 0.5
            places[label] = (float(x / labels.shape[1]), float(y / labels.shape[0]))
    return places


@dataclass(frozen=True)
class Extent:
    """Of a region: its voxels, the first and last slice that hold any, and the slice that holds most."""

    voxels: int
    first: int
    last: int
    fullest: int


def label_extents(labels: "Tensor", count: int) -> list[Extent | None]:
    """For the labels 1 to `count` of a plane or a volume, which is read slice by slice."""
    slices = labels if labels.ndim == 3 else labels[None]
    voxels = np.array([np.bincount(one.numpy(force=True).ravel(), minlength=count + 1) for one in slices])
    return [_extent(row) if row.any() else None for row in voxels.T[1 : count + 1]]


def _extent(by_slice: NDArray[Any]) -> Extent:
    held = np.flatnonzero(by_slice)
    return Extent(int(by_slice.sum()), int(held[0]), int(held[-1]), int(by_slice.argmax()))
