"""Quick ways between sinograms and images, for looking at a residual."""

import math
from functools import cached_property

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter, field_of_view, ramp_response, ray_shares


class Tomography:
    """A filtered back projection of one pass, which is only roughly to scale off the axis of a fan.

    Attributes:
        has_rays: False if the data are images already, and the projector is the identity.
        inside: (*grid) True where every view sees a voxel.
    """

    def __init__(self, projector: Projector, like: Tensor) -> None:
        self.projector, self.geometry, self._like = projector, projector.geometry, like
        self.has_rays = projector.has_rays
        self.inside = torch.ones(self.geometry.shape, dtype=torch.bool, device=like.device)
        if self.has_rays:
            self.inside = field_of_view(self.geometry).to(like.device)
            self._shares = torch.from_numpy(ray_shares(self.geometry)).to(like)
            self._ramp = ramp_response(self.geometry.detector_shape[-1]).to(like)

    @property
    def rays_per_voxel(self) -> float:
        """Along the detector's columns."""
        geometry = self.geometry
        return geometry.pixel_sizes[-1] * geometry.magnification / geometry.detector_spacings[-1]

    def image(self, sinograms: Tensor) -> Tensor:
        """(..., *grid) of (..., *sinogram_shape)."""
        if self.has_rays:
            sinograms = apply_filter(sinograms * self._shares, self._ramp)
        return self.projector.T(sinograms) * self._scale

    def readout(self, masks: Tensor) -> Tensor:
        """(R, *sinogram_shape) weights that turn line integrals into means over (R, *grid) masks."""
        weights, gain = self._filtered(masks)
        return (weights.movedim(0, -1) / gain).movedim(-1, 0)

    def rod(self, width: float) -> Tensor:
        """(*grid) a rod through all slices, halfway out from the axis, of this share of the grid's width."""
        rows, columns = self.geometry.shape[-2:]
        y, x = ((torch.arange(side) + 0.5) / side - 0.5 for side in (rows, columns))
        distance = torch.hypot(y[:, None] * rows / columns, x - 0.2)
        return ((width / 2 - distance) * columns + 0.5).clamp(0, 1).to(self._like).expand(self.geometry.shape)

    @cached_property
    def probe(self) -> Tensor:
        """(*sinogram_shape) white noise of variance 1, the same on every device."""
        draws = torch.randn(self.geometry.sinogram_shape, generator=torch.Generator().manual_seed(0))
        return draws.to(self._like)

    @cached_property
    def _scale(self) -> Tensor:
        rod = self.rod(1 / math.pi)[None]
        return rod.square().sum() / self._filtered(rod)[1][0]

    def _filtered(self, images: Tensor) -> tuple[Tensor, Tensor]:
        shadows = self.projector(images.to(self._like))
        weights = self._shares * apply_filter(shadows, self._ramp) if self.has_rays else shadows
        return weights, (weights * shadows).flatten(1).sum(1).clamp_min(1e-30)
