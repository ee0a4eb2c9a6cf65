"""Cai et al. 2013: conjugate gradients on the Gaussian form of counting noise, with a Huber penalty."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.problem import Problem
from adjust_torch.result import Result
from adjust_torch.solvers.methods._loop import inner, mix
from adjust_torch.solvers.monitor import Monitor
from adjust_torch.solvers.one_step.poisson import ExpectedRays, PoissonModel, one_step_result
from adjust_torch.solvers.one_step.roughness import HUBER, PenaltyOptions, Roughness

# Added to the variance of a count. Without it, a ray that counts nothing has a cost with no lower bound.
_VARIANCE_FLOOR = 1.0
# Once a step this much shorter than Newton's does not lower the cost, nothing but rounding is left.
_LEAST_DAMPING = 2.0**-10


@dataclass(frozen=True, kw_only=True)
class Options(PenaltyOptions):
    max_iterations: int = 5000


class ConjugateDescent:
    """Polak-Ribière directions, preconditioned across materials, with a Newton step along each.

    A step that does not lower the cost is dropped, and the next iteration tries half of a steepest descent
    step. This way the search never waits for the device.
    """

    def __init__(self, model: PoissonModel, options: Options) -> None:
        self.model, self._roughness = model, Roughness(model, options, HUBER, diagonals=False)
        self._preconditioner = torch.linalg.inv(model.information()).to(model.counts)
        maps = model.empty_maps()
        self.state = self._point(maps, model.projector(maps))
        self.state |= {"direction": maps, "last_gradient": maps, "damping": maps.new_ones(())}

    def iterate(self) -> None:
        state, projector = self.state, self.model.projector
        gradient, last = state["gradient"], state["last_gradient"]
        steepest = -mix(self._preconditioner, gradient)
        memory = inner(steepest, last - gradient) / inner(last, mix(self._preconditioner, last))
        direction = steepest + memory.nan_to_num(posinf=0).clamp(min=0) * state["direction"]
        moved = projector(direction)
        (curvatures,) = self.model.over_rays(self._curvature, state["lines"], moved)
        curvature = curvatures.sum().abs() + self._roughness.curvature_along(state["maps"], direction)
        length = (-state["damping"] * inner(gradient, direction) / curvature).nan_to_num()
        trial = self._point(state["maps"] + length * direction, state["lines"] + length * moved)
        is_lower = trial["cost"] < state["cost"]
        state.update({name: value.where(is_lower, state[name]) for name, value in trial.items()})
        damping = torch.where(is_lower, 1, state["damping"] / 2)
        state.update(direction=direction, last_gradient=gradient, damping=damping)

    def measures(self) -> dict[str, Tensor]:
        return self.model.measures(self.state["maps"]) | {
            name: self.state[name] for name in ("cost", "damping")
        }

    def _point(self, maps: Tensor, lines: Tensor) -> dict[str, Tensor]:
        costs, slopes = self.model.over_rays(self._cost_and_slopes, lines)
        gradient = self.model.projector.T(slopes) + self._roughness.derivatives(maps)[0]
        cost = costs.double().sum() + self._roughness.value(maps)
        return {"maps": maps, "lines": lines, "cost": cost, "gradient": gradient}

    def _misfit(self, rays: ExpectedRays) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Transmission by energy, and by channel: variance, error over variance, and d cost / d expected."""
        transmission = rays.attenuation.neg().exp_()
        expected = rays.open_beam * self.model.to_channels(transmission)
        variance = expected + _VARIANCE_FLOOR
        ratio = (rays.counts - expected).div_(variance)
        return transmission, variance, ratio, variance.reciprocal().sub_(ratio * (ratio + 2)).mul_(0.5)

    def _cost_and_slopes(self, rays: ExpectedRays) -> list[Tensor]:
        transmission, variance, ratio, slope = self._misfit(rays)
        cost = variance.log().addcmul_(ratio.square_(), variance).sum(0) / 2
        return [cost, -self.model.spectra @ (transmission * self.model.to_energies(slope * rays.open_beam))]

    def _curvature(self, rays: ExpectedRays, moved: Tensor) -> list[Tensor]:
        transmission, variance, ratio, slope = self._misfit(rays)
        change = self.model.spectra.T @ moved
        first, second = (rays.open_beam * self.model.to_channels(transmission.mul_(change)) for _ in range(2))
        bend = ratio.add_(1).square_().sub_(0.5 / variance).div_(variance)
        return [(second * slope).addcmul_(first.square_(), bend).sum(0)]


def start(problem: Problem, options: Options) -> ConjugateDescent:
    return ConjugateDescent(PoissonModel.of(problem, options, "cai"), options)


def solve(problem: Problem, options: Options, monitor: Monitor) -> Result:
    method = start(problem, options)
    return one_step_result(
        problem, method.model, method, options, monitor, [("damping", _LEAST_DAMPING, "converged")]
    )
