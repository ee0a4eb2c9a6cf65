"""The last passes over a scan in parts: what the finished maps leave of it, and the verdict on that.

They find what `verdict.findings.gather` finds of a whole scan: first of the rays, then of the voxels.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from adjust_torch.evaluation.misfit import Misfit, misfit_of_rays, residual_of_rays
from adjust_torch.geometry import ImageGrid
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import Measurements, Piece
from adjust_torch.priors.filters import blur
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.scaling.parts import Part, as_slice, band, detector_rows
from adjust_torch.scaling.passes import Given, Made, Passes
from adjust_torch.scaling.source import RayBlock, Source
from adjust_torch.scaling.store import Store
from adjust_torch.solvers import Result
from adjust_torch.verdict import causes, findings, spatial
from adjust_torch.verdict.cells import Cells, Pooling
from adjust_torch.verdict.findings import Findings, Gathered
from adjust_torch.verdict.judgement import deviations, judge, labels_of, voxel_precision
from adjust_torch.verdict.residual import _excess_noise, scanner_shifts, split_residual
from adjust_torch.verdict.spatial import Coarse, SpatialSums, spatial_sums
from adjust_torch.verdict.uniform import uniform_regions

_CPU = torch.device("cpu")
_RAYS_FOR_THE_NOISE = 200_000
_OF_VOXELS = ("occupied", "unseen", "overfull", "excess", "negative")


@dataclass(frozen=True)
class Assessor:
    """Attributes:

    named: the result but for its maps, which are in `store`.
    regions: named masks of the grid's shape; None to look for uniform regions.
    """

    source: Source
    sample: Measurements
    reduction: Reduction
    store: Store
    named: Result
    regions: Mapping[str, Tensor] | None
    passes: Passes

    def assess(self) -> None:
        """Put the sums on the shelf, and the images into the store."""
        passes, coarse = self.passes, self._coarse.projector.geometry
        passes.over_slices("coarse", "", self._of_maps)
        passes.project("lengths", "projecting the maps", self._maps)
        level, squares = passes.shelf.stacked("coarse", "level").sum(0).tolist()
        passes.project("paths", "", partial(self._rod_and_object, squares / max(level, 1e-300)), coarse)
        passes.over_rows("residual", "testing the fit", self._of_rays, replaces="lengths")
        passes.drop("paths")
        if self._is_explained(self._findings().spatial):
            self._explain()
        passes.fbp("shortfall", "back projecting the residual", passes.reader("residual", "steps"))
        passes.back_project("noise", "", self._level_and_ones, coarse)
        passes.drop("residual")
        # Regions are sought around the slice that holds the most of all materials.
        amounts = torch.cat([sums["amounts"] for sums in passes.shelf.sums("coarse")], 1)
        fullest = int((amounts / amounts.amax(1, keepdim=True).clamp_min(1e-30)).sum(0).argmax())
        passes.over_slices("errors", "working out the errors", partial(self._of_voxels, fullest), "shortfall")
        passes.drop("coarse", "noise")

    def judged(self, result: Result) -> tuple[Result, Misfit]:
        """Once it is assessed. The misfit by ray is a mean over the detector rows."""
        stacked, mapped, found = self.passes.shelf.stacked, self.store.mapped, self._findings()
        sums = {name: stacked("errors", name).sum(0).double() for name in _OF_VOXELS}
        sums |= {
            "moments": stacked("coarse", "moments").sum(0),
            "inconsistent": self._unexplained(found.spatial),
        }
        found = replace(found, spatial=replace(found.spatial, **sums))
        result = replace(result, deviations=mapped("deviations"), region_labels=mapped("labels")[0])
        by_ray = reduce(add, (one["by_ray"] for one in self.passes.shelf.sums("residual")))
        by_ray = (by_ray / detector_rows(self.source.geometry)).sqrt().float()
        misfit = Misfit.of(stacked("residual", "squares").sum(0), by_ray)
        gathered = Gathered(found, mapped("shortfall"), mapped("noise")[0])
        return judge(result, gathered, self._precision, self.regions), misfit

    def residual(self, part: Part) -> tuple[slice, Projector, Tensor]:
        """The core of a part, its projector, and the (C, *sinogram_shape) data less the model."""
        geometry, backend = self.source.geometry, self.passes.backend
        lengths = Projector(part.geometry(geometry), backend)(self._maps(part.slices)).cpu()
        missed = lengths.new_empty(self.source.channels, *lengths.shape[1:])
        for place, block, first_row in self.lines(part, _CPU):
            missed[:, place] = residual_of_rays(
                self.named, block.sinograms, lengths[:, place], block.mask, first_row
            )
        core = replace(part, slices=part.core).geometry(geometry)
        return as_slice(part.core), Projector(core, backend), missed.to(self.passes.ranks.device)

    def lines(self, part: Part, device: torch.device) -> Iterator[tuple[slice, RayBlock, int]]:
        """Blocks with the axes of the part's sinograms, each with its place and its first detector row."""
        is_volume = self.source.geometry.ndim == 3
        source = self.source.in_whole_rows() if is_volume else self.source
        for rows, views, block in source.blocks(part.rows, part.views, device):
            if is_volume:
                yield rows, block, part.rows[rows].start
            else:
                yield views, RayBlock._make(None if values is None else values[:, 0] for values in block), 0

    def _of_maps(self, slices: range) -> Made:
        flat = (maps := self._maps(slices)).flatten(1)
        level = self._level(small := self._coarse.pooled(maps)).double()
        return {"values": small}, {
            "level": torch.stack([level.sum(), level.square().sum()]),
            "moments": torch.cat([flat @ flat.T, flat.sum(1)[None]]).double(),
            "peaks": spatial.shrunk(small).flatten(1).amax(1),
            "amounts": small.flatten(2).sum(2),
        }

    def _rod_and_object(self, usual_level: float, slices: range) -> Tensor:
        level = self._level(self.passes.shelf.get("coarse", "values", slices))
        rod = self._coarse.rod(findings._ROD_WIDTH)[as_slice(slices)]
        return torch.stack([rod, (level > 0.25 * usual_level).to(level)])

    def _of_rays(self, rows: range) -> Made:
        whole, get = self.source.geometry, self.passes.shelf.get
        part, lengths, (rod, paths) = (
            band(whole, rows),
            get("lengths", "values", rows),
            get("paths", "values", rows),
        )
        geometry, own = part.geometry(whole), torch.ones_like(lengths[0, ..., :1])
        pooling = Pooling(geometry, lengths, len(rows) / detector_rows(whole))
        reduction = replace(self.reduction, model=self.reduction.model.of_rows(as_slice(rows)))
        data: Any = _Stream(self, part, lengths.cpu())
        residual = split_residual(data, reduction, lengths, pooling, own)
        rays = pooling.sums(own.expand_as(rod))
        shifts = rays * scanner_shifts(reduction.model, lengths, pooling)
        cells = Cells(*[*residual.sums, rays, pooling.sums(lengths), pooling.sums(rod), shifts])
        # The sums over voxels come later, so a few empty ones do here.
        shape = (1, 2, 2)[-whole.ndim :]
        small = ImageGrid(shape) if isinstance(whole, ImageGrid) else replace(geometry, shape=shape)
        empty, nothing = lengths.new_zeros(len(lengths), *shape), Given(small, lengths.new_zeros(()))
        coarse = Coarse(Given(small, paths), empty)
        sums = spatial_sums(empty, empty, residual, nothing, coarse, reduction, None, slice(None), own)
        found = Findings(cells, sums).to_state() | {"squares": data.squares, "by_ray": data.by_ray}
        arrays = {"steps": residual.steps, "level": residual.level[None]}
        step = math.isqrt(math.prod(whole.sinogram_shape) // _RAYS_FOR_THE_NOISE) | 1
        some = (slice(-rows.start % step, None, step),) * (whole.ndim - 2) + (
            slice(None),
            slice(None, None, step),
        )
        found["scatter"] = torch.stack([residual.missed[some], residual.noise[some]])
        if self.sample.is_image:
            return arrays, found
        arrays["missed"] = torch.stack(
            [blur(residual.missed, 1, spatial.smoothing(whole)[1]), spatial.ray_trust(residual)]
        )
        return arrays, found | {"smoothed": arrays["missed"].prod(0).square().sum(dtype=torch.float64)}

    def _level_and_ones(self, rows: range) -> Tensor:
        level = self.passes.shelf.get("residual", "level", rows)
        return torch.cat([level * self._excess_noise, torch.ones_like(level)])

    def _of_voxels(self, fullest: int, slices: range) -> Made:
        named, store, whole, get = self.named, self.store, self.source.geometry, self.passes.shelf.get
        shortfall, gathered = get("shortfall", "values", slices), get("noise", "values", slices)
        layers = Part(
            slices if isinstance(whole, ImageGrid) else range(detector_rows(whole)),
            slices,
            range(whole.views),
            slices,
        )
        coarse = Coarse(Projector(layers.geometry(whole)), shortfall)
        noise = coarse.refined((gathered[:1] / gathered[1].clamp_min(1e-30)).relu().sqrt())[0]
        sums = self._violations(get("coarse", "values", slices), coarse.pooled(shortfall), slices)
        store.write("shortfall", shortfall, slices.start)
        del shortfall
        spread = deviations(named, self._precision, noise, coarse.projector.has_rays)
        images = {"deviations": spread, "noise": noise[None]}
        if self.regions is not None:
            images["labels"] = labels_of([mask[as_slice(slices)] for mask in self.regions.values()], noise)[
                None
            ]
        elif fullest in slices:
            used = slice(len(named.used_maps))
            images["labels"] = uniform_regions(store.read("maps", slices, noise.device)[used], spread[used])[
                None
            ]
        for name, values in images.items():
            store.write(name, values, slices.start)
        return {}, sums

    def _violations(self, maps: Tensor, shortfall: Tensor, slices: range) -> dict[str, Tensor]:
        inside, core = self._coarse_view[as_slice(slices)].to(maps.device), slice(None)
        if maps.ndim == 4:
            # What counts as the object must be the same in all slabs. A further slice, which no view sees
            # and which is not counted, holds the whole volume's peaks.
            peaks = self.passes.shelf.stacked("coarse", "peaks").amax(0).to(maps).view(-1, 1, 1, 1)
            maps, core = torch.cat([maps, peaks.expand_as(maps[:, :1])], 1), slice(-1)
            shortfall = torch.cat([shortfall, 0 * shortfall[:, :1]], 1)
            inside = torch.cat([inside, torch.full_like(inside[:1], not inside.any())])
        sums = spatial._violations(maps, shortfall, inside, self.reduction, self.named.sum_bound, core)
        return dict(zip(_OF_VOXELS, sums, strict=True))

    def _is_explained(self, sums: SpatialSums) -> bool:
        """Whether to look for an image that explains the misfit. One that is tolerated needs none."""
        return sums.has_rays and sums.excess_share > 0

    def _explain(self) -> None:
        """One or two steps towards that image, each as long as is best."""
        passes, inside = self.passes, field_of_view(self.source.geometry)

        def left(steps: int, rows: range) -> Tensor:
            missed = passes.shelf.get("residual", "missed", rows)
            for step in range(steps):
                missed[:1] -= self._gain(step)[0] * passes.shelf.get(f"explained_{step}", "values", rows)
            return missed

        def misfit(step: int, rows: range) -> Tensor:
            return left(step, rows)[:1]

        def seen(step: int, slices: range) -> Tensor:
            image = passes.shelf.get(f"explaining_{step}", "values", slices)
            return image * inside[as_slice(slices)].to(image.device)

        def compared(step: int, rows: range) -> Made:
            (missed, trust), explained = (
                left(step, rows),
                passes.shelf.get(f"explained_{step}", "values", rows),
            )
            both = torch.cat([missed[None], explained]).double() * trust
            return {}, {"products": (both * both[1]).flatten(1).sum(1)}

        for step in range(2):
            if step and not self._needs_second_step(self._findings().spatial):
                break
            passes.fbp(
                f"explaining_{step}",
                "looking for the misfit's cause",
                partial(misfit, step),
            )
            passes.project(f"explained_{step}", "", partial(seen, step))
            passes.over_rows(f"gain_{step}", "", partial(compared, step))
        passes.drop("explaining_0", "explaining_1", "explained_0", "explained_1")

    def _gain(self, step: int) -> tuple[float, float]:
        """The length of that step, and the squares that it explains."""
        shared, own = self.passes.shelf.stacked(f"gain_{step}", "products").sum(0).tolist()
        return shared / max(own, 1e-300), shared**2 / max(own, 1e-300)

    def _unexplained(self, sums: SpatialSums) -> Tensor:
        if not self._is_explained(sums):
            return 0 * sums.missed
        return self._left_after(1 + self._needs_second_step(sums))

    def _needs_second_step(self, sums: SpatialSums) -> bool:
        return causes._is_contradictory(replace(sums, inconsistent=self._left_after(1)), is_misplaced=True)

    def _left_after(self, steps: int) -> Tensor:
        explained = sum(self._gain(step)[1] for step in range(steps))
        return (self.passes.shelf.stacked("residual", "smoothed").sum() - explained).relu()

    def _findings(self) -> Findings:
        found = reduce(add, map(Findings.from_state, self.passes.shelf.sums("residual")))
        return replace(found, spatial=replace(found.spatial, noise=found.spatial.noise * self._excess_noise))

    @cached_property
    def _excess_noise(self) -> float:
        """One factor for all rows."""
        scatter = torch.cat([sums["scatter"] for sums in self.passes.shelf.sums("residual")], 1)
        return 1.0 if self.sample.is_image else float(_excess_noise(*scatter))

    @cached_property
    def _coarse(self) -> Coarse:
        return Coarse(Projector(self.source.geometry, self.passes.backend), self.reduction.spectra)

    @cached_property
    def _coarse_view(self) -> Tensor:
        return field_of_view(self._coarse.projector.geometry)

    @cached_property
    def _precision(self) -> Tensor:
        return voxel_precision(self.sample, self.reduction, Projector(self.source.geometry))

    def _level(self, maps: Tensor) -> Tensor:
        return torch.tensordot(self.reduction.spectra.mean(1), maps, 1)

    def _maps(self, slices: range) -> Tensor:
        maps, tissue = (
            self.store.read(name, slices, self.passes.ranks.device) for name in ("maps", "tissue")
        )
        return replace(self.named, maps=maps, tissue=tissue[0] if len(tissue) else None).modelled_maps()


class _Stream:
    """Stands for the `Measurements` of some rows, and sums the misfit of its blocks as they go by."""

    def __init__(self, assessor: Assessor, part: Part, lengths: Tensor) -> None:
        self._assessor, self._part, self._lengths = assessor, part, lengths
        self.squares = torch.zeros(2, assessor.source.channels, dtype=torch.float64)
        self.by_ray = torch.zeros(assessor.source.geometry.sinogram_shape[-2:], dtype=torch.float64)

    def __getattr__(self, name: str) -> object:
        return getattr(self._assessor.sample, name)

    def blocks(self, energies: int) -> Iterator[Piece]:
        assessor = self._assessor
        for place, block, first_row in assessor.lines(self._part, assessor.passes.ranks.device):
            self._add_misfit(place, block, first_row)
            for piece in assessor.sample.of_part(*block).blocks(energies):
                yield replace(piece, place=as_slice(range(place.start, place.stop)[piece.place]))
        # So `split_residual` leaves the noise as it is stated. Its excess is judged later, from all rows.
        self.is_image = True

    def _add_misfit(self, place: slice, block: RayBlock, first_row: int) -> None:
        squares, by_ray = misfit_of_rays(
            self._assessor.named, block.sinograms, self._lengths[:, place], block.mask, first_row
        )
        self.squares += squares
        if by_ray.ndim == 3:
            self.by_ray += by_ray.square().sum(0)
        else:
            self.by_ray[place] += by_ray.square()
