"""The second stage of the default solver: the joint descent in the maps A and the coefficients R."""

from typing import Literal

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.subspace import Subspace
from adjust_torch.solvers.joint.data.terms import (
    LineIntegrals,
    SpectralModel,
    is_infeasible,
    linear_term,
    polychromatic_term,
    relative_residual,
)
from adjust_torch.solvers.joint.maps.coefficients import refit_coefficients
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes
from adjust_torch.solvers.joint.maps.iteration import Denoiser, Iterate
from adjust_torch.solvers.joint.naming.materials import Materials
from adjust_torch.solvers.monitor import State

# The prior looks for edges after these iterations, and then stays fixed so that the descent can converge.
_EDGE_SEARCHES = (10, 15, 25, 35)
# R, or the expansion of the polychromatic term, is renewed this often.
_REVISE_EVERY = 10
# Rays whose variances differ by less than this are weighted alike, which costs a few percent of noise.
_EVEN_ENOUGH = 3.0


def weighs_rays(data: Measurements, fit: MapFit, is_masked: bool) -> bool:
    """Whether each ray needs a weight of its own."""
    is_damaged = is_masked or bool(data.unusable_share.any())
    return is_damaged or (fit.is_noisy and data.unevenness > _EVEN_ENOUGH)


class Descent:
    """Holds the state of the solve. Only `revise` and the construction wait for the device.

    Attributes:
        coefficients: (M, D), R.
        weight: of the total-variation prior.
        change: norm of the maps' last step over their norm.
        is_settled: False while the data term is still provisional, so that a small change means nothing.
    """

    def __init__(
        self,
        data: Measurements,
        projector: Projector,
        materials: Materials,
        *,
        weight: float | None,
        polychromatic: bool,
        row_sum: Literal["equal", "at_most"],
        resume: State | None = None,
    ) -> None:
        self._data, self._row_sum = data, row_sum
        self._name(materials, polychromatic, data.sinograms)
        term = linear_term(data, self.spectra, weigh_rays=False)
        scale = amplitudes(projector, term.target, materials.bound)
        infeasible = not polychromatic and is_infeasible(data, self.spectra)
        self._fit = MapFit.of(projector, term.typical, scale, materials.bound, infeasible)
        self._weigh_rays = weighs_rays(data, self._fit, data.mask is not None)
        self._begin(None if self._weigh_rays else term, weight, resume)

    def _name(self, materials: Materials, polychromatic: bool, like: Tensor) -> None:
        self._materials, self._polychromatic = materials, polychromatic
        self._atoms = materials.dictionary.spectra.detach().to(like)
        self.coefficients = torch.eye(len(self._atoms))[materials.entries].to(like)
        # The line integrals that the polychromatic term is expanded around; empty during the linear start.
        self._anchor = like.new_zeros(0)

    def _begin(self, term: LineIntegrals | None, weight: float | None, resume: State | None) -> None:
        """Set up the first step, or the one after `resume`. `term` is the data term if it is at hand."""
        like = self.coefficients
        if resume is not None:
            state = {name: value.to(like) for name, value in resume.items()}
            self.coefficients, self._anchor, self._flatness = (
                state["coefficients"],
                state["anchor"],
                state["flatness"],
            )
            weight = float(resume["weight"])
        if term is None or resume is not None:
            term = self._term()
        self.weight = self._fit.choose_weight(term) if weight is None else weight
        self._iteration = self._fit.iteration(term)
        if resume is None:
            self._iterate, self._flatness = self._iteration.start(), like.new_zeros(())
        else:
            self._iterate = Iterate(*(state[name] for name in Iterate._fields))
        self._denoise = self._denoiser()
        self.is_settled = True

    @property
    def maps(self) -> Tensor:
        return self._fit.maps(self._iterate)

    @property
    def spectra(self) -> Tensor:
        return self.coefficients @ self._atoms

    @property
    def change(self) -> Tensor:
        maps = self._iterate.maps
        return (self._iterate.ahead - maps).norm() / maps.norm().clamp_min(1e-30)

    def residual(self) -> Tensor:
        return relative_residual(self._data, self._model(), self._fit.projector(self.maps))

    def state(self) -> State:
        weight = torch.tensor(self.weight, dtype=torch.float64)
        rest = {"coefficients": self.coefficients, "anchor": self._anchor, "flatness": self._flatness}
        return self._iterate._asdict() | rest | {"weight": weight}

    def step(self) -> None:
        self._iterate = self._iteration.step(self._iterate, self._denoise)

    def revise(self, iteration: int) -> None:
        """Renew whatever is due after this many steps."""
        if self.weight and iteration in _EDGE_SEARCHES and self._fit.prior.adapts:
            self._flatness = self._fit.prior.flatness(self._iterate.maps)
            self._denoise = self._denoiser()
        subspace, is_due = self._materials.subspace, iteration % _REVISE_EVERY == 0
        self.is_settled = iteration > 3 * _REVISE_EVERY or not (self._polychromatic or subspace)
        if is_due and self._polychromatic:
            self._anchor = self._fit.projector(self.maps)
            self._iteration = self._fit.iteration(self._term())
        elif is_due and subspace is not None and (better := self._refit(subspace)) is not None:
            self.coefficients, self.is_settled = better, False
            self._iteration = self._fit.iteration(self._term())

    def _refit(self, subspace: Subspace) -> Tensor | None:
        line_integrals = self._fit.projector(self.maps)
        return refit_coefficients(
            self._data, subspace, self._atoms, self.coefficients, line_integrals, self._row_sum
        )

    def _denoiser(self) -> Denoiser | None:
        return self._fit.prior.denoiser(self.weight, self._flatness) if self.weight else None

    def _model(self) -> SpectralModel:
        dictionary = self._materials.dictionary
        if not self._polychromatic:
            return SpectralModel(self.spectra)
        fine_spectra, response = dictionary.fine_spectra, dictionary.response
        assert fine_spectra is not None and response is not None
        like = self.coefficients
        return SpectralModel(self.spectra, like @ fine_spectra.to(like), response.to(like))

    def _term(self) -> LineIntegrals:
        if self._anchor.numel():
            return polychromatic_term(self._data, self._model(), self._anchor)
        return linear_term(self._data, self.spectra, self._weigh_rays)
