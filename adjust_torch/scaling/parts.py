"""How a scan is divided: into slabs of slices if it is a stack, and otherwise by views."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise

from adjust_torch.geometry import Geometry
from adjust_torch.io.scan.geometry import with_rows

# Slices that a slab solves beyond each end and then discards, so that the prior sees across the cut.
HALO = 8


@dataclass(frozen=True)
class Part:
    """The detector rows and views that one rank solves at a time. A 2D scan has one row.

    Attributes:
        core: the rows without the halo. The cores of all parts cover each ray once.
    """

    rows: range
    core: range
    views: range

    @property
    def inner(self) -> slice:
        """The core among the part's own rows."""
        return slice(self.core.start - self.rows.start, self.core.stop - self.rows.start)

    def geometry(self, whole: Geometry) -> Geometry:
        return with_rows(whole, self.rows).subset(self.views)


def detector_rows(geometry: Geometry) -> int:
    return math.prod(geometry.detector_shape[:-1])


def slab(geometry: Geometry, core: range, halo: int = HALO) -> Part:
    rows = range(max(core.start - halo, 0), min(core.stop + halo, geometry.shape[0]))
    return Part(rows, core, range(geometry.views))


def slabs(geometry: Geometry, slices: Iterable[int], thickest: int, ranks: int) -> list[Part]:
    """Slabs whose cores cover the rising `slices`, as evenly as `ranks` can share them."""
    runs = [[at for _, at in run] for _, run in groupby(enumerate(slices), lambda pair: pair[1] - pair[0])]
    total = sum(map(len, runs))
    count = ranks * math.ceil(total / thickest / ranks)
    cores = [
        core
        for run in runs
        for core in divided(range(run[0], run[-1] + 1), math.ceil(count * len(run) / total))
    ]
    return [slab(geometry, core) for core in cores if core]


def share_of_views(geometry: Geometry, rank: int, ranks: int) -> Part:
    rows = range(detector_rows(geometry))
    return Part(rows, rows, divided(range(geometry.views), ranks)[rank])


def divided(whole: range, count: int) -> list[range]:
    """`count` runs that differ in length by one at most."""
    return [whole[first:end] for first, end in pairwise(len(whole) * k // count for k in range(count + 1))]
