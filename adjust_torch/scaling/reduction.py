"""The pass over a part of a scan that keeps M values of each ray, never its C channels."""

from dataclasses import dataclass, replace

import torch

from adjust_torch.scaling.parts import Part, as_slice
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import Source
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.measurements.terms import (
    Expansion,
    LineIntegrals,
    SpectralModel,
    poisson_term,
    starting_term,
)


@dataclass(frozen=True)
class Reducer:
    """The data term of one part. `peers` are the ranks that solve the rest of the same problem."""

    source: Source
    sample: Measurements
    part: Part
    peers: Ranks

    def term(
        self, model: SpectralModel, weigh_rays: bool, expansion: Expansion | None = None
    ) -> LineIntegrals:
        """The starting term, or the Poisson term of an `expansion`."""
        part, count = self.part, len(model.spectra)
        shape = (len(part.rows), len(part.views), self.source.geometry.detector_shape[-1])
        target, sharings = model.spectra.new_empty(count, *shape), []
        excess = target.new_empty(*shape, count, count) if weigh_rays or expansion is not None else None
        misfit = target.new_zeros((), dtype=torch.float64)
        for rows, views, block in self.source.blocks(part.rows, part.views, target.device):
            data, seen = self.sample.of_part(*block), model.of_rows(as_slice(part.rows[rows]))
            if expansion is None:
                term = starting_term(data, seen, weigh_rays)
            else:
                here = replace(expansion, anchor=expansion.anchor.reshape(target.shape)[:, rows, views])
                term = poisson_term(data, seen, here)
                assert term.misfit is not None
                misfit = misfit + term.misfit
            target[:, rows, views] = term.target
            if excess is not None and term.excess is not None:
                excess[rows, views] = term.excess
                sharings.append((rows, views, term.shared))
        shape_of_part = shape[-self.source.geometry.ndim :]
        term = replace(term, target=target.view(count, *shape_of_part), misfit=misfit)
        if excess is None:
            return term

        # What a block's rays share is a multiple of the typical covariance. The least is shared by all.
        least = self.peers.min(torch.stack([shared.trace() for *_, shared in sharings]).min())
        common = term.typical * least / term.typical.trace()
        for rows, views, shared in sharings:
            excess[rows, views] += (shared - common).to(excess)
        return replace(term, shared=common, excess=excess.view(*shape_of_part, count, count))
