"""The descent on the maps, from the quick ones. Whole scans and parts differ only in their `ScanAccess`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from adjust_torch.devices import room_for
from adjust_torch.errors import InputError
from adjust_torch.measurements.expansion import LineIntegrals, Reduction
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.measurements.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.priors.filters import blur, soften
from adjust_torch.priors.material_prior import Denoiser
from adjust_torch.solvers.joint.maps.fit import MapFit
from adjust_torch.solvers.joint.maps.iteration import Iterate, mix
from adjust_torch.solvers.monitor import State
from adjust_torch.tensors import solved

# The prior is weighed anew and the rings are measured this often; every second time, the data are expanded.
REVISE_EVERY = 5
# The prior then stays fixed, so that the descent can converge.
_LAST_REWEIGHING = 20
# Rings are taken to be narrower than so many pixels.
_RING_WIDTH = 9
_RAYS_FOR_THE_RESIDUAL = 50_000
# In a volume, a voxel that holds anything counts as at least so many times its noise. Steps of a hundredth of
# that noise hardly lower the error. In a plane they still do, as the prior has fewer neighbours to go by.
_LEAST_SIZE = 25.0


class ScanAccess(Protocol):
    """All that the descent asks of a scan, which may be in memory, on disk or shared between ranks."""

    def line_integrals(self, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        """As `Reduction.line_integrals`."""

    def mean_over_views(self, values: Tensor) -> Tensor:
        """(..., 1, detectors) over all of the scan's views."""

    def residual(self, lengths: Tensor, target: Tensor) -> Tensor:
        """Norm of the misfit over the norm of the data."""

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        """Norm of the step over the norm of the maps."""


@dataclass(frozen=True)
class WholeScan:
    """The `ScanAccess` of a scan that is in memory."""

    data: Measurements
    reduction: Reduction

    def line_integrals(self, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        return self.reduction.line_integrals(self.data, anchor, weigh_rays)

    def mean_over_views(self, values: Tensor) -> Tensor:
        return values.mean(-2, keepdim=True)

    def residual(self, lengths: Tensor, target: Tensor) -> Tensor:
        """On some of the views of a large scan."""
        model, step = (
            self.reduction.model,
            min(lengths[0].numel() // _RAYS_FOR_THE_RESIDUAL, lengths.shape[-2] // 8) | 1,
        )
        squares = lengths.new_zeros(2, dtype=torch.float64)
        for piece in self.data.pieces(
            multiple=step if lengths.ndim == 3 else 1, energies=model.energies // step
        ):
            piece, own = piece.of_views(slice(None, None, step)), lengths[:, piece.place][..., ::step, :]
            both = torch.stack(
                [model.at(piece.attenuation, piece.place)(own) - piece.attenuation, piece.attenuation]
            )
            squares += (
                (both if piece.mask is None else both.masked_fill_(piece.mask, 0)).square_().flatten(1).sum(1)
            )
        return (squares[0] / squares[1]).sqrt()

    def change(self, step: Tensor, maps: Tensor) -> Tensor:
        return step.norm() / maps.norm().clamp_min(1e-30)


class Descent:
    """Holds the state of the solve. Its steps never wait for the device; an expansion does.

    Args:
        start: the (M, *grid) quick maps, and the line integrals that they came from if those are at hand; or
            a `state`.
        weight: of the prior.
        denoise: the user's own prior, applied in each step after that one.
    """

    def __init__(
        self,
        rays: ScanAccess,
        fit: MapFit,
        start: tuple[Tensor, Tensor | None] | State,
        weight: float,
        denoise: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._rays, self._fit, self._weight, self._own_prior = rays, fit, weight, denoise
        self._scale = fit.scale.view(-1, *[1] * fit.projector.geometry.ndim)
        self._is_nonlinear = bool(fit.reduction.model.energies) or fit.weighs_rays
        self._lengths: Tensor | None = None
        if isinstance(start, dict):
            if not {*Iterate._fields, "anchor", "guide", "rings"} <= start.keys():
                raise InputError(
                    "This snapshot is from another solver or an earlier release. Solve anew, without resume."
                )
            state = {name: value.to(fit.scale) for name, value in start.items()}
            self._anchor, self._guide, self._rings = state["anchor"], state["guide"], state["rings"]
            self._expand()
            self._iterate, self._lengths = Iterate(*(state[name] for name in Iterate._fields)), None
        else:
            maps, target = start
            self._anchor = self._guide = torch.div(maps, self._scale, out=room_for(maps))
            self._rings = maps.new_zeros(len(maps), *fit.projector.geometry.detector_shape).unsqueeze(-2)
            curvature = self._expand(None if self._is_nonlinear else target)
            self._iterate = self._balanced(self._iteration.start(self._anchor), curvature)
        self._denoise = self._denoiser()

    @property
    def maps(self) -> Tensor:
        return self._scaled(self._iterate.maps)

    @property
    def change(self) -> Tensor:
        """Norm of the maps' last step over their norm, in units of noise, and without its finest detail."""
        maps, ndim = self._iterate.maps, self._scale.ndim - 1
        step = soften(torch.sub(self._iterate.ahead, maps, out=room_for(maps)), 2)
        step, sizes = mix(self._fit.whitening, step, ndim), mix(self._fit.whitening, maps, ndim)
        if ndim == 3:
            sizes.abs_().clamp_min_(maps.amax(0).sign_().mul_(_LEAST_SIZE * self._fit.counting_noise))
        return self._rays.change(step, sizes)

    @property
    def lengths(self) -> Tensor:
        """The line integrals of the `maps`, which are at hand after a check."""
        return self._projections()

    def residual(self) -> Tensor:
        return self._rays.residual(self._projections(), self._scaled(self._iteration.target))

    def state(self) -> State:
        return self._iterate._asdict() | {"anchor": self._anchor, "guide": self._guide, "rings": self._rings}

    def step(self, iteration: int) -> None:
        """Take the step with this number, counted from 1, after whatever revision is due."""
        if (done := iteration - 1) and done % REVISE_EVERY == 0:
            if done <= _LAST_REWEIGHING:
                self._guide = self._iterate.maps
                self._denoise = self._denoiser()
                self._measure_rings()
            if self._is_nonlinear and done % (2 * REVISE_EVERY) == 0:
                self._anchor = self._iterate.maps
                self._iterate = self._balanced(self._iterate, self._expand())
        self._iterate, self._lengths = self._iteration.step(self._iterate, self._denoise), None

    def _scaled(self, values: Tensor) -> Tensor:
        return torch.mul(values, self._scale, out=room_for(values))

    def _projections(self, maps: Tensor | None = None) -> Tensor:
        """Of the iterate's maps, or of those that are about to be."""
        if self._lengths is None:
            lengths = self._scaled(self._iterate.maps if maps is None else maps)
            self._lengths = self._fit.projector(lengths) if self._fit.projector.has_rays else lengths
        return self._lengths

    def _expand(self, target: Tensor | None = None) -> Tensor | None:
        """Set up the iteration around the anchor. Returns the curvature of what each ray has of its own."""
        curvature = None
        if target is None:
            if self._is_nonlinear:
                self._projections(self._anchor)
            target, curvature = self._rays.line_integrals(self._lengths, self._fit.weighs_rays)
        curvature = None if curvature is None else curvature.mul_(2)
        target = torch.sub(target, self._rings, out=room_for(target))
        self._iteration = self._fit.iteration(target).around(target, curvature)
        return curvature

    def _measure_rings(self) -> None:
        """A pixel's own error is the same in all views, and unlike its neighbours'. Wiener's filter."""
        if not self._fit.projector.has_rays:
            return
        iteration, ndim = self._iteration, self._scale.ndim - 1
        left = torch.addcdiv(
            iteration.target, self._projections(), self._scale, value=-1, out=room_for(iteration.target)
        )
        if iteration.slack_gain is not None:
            # A ray that says little has its misfit in the slack, and a typical one half of it.
            left = 2 * (left - self._iterate.slack)
        means = self._rays.mean_over_views(left) + self._rings / self._scale
        components = mix(iteration.basis.mT, means - blur(means, 1, _RING_WIDTH), ndim)
        chance = (iteration.basis.mT @ iteration.covariance @ iteration.basis).diagonal().view_as(self._scale)
        chance = chance * (1 + self._fit.weighs_rays) / self._fit.views
        found = components.square().median(-1, keepdim=True).values / MEDIAN_OF_CHI_SQUARED
        rings = (
            mix(iteration.basis, components * (1 - chance / found.clamp_min(1e-30)).relu(), ndim)
            * self._scale
        )
        self._iteration = replace(
            iteration, target=torch.sub(iteration.target, (rings - self._rings) / self._scale, out=left)
        )
        self._rings = rings

    def _balanced(self, iterate: Iterate, curvature: Tensor | None) -> Iterate:
        """With the slack that is best for its maps.

        A new target moves far wherever a ray says little. Until the slack has taken that up, it would pull on
        the maps with the weight of a typical ray.
        """
        if curvature is None:
            return iterate
        assert self._lengths is not None
        scale, residual = self._fit.scale, self._lengths / self._scale - self._iteration.target
        shared, slack = (
            torch.linalg.inv_ex(self._iteration.covariance.double()).inverse,
            torch.empty_like(residual),
        )
        along, length = (
            (..., *[None] * (residual.ndim - 1)),
            (1 << 19) * residual.shape[1] // curvature.numel() + 1,
        )
        for first in range(0, residual.shape[1], length):
            lines = slice(first, first + length)
            total = curvature[:, :, lines].double() * scale.outer(scale)[along] + shared[along]
            slack[:, lines] = -solved(total, torch.tensordot(shared, residual[:, lines].double(), 1))
        return iterate._replace(slack=slack, slack_ahead=slack)

    def _denoiser(self) -> Denoiser | None:
        smooth, own = (
            self._fit.prior.denoiser(self._weight, self._guide) if self._weight else None,
            self._own_prior,
        )
        if own is None:
            return smooth

        def both(maps: Tensor, flux: Tensor) -> tuple[Tensor, Tensor]:
            maps, flux = (maps, flux) if smooth is None else smooth(maps, flux)
            return own(maps * self._scale) / self._scale, flux

        return both
