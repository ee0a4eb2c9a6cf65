"""The last pass over a scan in parts: what the finished maps leave of it, and the verdict on that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.evaluation.misfit import Misfit, misfit_of_rays, residual_of_rays
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import Measurements, Piece
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import Part, as_slice, detector_rows
from adjust_torch.scaling.source import RayBlock, Source
from adjust_torch.scaling.store import Store
from adjust_torch.solvers import Result
from adjust_torch.verdict.findings import Findings, Gathered, gather
from adjust_torch.verdict.judgement import deviations, judge, labels_of, voxel_precision
from adjust_torch.verdict.uniform import uniform_regions

_CPU = torch.device("cpu")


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
    backend: str
    device: torch.device

    def assess(self, number: int, part: Part, counted: NDArray[np.bool_], finds_regions: bool) -> None:
        """Store the sums over the `counted` lines and the core of a part, and its images."""
        geometry, store, named = self.source.geometry, self.store, self.named
        projector, maps = Projector(part.geometry(geometry), self.backend), self._maps(part)
        lengths, share = projector(maps), len(part.core) / geometry.shape[0]
        data: Any = _Stream(self, part, counted, lengths.cpu())
        lines = None if counted.all() else torch.from_numpy(counted).to(self.device)
        reduction = replace(self.reduction, model=self.reduction.model.of_rows(as_slice(part.rows)))
        found = gather(data, projector, reduction, maps, named.sum_bound, part.inner, share, lines, lengths)
        spread = deviations(named, self._precision, noise := found.noise[part.inner], projector.has_rays)
        images = {"deviations": spread, "shortfall": found.shortfall[:, part.inner], "noise": noise[None]}
        if self.regions is not None:
            images["labels"] = labels_of(
                [mask[as_slice(part.core)] for mask in self.regions.values()], noise
            )[None]
        elif finds_regions:
            shown = store.read("maps", part.core, self.device)
            images["labels"] = uniform_regions(shown[named.used_maps], spread[named.used_maps])[None]
        for name, values in images.items():
            store.write(name, values, part.core.start)
        store.save(
            f"findings_{number}", found.findings.to_state() | {"squares": data.squares, "by_ray": data.by_ray}
        )

    def judged(self, result: Result, parts: int) -> tuple[Result, Misfit]:
        """Once so many `parts` are assessed. The misfit by ray is a mean over the detector rows."""
        total, squares, by_ray, mapped = None, torch.zeros(()), torch.zeros(()), self.store.mapped
        for record in (self.store.load(f"findings_{number}") for number in range(parts)):
            total = Findings.from_state(record) if total is None else total + Findings.from_state(record)
            squares, by_ray = squares + record["squares"], by_ray + record["by_ray"]
        assert total is not None
        result = replace(result, deviations=mapped("deviations"), region_labels=mapped("labels")[0])
        misfit = Misfit.of(squares, (by_ray / detector_rows(self.source.geometry)).sqrt().float())
        gathered = Gathered(total, mapped("shortfall"), mapped("noise")[0])
        return judge(result, gathered, self._precision, self.regions), misfit

    def residual(self, part: Part) -> tuple[slice, Projector, Tensor]:
        """The core of a part, its projector, and the (C, *sinogram_shape) data less the model."""
        geometry = self.source.geometry
        lengths = Projector(part.geometry(geometry), self.backend)(self._maps(part)).cpu()
        missed = lengths.new_empty(self.source.channels, *lengths.shape[1:])
        for place, block, first_row in self.lines(part, _CPU):
            missed[:, place] = residual_of_rays(
                self.named, block.sinograms, lengths[:, place], block.mask, first_row
            )
        core = replace(part, slices=part.core).geometry(geometry)
        return as_slice(part.core), Projector(core, self.backend), missed.to(self.device)

    def lines(self, part: Part, device: torch.device) -> Iterator[tuple[slice, RayBlock, int]]:
        """Blocks with the axes of the part's sinograms, each with its place and its first detector row."""
        source, is_volume = self.source, self.source.geometry.ndim == 3
        row = source.channels * len(part.views) * source.geometry.detector_shape[-1]
        source = replace(source, block_values=max(source.block_values, row * is_volume))
        for rows, views, block in source.blocks(part.rows, part.views, device):
            if is_volume:
                yield rows, block, part.rows[rows].start
            else:
                yield views, RayBlock._make(None if values is None else values[:, 0] for values in block), 0

    @property
    def _precision(self) -> Tensor:
        return voxel_precision(self.sample, self.reduction, Projector(self.source.geometry))

    def _maps(self, part: Part) -> Tensor:
        maps, tissue = (self.store.read(name, part.slices, self.device) for name in ("maps", "tissue"))
        return replace(self.named, maps=maps, tissue=tissue[0] if len(tissue) else None).modelled_maps()


class _Stream:
    """Stands for the `Measurements` of a part, and sums the misfit of its blocks as they go by."""

    def __init__(self, assessor: Assessor, part: Part, counted: NDArray[np.bool_], lengths: Tensor) -> None:
        self._assessor, self._part, self._lengths = assessor, part, lengths
        geometry = assessor.source.geometry
        self._is_foreign = torch.from_numpy(~counted).reshape(*lengths.shape[1:-1], 1)
        self.squares = torch.zeros(2, assessor.source.channels, dtype=torch.float64)
        self.by_ray = torch.zeros(geometry.sinogram_shape[-2:], dtype=torch.float64)

    def __getattr__(self, name: str) -> object:
        return getattr(self._assessor.sample, name)

    def pieces(self, energies: int = 0) -> Iterator[Piece]:
        assessor = self._assessor
        for place, block, first_row in assessor.lines(self._part, assessor.device):
            self._add_misfit(place, block, first_row)
            for piece in assessor.sample.of_part(*block).pieces(energies=energies):
                yield replace(piece, place=as_slice(range(place.start, place.stop)[piece.place]))

    def _add_misfit(self, place: slice, block: RayBlock, first_row: int) -> None:
        is_left_out = (
            self._is_foreign[place] if block.mask is None else self._is_foreign[place] | block.mask.cpu()
        )
        squares, by_ray = misfit_of_rays(
            self._assessor.named, block.sinograms, self._lengths[:, place], is_left_out, first_row
        )
        self.squares += squares
        if by_ray.ndim == 3:
            self.by_ray[as_slice(self._part.views)] += by_ray.square().sum(0)
        else:
            self.by_ray[place] += by_ray.square()
