"""Alternating projected gradient steps with a running sum of residuals: the core of AAPM and cJoint.

Both minimise |Y - (W A) (R T)|^2 over maps A and coefficients R. With one of them fixed, the other meets the
data only through an M x M Gram matrix and one product with Y + U, so only the M maps are ever projected.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adjust_torch.problem import Problem
from adjust_torch.solvers.methods._loop import inner, mix, run
from adjust_torch.solvers.monitor import Monitor, State
from adjust_torch.solvers.options import SolverOptions

Operator = Callable[[Tensor], Tensor]

# A whole step is kept if it gains this share of what the slope promises (Armijo's rule).
_SUFFICIENT_DECREASE = 1e-4


@dataclass(frozen=True, kw_only=True)
class AlternatingOptions(SolverOptions):
    """Options that AAPM and cJoint share.

    Attributes:
        rho: the share of each residual that is fed back into the data; 0 turns the feedback off.
        inner_steps: projected gradient steps for each block in one iteration.
        residual_tolerance: stop once the relative residual is below this.
        change_tolerance: stop once the norms of an iteration's changes to both blocks sum to less.
    """

    needs_count: ClassVar[bool] = True
    rho: float = 0.01
    inner_steps: int = 5
    residual_tolerance: float = 1e-4
    change_tolerance: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("inner_steps")


@dataclass(frozen=True)
class Unknown:
    """One unknown x: its name in the state, the linear map L that it is seen through, and its set."""

    name: str
    forward: Operator
    adjoint: Operator
    project: Operator

    def start(self, x: Tensor) -> State:
        x = self.project(x)
        return {
            self.name: x,
            f"best_{self.name}": x,
            f"{self.name}_image": self.forward(x),
            f"{self.name}_step": x.new_zeros(()),
        }

    def descend(self, state: State, gram: Tensor, correlation: Tensor, steps: int) -> Tensor:
        """Spectral projected gradient steps on <Lx, gram Lx> / 2 - <correlation, Lx>.

        The function is quadratic, so the line search needs no L beyond that of the direction. Returns the
        distance moved.
        """
        start = x = state[self.name]
        image, step = state[f"{self.name}_image"], state[f"{self.name}_step"]
        tiny = torch.finfo(x.dtype).tiny
        change = x.new_zeros(())
        for index in range(steps):
            misfit = mix(gram, image).sub_(correlation.view_as(image))
            gradient = self.adjoint(misfit)
            if index == 0:  # With no curvature seen yet, take a step as long as x.
                guess = (inner(x, x).clamp(min=1) / inner(gradient, gradient)).sqrt().nan_to_num(posinf=0)
                step = step.where(step > 0, guess)
            direction = self.project(torch.addcmul(x, gradient, step, value=-1)).sub_(x)
            moved = self.forward(direction)
            slope, curvature = inner(misfit, moved), inner(moved, mix(gram, moved)).clamp(min=tiny)
            # The search is not monotone: a whole step only has to end below where this call began.
            is_whole = change + slope + curvature / 2 <= _SUFFICIENT_DECREASE * slope
            length = torch.where(is_whole, 1, (-slope / curvature).clamp(0, 1))
            change = change + length * (slope + length * curvature / 2)
            x, image = torch.addcmul(x, direction, length), torch.addcmul(image, moved, length)
            step = (inner(direction, direction) / curvature).where(curvature > tiny, step)  # Barzilai-Borwein
        state.update({self.name: x, f"{self.name}_image": image, f"{self.name}_step": step})
        return torch.dist(x, start)


class Alternation:
    """The iteration for (D, C) `atoms`, from (M, *grid) `maps` and (M, D) `coefficients`."""

    def __init__(
        self,
        problem: Problem,
        options: AlternatingOptions,
        atoms: Tensor,
        maps: Tensor,
        coefficients: Tensor,
        project_maps: Operator,
        project_coefficients: Operator,
    ) -> None:
        self._options = options
        self._mask = None if problem.mask is None else problem.mask.flatten(1)
        data = problem.sinograms.flatten(1)
        self._energy = inner(data, data)
        self._out_of_reach = data.new_zeros(())
        if self._mask is None and len(atoms) < len(data):
            # Y and U matter only within the span of the atoms, which has fewer dimensions than channels.
            basis = torch.linalg.qr(atoms.T.double()).Q.to(data)
            reduced = basis.T @ data
            for channel, weights in zip(data, basis, strict=True):
                self._out_of_reach += (channel - weights @ reduced).square().sum()
            data, atoms = reduced, atoms @ basis
        self._data = data
        self._maps = Unknown("maps", problem.projector, problem.projector.T, project_maps)
        self._coefficients = Unknown(
            "coefficients", lambda r: r @ atoms, lambda f: f @ atoms.T, project_coefficients
        )
        unknown = data.new_full((), torch.inf)
        self.state = self._maps.start(maps) | self._coefficients.start(coefficients)
        self.state |= {"target": data.clone(), "residual": unknown, "best": unknown, "change": unknown}

    def iterate(self) -> None:
        state, steps = self.state, self._options.inner_steps
        target, lines = state["target"], state["maps_image"].flatten(1)  # The target is Y + U.
        change = self._coefficients.descend(state, lines @ lines.T, lines @ target.T, steps)
        spectra = state["coefficients_image"]
        state["change"] = change + self._maps.descend(state, spectra @ spectra.T, spectra @ target, steps)

        residual = torch.addmm(self._data, spectra.T, state["maps_image"].flatten(1), alpha=-1)
        if self._mask is not None:
            # A bad measurement takes the model's value, so it pulls on nothing. Its data are zero.
            torch.where(self._mask, -residual, target, out=target)
            residual.masked_fill_(self._mask, 0)
        target.add_(residual, alpha=self._options.rho)
        state["residual"] = ((inner(residual, residual) + self._out_of_reach) / self._energy).sqrt()
        is_best = state["residual"] <= state["best"]
        for name, best in (
            ("maps", "best_maps"),
            ("coefficients", "best_coefficients"),
            ("residual", "best"),
        ):
            state[best] = state[name].where(is_best, state[best])

    def measures(self) -> dict[str, Tensor]:
        return {name: self.state[name] for name in ("residual", "change")}

    def solve(self, monitor: Monitor) -> tuple[Tensor, Tensor, str]:
        """The maps and coefficients of least residual, and the reason for stopping."""
        stops = [
            ("residual", self._options.residual_tolerance, "residual"),
            ("change", self._options.change_tolerance, "converged"),
        ]
        reason = run(self, self._options, monitor, stops)
        # A step that ends on the boundary can round to just outside it.
        return self.state["best_maps"].clamp(min=0), self.state["best_coefficients"].clamp(min=0), reason
