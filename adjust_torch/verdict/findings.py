"""All that the verdict needs to know of a scan, gathered whole or part by part."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.projectors import Projector
from adjust_torch.verdict.cells import Cells, Pooling
from adjust_torch.verdict.residual import scanner_shifts, split_residual
from adjust_torch.verdict.spatial import Coarse, SpatialSums, spatial_sums

# Detection limits are those of a rod with this share of the grid's width.
_ROD_WIDTH = 0.1


@dataclass(frozen=True)
class Findings:
    """Small tensors on the CPU. Those of the parts of a volume are joined with `+`."""

    cells: Cells
    spatial: SpatialSums

    def __add__(self, other: "Findings") -> "Findings":
        spatial = SpatialSums(*map(torch.add, vars(self.spatial).values(), vars(other.spatial).values()))
        return Findings(self.cells + other.cells, spatial)

    def to_state(self) -> dict[str, Tensor]:
        return {
            f"{name}.{key}": value for name, part in vars(self).items() for key, value in vars(part).items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "Findings":
        """The inverse of `to_state`; other keys are ignored."""

        def part(name: str, kind: Any) -> Any:
            return kind(*(state[f"{name}.{field.name}"] for field in fields(kind)))

        return cls(part("cells", Cells), part("spatial", SpatialSums))


class Gathered(NamedTuple):
    """`Findings`, and the fields of `Uncertainty` that are as large as the grid."""

    findings: Findings
    shortfall: Tensor
    noise: Tensor


def gather(
    data: Measurements,
    projector: Projector,
    reduction: Reduction,
    maps: Tensor,
    bound: float | None,
    core: slice = slice(None),
    share: float = 1.0,
    counted: Tensor | None = None,
    lengths: Tensor | None = None,
) -> Gathered:
    """Compare the (M, *grid) maps with the scan, or with one part of it. This reads the scan once.

    Args:
        data, projector: the rays of this part.
        core: the slices that this part answers for, if it overlaps others.
        share: of the volume's slices that lie in `core`.
        counted: (detector_rows, views) True for the lines that it answers for; None for all.
        lengths: the maps' line integrals, if they are at hand.
    """
    pooling, coarse = Pooling(projector.geometry, maps, share), Coarse(projector, maps)
    lengths = projector(maps) if lengths is None else lengths
    own = torch.ones_like(lengths[0, ..., :1]) if counted is None else counted[..., None].to(lengths)
    residual = split_residual(data, reduction, lengths, pooling, own)
    sums, rays = pooling.sums(lengths * own), pooling.sums(own.expand_as(lengths[0]))
    rod = pooling.sums(coarse.projector(coarse.rod(_ROD_WIDTH)) * own)
    shifts = rays * scanner_shifts(reduction.model, lengths, pooling)
    del lengths
    cells = Cells(*(values.cpu() for values in (*residual.sums, rays, sums, rod, shifts)))
    shortfall = projector.fbp(residual.steps)
    gathered = coarse.projector.T(torch.stack([residual.level, torch.ones_like(residual.level)]))
    noise = coarse.refined((gathered[:1] / gathered[1].clamp_min(1e-30)).relu().sqrt())[0]
    spatial = spatial_sums(maps, shortfall, residual, projector, coarse, reduction, bound, core, own)
    return Gathered(Findings(cells, spatial), shortfall, noise)
