"""A geometry's in-plane rays, as the CPU kernels walk them (Joseph's method).

A ray steps one pixel at a time along the grid axis that it crosses fastest, and interpolates linearly
across it. Positions are fixed-point numbers: the upper bits index a pixel, the lower bits are the
interpolation weight. Integer steps make the forward and back projector use the very same weights, and let
the range of steps inside the grid be computed exactly, so that the kernels need no bounds checks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.frames import centred

FRACTION_BITS = 24
ONE = 1 << FRACTION_BITS
# A diagonal ray could step along either axis. This bias, which turns with the ray, outweighs rounding errors
# and makes all back ends choose alike.
TIE = 1e-5

RAY = np.dtype(
    [
        ("start", np.int64),  # position across at step 0, counted from one pixel of padding
        ("slope", np.int64),  # change of that position per step
        ("first", np.int32),  # steps in [first, last) touch the grid
        ("last", np.int32),
        ("length", np.float64),  # in-plane length of one step
    ]
)

# Rays of neighbouring views cross nearly the same pixels; walking them together keeps those in cache.
_VIEWS_TOGETHER = 4


@dataclass(frozen=True)
class Rays:
    """Rays in walking order: first those that step through rows, then those that step through columns.

    Attributes:
        table: (rays,) of `RAY`.
        places: (rays, turns) what each stands for, as `symmetry.orbits` gives it.
        through_rows: how many step through rows.
        reach: (rays, 2) share of the way from source to detector at step 0, and its change per step.
            Only a cone needs it; otherwise empty.
    """

    table: NDArray[np.void]
    places: NDArray[np.int64]
    through_rows: int
    reach: NDArray[np.float64]


def trace(geometry: Geometry, orbits: NDArray[np.int64]) -> Rays:
    """The first ray of each orbit, leaving out those that miss the grid."""
    origins, directions = _lines(geometry)
    sizes, sides = np.array(geometry.pixel_sizes[-2:]), np.array(geometry.shape[-2:])
    # From (x, y) to fractional (row, column).
    to_grid = np.array([-1.0, 1.0]) / sizes
    if orbits.shape[1] == 4:
        orbits = _from_next_turn(orbits, _fastest_axes(directions[orbits[:, 0], ::-1] * to_grid) == 1)
    origin, direction = origins[orbits[:, 0]], directions[orbits[:, 0]]
    point, heading = origin[:, ::-1] * to_grid + (sides - 1) / 2, direction[:, ::-1] * to_grid

    each, along = np.arange(len(point)), _fastest_axes(heading)
    across = 1 - along
    per_step = 1 / heading[each, along]
    at_first_step = -point[each, along] * per_step
    start = point[each, across] + at_first_step * heading[each, across] + 1

    table = np.empty(len(point), RAY)
    table["start"] = np.rint(np.clip(start, -(2.0**29), 2.0**29) * ONE)
    table["slope"] = np.rint(heading[each, across] * per_step * ONE)
    table["length"] = np.abs(per_step) * np.hypot(*direction.T)
    table["first"], table["last"] = _steps_inside(table["start"], table["slope"], sides[across], sides[along])

    is_hit = table["last"] > table["first"]
    if geometry.frames.is_divergent:
        is_hit &= at_first_step + per_step * (table["first"] + table["last"] - 1) / 2 >= 0

    view, detector = np.divmod(orbits[:, 0], geometry.detector_shape[-1])
    rank = np.argsort(np.argsort(geometry.angles % (2 * np.pi), kind="stable"))
    order = np.lexsort((detector, rank[view] // _VIEWS_TOGETHER, along))
    order = order[is_hit[order]]
    is_cone = geometry.beam == "cone"
    reach = np.stack([at_first_step, per_step], axis=1)[order] if is_cone else np.empty((0, 2))
    return Rays(table[order], orbits[order], int((along[order] == 0).sum()), reach)


def has_steep_rays(geometry: Geometry) -> bool:
    """Whether any ray of a circular 3D scan crosses slices faster than rows and columns."""
    if geometry.beam == "parallel":
        return False
    thickness, *sizes = geometry.pixel_sizes
    slowest = np.abs(_lines(geometry)[1][:, ::-1] / sizes).max(1).min()
    return bool(np.abs(geometry.detector_positions(0)).max() / thickness > slowest * (1 + TIE))


def _fastest_axes(heading: NDArray[np.float64]) -> NDArray[np.int64]:
    """0 for the (rays, 2) directions that step through rows, and 1 for those that step through columns."""
    bias = 1 + np.copysign(TIE, heading[:, 0] * heading[:, 1])
    return (np.abs(heading[:, 1]) > np.abs(heading[:, 0]) * bias).astype(np.int64)


def _from_next_turn(orbits: NDArray[np.int64], is_chosen: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Start the chosen orbits a quarter turn on. Once all step through rows, half the bands are spared."""
    turned = np.where(orbits[:, 2:3] < 0, orbits[:, [1, 0, 2, 3]], orbits[:, [1, 2, 3, 0]])
    return np.where(is_chosen[:, None], turned, orbits)


def _lines(geometry: Geometry) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A point and a direction, each (views * detectors, 2) in (x, y). A fan's spans source to detector."""
    frames = geometry.frames
    source, pixels = (
        frames.source[:, None, :2],
        frames.column_centres(centred(geometry.detector_shape[-1]))[..., :2],
    )
    origin, direction = (source, pixels - source) if frames.is_divergent else (pixels, -source)
    origin, direction = np.broadcast_arrays(origin, direction)
    return origin.reshape(-1, 2), direction.reshape(-1, 2)


def _steps_inside(
    start: NDArray[np.int64], slope: NDArray[np.int64], width: NDArray[np.int64], steps: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The range of k in [0, steps) with 0 <= start + k * slope < (width + 1) * ONE."""
    top = (width + 1) * ONE - 1
    rising_start, rate = np.where(slope < 0, top - start, start), np.maximum(np.abs(slope), 1)
    first, last = -(rising_start // rate), (top - rising_start) // rate + 1
    is_level = slope == 0
    first = np.where(is_level, 0, first)
    last = np.where(is_level, np.where((start >= 0) & (start <= top), steps, 0), last)
    return np.clip(first, 0, steps), np.clip(last, 0, steps)
