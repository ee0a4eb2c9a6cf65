"""The default solver's descent on one part of a scan."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.scaling.reduction import Reducer
from adjust_torch.solvers import State
from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.data.terms import LineIntegrals
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.fit import MapFit
from adjust_torch.solvers.joint.naming.materials import Materials


@dataclass(frozen=True)
class Spectra:
    """What the maps of all parts stand for: the materials, and the (M, D) coefficients R."""

    materials: Materials
    coefficients: Tensor
    polychromatic: bool


class PartDescent(Descent):
    """R stays as it is given. The measures of progress are over the cores of all the reducer's peers."""

    def __init__(
        self,
        reducer: Reducer,
        fit: MapFit,
        spectra: Spectra,
        weigh_rays: bool,
        weight: float,
        resume: State | None,
    ) -> None:
        self._reducer, self._fit, self._weigh_rays = reducer, fit, weigh_rays
        part = reducer.part
        self._core: tuple[slice, ...] = (slice(None), part.inner) if part.core != part.rows else ()
        self._name(spectra.materials, spectra.polychromatic, fit.scale)
        self.coefficients = spectra.coefficients.to(fit.scale)
        self._metric = torch.linalg.qr((self.spectra * fit.scale[:, None]).T).R
        self._begin(None, weight, resume)

    @property
    def change(self) -> Tensor:
        maps = self._iterate.maps[self._core]
        return self._ratio(self._iterate.ahead[self._core] - maps, maps)

    def residual(self) -> Tensor:
        """Of the attenuation that the line integrals stand for; the channels themselves are not at hand."""
        target = self._iteration.target[self._core].flatten(1)
        misfit = self._fit.projector(self._iterate.maps)[self._core].flatten(1) - target
        return self._ratio(self._metric @ misfit, self._metric @ target)

    def _ratio(self, above: Tensor, below: Tensor) -> Tensor:
        squares = self._reducer.peers.sum(torch.stack([above.square().sum(), below.square().sum()]))
        return (squares[0] / squares[1].clamp_min(1e-30)).sqrt()

    def _refit(self, subspace: Subspace) -> None:
        return None

    def _term(self) -> LineIntegrals:
        anchor = self._anchor if self._anchor.numel() else None
        return self._reducer.term(self._model(), self._weigh_rays, anchor)
