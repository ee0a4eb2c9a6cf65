"""All that the verdict needs to know of a scan, gathered whole or part by part."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.verdict.cells import Cells, Pooling, leaks
from adjust_torch.solvers.joint.verdict.model import FittedModel
from adjust_torch.solvers.joint.verdict.regions import RegionSums, labels_of, region_sums
from adjust_torch.solvers.joint.verdict.residual import scanner_effects, split_residual
from adjust_torch.solvers.joint.verdict.spatial import SpatialSums, deviations, spatial_sums
from adjust_torch.solvers.joint.verdict.tomography import Tomography
from adjust_torch.solvers.joint.verdict.uniform import uniform_regions
from adjust_torch.solvers.monitor import State

# Detection limits are those of a rod with this share of the grid's width.
_ROD_WIDTH = 0.1


@dataclass(frozen=True)
class Findings:
    """Small tensors on the CPU. Those of the parts of a volume are joined with `+`."""

    cells: Cells
    spatial: SpatialSums
    regions: RegionSums

    def __add__(self, other: "Findings") -> "Findings":
        def added(ours: Any, theirs: Any) -> Any:
            return type(ours)(*map(torch.add, vars(ours).values(), vars(theirs).values()))

        spatial, regions = added(self.spatial, other.spatial), added(self.regions, other.regions)
        return Findings(self.cells + other.cells, spatial, regions)

    def to_state(self) -> State:
        return {
            f"{name}.{key}": value for name, part in vars(self).items() for key, value in vars(part).items()
        }

    @classmethod
    def from_state(cls, state: State) -> "Findings":
        """The inverse of `to_state`; other keys are ignored."""

        def part(name: str, kind: Any) -> Any:
            return kind(*(state[f"{name}.{field.name}"] for field in fields(kind)))

        return cls(part("cells", Cells), part("spatial", SpatialSums), part("regions", RegionSums))


@dataclass(frozen=True)
class Gathered:
    """`Findings`, and the fields of `Result` that are as large as the grid."""

    findings: Findings
    deviations: Tensor
    region_labels: Tensor


def gather(
    data: Measurements,
    projector: Projector,
    model: FittedModel,
    maps: Tensor,
    masks: Sequence[Tensor] | None,
    core: slice = slice(None),
    share: float = 1.0,
    counted: Tensor | None = None,
) -> Gathered:
    """Compare the maps with the scan, or with one part of it. This reads the scan once.

    Args:
        data, projector: the rays of this part.
        maps: (M, *grid), those of the result, empty ones included.
        masks: (*grid) boolean, one per region, and False outside `core`; None takes the uniform regions.
        core: the slices that this part answers for, if it overlaps others.
        share: of the volume's slices that lie in `core`.
        counted: (detector_rows, views) True for the lines that it answers for; None for all.
    """
    all_maps, maps = maps, maps if all(model.is_used) else maps[model.is_used]
    tomography, pooling = Tomography(projector, maps), Pooling(projector.geometry, maps, share)
    lengths = projector(maps)
    own = torch.ones_like(lengths[0, ..., :1]) if counted is None else counted[..., None].to(lengths)
    residual = split_residual(data, model, lengths, pooling, own)
    misfit, by_view, by_column, weights = residual.sums
    sums, rays = pooling.sums(lengths * own), pooling.sums(own.expand_as(lengths[0]))
    rod = pooling.sums(tomography.coarse.projector(tomography.coarse.rod(_ROD_WIDTH)) * own)
    scanner = scanner_effects(data, model, lengths, pooling, weights, rays)
    del lengths
    drift = leaks(scanner[0].flatten(2).cpu(), sums.flatten(1).cpu()).to(maps)
    spatial = spatial_sums(maps, residual, tomography, model.bound, drift, core, own)
    spread = deviations(residual, tomography)
    if masks is None:
        labels = torch.zeros_like(maps[0], dtype=torch.int16)
        labels[core] = uniform_regions(maps[:, core], spread[:, core])
        masks = [labels == number for number in range(1, int(labels.max()) + 1)]
    else:
        labels = labels_of(masks, maps[0])
    regions, readouts = region_sums(masks, maps, residual, tomography, pooling)
    cells = (misfit, by_view, by_column, weights, rays, sums, rod, readouts, *scanner)
    findings = Findings(Cells(*(values.cpu() for values in cells)), spatial, regions)
    if len(all_maps) > len(maps):
        used, spread = spread, torch.zeros_like(all_maps)
        spread[model.is_used] = used
    return Gathered(findings, spread, labels)
