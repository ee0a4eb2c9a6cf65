"""How a scan is divided: into overlapping slabs of slices, or by views."""

import math
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby, pairwise

from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.geometry.slabs import Sight, cropped
from adjust_torch.measurements.grid import is_stack
from adjust_torch.projectors.coverage import is_on_its_side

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
        if isinstance(whole, ImageGrid):
            return ImageGrid((len(self.slices), *whole.shape[1:]), whole.pixel_sizes)
        is_cut = (len(self.slices), len(self.rows)) != (whole.shape[0], detector_rows(whole))
        return (cropped(whole, self.slices, self.rows) if is_cut else whole).subset(as_slice(self.views))


def detector_rows(geometry: Geometry) -> int:
    return math.prod(geometry.detector_shape[:-1])


def is_layered(geometry: Geometry) -> bool:
    """Whether each detector row stands for its own slice and no other, in a stack of scans or of images."""
    return is_stack(geometry) or (isinstance(geometry, ImageGrid) and geometry.ndim == 3)


def is_divisible(geometry: Geometry) -> bool:
    """Whether it has detector rows that can be filtered one by one."""
    return geometry.ndim == 3 and not is_on_its_side(geometry)


def slab(geometry: Geometry, core: range, halo: int = HALO) -> Part:
    """All the rays that see the `core` and its halo; there may be none.

    Rays that slope also cross slices beyond the halo. Those are seen from too few directions to come out
    right, but they take up what lies along the rays there, which would else fall on the core.
    """
    if halo > _LEAST_HALO and not is_layered(geometry):
        # Those slices also serve as most of the halo. At an end of the grid none is needed.
        crossed, end = slab(geometry, core, halo=0).slices, geometry.shape[0]
        below = core.start - crossed.start if crossed.start > 0 else halo
        above = crossed.stop - core.stop if crossed.stop < end else halo
        halo = max(halo - min(below, above), _LEAST_HALO)
    wanted = range(max(core.start - halo, 0), min(core.stop + halo, geometry.shape[0]))
    if is_layered(geometry):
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
) -> list[Part]:
    """Slabs whose cores cover the rising `slices`, but for those that no ray sees.

    They are as even as `ranks` can share them. If those do not all fit, each is as thick as it can be,
    which in a cone is the thinner the farther it lies from the source's plane.
    """
    runs = spans(slices)
    total = sum(map(len, runs))

    def even(least: int) -> list[Part]:
        count = ranks * math.ceil(least / ranks)
        cores = (core for span in runs for core in divided(span, math.ceil(count * len(span) / total)))
        return [slab(geometry, core) for core in cores if core]

    def is_too_thick(span: range, size: int) -> bool:
        return not fits(slab(geometry, span[:size]))

    def fullest(span: range) -> Iterator[Part]:
        while span:
            sizes = range(1, min(len(span), thickest, max(total // ranks, 1)) + 1)
            size = max(bisect(sizes, False, key=partial(is_too_thick, span)), 1)
            yield slab(geometry, span[:size])
            span = span[size:]

    if not all(map(fits, parts := even(math.ceil(total / thickest)))):
        uneven = [part for span in runs for part in fullest(span)]
        parts = parts if all(map(fits, parts := even(len(uneven)))) else uneven
    return [part for part in parts if part.rows]


def band(geometry: Geometry, rows: range) -> Part:
    """All views of some detector rows, for work on the rays alone."""
    slices = rows if is_layered(geometry) else range(geometry.shape[0])
    return Part(rows, slices, range(geometry.views), slices)


def spans(indices: Iterable[int]) -> list[range]:
    """The unbroken runs of rising `indices`."""
    runs = [[at for _, at in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])]
    return [range(run[0], run[-1] + 1) for run in runs]


def share_of_views(geometry: Geometry, rank: int, ranks: int) -> Part:
    grid, views = range(geometry.shape[0]), divided(range(geometry.views), ranks)[rank]
    return Part(range(detector_rows(geometry)), grid, views, grid, is_slab=False)


def divided(whole: range, count: int) -> list[range]:
    """`count` runs that differ in length by one at most."""
    return [whole[first:end] for first, end in pairwise(len(whole) * k // count for k in range(count + 1))]


def as_slice(run: range, origin: int = 0) -> slice:
    return slice(run.start - origin, run.stop - origin)
