"""The default solver's descent on one part of a scan."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.scaling.reduction import Reducer
from adjust_torch.solvers import State
from adjust_torch.measurements.terms import Expansion, LineIntegrals, SpectralModel
from adjust_torch.solvers.joint.maps.descent import MapDescent
from adjust_torch.solvers.joint.maps.fit import MapFit, is_stack
from adjust_torch.solvers.joint.naming.materials import Materials


@dataclass(frozen=True)
class Spectra:
    """What the maps of all parts stand for: the materials, and the (M, D) coefficients R.

    `start` has the maps on the survey's grid from which a polychromatic solve sets out, if there are any.
    """

    materials: Materials
    coefficients: Tensor
    polychromatic: bool
    start: Tensor | None = None

    @property
    def is_poisson(self) -> bool:
        return self.polychromatic or self.materials.poisson

    def model(self, device: torch.device) -> SpectralModel:
        return SpectralModel.of(self.materials.dictionary, self.coefficients.to(device), self.polychromatic)


class PartOfScan:
    """The `DataSource` of one part. Progress is measured over the cores of all the reducer's peers."""

    def __init__(self, reducer: Reducer, weigh_rays: bool) -> None:
        self._reducer, self._weigh_rays = reducer, weigh_rays
        part = reducer.part
        self._core = (slice(None), part.inner)
        # Only in a stack do some of the rays belong to the core alone.
        self._rays = self._core if is_stack(reducer.source.geometry) else ()

    def term(self, model: SpectralModel, expansion: Expansion | None) -> LineIntegrals:
        return self._reducer.term(model, self._weigh_rays, expansion)

    def objective(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        # Ranks that share the views each hold the same maps; ranks with slabs each hold their own.
        part, peers = self._reducer.part, self._reducer.peers
        share = 1 if part.is_slab else len(part.views) / self._reducer.source.geometry.views
        return peers.sum(misfit + share * penalty.sum(dtype=torch.float64))

    def residual(self, model: SpectralModel, line_integrals: Tensor, term: LineIntegrals) -> Tensor:
        """Of the attenuation that the line integrals stand for; the channels themselves are not at hand."""
        metric, target = torch.linalg.qr(model.spectra.T).R, term.target[self._rays].flatten(1)
        return self._ratio(metric @ (line_integrals[self._rays].flatten(1) - target), metric @ target)

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        return self._ratio(step[self._core], maps[self._core])

    def refit(self, atoms: Tensor, coefficients: Tensor, line_integrals: Tensor) -> None:
        return None

    def _ratio(self, above: Tensor, below: Tensor) -> Tensor:
        squares = self._reducer.peers.sum(torch.stack([above.square().sum(), below.square().sum()]))
        return (squares[0] / squares[1].clamp_min(1e-30)).sqrt()


class PartDescent(MapDescent):
    """R stays as it is given."""

    def __init__(
        self,
        reducer: Reducer,
        fit: MapFit,
        spectra: Spectra,
        weigh_rays: bool,
        weight: float,
        resume: State | None,
        shrinkage: Tensor | None = None,
        start: Tensor | None = None,
    ) -> None:
        source = PartOfScan(reducer, weigh_rays)
        super().__init__(
            source,
            fit,
            spectra.materials,
            spectra.coefficients,
            polychromatic=spectra.polychromatic,
            poisson=spectra.materials.poisson,
            weight=weight,
            resume=resume,
            shrinkage=shrinkage,
            start=start,
        )
