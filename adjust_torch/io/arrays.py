"""Arrays that stay on disk until they are sliced, and the names of their axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError, did_you_mean

AXES = ("channels", "rows", "views", "detectors")
ALL = slice(None)
_SYNONYMS = {
    "channels": "channel c energy energies bin bins threshold thresholds",
    "rows": "row y z slice slices detector_rows",
    "views": "view angle angles theta projection projections image images",
    "detectors": "detector x column columns cols pixels",
}
_AXIS_BY_WORD = {word: axis for axis, words in _SYNONYMS.items() for word in (axis, *words.split())}


class Array(Protocol):
    """The part of a NumPy array that readers provide. It is indexed with one rising slice per axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> NDArray[Any]: ...


def load(array: Array) -> NDArray[Any]:
    return np.asarray(array[(ALL,) * len(array.shape)])


def axis_names(axes: str | Sequence[str]) -> tuple[str, ...]:
    """Names out of `AXES`, from a list or from text such as "theta:y:x"."""
    words = re.split(r"[\s:,]+", axes.strip()) if isinstance(axes, str) else list(map(str, axes))
    for word in words:
        if word.lower() not in _AXIS_BY_WORD:
            raise InputError(
                f"Unknown axis {word!r}; choose from {', '.join(AXES)}.{did_you_mean(word, AXES)}"
            )
    names = tuple(_AXIS_BY_WORD[word.lower()] for word in words)
    if len(set(names)) < len(names) or not {"views", "detectors"} <= set(names):
        raise InputError(f"The axes {':'.join(names)} must include views and detectors, and none twice.")
    return names


def _runs(positions: NDArray[np.intp]) -> list[slice]:
    """Rising positions as one slice if their steps are even, else as a slice for each run."""
    steps = np.diff(positions)
    if len(steps) and (steps == steps[0]).all():
        return [slice(int(positions[0]), int(positions[-1]) + 1, int(steps[0]))]
    return [
        slice(int(run[0]), int(run[-1]) + 1) for run in np.split(positions, np.flatnonzero(steps != 1) + 1)
    ]


@dataclass(frozen=True)
class Stacked:
    """Equally shaped arrays along a new first axis."""

    parts: Sequence[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parts), *self.parts[0].shape)

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return np.stack([part[index[1:]] for part in self.parts[index[0]]])


@dataclass(frozen=True)
class Selected:
    """Some positions, rising, along the first axis of an array."""

    array: Array
    positions: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.positions), *self.array.shape[1:])

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        return np.concatenate([self.array[(run, *index[1:])] for run in _runs(self.positions[index[0]])])


@dataclass(frozen=True)
class Labelled:
    """An array with named axes, seen as (channels, rows, views, detectors). Absent axes have length 1."""

    array: Array
    axes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        return tuple(sizes.get(axis, 1) for axis in AXES)

    def read(
        self, channels: slice = ALL, rows: slice = ALL, views: slice | NDArray[np.intp] = ALL
    ) -> NDArray[Any]:
        """Axes of length 1 are kept whatever the slice, so that they broadcast. Do not write to it."""
        if not isinstance(views, slice):
            parts = [
                self.read(channels, rows, run) for run in _runs(views)[: None if self.shape[2] > 1 else 1]
            ]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, 2)
        asked = zip(AXES, (channels, rows, views, ALL), self.shape, strict=True)
        wanted = {axis: part if size > 1 else ALL for axis, part, size in asked}
        values = np.asarray(self.array[tuple(wanted[axis] for axis in self.axes)])
        axes = [*self.axes, *(axis for axis in AXES if axis not in self.axes)]
        values = values.reshape(values.shape + (1,) * (len(AXES) - values.ndim))
        return values.transpose([axes.index(axis) for axis in AXES])
