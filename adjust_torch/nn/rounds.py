"""The solver's iteration, set up for a batch: with one weight for all rays, or expanded anew each round."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from adjust_torch.measurements.grid import grid_variance
from adjust_torch.nn.estimates import amplitudes, unmix
from adjust_torch.nn.fixed_point import Step
from adjust_torch.nn.rays import RayTerm
from adjust_torch.priors.material_prior import MaterialPrior
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.fit import prior_for
from adjust_torch.solvers.joint.maps.iteration import Denoiser, Iterate, Iteration, prepare

# The misfit of rays that differ is expanded anew after this many steps.
STEPS_IN_A_ROUND = 5
# Every ray's covariance has this share of that in air added. The iteration is preconditioned for that part.
_SHARED = 0.5
_START_EXPANSIONS = 2


class Rounds(NamedTuple):
    """Attributes:
    start: gives the first iterate.
    of: gives a round of so many steps with a denoiser.
    scale: (B, M, 1, ...) what a value of 1 in the iterate's maps stands for.
    """

    start: Callable[[], Iterate]
    of: Callable[[int, Denoiser], Step]
    scale: Tensor
    smoothness: MaterialPrior


@dataclass(frozen=True)
class Setting:
    """What a layer fixes for every batch. `stride` is that of `prior_for`."""

    projector: Projector
    ramp: Tensor
    bound: float | None
    stride: Tensor

    def even(self, sinograms: Tensor, spectra: Tensor, variance: Tensor) -> Rounds:
        """For the linear model with one (B, C) `variance` in each channel."""
        line_integrals, covariance = unmix(sinograms, spectra, variance)
        iteration, smoothness = self._iteration(line_integrals, covariance, covariance)
        return Rounds(
            iteration.start,
            lambda count, denoise: _repeated(iteration, count, denoise),
            iteration.scale,
            smoothness,
        )

    def weighted(self, sinograms: Tensor, spectra: Tensor, term: RayTerm) -> Rounds:
        """For any model and weights. The linear model of the (B, M, C) `spectra` gives the first guess."""
        target, typical = unmix(sinograms, spectra, term.typical)
        shared = _SHARED * unmix(sinograms, spectra, term.least)[1]
        is_absent = typical.diagonal(dim1=1, dim2=2) == 0
        root = torch.linalg.cholesky_ex(typical + torch.diag_embed(is_absent.to(typical))).L
        # Hardening misleads the linear model, also about the amplitudes, which then stay fixed.
        for _ in range(_START_EXPANSIONS if term.models[0].energies else 0):
            guess = self._iteration(target, typical, typical)[0]
            target = term.expanded(self.projector(guess.start().maps * guess.scale), root)[0]
        iteration, smoothness = self._iteration(target, typical, shared)

        def start() -> Iterate:
            first = iteration.start()
            return first._replace(slack=first.dual, slack_ahead=first.dual)

        def round_of(count: int, denoise: Denoiser) -> Step:
            def step(old: Iterate) -> Iterate:
                target, curvature = term.expanded(self.projector(old.maps * iteration.scale), root)
                return _repeated(iteration.around(target, curvature), count, denoise)(old)

            return step

        return Rounds(start, round_of, iteration.scale, smoothness)

    def _iteration(
        self, line_integrals: Tensor, typical: Tensor, shared: Tensor
    ) -> tuple[Iteration, MaterialPrior]:
        """The (B, M, M) covariance of a `typical` ray sets the prior; all rays have the `shared` part."""
        geometry, count = self.projector.geometry, line_integrals.shape[1]
        scale = amplitudes(self.projector, self.ramp, line_integrals, self.bound)
        grid = grid_variance(geometry) * torch.eye(count, device=scale.device, dtype=torch.float64)
        typical, shared = (
            part / (scale.double()[:, None] * scale.double()[..., None]) + grid for part in (typical, shared)
        )
        smoothness = prior_for(geometry, typical, self.stride).to(line_integrals)
        # Clean data give equal eigenvalues, where eigenvectors have no derivative. The preconditioner only
        # sets the pace, so it gets a covariance with them spread apart.
        spread = shared + grid * torch.linspace(0, 0.1, count, device=scale.device)
        target = line_integrals / scale[(..., *[None] * geometry.ndim)]
        iteration = prepare(
            self.projector, self.ramp, target, spread, smoothness.step_size, scale, self.bound
        )
        return replace(iteration, covariance=shared.to(target)), smoothness


def _repeated(iteration: Iteration, count: int, denoise: Denoiser) -> Step:
    def step(iterate: Iterate) -> Iterate:
        for _ in range(count):
            iterate = iteration.step(iterate, denoise)
        return iterate

    return step
