"""Regions of the grid as users give them: boxes, circles, label images and masks."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from adjust_torch.checks import is_number
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.geometry import Geometry
from adjust_torch.io.labels import Labels, read_label_file, read_label_names
from adjust_torch.io.scan.options import index_range, numbers
from adjust_torch.io.segmentations import Segment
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


def named_regions(
    given: Any, key: str, geometry: Geometry, *facts: str, names: Any = None, notes: list[str] | None = None
) -> list[Region]:
    """From a label file's path, or from names with an outline each. `key` is what messages call them.

    Args:
        names: of that file's labels, as `read_label_names` takes them.
        notes: gains what had to be assumed.
    """
    notes = [] if notes is None else notes
    if isinstance(given, str | os.PathLike):
        return _labelled(read_label_file(os.fspath(given), geometry), given, names, notes)
    if names is not None:
        raise InputError(f"region_names names the labels of a file; give that as {key}=labels.tif.")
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
        if (mask := _mask(outline, f"{key}.{name}", geometry, notes)) is None:
            raise _no_outline(key, geometry)
        if not mask.any():
            raise InputError(f"{key}.{name} holds no voxel.")
        regions.append(Region(str(name), mask, stated))
    return regions


def _mask(outline: dict[str, Any], key: str, geometry: Geometry, notes: list[str]) -> Mask | None:
    shape = geometry.shape
    if outline.keys() == {"mask"} and hasattr(outline["mask"], "shape"):
        return checked_regions({key: outline["mask"]}, shape, torch.device("cpu"))[key].numpy()
    slices = (
        _span(outline.pop("slices", None), f"{key}.slices", shape[0]) if geometry.ndim == 3 else slice(None)
    )
    # Untouched zeros take no memory, so a small region of a large volume costs little.
    target = (mask := np.zeros(shape, bool))[slices]
    if outline.keys() == {"rows", "columns"}:
        rows, columns = (
            _span(outline[axis], f"{key}.{axis}", side)
            for axis, side in zip(("rows", "columns"), shape[-2:], strict=True)
        )
        target[..., rows, columns] = True
    elif outline.keys() == {"centre", "radius"}:
        target[..., _disc(outline["centre"], outline["radius"], key, geometry)] = True
    elif outline.keys() - {"label"} == {"path"}:
        labels = read_label_file(str(outline["path"]), geometry)
        target[labels.mask(_chosen(labels, outline, key))[slices]] = True
        notes += [note for note in labels.notes if note not in notes and target.shape == shape]
    else:
        return None
    return mask


def _chosen(labels: Labels, outline: Mapping[str, Any], key: str) -> Segment | None:
    """By its value, or in a segmentation also by its name."""
    label: Any = outline.get("label")
    if label is None or (is_number(label) and not labels.segments):
        return None if label is None else Segment("", 0, label)
    names = [one.name for one in labels.segments]
    found = [one for one in labels.segments if one.name == str(label)]
    if len(found := found or [one for one in labels.segments if one.value == label]) != 1:
        wanted = f"one of the segments {', '.join(names)}" if names else "a number"
        hint = did_you_mean(str(label), names)
        raise InputError(f"{key}.label must be {wanted} in {outline['path']}, not {label!r}.{hint}")
    return found[0]


def _disc(centre: Any, radius: Any, key: str, geometry: Geometry) -> Mask:
    """(rows, columns). The radius counts pixel widths, so the disc is round on oblong pixels too."""
    (row, column), (radius,) = numbers(centre, f"{key}.centre", 2), numbers(radius, f"{key}.radius", 1)
    (rows, columns), (height, width) = geometry.shape[-2:], geometry.pixel_sizes[-2:]
    if not (0 <= row <= rows - 1 and 0 <= column <= columns - 1):
        raise InputError(
            f"{key}.centre must be [row,column] within the grid of {rows} by {columns}, not {centre!r}."
        )
    return np.hypot((np.arange(rows)[:, None] - row) * height / width, np.arange(columns) - column) <= radius


def _labelled(labels: Labels, path: Any, given: Any, notes: list[str]) -> list[Region]:
    segments, names = labels.segments, {} if given is None else read_label_names(given)
    if not segments:
        segments = [Segment(names.get(value, str(value)), 0, value) for value in labels.values()]
        if names and not names.keys() & {one.value for one in segments}:
            raise InputError(f"region_names has none of the labels in {path}, such as {segments[0].value}.")
    if len(segments) > _MOST_LABELS:
        raise InputError(
            f"{path} has {len(segments):,} different values, but at most {_MOST_LABELS} regions are taken."
        )
    regions, seen = [], Counter[str]()
    notes += labels.notes
    for segment in segments:
        name = segment.name
        while seen[name]:
            name = f"{segment.name} ({seen[segment.name] + 1})"
            seen[segment.name] += 1
        if (mask := labels.mask(segment)).any():
            regions.append(Region(name, mask, {}))
            seen[name] += 1
        else:
            notes.append(f"The segment {name!r} of {path} is empty, and is left out.")
    if not regions:
        raise InputError(f"{path} marks no region: all its segments are empty.")
    return regions


def _span(value: Any, key: str, side: int) -> slice:
    span = index_range(value, key, side)
    return slice(span.start, span.stop)


def _no_outline(key: str, geometry: Geometry) -> InputError:
    slices = " Each may add slices:[0,8]." * (geometry.ndim == 3)
    return InputError(
        f"{key} must give each name a box of the grid, as in {{water:{{rows:[10,20],columns:[10,20]}}}}, "
        f"a circle {{centre:[15,15],radius:5}}, or a label {{path:labels.tif,label:1}}.{slices}"
    )
