"""The rays of one part of a scan, of which M values each are kept, never their C channels."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.devices import batch_values
from adjust_torch.measurements.expansion import LineIntegrals, Reduction
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import Part, as_slice, is_layered
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import Source
from adjust_torch.solvers.joint.maps.fit import completed


@dataclass(frozen=True)
class PartOfScan:
    """What the descent asks of a scan. `peers` are the ranks that solve the rest of the same problem.

    With the projector of a `plane`, each row is `completed` as a 2D scan. Blocks must then hold all views.
    """

    source: Source
    sample: Measurements
    reduction: Reduction
    part: Part
    peers: Ranks
    plane: Projector | None = None

    def line_integrals(self, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        part, count, geometry = self.part, len(self.reduction.spectra), self.source.geometry
        shape: tuple[int, ...] = (len(part.rows), len(part.views), geometry.detector_shape[-1])
        target = self.reduction.spectra.new_empty(count, *shape)
        curvature = target.new_empty(count, *target.shape) if weigh_rays else None
        for rows, views, block in self.source.blocks(part.rows, part.views, target.device):
            reduction = replace(self.reduction, model=self.reduction.model.of_rows(as_slice(part.rows[rows])))
            own = None if anchor is None else anchor.reshape(target.shape)[:, rows, views]
            data = self.sample.of_part(*block)
            data = data if self.plane is None else completed(data, self.plane)
            target[:, rows, views], found = reduction.line_integrals(data, own, weigh_rays)
            if curvature is not None and found is not None:
                curvature[:, :, rows, views] = found
        shape = shape[-geometry.ndim :]
        return LineIntegrals(
            target.view(count, *shape), None if curvature is None else curvature.view(count, count, *shape)
        )

    def mean_over_views(self, values: Tensor) -> Tensor:
        if self.part.is_slab:
            return values.mean(-2, keepdim=True)
        return self.peers.sum(values.sum(-2, keepdim=True)) / self.source.geometry.views

    def residual(self, lengths: Tensor, target: Tensor) -> Tensor:
        return ratio(self.peers.sum(self.residual_squares(lengths, target)))

    def residual_squares(self, lengths: Tensor, target: Tensor) -> Tensor:
        """Of the misfit and the data, in the attenuation that the line integrals stand for."""
        # Only in a stack do some of the rays belong to the core alone.
        rays = (slice(None), self.part.inner) if is_layered(self.source.geometry) else ()
        metric, at_once = torch.linalg.qr(self.reduction.spectra.T).R, batch_values(1 << 16, target.device)
        pairs = zip(*(one[rays].flatten(1).split(at_once, 1) for one in (lengths, target)), strict=True)
        sums = [squares(metric @ (own - wanted), metric @ wanted) for own, wanted in pairs]
        return torch.stack(sums).sum(0)

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        return ratio(self.peers.sum(squares(step[:, self.part.inner], maps[:, self.part.inner])))


def squares(above: Tensor, below: Tensor) -> Tensor:
    """Their two sums, which add up over the parts of a scan."""
    return torch.stack([above.square().sum(), below.square().sum()])


def ratio(sums: Tensor) -> Tensor:
    """Of two norms, from their `squares`."""
    return (sums[0] / sums[1].clamp_min(1e-30)).sqrt()
