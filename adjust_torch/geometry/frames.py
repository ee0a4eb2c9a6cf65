"""Where the source and the detector are in each view: what every geometry reduces to."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Frames:
    """Vectors of shape (views, xyz), from the grid's centre. A 2D scan lies in z = 0, with `up` along z.

    Attributes:
        source: its position; for parallel rays, the direction towards it.
        centre: of the detector.
        across, up: from one detector column to the next, and from one row to the next.
        radius: (views,) of a detector that is bent towards the source, about an axis along `up`.
    """

    source: Array
    centre: Array
    across: Array
    up: Array
    is_divergent: bool
    radius: Array | None = None

    @classmethod
    def from_table(cls, table: Array, ndim: int, is_divergent: bool) -> Self:
        """From ASTRA's rows of 6 or 12 numbers; one more is the radius."""
        numbers = ndim * (ndim + 1)
        vectors = np.zeros((4, len(table), 3))
        vectors[3, :, 2] = 1
        vectors[: ndim + 1, :, :ndim] = table[:, :numbers].reshape(-1, ndim + 1, ndim).swapaxes(0, 1)
        radius = table[:, numbers] if table.shape[1] > numbers else None
        return cls(vectors[0], vectors[1], vectors[2], vectors[3], is_divergent, radius)

    def table(self, ndim: int) -> Array:
        vectors = [
            vector[:, :ndim] for vector in (self.source, self.centre, self.across, self.up)[: ndim + 1]
        ]
        return np.column_stack(vectors if self.radius is None else [*vectors, self.radius])

    def __getitem__(self, views: Any) -> "Frames":
        radius = None if self.radius is None else self.radius[views]
        vectors = (self.source[views], self.centre[views], self.across[views], self.up[views])
        return Frames(*vectors, self.is_divergent, radius)

    @property
    def heading(self) -> Array:
        """Unit direction of the ray to the detector's centre."""
        return unit(self.centre - self.source if self.is_divergent else -self.source)

    def directions(self) -> tuple[Array, Array, Array]:
        """Unit vectors across, up, and normal to the detector away from the source."""
        normal = unit(np.cross(self.across, self.up))
        return unit(self.across), unit(self.up), normal * np.sign(np.vecdot(normal, self.heading))[:, None]

    def moved(self, shift: Array) -> Self:
        return replace(self, source=self.source + shift * self.is_divergent, centre=self.centre + shift)

    def turned(self, axes: Array, angle: float) -> Self:
        """Each view turned about its own axis through the origin, by the right-hand rule."""
        axes = unit(axes)

        def turn(vectors: Array) -> Array:
            along = axes * np.vecdot(axes, vectors)[:, None]
            turned: Array = (
                along + np.cos(angle) * (vectors - along) + np.sin(angle) * np.cross(axes, vectors)
            )
            return turned

        return replace(
            self,
            source=turn(self.source),
            centre=turn(self.centre),
            across=turn(self.across),
            up=turn(self.up),
        )

    def slid(self, columns: ArrayLike, rows: float = 0.0) -> Self:
        """With the detector's centre moved over its own surface by so many pixels."""
        places = np.broadcast_to(columns, len(self.source))[:, None]
        centre, across = self.column_centres(places)[:, 0] + rows * self.up, self.across
        if self.radius is not None:
            width = np.linalg.norm(across, axis=1, keepdims=True)
            angle = places * width / self.radius[:, None]
            across = np.cos(angle) * across - np.sin(angle) * width * self.directions()[2]
        return replace(self, centre=centre, across=across)

    def column_centres(self, columns: Array) -> Array:
        """(views, n, xyz) at the detector's middle height, for ([views,] n) columns from its centre."""
        if self.radius is None:
            return self.centre[:, None] + columns[..., None] * self.across[:, None]
        across, _, normal = (vector[:, None] for vector in self.directions())
        radius = self.radius[:, None, None]
        angle = columns[..., None] * np.linalg.norm(self.across, axis=1)[:, None, None] / radius
        centres: Array = self.centre[:, None] + radius * (
            np.sin(angle) * across + (np.cos(angle) - 1) * normal
        )
        return centres

    def projection_matrices(self) -> Array:
        """(views, 3, 4) that take (x, y, z, 1) to (row, column, 1) / magnification on a flat detector.

        Rows and columns count from the centre. A curved detector is replaced by its tangent plane there.
        """
        third = self.centre - self.source if self.is_divergent else self.source
        inverse = np.linalg.inv(np.stack([self.up, self.across, third], axis=2))
        origin = self.source if self.is_divergent else self.centre
        matrices = np.concatenate([inverse, -inverse @ origin[:, :, None]], axis=2)
        if not self.is_divergent:
            matrices[:, 2] = (0, 0, 0, 1)
        return matrices

    def shadows(self, points: Array) -> tuple[Array, Array]:
        """(views, n) row and column from the detector's centre of (n, xyz) points; NaN behind the source."""
        matrices = self.projection_matrices()
        row, column, depth = (matrices[:, :, :3] @ points.T + matrices[:, :, 3:]).swapaxes(0, 1)
        depth = np.where(depth > 0, depth, np.nan)
        row, column = row / depth, column / depth
        if self.radius is None:
            return row, column
        side, distance, foot, width = self.arc_constants().T[:, :, None]
        # In the circle's plane and in radii: the ray runs from (side, 1 - distance) to (column * width, 1).
        run = column * width - side
        squared, half = run**2 + distance**2, run * side + distance * (1 - distance)
        reach = (np.sqrt(half**2 + squared * (1 - side**2 - (1 - distance) ** 2)) - half) / squared
        angle = np.arctan2(side + reach * run, 1 - distance + reach * distance)
        return foot + reach * (row - foot), angle / width

    def arc_constants(self) -> Array:
        """(views, 4) of a curved detector: the source's place beside and before its centre, in radii; the row
        that is level with the source; and the angle between columns.
        """
        assert self.radius is not None
        (across, _, normal), source = self.directions(), self.source - self.centre
        side, distance = np.vecdot(source, across) / self.radius, -np.vecdot(source, normal) / self.radius
        foot = np.vecdot(source, self.up) / np.vecdot(self.up, self.up)
        return np.column_stack([side, distance, foot, np.linalg.norm(self.across, axis=1) / self.radius])


def circular_frames(
    angles: Array,
    spacings: tuple[float, ...],
    offsets: tuple[float, ...],
    distances: tuple[float, float] | None = None,
) -> Frames:
    """`distances` are from the axis to the source and to the detector; None for parallel rays."""
    (row_spacing, spacing), (row_offset, offset) = (1.0, *spacings)[-2:], (0.0, *offsets)[-2:]
    source_origin, origin_detector = distances or (1.0, 0.0)
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    to_source, across, up = map(
        np.column_stack, ([sin, -cos, zero], [cos, sin, zero], [zero, zero, zero + 1])
    )
    centre = offset * across + row_offset * up - origin_detector * to_source
    return Frames(
        source_origin * to_source, centre, spacing * across, row_spacing * up, distances is not None
    )


def centred(count: int) -> Array:
    """The indices of `count` pixels, counted from their middle."""
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def unit(vectors: Array) -> Array:
    lengths: Array = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / lengths
