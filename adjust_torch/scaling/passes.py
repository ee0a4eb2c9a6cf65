"""Passes over all the rays or all the voxels of a scan, which hold only a few rows or slices at a time.

The runs of a pass do not overlap. Projecting is a pass of its own, which sums over as many runs of the other
kind as the rays cross, so neither the memory nor the result depends on how steeply they slope.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.geometry.slabs import Sight
from adjust_torch.progress import tracked
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import Filtering
from adjust_torch.scaling.budget import Portions
from adjust_torch.scaling.parts import Part, as_slice, detector_rows, divided, is_divisible, is_layered, spans
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.shelf import Shelf

# Gives (K, run, ...) for a run of rows or of slices.
Read = Callable[[range], Tensor]
# Arrays and sums, as the shelf takes them.
Made = tuple[dict[str, Tensor], dict[str, Tensor]]

# The quick maps pool blocks of so many rows, which a tile must not shift.
_BLOCK = 4

_sight = lru_cache(maxsize=3)(Sight.of)


class Tile(NamedTuple):
    """Voxels that are worked on together. `inner` indexes those that count, in (K, slices, rows, cols)."""

    slices: range
    rows: slice
    inner: tuple[slice, slice, slice]


class Given(Projector):
    """Stands for a projector whose result has been worked out in a pass. Without one, it changes nothing."""

    def __init__(self, geometry: Geometry, result: Tensor | None = None) -> None:
        super().__init__(geometry)
        self._result = result

    def fbp(self, sinograms: Any, mask: Tensor | None = None) -> Tensor:
        return self._apply(sinograms, adjoint=True)

    def _apply(self, values: Tensor, adjoint: bool) -> Tensor:
        return values if self._result is None else self._result


@dataclass(frozen=True)
class Passes:
    """All ranks make the same calls, and share out the runs. What is on the shelf is not done again.

    A pass with a `title` shows its progress.
    """

    geometry: Geometry
    backend: str
    shelf: Shelf
    ranks: Ranks
    portions: Portions
    is_interrupted: Callable[[], bool]

    def reader(self, stage: str, name: str = "values") -> Read:
        return partial(self.shelf.get, stage, name)

    def over_rows(self, stage: str, title: str, work: Callable[[range], Made], replaces: str = "") -> None:
        """As it goes, it deletes the arrays of the stage that it `replaces`."""
        self._each(stage, title, detector_rows(self.geometry), self.portions.rows, work, replaces)

    def over_slices(
        self, stage: str, title: str, work: Callable[[range], Made], replaces: str = "", halo: int = 0
    ) -> None:
        self._each(stage, title, self.geometry.shape[0], self.portions.slices, work, replaces, halo)

    def tiled(self, core: range, halo: int, work: Callable[[Tile], Made]) -> Made:
        """What `work` makes of the `core`, when it needs a `halo` of voxels around each. Sums are added."""
        (depth, height, *width), arrays = self.geometry.shape, {}
        sums: dict[str, Tensor] = {}
        slices = _widened(core, halo, depth)
        most = max(self.portions.tile // (len(slices) * math.prod(width)), 2 * halo + 1)
        is_whole = most >= height or not is_divisible(self.geometry)
        for own in divided(range(height), 1 if is_whole else math.ceil(height / (most - 2 * halo))):
            rows = _widened(own, halo, height)
            rows = range(rows.start // _BLOCK * _BLOCK, min(-(-rows.stop // _BLOCK) * _BLOCK, height))
            inner = (slice(None), as_slice(core, slices.start), as_slice(own, rows.start))
            made, added = work(Tile(slices, as_slice(rows), inner))
            for name in list(made):
                if name not in arrays:
                    arrays[name] = made[name].new_empty(len(made[name]), len(core), height, *width)
                arrays[name][:, :, as_slice(own)] = made.pop(name)[inner]
            sums = {name: sums.get(name, 0) + value for name, value in added.items()}
        return arrays, sums

    def project(self, stage: str, title: str, read: Read, geometry: Geometry | None = None) -> None:
        """Line integrals of the images that are `read`, on the scan's grid or on that of `geometry`."""
        work = partial(self._projected, geometry or self.geometry, read)
        count, most = detector_rows(self.geometry), self.portions.projected_rows
        self._each(stage, title, count, most, lambda rows: ({"values": work(rows)}, {}))

    def back_project(self, stage: str, title: str, read: Read, geometry: Geometry | None = None) -> None:
        work = partial(self._back_projected, geometry or self.geometry, read)
        count, most = self.geometry.shape[0], self.portions.projected_slices
        self._each(stage, title, count, most, lambda slices: ({"values": work(slices)}, {}))

    def fbp(self, stage: str, title: str, read: Read) -> None:
        projector = Projector(self.geometry, self.backend)
        if not projector.has_rays:
            self.back_project(stage, title, read)
        elif is_divisible(self.geometry):
            work = partial(self._reconstructed, Filtering(self.geometry), read)
            self._each(stage, title, self.geometry.shape[0], self.portions.projected_slices, work)
        else:
            rows = range(detector_rows(self.geometry))
            self.over_slices(stage, title, lambda _: ({"values": projector.fbp(read(rows))}, {}))

    def drop(self, *stages: str) -> None:
        """Their arrays, which no later pass needs."""
        for stage in stages if self.ranks.rank == 0 else ():
            self.shelf.drop(stage)

    def _each(
        self,
        stage: str,
        title: str,
        count: int,
        most: int,
        work: Callable[[range], Made],
        replaces: str = "",
        halo: int = 0,
    ) -> None:
        ranks, shelf, is_stopped = self.ranks, self.shelf, False
        left = ranks.on_first(partial(shelf.left, stage, count))
        pieces = ranks.size * math.ceil(len(left) / (most * ranks.size)) if is_divisible(self.geometry) else 1
        runs = [
            run for span in spans(left) for run in divided(span, math.ceil(pieces * len(span) / len(left)))
        ]
        own = [run for run in runs if run][ranks.rank :: ranks.size]
        for run in tracked(title, own) if title and own else own:
            if is_stopped := self.is_interrupted():
                break
            shelf.put(stage, run, *work(run))
            if replaces:
                shelf.drop(replaces, shelf.left(stage, count), halo)
        if ranks.max(torch.tensor(int(is_stopped))):
            folder = shelf.folder.parents[1]
            raise KeyboardInterrupt(
                f"Saved all that is done. To resume, repeat the command with output_dir={folder}"
            )
        self.drop(*[replaces] * bool(replaces))

    def _projected(self, geometry: Geometry, read: Read, rows: range) -> Tensor:
        if not is_divisible(geometry):
            return Projector(geometry, self.backend)(read(range(geometry.shape[0])))
        if is_layered(geometry):
            return self._projector(geometry, rows, rows, range(geometry.views))(read(rows))
        like = read(range(1))
        total = like.new_zeros(len(like), len(rows), *geometry.sinogram_shape[1:])
        for slices in _runs(_sight(geometry).slices_seen(rows), self.portions.projected_slices):
            seeing, views = _rays_through(geometry, slices)
            if own := range(max(seeing.start, rows.start), min(seeing.stop, rows.stop)):
                projector = self._projector(geometry, slices, own, views)
                total[:, as_slice(own, rows.start), as_slice(views)] += projector(read(slices))
        return total

    def _back_projected(self, geometry: Geometry, read: Read, slices: range) -> Tensor:
        if not is_divisible(geometry):
            return Projector(geometry, self.backend).T(read(range(detector_rows(geometry))))
        if is_layered(geometry):
            runs = _runs(slices, self.portions.projected_rows)
            return torch.cat(
                [self._projector(geometry, run, run, range(geometry.views)).T(read(run)) for run in runs], 1
            )
        like, (seeing, views) = read(range(1)), _rays_through(geometry, slices)
        total = like.new_zeros(len(like), len(slices), *geometry.shape[1:])
        for rows in _runs(seeing, self.portions.projected_rows):
            seen = _sight(geometry).slices_seen(rows)
            if own := range(max(seen.start, slices.start), min(seen.stop, slices.stop)):
                projector = self._projector(geometry, own, rows, views)
                total[:, as_slice(own, slices.start)] += projector.T(read(rows)[:, :, as_slice(views)])
        return total

    def _reconstructed(self, filtering: Filtering, read: Read, slices: range) -> Made:
        if filtering.is_by_voxel(read(range(1)), self.backend):
            # It holds each row once, where the adjoint holds several copies.
            return {"values": filtering.by_voxel(read, slices, 2 * self.portions.projected_rows)}, {}
        images = self._back_projected(filtering.geometry, partial(filtering, read), slices)
        return {"values": filtering.within_sight(images, slices)}, {}

    def _projector(self, geometry: Geometry, slices: range, rows: range, views: range) -> Projector:
        return Projector(Part(rows, slices, views, slices).geometry(geometry), self.backend)


def _rays_through(geometry: Geometry, slices: range) -> tuple[range, range]:
    """Rows and views. A circle keeps all its views, whose symmetry saves more than a few of them cost."""
    rows, views = _sight(geometry).rays_through(slices)
    return rows, range(views[0], views[-1] + 1) if rows and not geometry.is_circular else range(
        geometry.views
    )


def _runs(whole: range, most: int) -> list[range]:
    return divided(whole, math.ceil(len(whole) / most)) if whole else []


def _widened(run: range, halo: int, count: int) -> range:
    return range(max(run.start - halo, 0), min(run.stop + halo, count))
