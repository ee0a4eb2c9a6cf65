"""Barber et al. 2016: primal-dual steps (MOCCA) on the Poisson likelihood with bounded total variation."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._loop import mix
from adjust_torch.solvers.methods._naming import KnownMaterialsOptions
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.one_step.poisson import ExpectedRays, PoissonModel, one_step_result, per_material
from adjust_torch.solvers.one_step.roughness import neighbour_pairs

_BISECTIONS = 20
# The preview's voxels are this many times wider, unless that leaves fewer than the least along a side.
_PREVIEW_BINNING, _PREVIEW_LEAST_SIDE = 4, 24
# Rounds of correction for beam hardening and masked channels.
_PREVIEW_ROUNDS = 10
# Binning loses some of the variation, and a bound that is too tight biases the maps.
_PREVIEW_MARGIN = 1.25
# The share of the primal step that the differences of each map take, against the data.
_EDGE_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Options(KnownMaterialsOptions):
    """The published number of iterations, with bounds and steps chosen from the data.

    Attributes:
        tv_bound: the most that a map's absolute differences along the axes may sum to; one number, or one
            for each material. None takes those of a coarse filtered back projection.
        step_ratio: lengthens the steps of the maps and shortens those of the dual variables. It changes the
            speed but not the solution.
    """

    max_iterations: int = 10000
    tv_bound: float | list[float] | None = None
    step_ratio: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("step_ratio")


class PrimalDual:
    """Chambolle and Pock's steps on a model that is linearised anew in each iteration.

    Step sizes follow Pock and Chambolle's diagonal rule, for synthetic materials and channel weights under
    which a typical ray's Fisher information is the identity. The start is a preview, because from empty
    maps the concave part of the model drives such long steps to diverge.
    """

    def __init__(self, model: PoissonModel, options: Options) -> None:
        geometry, maps = model.projector.geometry, _preview(model)
        self.model, self._pairs = model, neighbour_pairs(geometry.ndim, diagonals=False)
        variation = torch.cat([(maps[to] - maps[at]).flatten(1) for at, to in self._pairs], 1).abs().sum(1)
        bounds = (_PREVIEW_MARGIN * variation).tolist() if options.tv_bound is None else options.tv_bound
        self.bounds = per_material(bounds, "tv_bound", model)
        information = model.information()
        scales = information.diagonal().rsqrt()
        values, vectors = torch.linalg.eigh(information * scales * scales[:, None])
        self._to_real = (scales[:, None] * vectors * values.rsqrt()).to(maps)
        self._to_synthetic = torch.linalg.inv(self._to_real)
        self._synthetic_spectra = self._to_real.T @ model.spectra
        self._channel_weights = model.typical_counts.sqrt()[:, None]
        self._lengths = model.ray_lengths()[None].clamp(min=1e-3 * geometry.pixel_sizes[-1])
        # This balances the two kinds of step for the weakest component that the scan still determines.
        spread = (self._to_real.T @ model.channel_spectra).abs() @ self._channel_weights
        self._ratio = (
            options.step_ratio * spread.mean() / (self._lengths.mean() * geometry.pixel_sizes[-1]).sqrt()
        )
        seen = model.projector.T(torch.ones_like(self._lengths)).mean() * spread.mean()
        rows = self._to_real.abs().sum(1, keepdim=True)
        weights = _EDGE_SHARE * seen / (2 * geometry.ndim * rows)
        self._edge_load = (2 * geometry.ndim * self._to_real.abs().T @ weights).view_as(self.bounds)
        self._edge_steps = (weights / (2 * self._ratio * rows)).view_as(self.bounds)
        self.state = {
            "maps": maps,
            "ahead": maps,
            "dual": torch.zeros_like(model.counts),
            "dual_slope": torch.zeros_like(model.counts),
            "lines": model.projector(maps),
            "edge_dual": maps.new_zeros(geometry.ndim, *maps.shape),
        }

    def iterate(self) -> None:
        state, projector = self.state, self.model.projector
        lines = projector(state["ahead"])
        moved = mix(self._to_synthetic, lines - state["lines"])
        others = moved, self._lengths, state["dual"], state["dual_slope"]
        sums = projector.T(self.model.over_rays(self._update_duals, lines, *others)[0])
        gradient, load = sums.tensor_split(2)
        gradient += mix(self._to_real.T, self._update_edge_dual())
        step = mix(self._to_real, self._ratio * gradient / (load + self._edge_load))
        state.update(maps=state["maps"] - step, ahead=state["maps"] - 2 * step, lines=lines)

    def measures(self) -> dict[str, Tensor]:
        return self.model.measures(self.state["maps"])

    def _update_duals(
        self, rays: ExpectedRays, moved: Tensor, lengths: Tensor, dual: Tensor, dual_slope: Tensor
    ) -> list[Tensor]:
        """Updates `dual` and `dual_slope`, its change over its step, in place.

        `moved` is the change in the synthetic line integrals. Returns each material's slope, then
        its load on the step.
        """
        model, spectra = self.model, self._synthetic_spectra
        # The exponential goes on as a line for negative attenuation, which keeps early steps tame.
        decay = rays.attenuation.relu().neg_().exp_()
        transmission = model.to_channels(decay - rays.attenuation.clamp(max=0))
        jacobian = model.to_channels(spectra[..., None] * decay).div_(transmission)  # (M, C, n)
        sizes, drift = jacobian.abs(), (jacobian * moved[:, None]).sum(0)
        steps = (self._channel_weights / (self._ratio * lengths)).div_(sizes.sum(0).add_(1e-20)).add_(1e-20)
        expected = transmission.mul_(rays.open_beam)
        excess = rays.counts - expected
        # The concave part of the local model is linearised at the last iteration's mirror point.
        pull = drift.add_(dual_slope).mul_(excess.clamp(max=0).neg_()).add_(excess)
        torch.div(pull.sub_(dual), expected + steps, out=dual_slope)
        dual.addcmul_(steps, dual_slope)
        return [torch.cat([jacobian.mul_(dual).sum(1), self._channel_weights[:, 0] @ sizes])]

    def _update_edge_dual(self) -> Tensor:
        """Returns the adjoint of the differences, applied to the new dual variable."""
        ahead, edges = self.state["ahead"], self.state["edge_dual"]
        for values, (at, to) in zip(edges, self._pairs, strict=True):
            values[at].addcmul_(self._edge_steps, ahead[to] - ahead[at])
        sizes, allowed = edges.abs(), self.bounds * self._edge_steps
        axes = [0, *range(2, edges.ndim)]
        lowest, width = torch.zeros_like(allowed), sizes.amax(axes).view_as(allowed)
        for _ in range(_BISECTIONS):
            width = width / 2
            is_over = (sizes - (lowest + width)).relu_().sum(axes).view_as(allowed) > allowed
            lowest = lowest + width * is_over
        edges.clamp_(-lowest, lowest)
        gradient = torch.zeros_like(ahead)
        for values, (at, to) in zip(edges, self._pairs, strict=True):
            gradient[to].add_(values[at])
            gradient[at].sub_(values[at])
        return gradient


def _preview(model: PoissonModel) -> Tensor:
    """Coarse maps with little noise: a decomposition of each ray, back projected and binned."""
    weighted = model.channel_spectra.double() * model.typical_counts
    unmixing = torch.linalg.solve(model.information(), weighted).to(model.counts)

    def correction(rays: ExpectedRays, sinograms: Tensor) -> list[Tensor]:
        misfit = sinograms + model.to_channels(rays.attenuation.neg().exp_()).log()
        return [unmixing @ misfit.masked_fill_(rays.open_beam == 0, 0)]

    lines = mix(unmixing, model.sinograms)
    for _ in range(_PREVIEW_ROUNDS):
        lines += model.over_rays(correction, lines, model.sinograms)[0]
    maps = model.projector.fbp(lines)
    coarse = [max(side // _PREVIEW_BINNING, min(side, _PREVIEW_LEAST_SIDE)) for side in maps.shape[1:]]
    return interpolate(interpolate(maps[None], coarse, mode="area"), maps.shape[1:])[0]


def start(problem: Problem, options: Options) -> PrimalDual:
    return PrimalDual(PoissonModel.of(problem, options, "barber"), options)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    method = start(problem, options)
    result = one_step_result(problem, method.model, method, options, monitor)
    result.details["tv_bound"] = method.bounds.flatten().tolist()
    return result
