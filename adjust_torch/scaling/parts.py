"""How a scan is divided: into overlapping slabs of slices, or by views."""

import math
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.slabs import Sight, cropped
from adjust_torch.measurements.grid import is_stack

# Slices that a slab solves beyond each end and then discards, so that the prior sees across the cut.
HALO = 8
# Of those, at least so many get all the rays that see them.
_LEAST_HALO = 3

_sight = lru_cache(maxsize=1)(Sight.of)


@dataclass(frozen=True)
class Part:
    """The rays and the voxels that one rank works on at a time. A 2D scan has one detector row.

    Attributes:
        rows, views: the rays.
        slices: all along the grid's first axis that those rays cross.
        core: the slices that the part answers for.
        is_slab: False for a share of the views, which holds the whole grid.
    """

    rows: range
    core: range
    views: range
    slices: range
    is_slab: bool = True

    @property
    def inner(self) -> slice:
        """The core among the part's own slices."""
        return slice(self.core.start - self.slices.start, self.core.stop - self.slices.start)

    @property
    def lines(self) -> tuple[slice, slice]:
        """Its place in an array of (detector_rows, views)."""
        return as_slice(self.rows), as_slice(self.views)

    def geometry(self, whole: Geometry) -> Geometry:
        is_cut = (len(self.slices), len(self.rows)) != (whole.shape[0], detector_rows(whole))
        return (cropped(whole, self.slices, self.rows) if is_cut else whole).subset(as_slice(self.views))


def detector_rows(geometry: Geometry) -> int:
    return math.prod(geometry.detector_shape[:-1])


def slab(geometry: Geometry, core: range, halo: int = HALO) -> Part:
    """All the rays that see the `core` and its halo; there may be none.

    Rays that slope also cross slices beyond the halo. Those are seen from too few directions to come out
    right, but they take up what lies along the rays there, which would else fall on the core.
    """
    if halo > _LEAST_HALO and not is_stack(geometry):
        # Those slices also serve as most of the halo. At an end of the grid none is needed.
        crossed, end = slab(geometry, core, halo=0).slices, geometry.shape[0]
        below = core.start - crossed.start if crossed.start > 0 else halo
        above = crossed.stop - core.stop if crossed.stop < end else halo
        halo = max(halo - min(below, above), _LEAST_HALO)
    wanted = range(max(core.start - halo, 0), min(core.stop + halo, geometry.shape[0]))
    if is_stack(geometry):
        return Part(wanted, core, range(geometry.views), wanted)
    rows, seeing = _sight(geometry).rays_through(wanted)
    if not rows:
        return Part(rows, core, range(0), wanted)
    views = range(seeing[0], seeing[-1] + 1)
    crossed = _sight(geometry).slices_seen(rows, as_slice(views))
    return Part(rows, core, views, range(min(crossed.start, wanted.start), max(crossed.stop, wanted.stop)))


def slabs(
    geometry: Geometry,
    slices: Iterable[int],
    thickest: int,
    ranks: int,
    fits: Callable[[Part], bool] = lambda part: True,
    halo: int | None = None,
) -> list[Part]:
    """Slabs whose cores cover the rising `slices`, but for those that no ray sees.

    They are as even as `ranks` can share them. If those do not all fit, each is as thick as it can be,
    which in a cone is the thinner the farther it lies from the source's plane.
    """
    runs = [[at for _, at in run] for _, run in groupby(enumerate(slices), lambda pair: pair[1] - pair[0])]
    spans, total = [range(run[0], run[-1] + 1) for run in runs], sum(map(len, runs))

    def around(core: range) -> Part:
        return slab(geometry, core) if halo is None else slab(geometry, core, halo=halo)

    def even(least: int) -> list[Part]:
        count = ranks * math.ceil(least / ranks)
        cores = (core for span in spans for core in divided(span, math.ceil(count * len(span) / total)))
        return [around(core) for core in cores if core]

    def fullest(span: range) -> Iterator[Part]:
        while span:
            sizes = range(1, min(len(span), thickest, max(total // ranks, 1)) + 1)
            size = max(bisect(sizes, False, key=lambda size, span=span: not fits(around(span[:size]))), 1)  # type: ignore[misc]
            yield around(span[:size])
            span = span[size:]

    if not all(map(fits, parts := even(math.ceil(total / thickest)))):
        uneven = [part for span in spans for part in fullest(span)]
        parts = parts if all(map(fits, parts := even(len(uneven)))) else uneven
    return [part for part in parts if part.rows]


def with_counted_lines(geometry: Geometry, parts: list[Part]) -> Iterator[tuple[Part, NDArray[np.bool_]]]:
    """Each part with the (rows, views) of its detector lines that no earlier one has.

    The outermost parts also get the lines that miss the grid, so that all of the scan counts once.
    """
    is_left = np.ones((detector_rows(geometry), geometry.views), bool)

    def widened(own: range, others: list[range], count: int) -> range:
        first, stop = min(one.start for one in others), max(one.stop for one in others)
        return range(0 if own.start == first else own.start, count if own.stop == stop else own.stop)

    for part in parts:
        rows = widened(part.rows, [one.rows for one in parts], len(is_left))
        part = replace(
            part, rows=rows, views=widened(part.views, [one.views for one in parts], geometry.views)
        )
        yield part, is_left[part.lines].copy()
        is_left[part.lines] = False


def share_of_views(geometry: Geometry, rank: int, ranks: int) -> Part:
    grid, views = range(geometry.shape[0]), divided(range(geometry.views), ranks)[rank]
    return Part(range(detector_rows(geometry)), grid, views, grid, is_slab=False)


def divided(whole: range, count: int) -> list[range]:
    """`count` runs that differ in length by one at most."""
    return [whole[first:end] for first, end in pairwise(len(whole) * k // count for k in range(count + 1))]


def as_slice(run: range, origin: int = 0) -> slice:
    return slice(run.start - origin, run.stop - origin)
