"""Fitting maps to given line integrals: the iteration, its prior, and the choice of the prior's weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry, ImageGrid, ParallelBeam
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter
from adjust_torch.solvers.joint.data.terms import Expansion, LineIntegrals
from adjust_torch.solvers.joint.maps.iteration import Iterate, Iteration, prepare, ramp_preconditioner
from adjust_torch.solvers.joint.maps.prior import (
    USUAL_WEIGHT,
    Prior,
    blur,
    grid_variance,
    prior_for,
    sampled_share,
)

_HELD_OUT_EVERY = 6
_FEWEST_VIEWS_TO_HOLD_OUT = 24
_WARM_UP_STEPS, _TRIAL_STEPS = 8, 8
_WEIGHT_FACTOR, _MOST_TRIALS = 2.0, 3
# Anything from 0.3 to 30 keeps a misfit local; more also lets the prior take contrast.
_MODEL_ERROR = 0.3
# A sharp start has only streaks to lose, so short strides of the maps and long dual steps settle it soonest.
_SHARP_STRIDE, _SHARP_HASTE = 0.013, 1.15


@dataclass(frozen=True)
class MapFit:
    """What stays fixed while the line integrals are revised.

    Attributes:
        scale: (M,) amplitude of each map. The iteration works on maps / scale, so that a dilute contrast
            agent converges, and is smoothed, like a solid.
        is_noisy: whether noise, rather than the grid, limits the result.
        is_infeasible: whether the data call for negative maps. Least squares would spread what the
            constraints refuse along the rays, into other regions; an error term in the image keeps it local.
        starts_sharp: whether a filtered back projection of the scan is close to the answer.
    """

    projector: Projector
    scale: Tensor
    bound: float | None
    prior: Prior
    is_noisy: bool
    is_infeasible: bool
    starts_sharp: bool

    @classmethod
    def of(
        cls, projector: Projector, typical: Tensor, scale: Tensor, bound: float | None, is_infeasible: bool
    ) -> "MapFit":
        """For line integrals whose (M, M) covariance on a typical ray is `typical`."""
        geometry, noise = projector.geometry, float((typical.diagonal() / scale.square()).max())
        is_noisy = noise > 4 * grid_variance(geometry)
        is_sharp = projector.has_rays and not (is_noisy or is_infeasible) and sampled_share(geometry) >= 0.99
        prior = prior_for(geometry, _relative(typical, scale, projector), _SHARP_STRIDE if is_sharp else None)
        return cls(projector, scale, bound, prior.to(scale), is_noisy, is_infeasible, is_sharp)

    def iteration(self, data: LineIntegrals) -> Iteration:
        target = data.target / self._scale
        excess = None if data.excess is None else data.excess / self.scale.outer(self.scale)
        covariance = _relative(data.shared, self.scale, self.projector)
        ramp = ramp_preconditioner(self._one_slice, target)
        model_error = None
        if self.is_infeasible:
            model_error = data.typical / self.scale.outer(self.scale)
            model_error = model_error * (_MODEL_ERROR / torch.linalg.matrix_norm(model_error))
        step_size, scale, bound = self.prior.step_size, self.scale, self.bound
        haste = _SHARP_HASTE if self.starts_sharp and excess is None else 1.0
        iteration = prepare(
            self.projector, ramp, target, covariance, step_size, scale, bound, excess, model_error, haste
        )
        return replace(iteration, is_frugal=not torch.is_grad_enabled())

    def start(self, iteration: Iteration) -> Iterate:
        """The iteration is slowest at the finest detail, which its own start leaves out for fear of noise."""
        if not self.starts_sharp:
            return iteration.start()
        return iteration.start(iteration.feasible(self._sharp_maps(iteration.target)))

    def _sharp_maps(self, target: Tensor) -> Tensor:
        return self.projector.fbp(target)

    def expansion(self, maps: Tensor, trust: float) -> Expansion:
        """Around the iteration's own maps. At full trust a ray may step as if it crossed the whole grid."""
        geometry = self.projector.geometry
        grid_error = self.scale * math.sqrt(grid_variance(geometry))
        return Expansion(
            self.projector(maps * self._scale), grid_error, grid_error * 4 * max(geometry.shape) * trust
        )

    def maps(self, iterate: Iterate) -> Tensor:
        """(M, *grid) in the dictionary's units."""
        return iterate.maps * self._scale

    @property
    def tries_weights(self) -> bool:
        """Whether `choose_weight` looks at the data."""
        geometry = self.projector.geometry
        return (
            self.is_noisy
            and not isinstance(geometry, ImageGrid)
            and geometry.views >= _FEWEST_VIEWS_TO_HOLD_OUT
        )

    def choose_weight(self, data: LineIntegrals, total: Callable[[Tensor], Tensor] = torch.sum) -> float:
        """The weight of the prior that best predicts views which are left out of a short solve.

        `total` adds up the errors, also those of other processes if they hold the rest of the volume.
        """
        if not self.tries_weights:
            return USUAL_WEIGHT
        views = np.arange(self.projector.geometry.views)
        is_held_out = views % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        kept, held_out = views[~is_held_out], views[is_held_out]
        trainer = replace(self, projector=self.projector.subset(kept))
        iteration, tester = trainer.iteration(_of_views(data, kept)), self.projector.subset(held_out)
        test = _of_views(data, held_out)
        # Under the ramp, the error of the views measures the error of the image.
        ramp = ramp_preconditioner(self._one_slice, data.target)[held_out]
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
            return float(total((residual * apply_filter(residual, ramp)).sum(dtype=torch.float64)))

        best, least = USUAL_WEIGHT, error(USUAL_WEIGHT)
        for factor in (_WEIGHT_FACTOR, 1 / _WEIGHT_FACTOR):
            for _ in range(_MOST_TRIALS):
                if (trial := error(best * factor)) >= least:
                    break
                best, least = best * factor, trial
            if best != USUAL_WEIGHT:
                break
        return best

    @cached_property
    def _one_slice(self) -> Projector:
        """A stack has the norm of one of its slices, so every slab of it takes the same steps."""
        geometry = self.projector.geometry
        if not is_stack(geometry):
            return self.projector
        detectors = (1, geometry.detector_shape[1])
        return Projector(
            replace(geometry, shape=(1, *geometry.shape[1:]), detectors=detectors), self.projector.backend
        )

    @property
    def _scale(self) -> Tensor:
        return self.scale.view(-1, *[1] * self.projector.geometry.ndim)


def is_stack(geometry: Geometry) -> bool:
    """Whether the volume is a stack of 2D scans: each detector row sees its own slice and no other."""
    return (
        isinstance(geometry, ParallelBeam)
        and geometry.ndim == 3
        and geometry.shape[0] == geometry.detector_shape[0]
        and math.isclose(geometry.pixel_sizes[0], geometry.detector_spacings[0])
        and geometry.detector_offsets[0] == 0
    )


def amplitudes(
    projector: Projector, line_integrals: Tensor, bound: float | None, slices: slice = slice(None)
) -> Tensor:
    """(M,) roughly the largest value of each map, within `slices` of the grid's first axis."""
    images = blur(projector.fbp(line_integrals), projector.geometry.ndim, 3)
    peaks = images[:, slices].flatten(1).abs().amax(1)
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
