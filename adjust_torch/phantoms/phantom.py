"""An object as regions painted over each other."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.phantoms.fields import Blend, Content, Coordinates, fractions, names_in
from adjust_torch.phantoms.shapes import Shape
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import Material, material_list

# A shape and the fraction of each material in it, by name. No material makes a hole.
Region = tuple[Shape, Content]
# The x (X,), y (Y,) and z (Z,) of a grid's points.
Axes = tuple[Coordinates, Coordinates, Coordinates]

# Points that are drawn at a time, which bounds the memory that a volume takes beside its maps.
_BLOCK = 2**20


@dataclass(frozen=True)
class Phantom:
    """An object that fills the grid it is drawn on, whatever the grid's size.

    A 2D phantom on a 3D grid is the same in every slice; a 3D phantom on a 2D grid is its middle slice.

    Attributes:
        substances: what each map is made of; `Dictionary.from_materials` takes them.
        regions: in painting order: a later region replaces what lies under it.
        scored_as: materials that are scored as part of another one.
        pixelated: the object is its picture on the reconstruction grid, so no voxel is partly filled.
    """

    substances: Sequence[Material]
    regions: Sequence[Region]
    scored_as: Mapping[str, str] = field(default_factory=dict)
    pixelated: bool = False

    def __post_init__(self) -> None:
        if len(set(self.materials)) < len(self.materials):
            raise InputError(f"The materials of a phantom must differ, but are {', '.join(self.materials)}.")
        for name in {name for _, content in self.regions for name in names_in(content)} - set(self.materials):
            raise InputError(f"A region holds {name!r}, which is not among the phantom's substances.")

    @property
    def materials(self) -> list[str]:
        """The name of each map."""
        return [substance.name for substance in self.substances]

    def rasterise(self, shape: Sequence[int]) -> Tensor:
        """(M, *shape) maps of what lies at the centre of each voxel."""
        return self.area_fractions(shape, samples=1)

    def oversampled(self, shape: Sequence[int], factor: int) -> Tensor:
        """The maps on a grid `factor` times finer than `shape`."""
        check_count(factor, "oversampling", 1, 16)
        if self.pixelated:
            return torch.nn.functional.interpolate(self.rasterise(shape)[None], scale_factor=factor)[0]
        return self.rasterise([side * factor for side in shape])

    def area_fractions(self, shape: Sequence[int], samples: int = 2) -> Tensor:
        """(M, *shape) maps averaged over `samples` points along each axis of a voxel.

        With `samples` as the simulation's oversampling, this is what a perfect solver would find.
        """
        sides = checked_sides(shape)
        check_count(samples, "samples", 1, 64)
        samples = 1 if self.pixelated else samples
        contents = [{}, *({} if isinstance(content, Blend) else content for _, content in self.regions)]
        palette = np.array([[part.get(name, 0) for part in contents] for name in self.materials], np.float32)
        maps = np.zeros((len(palette), *(1, *sides)[-3:]), np.float32)
        named = dict(zip(self.materials, maps, strict=True))
        for axes in self._grids(sides, samples):
            labels = self._labels(axes)
            for total, uniform in zip(maps, palette, strict=True):
                total += uniform[labels]
            for label, (outline, content) in enumerate(self.regions, start=1):
                for block, points in _blocks(outline, axes) if isinstance(content, Blend) else ():
                    is_on_top = labels[block] == label
                    for name, values in fractions(content, *points).items():
                        named[name][block] += values * is_on_top
        return torch.from_numpy(maps).view(-1, *sides).div_(samples ** len(sides))

    def truth(self, shape: Sequence[int], oversampled: Tensor) -> Tensor:
        """The (M, *shape) maps that a result is scored against. The paper takes each voxel's centre."""
        return self.rasterise(shape)

    def multiples(self, dictionary: Dictionary) -> Tensor:
        """(M,) how many of its entry in the dictionary a value of 1 in each map stands for."""
        return torch.ones(len(self.substances))

    def masks(self, shape: Sequence[int]) -> dict[str, Tensor]:
        """Named (*shape) regions for means, as `reconstruct` takes them; only specimens have any."""
        return {}

    def merge(self, maps: Tensor, materials: Sequence[str]) -> tuple[Tensor, list[str]]:
        """Named (M, *shape) maps, true or found, with those that are scored as one added up."""
        groups = [self.scored_as.get(name, name) for name in materials]
        if not self.scored_as:
            return maps, groups
        names = list(dict.fromkeys(groups))
        members = [[row for row, group in enumerate(groups) if group == name] for name in names]
        return torch.stack([maps[rows].sum(0) for rows in members]), names

    def _grids(self, sides: tuple[int, ...], samples: int) -> Iterator[Axes]:
        """One grid for each position of a sample within a voxel."""
        for position in itertools.product((np.arange(samples) + 0.5) / samples, repeat=len(sides)):
            axes = [2 * (np.arange(side) + at) / side - 1 for side, at in zip(sides, position, strict=True)]
            yield axes[-1], -axes[-2], axes[0] if len(sides) == 3 else np.zeros(1)

    def _labels(self, axes: Axes) -> NDArray[np.uint16]:
        """(Z, Y, X) the topmost region at each point, counted from 1."""
        labels = np.zeros([len(values) for values in reversed(axes)], np.uint16)
        for label, (shape, _) in enumerate(self.regions, start=1):
            for block, points in _blocks(shape, axes):
                np.copyto(labels[block], label, where=shape.contains(*points))
        return labels


def _blocks(shape: Shape, axes: Axes) -> Iterator[tuple[tuple[slice, ...], Axes]]:
    """The box around a shape, some slices at a time: its index, and coordinates that broadcast."""
    box = [slice(0, len(values)) for values in axes]
    for axis, (values, (low, high)) in enumerate(zip(axes, shape.bounds(), strict=False)):
        near = ((values >= low) & (values <= high)).nonzero()[0]
        if not near.size:
            return
        box[axis] = slice(near[0], near[-1] + 1)
    (x, y, z), (cols, rows, slices) = axes, box
    step = max(_BLOCK // (x[cols].size * y[rows].size), 1)
    for first in range(slices.start, slices.stop, step):
        some = slice(first, min(first + step, slices.stop))
        yield (some, rows, cols), (x[cols], y[rows, None], z[some, None, None])


def checked_sides(shape: Any) -> tuple[int, ...]:
    sides = tuple(shape) if np.ndim(shape) == 1 else ()
    if len(sides) not in (2, 3) or not all(isinstance(side, Integral) and int(side) > 0 for side in sides):
        raise InputError(f"shape must be (rows, cols) or (slices, rows, cols), not {shape!r}.")
    return sides


def checked_substances(materials: Any, fewest: int, most: int) -> list[Material]:
    """The materials that a user chose for a phantom."""
    substances = material_list(materials)
    if not fewest <= len(substances) <= most:
        needed = fewest if fewest == most else f"{fewest} to {most}"
        raise InputError(f"This phantom takes {needed} materials, not {len(substances)}.")
    return substances


def check_count(value: Any, name: str, fewest: int, most: int) -> None:
    if not isinstance(value, Integral) or not fewest <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {fewest} to {most}, not {value!r}.")


def check_number(value: Any, name: str, least: float, most: float) -> None:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
