"""Regions of the grid as users give them: boxes, circles, label images and masks."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from adjust_torch.checks import is_number
from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.labels import read_labels
from adjust_torch.io.scan.options import index_range, numbers
from adjust_torch.problem import checked_regions

Mask = NDArray[np.bool_]

# An image with more values is far more likely to be a picture than a set of regions.
_MOST_LABELS = 255


@dataclass(frozen=True)
class Region:
    """A (*grid) mask, and the `facts` that were given beside its outline, such as a density."""

    name: str
    mask: Mask
    facts: Mapping[str, Any]


def named_regions(given: Any, key: str, geometry: Geometry, *facts: str) -> list[Region]:
    """From a label image's path, or from names with an outline each. `key` is what messages call them."""
    if isinstance(given, str | os.PathLike):
        return _labelled(read_labels(os.fspath(given), geometry), given)
    if not isinstance(given, Mapping | None):
        raise _no_outline(key, geometry)
    regions: list[Region] = []
    for name, outline in (given or {}).items():
        if name is None or isinstance(name, bool) or str(name) in (one.name for one in regions):
            raise InputError(
                f"{key} needs a name of its own for each region, not {name!r}. Put it in quotes."
            )
        outline = dict(outline) if isinstance(outline, Mapping) else {"mask": outline}
        stated = {fact: outline.pop(fact) for fact in facts if fact in outline}
        if (mask := _mask(outline, f"{key}.{name}", geometry)) is None:
            raise _no_outline(key, geometry)
        if not mask.any():
            raise InputError(f"{key}.{name} holds no voxel.")
        regions.append(Region(str(name), mask, stated))
    return regions


def _mask(outline: dict[str, Any], key: str, geometry: Geometry) -> Mask | None:
    shape = geometry.shape
    if outline.keys() == {"mask"} and hasattr(outline["mask"], "shape"):
        return checked_regions({key: outline["mask"]}, shape, torch.device("cpu"))[key].numpy()
    if outline.keys() - {"label"} == {"path"}:
        labels, label = read_labels(str(outline["path"]), geometry), outline.get("label")
        if label is not None and not is_number(label):
            raise InputError(f"{key}.label must be a number in {outline['path']}, not {label!r}.")
        return labels != 0 if label is None else labels == label
    # Untouched zeros take no memory, so a small region of a large volume costs little.
    mask = target = np.zeros(shape, bool)
    if geometry.ndim == 3:
        target = mask[_span(outline.pop("slices", None), f"{key}.slices", shape[0])]
    if outline.keys() == {"rows", "columns"}:
        rows, columns = (
            _span(outline[axis], f"{key}.{axis}", side)
            for axis, side in zip(("rows", "columns"), shape[-2:], strict=True)
        )
        target[..., rows, columns] = True
    elif outline.keys() == {"centre", "radius"}:
        target[..., _disc(outline["centre"], outline["radius"], key, geometry)] = True
    else:
        return None
    return mask


def _disc(centre: Any, radius: Any, key: str, geometry: Geometry) -> Mask:
    """(rows, columns). The radius counts pixel widths, so the disc is round on oblong pixels too."""
    (row, column), (radius,) = numbers(centre, f"{key}.centre", 2), numbers(radius, f"{key}.radius", 1)
    (rows, columns), (height, width) = geometry.shape[-2:], geometry.pixel_sizes[-2:]
    if not (0 <= row <= rows - 1 and 0 <= column <= columns - 1):
        raise InputError(
            f"{key}.centre must be [row,column] within the grid of {rows} by {columns}, not {centre!r}."
        )
    return np.hypot((np.arange(rows)[:, None] - row) * height / width, np.arange(columns) - column) <= radius


def _labelled(labels: NDArray[np.integer], path: Any) -> list[Region]:
    from scipy.ndimage import find_objects

    present = np.unique(labels)
    if np.count_nonzero(present) > _MOST_LABELS:
        raise InputError(
            f"{path} has {len(present):,} different values, but at most {_MOST_LABELS} regions are taken."
        )
    regions = []
    for label in present[present > 0]:
        mask, is_inside = np.zeros(labels.shape, bool), labels == label
        (box,) = find_objects(is_inside.view(np.uint8))
        mask[box] = is_inside[box]
        regions.append(Region(str(label), mask, {}))
    return regions


def _span(value: Any, key: str, side: int) -> slice:
    span = index_range(value, key, side)
    return slice(span.start, span.stop)


def _no_outline(key: str, geometry: Geometry) -> InputError:
    slices = " Either may add slices:[0,8]." * (geometry.ndim == 3)
    return InputError(
        f"{key} must give each name a box of the grid, as in {{water:{{rows:[10,20],columns:[10,20]}}}}, "
        f"a circle {{centre:[15,15],radius:5}}, or a label {{path:labels.tif,label:1}}.{slices}"
    )
