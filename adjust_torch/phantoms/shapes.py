"""Shapes in the cube [-1, 1]^3, with x to the right, y up and z along the slices.

A shape given by x and y alone extends through all slices.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from adjust_torch.phantoms.fields import Coordinates, Texture


class Shape(Protocol):
    def bounds(self) -> list[tuple[float, float]]:
        """Lowest and highest x, y and, unless the shape is flat, z."""

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        """Which points are inside, for coordinates that broadcast against each other."""


@dataclass(frozen=True)
class Ellipse:
    """An ellipse or ellipsoid, turned anticlockwise about z by `degrees`."""

    centre: tuple[float, ...]
    radii: tuple[float, ...]
    degrees: float = 0.0

    def bounds(self) -> list[tuple[float, float]]:
        reach = [max(self.radii[:2])] * 2 + list(self.radii[2:])
        return [(middle - half, middle + half) for middle, half in zip(self.centre, reach, strict=True)]

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        cos, sin = math.cos(math.radians(self.degrees)), math.sin(math.radians(self.degrees))
        x, y = x - self.centre[0], y - self.centre[1]
        in_plane = ((x * cos + y * sin) / self.radii[0]) ** 2 + ((y * cos - x * sin) / self.radii[1]) ** 2
        return in_plane <= (1 - ((z - self.centre[2]) / self.radii[2]) ** 2 if len(self.radii) == 3 else 1)


@dataclass(frozen=True)
class Polygon:
    """A convex polygon, with its (x, y) corners listed anticlockwise."""

    corners: tuple[tuple[float, float], ...]

    def bounds(self) -> list[tuple[float, float]]:
        return [(min(values), max(values)) for values in zip(*self.corners, strict=True)]

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        sides = zip(self.corners, self.corners[1:] + self.corners[:1], strict=True)
        return np.all([(x1 - x0) * (y - y0) >= (y1 - y0) * (x - x0) for (x0, y0), (x1, y1) in sides], axis=0)


@dataclass(frozen=True)
class Lump:
    """An ellipse or ellipsoid whose radius is multiplied by a texture of values about 1."""

    smooth: Ellipse
    texture: Texture

    def bounds(self) -> list[tuple[float, float]]:
        radii = tuple(radius * self.texture.high for radius in self.smooth.radii)
        return Ellipse(self.smooth.centre, radii).bounds()

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        scale, centre = self.texture(x, y, z), (*self.smooth.centre, 0.0)
        return self.smooth.contains(*(c + (at - c) / scale for at, c in zip((x, y, z), centre, strict=False)))


@dataclass(frozen=True)
class Sponge:
    """The `share` of a shape in which a texture from 0 to 1 is lowest."""

    whole: Shape
    texture: Texture
    share: float

    def bounds(self) -> list[tuple[float, float]]:
        return self.whole.bounds()

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        return self.whole.contains(x, y, z) & (self.texture(x, y, z) < self.share)


@dataclass(frozen=True)
class Capsule:
    """All that lies within `radius` of a line segment."""

    start: tuple[float, ...]
    end: tuple[float, ...]
    radius: float

    def bounds(self) -> list[tuple[float, float]]:
        ends = zip(self.start, self.end, strict=True)
        return [(min(pair) - self.radius, max(pair) + self.radius) for pair in ends]

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        steps = np.subtract(self.end, self.start)
        axes = [(at - start, step) for at, start, step in zip((x, y, z), self.start, steps, strict=False)]
        along = np.clip(sum(offset * step for offset, step in axes) / (steps @ steps), 0, 1)
        return np.less_equal(sum((offset - along * step) ** 2 for offset, step in axes), self.radius**2)


@dataclass(frozen=True)
class Grain:
    """A superellipse or superellipsoid: a rhombus at `power` 1, round at 2, and nearly a box at 6.

    Attributes:
        axes: its half axes, which are perpendicular vectors.
    """

    centre: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]
    power: float

    def bounds(self) -> list[tuple[float, float]]:
        reach = [sum(map(abs, parts)) for parts in zip(*self.axes, strict=True)]
        return [(middle - half, middle + half) for middle, half in zip(self.centre, reach, strict=True)]

    def contains(self, x: Coordinates, y: Coordinates, z: Coordinates) -> NDArray[np.bool_]:
        offsets = [at - middle for at, middle in zip((x, y, z), self.centre, strict=False)]
        duals = np.array(self.axes) / np.square(self.axes).sum(1, keepdims=True)
        along = sum(np.multiply.outer(offset, dual) for offset, dual in zip(offsets, duals.T, strict=True))
        return (np.abs(along) ** self.power).sum(-1) <= 1


def disc(x: float, y: float, radius: float) -> Ellipse:
    return Ellipse((x, y), (radius, radius))


def rectangle(left: float, right: float, bottom: float, top: float) -> Polygon:
    return Polygon(((left, bottom), (right, bottom), (right, top), (left, top)))


def ring_of_discs(count: int, distance: float, radius: float) -> list[Ellipse]:
    """Discs at equal steps round the centre, anticlockwise from the bottom."""
    angles = [2 * math.pi * index / count for index in range(count)]
    return [disc(distance * math.sin(angle), -distance * math.cos(angle), radius) for angle in angles]
