"""The descent with its state on the disk, for a scan whose overlapping slabs would not fit in memory.

A step has two halves, with a projection before each. The first treats each detector row by itself, and the
second looks only a few voxels far. Both are the `Descent` of a whole scan, on some rows or on a tile, with
the other half left out. So the steps are those of a solve in one piece.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.measurements.expansion import LineIntegrals
from adjust_torch.priors.material_prior import Denoiser
from adjust_torch.priors.user_prior import UserPrior
from adjust_torch.scaling.parts import HALO, band
from adjust_torch.scaling.passes import Given, Made, Passes, Read, Tile
from adjust_torch.scaling.rays import PartOfScan, ratio, squares
from adjust_torch.scaling.start import START
from adjust_torch.solvers import State
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.fit import MapFit
from adjust_torch.solvers.joint.maps.iteration import Iterate, Iteration

# All stages of the descent match it.
STAGES = "step_*"
_STATE = (*Iterate._fields, "anchor", "guide", "rings")
_OF_VOXELS = ("maps", "flux", "surplus", "guide")

Kind = TypeVar("Kind")


def disk_bytes(geometry: Geometry, maps: int, weighs_rays: bool) -> int:
    """The most that `Sweeps` has on the shelf."""
    per_ray = 4 * maps + (2 * maps + maps * (maps + 1) // 2) * weighs_rays
    return 4 * ((5 * maps + 1) * math.prod(geometry.shape) + per_ray * math.prod(geometry.sinogram_shape))


class Sweeps:
    """Stands for the `Descent` of the whole scan. A step that is on the shelf is not taken again."""

    def __init__(
        self,
        passes: Passes,
        rays_of: Callable[..., PartOfScan],
        iteration: Iteration,
        fit: MapFit,
        weight: float,
        prior: UserPrior | None,
    ) -> None:
        self._passes, self._rays_of, self._fit, self._weight, self._prior = (
            passes,
            rays_of,
            fit,
            weight,
            prior,
        )
        self._scale, self._iteration, self._done = fit.scale.view(-1, 1, 1, 1), iteration, 0
        self._unused = torch.zeros_like(self._scale)

    def maps(self, slices: range) -> Tensor:
        return self._scaled_maps(self._done)(slices) * self._scale

    @property
    def change(self) -> Tensor:
        return ratio(self._passes.shelf.stacked(f"step_{self._done}_voxels", "squares").sum(0))

    def residual(self) -> Tensor:
        return ratio(self._passes.shelf.stacked(f"step_{self._done + 1}_rays", "squares").sum(0))

    def state(self) -> State:
        return {}

    def step(self, iteration: int) -> None:
        """With the first half of the next step, which finds this one's residual."""
        passes, name = self._passes, f"step_{iteration}"
        if iteration == 1:
            self._first_half(1)
        passes.back_project(f"{name}_pull", "", passes.reader(f"{name}_rays", "dual"))
        work = partial(passes.tiled, halo=HALO, work=partial(self._on_voxels, iteration))
        passes.over_slices(f"{name}_voxels", "", work, f"step_{iteration - 1}_voxels", HALO)
        passes.drop(f"{name}_pull")
        self._first_half(iteration + 1)
        self._done = iteration

    def _first_half(self, iteration: int) -> None:
        passes, name, last = self._passes, f"step_{iteration}", f"step_{iteration - 1}"
        passes.project(f"{name}_lengths", "", self._scaled_maps(iteration - 1))
        passes.over_rows(f"{name}_rays", "", partial(self._on_rays, iteration), f"{last}_rays")
        passes.drop(f"{last}_lengths")

    def _scaled_maps(self, done: int) -> Read:
        if done:
            return self._passes.reader(f"step_{done}_voxels", "maps")
        return lambda slices: self._passes.shelf.get(START, "values", slices).div_(self._scale)

    def _on_rays(self, iteration: int, rows: range) -> Made:
        """Line integrals take the place of the maps."""
        get, last, weighs = self._passes.shelf.get, f"step_{iteration - 1}", self._fit.weighs_rays
        part, count = band(self._passes.geometry, rows), len(self._scale)
        rays: Any = _Rows(self._rays_of(part, self._fit.reduction))
        lengths, gain = get(f"step_{iteration}_lengths", "values", rows), None
        kept = ("dual", "rings", *(("slack", "slack_ahead") if weighs else ()))
        start: Any = (lengths * self._scale, None)
        if iteration > 1:
            start = dict.fromkeys(_STATE, self._unused) | {
                one: get(f"{last}_rays", one, rows) for one in kept
            }
            start |= {"maps": lengths, "ahead": get(f"{last}_lengths", "values", rows).lerp_(lengths, 2.0)}
            rays.stored = get(f"{last}_rays", "target", rows)
            gain = _unpacked(get(f"{last}_rays", "gain", rows)[0], count) if weighs else None
        projector = Given(part.geometry(self._passes.geometry))
        half = _like(self._iteration, _RayHalf, projector=projector, slack_gain=gain)
        descent = Descent(rays, _like(self._fit, _FitOfHalf, projector=projector, half=half), start, 0.0)
        del start, lengths, half, gain
        descent._lengths = None  # They are the anchor's.
        residual = descent.residual()
        descent.step(iteration)
        arrays = {name: descent.state()[name] for name in kept} | {"target": rays.target}
        if (gain := descent._iteration.slack_gain) is not None:
            arrays["gain"] = _packed(gain)[None]
        return arrays, {"squares": residual}

    def _on_voxels(self, iteration: int, tile: Tile) -> Made:
        def get(stage: str, name: str) -> Tensor:
            return self._passes.shelf.get(stage, name, tile.slices, tile.rows)

        start: Any
        if iteration == 1:
            start = (get(START, "values"), None)
        else:
            stored = {name: get(f"step_{iteration - 1}_voxels", name) for name in _OF_VOXELS}
            start = (
                dict.fromkeys(_STATE, self._unused)
                | stored
                | {"flux": stored.pop("flux").unflatten(0, (3, -1))}
            )
            del stored
        projector = _WithoutRays(self._passes.geometry)
        half = _like(
            self._iteration, _VoxelHalf, projector=projector, pull=get(f"step_{iteration}_pull", "values")
        )
        fit = _like(self._fit, _FitOfHalf, projector=projector, half=half)
        rays: Any = _Tile(tile, self._unused)
        descent = Descent(rays, fit, start, self._weight, self._prior)
        del start
        descent.step(iteration)
        if self._prior is not None:  # Before anything is stored, from which a resumed solve would go on.
            self._prior.check()
        state = descent.state()
        state["flux"] = state["flux"].flatten(0, 1)
        return {name: state[name] for name in _OF_VOXELS}, {"squares": descent.change}


def _packed(matrices: Tensor) -> Tensor:
    """The upper triangles of (..., M, M) symmetric ones."""
    count = matrices.shape[-1]
    return matrices.flatten(-2)[
        ..., torch.ones(count, count, dtype=torch.bool).triu().flatten().nonzero()[:, 0]
    ]


def _unpacked(triangles: Tensor, count: int) -> Tensor:
    places = torch.zeros(count, count, dtype=torch.int64)
    rows, columns = torch.triu_indices(count, count)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    return triangles[..., places]


def _like(record: Any, kind: type[Kind], **changes: Any) -> Kind:
    """A record as one of a subclass."""
    return kind(**{field.name: getattr(record, field.name) for field in fields(record)} | changes)


class _WithoutRays(Given):
    has_rays = False


@dataclass(frozen=True)
class _FitOfHalf(MapFit):
    half: Iteration

    def iteration(self, like: Tensor) -> Iteration:
        return self.half


@dataclass(frozen=True)
class _RayHalf(Iteration):
    def step(self, old: Iterate, denoise: Denoiser | None) -> Iterate:
        return self.plain_step(old, None)

    def _frugal_move(
        self, old: Iterate, dual: Tensor, denoise: Denoiser | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        return old.maps, old.flux, old.surplus


@dataclass(frozen=True, kw_only=True)
class _VoxelHalf(Iteration):
    """`pull` is the back projection of the new dual variable."""

    pull: Tensor

    def around(self, target: Tensor, curvature: Tensor | None) -> Iteration:
        return replace(self, target=self.scale)

    def step(self, old: Iterate, denoise: Denoiser | None) -> Iterate:
        maps, flux, surplus = self._frugal_move(old, self.pull, denoise)
        return old._replace(maps=maps, ahead=old.maps.lerp(maps, 2.0), flux=flux, surplus=surplus)


@dataclass
class _Rows:
    """The rays of the first half. Its residual is two sums of squares, to be added to those of other rows.

    Attributes:
        stored: the target that the descent gets first, in place of a new expansion.
        target: the last that it got.
    """

    rays: PartOfScan
    stored: Tensor | None = None
    target: Tensor = torch.empty(0)

    def line_integrals(self, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        found = (
            self.rays.line_integrals(anchor, weigh_rays)
            if self.stored is None
            else LineIntegrals(self.stored)
        )
        self.stored, self.target = None, found.target
        return found

    def mean_over_views(self, values: Tensor) -> Tensor:
        return self.rays.mean_over_views(values)

    def residual(self, lengths: Tensor, target: Tensor) -> Tensor:
        return self.rays.residual_squares(lengths, target)


@dataclass(frozen=True)
class _Tile:
    """What the second half has for rays. Its change is two sums of squares."""

    tile: Tile
    unused: Tensor

    def line_integrals(self, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        return LineIntegrals(self.unused)

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        return squares(step[self.tile.inner], maps[self.tile.inner])
