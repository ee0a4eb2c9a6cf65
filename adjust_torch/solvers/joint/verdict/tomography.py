"""Quick ways between sinograms and images, for looking at a residual."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import apply_filter, field_of_view, ramp_response, ray_shares

# Whatever is smooth is looked at on a grid with sides of at most this many voxels.
_COARSE_SIDE = 96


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

    @cached_property
    def coarse(self) -> "Tomography":
        """The same rays on a grid with larger voxels within each slice, if this one is large."""
        geometry = self.geometry
        shape = np.array([*geometry.shape[:-2], *np.minimum(geometry.shape[-2:], _COARSE_SIDE)])
        if not self.has_rays or tuple(shape) == geometry.shape:
            return self
        sizes = np.multiply(geometry.shape, geometry.pixel_sizes) / shape
        coarse = replace(geometry, shape=tuple(shape), pixel_size=tuple(sizes))
        return Tomography(Projector(coarse, self.projector.backend), self._like)

    @property
    def rays_per_voxel(self) -> float:
        """Along the detector's columns."""
        geometry = self.geometry
        return geometry.pixel_sizes[-1] * geometry.magnification / geometry.detector_spacings[-1]

    def resized(self, images: Tensor) -> Tensor:
        """(K, *grid) from the same images on a finer or a coarser grid."""
        sides = self.geometry.shape[-2], self.geometry.shape[-1]
        if images.shape[-2:] == sides:
            return images
        planes = images.reshape(1, -1, *images.shape[-2:])
        is_finer = images.shape[-2:].numel() > sides[0] * sides[1]
        planes = (
            adaptive_avg_pool2d(planes, sides) if is_finer else interpolate(planes, sides, mode="bilinear")
        )
        return planes.view(len(images), *self.geometry.shape)

    def image(self, sinograms: Tensor) -> Tensor:
        """(..., *grid) of (..., *sinogram_shape), for the scale of `unit`."""
        if self.has_rays:
            sinograms = apply_filter(sinograms * self._shares, self._ramp)
        return self.projector.T(sinograms)

    @cached_property
    def unit(self) -> Tensor:
        """What `image` makes of a map's value of 1."""
        if self.coarse is not self:
            return self.coarse.unit * (self.coarse.inside.numel() / self.inside.numel())
        rod = self.rod(1 / 3)[None]
        return self._filtered(rod)[1][0] / rod.square().sum()

    def readout(self, masks: Tensor) -> Tensor:
        """(R, *sinogram_shape) weights that turn line integrals into means over (R, *grid) masks."""
        weights, gain = self._filtered(masks)
        return (weights.movedim(0, -1) / gain).movedim(-1, 0)

    def rod(self, width: float) -> Tensor:
        """(*grid) a rod through all slices, off the axis, of this share of the grid's width."""
        rows, columns = self.geometry.shape[-2:]
        y, x = ((torch.arange(side) + 0.5) / side - 0.5 for side in (rows, columns))
        distance = torch.hypot(y[:, None] * rows / columns, x - 0.2)
        return ((width / 2 - distance) * columns + 0.5).clamp(0, 1).to(self._like).expand(self.geometry.shape)

    @cached_property
    def noise(self) -> Tensor:
        """(*grid) the image of white noise of variance 1, the same on every device."""
        draws = torch.randn(self.geometry.sinogram_shape, generator=torch.Generator().manual_seed(0))
        return self.image(draws.to(self._like)) / self.unit

    def _filtered(self, images: Tensor) -> tuple[Tensor, Tensor]:
        shadows = self.projector(images.to(self._like))
        weights = self._shares * apply_filter(shadows, self._ramp) if self.has_rays else shadows
        return weights, (weights * shadows).flatten(1).sum(1).clamp_min(1e-30)
