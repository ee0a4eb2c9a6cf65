"""The second stage of the default solver: the joint descent in the maps A and the coefficients R."""

from dataclasses import replace
from typing import Literal, Protocol

import torch
from torch import Tensor

from adjust_torch.constraints import project_maps
from adjust_torch.physics.model import SpectralModel
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.terms import (
    Expansion,
    LineIntegrals,
    is_infeasible,
    poisson_term,
    relative_residual,
    starting_term,
)
from adjust_torch.solvers.joint.maps.coefficients import refit_coefficients
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes
from adjust_torch.solvers.joint.maps.iteration import Denoiser, Iterate
from adjust_torch.solvers.joint.naming.materials import Materials
from adjust_torch.solvers.monitor import State

# The prior looks for edges after these iterations, and then stays fixed so that the descent can converge.
_EDGE_SEARCHES = (10, 15, 25, 35)
# R, or the expansion of the Poisson term, is renewed this often.
_REVISE_EVERY = 10
# The descent is slow to trade materials that are nearly alike, so it starts from the naming's uniform parts,
# unless those leave this share of the data unexplained.
_FAIR_START = 0.25
# Rays whose variances differ by less than this are weighted alike, which costs a few percent of noise.
_EVEN_ENOUGH = 3.0
# A primal-dual iteration does not fall at every step. A rise of the objective by this factor is more than
# its ripple, and is taken back; the trust in each later expansion is then divided by the second.
_RIPPLE, _DISTRUST = 1.2, 4.0


def weighs_rays(data: Measurements, fit: MapFit, is_masked: bool) -> bool:
    """Whether each ray needs a weight of its own."""
    is_damaged = is_masked or bool(data.unusable_share.any())
    return is_damaged or (fit.is_noisy and data.unevenness > _EVEN_ENOUGH)


class DataSource(Protocol):
    """All that the descent asks of a scan, which may be in memory, on disk or shared between ranks."""

    def term(self, model: SpectralModel, expansion: Expansion | None) -> LineIntegrals:
        """The Poisson term, or without an expansion the linear one."""

    def objective(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        """A term's `misfit` plus the sum of the prior's (M, *grid) `penalty`; the same on all ranks."""

    def residual(self, model: SpectralModel, line_integrals: Tensor, term: LineIntegrals) -> Tensor:
        """Norm of the misfit over the norm of the data."""

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        """Norm of the step over the norm of the maps."""

    def refit(self, atoms: Tensor, coefficients: Tensor, line_integrals: Tensor) -> Tensor | None:
        """Better coefficients, or None."""


class MapDescent:
    """Holds the state of the solve. Only `revise` and the construction wait for the device.

    Args:
        polychromatic: use the dictionary's response, and with it the Poisson term.
        poisson: use the Poisson term even for the linear model, as few counts need.
        term: the linear term, if it is at hand.
        shrinkage: (M, *grid) from `Support.shrinkage`; it is part of the prior.
        start: (M, *grid) feasible maps to start from, in place of the linear start.

    Attributes:
        coefficients: (M, D), R.
        weight: of the total-variation prior.
        is_settled: False while the data term is still provisional, so that a small change means nothing.
    """

    def __init__(
        self,
        source: DataSource,
        fit: MapFit,
        materials: Materials,
        coefficients: Tensor | None = None,
        *,
        polychromatic: bool,
        weight: float | None,
        poisson: bool = False,
        resume: State | None = None,
        term: LineIntegrals | None = None,
        shrinkage: Tensor | None = None,
        start: Tensor | None = None,
    ) -> None:
        self._shrinkage = shrinkage
        self._source, self._fit, self._materials = source, fit, materials
        self._polychromatic, self._poisson = polychromatic, polychromatic or poisson
        self._atoms = materials.dictionary.spectra.detach().to(like := fit.scale)
        named = torch.eye(len(self._atoms))[materials.entries] if coefficients is None else coefficients
        self.coefficients = named.to(like)
        # The maps that the Poisson term is expanded around, with their misfit; none during the linear start.
        self._accepted, self._trust, self._flatness = like.new_zeros(0), 1.0, like.new_zeros(())
        if start is not None:
            self._accepted, term = start / like.view(-1, *[1] * (start.ndim - 1)), None
        if resume is not None:
            state = {name: value.to(like) for name, value in resume.items()}
            self.coefficients, self._flatness = state["coefficients"], state["flatness"]
            # A snapshot without these is from the linear start, or goes through it once more.
            self._accepted, self._trust = state.get("accepted", self._accepted), float(state.get("trust", 1))
            weight, term = float(resume["weight"]), None
        self._use(self._term(self._accepted) if term is None else term)
        self.weight = fit.choose_weight(self._data_term) if weight is None else weight
        if resume is not None:
            self._iterate = Iterate(*(state[name] for name in Iterate._fields))
        elif start is not None:
            self._iterate = self._balanced(self._iteration.start(self._accepted), self._data_term)
        else:
            # A slack that suited this rough start would hold on to its errors.
            self._iterate = fit.start(self._iteration)
        self._denoise = self._denoiser()
        self.is_settled = True

    @property
    def maps(self) -> Tensor:
        return self._fit.maps(self._iterate)

    @property
    def spectra(self) -> Tensor:
        return self.coefficients @ self._atoms

    @property
    def model(self) -> SpectralModel:
        return SpectralModel.of(self._materials.dictionary, self.coefficients, self._polychromatic)

    @property
    def change(self) -> Tensor:
        """Norm of the maps' last step over their norm."""
        return self._source.change(self._iterate.ahead - self._iterate.maps, self._iterate.maps)

    def residual(self) -> Tensor:
        return self._source.residual(self.model, self._fit.projector(self.maps), self._data_term)

    def state(self) -> State:
        numbers = {"weight": self.weight, "trust": self._trust}
        rest = {"coefficients": self.coefficients, "accepted": self._accepted, "flatness": self._flatness}
        return (
            self._iterate._asdict()
            | rest
            | {k: torch.tensor(v, dtype=torch.float64) for k, v in numbers.items()}
        )

    def step(self) -> None:
        self._iterate = self._iteration.step(self._iterate, self._denoise)

    def revise(self, iteration: int) -> None:
        """Renew whatever is due after this many steps."""
        if self.weight and iteration in _EDGE_SEARCHES and self._fit.prior.adapts:
            self._flatness = self._fit.prior.flatness(self._iterate.maps)
            self._denoise = self._denoiser()
        may_move = self._materials.subspace is not None
        self.is_settled = iteration > 3 * _REVISE_EVERY or not (self._poisson or may_move)
        if iteration % _REVISE_EVERY:
            return
        if self._poisson:
            self._expand()
        elif may_move:
            better = self._source.refit(self._atoms, self.coefficients, self._fit.projector(self.maps))
            if better is not None:
                self.coefficients, self.is_settled = better, False
                self._use(self._term(self._accepted))

    def _expand(self) -> None:
        """Expand around the present maps if the objective has not risen; else go back, and trust less."""
        maps = self._iterate.maps
        term = self._term(maps)
        if self._accepted.numel():
            before, now = self._objective(self._data_term, self._accepted), self._objective(term, maps)
            if not now <= _RIPPLE * before:
                self._trust, maps = self._trust / _DISTRUST, self._accepted
                self._use(term := self._term(maps))
                self._iterate, self.is_settled = self._balanced(self._iteration.start(maps), term), False
                return
        self._accepted = maps
        self._use(term)
        self._iterate = self._balanced(self._iterate, term)

    def _balanced(self, iterate: Iterate, term: LineIntegrals) -> Iterate:
        """With the slack that is best for its maps.

        A new target moves far wherever a ray says little. Until the slack has taken that up, it would pull
        on the maps with the weight of the sharpest ray.
        """
        if term.excess is None:
            return iterate
        iteration, scale = self._iteration, self._fit.scale
        residual = (iteration.projector(iterate.maps) - iteration.target).movedim(0, -1)
        slack = torch.empty_like(residual)
        for line, excess, left in zip(slack, term.excess, residual, strict=True):
            excess = (excess / scale.outer(scale)).double()
            dual = torch.linalg.solve_ex(excess + iteration.covariance, left.double()[..., None]).result
            line.copy_(-(excess @ dual)[..., 0])
        slack = slack.movedim(-1, 0).contiguous()
        return iterate._replace(slack=slack, slack_ahead=slack)

    def _objective(self, term: LineIntegrals, maps: Tensor) -> float:
        assert term.misfit is not None
        penalty = self._fit.prior.penalty(maps, self.weight, self._flatness)
        if self.weight and self._shrinkage is not None:
            penalty = penalty + 2 * maps * self._shrinkage / self._fit.prior.step_size
        return float(self._source.objective(term.misfit, penalty))

    def _term(self, maps: Tensor) -> LineIntegrals:
        return self._source.term(self.model, self._fit.expansion(maps, self._trust) if maps.numel() else None)

    def _use(self, term: LineIntegrals) -> None:
        self._iteration = self._fit.iteration(term)
        # Only the choice of the weight needs each ray's covariance again, and only at the start.
        self._data_term = replace(term, excess=None) if hasattr(self, "weight") else term

    def _denoiser(self) -> Denoiser | None:
        if not self.weight:
            return None
        denoise, shrinkage = self._fit.prior.denoiser(self.weight, self._flatness), self._shrinkage
        return denoise if shrinkage is None else lambda maps, flux: denoise(maps - shrinkage, flux)


class WholeScan:
    """The `DataSource` of a scan that is in memory."""

    def __init__(
        self, data: Measurements, materials: Materials, weigh_rays: bool, row_sum: Literal["equal", "at_most"]
    ) -> None:
        self._data, self._subspace, self._weigh_rays, self._row_sum = (
            data,
            materials.subspace,
            weigh_rays,
            row_sum,
        )

    def term(self, model: SpectralModel, expansion: Expansion | None) -> LineIntegrals:
        if expansion is None:
            return starting_term(self._data, model, self._weigh_rays)
        return poisson_term(self._data, model, expansion)

    def objective(self, misfit: Tensor, penalty: Tensor) -> Tensor:
        return misfit + penalty.sum(dtype=torch.float64)

    def residual(self, model: SpectralModel, line_integrals: Tensor, term: LineIntegrals) -> Tensor:
        return relative_residual(self._data, model, line_integrals)

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        return step.norm() / maps.norm().clamp_min(1e-30)

    def refit(self, atoms: Tensor, coefficients: Tensor, line_integrals: Tensor) -> Tensor | None:
        assert self._subspace is not None
        return refit_coefficients(
            self._data, self._subspace, atoms, coefficients, line_integrals, self._row_sum
        )


class Descent(MapDescent):
    """The descent on a scan that is in memory."""

    def __init__(
        self,
        data: Measurements,
        projector: Projector,
        materials: Materials,
        *,
        weight: float | None,
        polychromatic: bool,
        row_sum: Literal["equal", "at_most"],
        poisson: bool = False,
        resume: State | None = None,
    ) -> None:
        spectra = materials.dictionary.spectra.detach()[materials.entries].to(data.sinograms)
        named = torch.eye(len(materials.dictionary))[materials.entries].to(spectra)
        model = SpectralModel.of(materials.dictionary, named, polychromatic)
        term = starting_term(data, model, weigh_rays=False)
        scale = amplitudes(projector, term.target, materials.bound)
        start = None
        if (support := materials.support) is not None:
            scale = support.amplitudes(materials.entries, projector, term.target, scale)
            start = project_maps(support.maps(materials.entries).to(scale), materials.bound, dim=0)
            if not relative_residual(data, model, projector(start)) < _FAIR_START:
                start = None
        infeasible = not (polychromatic or poisson) and is_infeasible(data, spectra)
        fit = MapFit.of(projector, term.typical, scale, materials.bound, infeasible)
        weigh_rays = weighs_rays(data, fit, data.mask is not None)
        super().__init__(
            WholeScan(data, materials, weigh_rays, row_sum),
            fit,
            materials,
            polychromatic=polychromatic,
            poisson=poisson,
            weight=weight,
            resume=resume,
            term=None if weigh_rays else term,
            start=start,
            shrinkage=None if support is None else support.shrinkage(materials.entries, fit.prior, projector),
        )
