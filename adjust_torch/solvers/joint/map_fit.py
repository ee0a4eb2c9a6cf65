"""Fitting maps to given line integrals: the iteration, its prior, and the choice of the prior's weight."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter
from adjust_torch.solvers.joint.data_terms import LineIntegrals
from adjust_torch.solvers.joint.iteration import Iterate, Iteration, prepare, ramp_preconditioner
from adjust_torch.solvers.joint.prior import USUAL_WEIGHT, Prior, blur, grid_variance, prior_for

_HELD_OUT_EVERY = 6
_FEWEST_VIEWS_TO_HOLD_OUT = 24
_WARM_UP_STEPS, _TRIAL_STEPS = 12, 10
_WEIGHT_FACTOR, _MOST_TRIALS = 2.0, 3


@dataclass(frozen=True)
class MapFit:
    """What stays fixed while the line integrals are revised.

    Attributes:
        scale: (M,) amplitude of each map. The iteration works on maps / scale, so that a dilute contrast
            agent converges, and is smoothed, like a solid.
        is_noisy: whether noise, rather than the grid, limits the result.
    """

    projector: Projector
    scale: Tensor
    bound: float | None
    prior: Prior
    is_noisy: bool

    @classmethod
    def of(cls, projector: Projector, typical: Tensor, scale: Tensor, bound: float | None) -> "MapFit":
        """For line integrals whose (M, M) covariance on a typical ray is `typical`."""
        prior = prior_for(projector.geometry, _relative(typical, scale, projector))
        prior = replace(prior, **{k: v.to(scale) for k, v in vars(prior).items() if isinstance(v, Tensor)})
        noise = float((typical.diagonal() / scale.square()).max())
        return cls(projector, scale, bound, prior, noise > 4 * grid_variance(projector.geometry))

    def iteration(self, data: LineIntegrals) -> Iteration:
        target = data.target / self._scale
        excess = None if data.excess is None else data.excess / self.scale.outer(self.scale)
        covariance = _relative(data.shared, self.scale, self.projector)
        ramp = ramp_preconditioner(self.projector, target)
        return prepare(
            self.projector, ramp, target, covariance, self.prior.step_size, self.scale, self.bound, excess
        )

    def maps(self, iterate: Iterate) -> Tensor:
        """(M, *grid) in the dictionary's units."""
        return iterate.maps * self._scale

    def choose_weight(self, data: LineIntegrals) -> float:
        """The weight of the prior that best predicts views which are left out of a short solve."""
        views = np.arange(self.projector.geometry.views)
        if not self.is_noisy or len(views) < _FEWEST_VIEWS_TO_HOLD_OUT:
            return USUAL_WEIGHT
        is_held_out = views % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        kept, held_out = views[~is_held_out], views[is_held_out]
        trainer = replace(self, projector=self.projector.subset(kept))
        iteration, tester = trainer.iteration(_of_views(data, kept)), self.projector.subset(held_out)
        test = _of_views(data, held_out)
        # Under the ramp, the error of the views measures the error of the image.
        ramp = ramp_preconditioner(self.projector, data.target)[held_out]
        trust = 1.0 if test.excess is None else (data.typical.trace() / _trace(test)).clamp_max(1).sqrt()

        def run(iterate: Iterate, weight: float, flatness: Tensor, steps: int) -> Iterate:
            denoise = self.prior.denoiser(weight, flatness)
            for _ in range(steps):
                iterate = iteration.step(iterate, denoise)
            return iterate

        warm = run(iteration.start(), USUAL_WEIGHT, data.target.new_zeros(()), _WARM_UP_STEPS)
        flatness = self.prior.flatness(warm.maps)

        def error(weight: float) -> float:
            maps = run(warm, weight, flatness, _TRIAL_STEPS).maps
            residual = (tester(maps) - test.target / self._scale) * trust
            return float((residual * apply_filter(residual, ramp)).sum(dtype=torch.float64))

        best, least = USUAL_WEIGHT, error(USUAL_WEIGHT)
        for factor in (_WEIGHT_FACTOR, 1 / _WEIGHT_FACTOR):
            for _ in range(_MOST_TRIALS):
                if (trial := error(best * factor)) >= least:
                    break
                best, least = best * factor, trial
            if best != USUAL_WEIGHT:
                break
        return best

    @property
    def _scale(self) -> Tensor:
        return self.scale.view(-1, *[1] * self.projector.geometry.ndim)


def amplitudes(projector: Projector, line_integrals: Tensor, bound: float | None) -> Tensor:
    """(M,) roughly the largest value of each map."""
    peaks = blur(projector.fbp(line_integrals), projector.geometry.ndim, 3).flatten(1).abs().amax(1)
    return peaks.clamp_min(1e-6 * peaks.max()).clamp(1e-12, bound)


def _relative(covariance: Tensor, scale: Tensor, projector: Projector) -> Tensor:
    """The covariance for maps / scale, with the grid's own error added."""
    grid = torch.full_like(covariance[0], grid_variance(projector.geometry))
    return covariance / scale.double().outer(scale.double()) + grid.diag()


def _of_views(data: LineIntegrals, views: np.ndarray) -> LineIntegrals:
    excess = None if data.excess is None else data.excess[..., views, :, :, :]
    return replace(data, target=data.target[..., views, :], excess=excess)


def _trace(data: LineIntegrals) -> Tensor:
    """Total variance of each ray."""
    assert data.excess is not None
    return data.excess.diagonal(dim1=-2, dim2=-1).sum(-1) + data.shared.trace()
