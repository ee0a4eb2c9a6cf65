"""The data term of scans whose rays differ: in their counts, their mask, or the hardening of their beam."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.measurements.expansion import ray_step
from adjust_torch.measurements.measurements import Piece, bridged
from adjust_torch.measurements.noise import NoiseModel
from adjust_torch.nn.estimates import noise_variance
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.noise import ZERO_COUNT
from adjust_torch.tensors import as_float_tensor

# Beyond this many e-folds from the open beam, no count tells anything more.
_DARKEST = 30.0


class Scans(NamedTuple):
    """A checked batch. All are (B, C, *sinogram_shape), or broadcast to it.

    Attributes:
        sinograms: finite; masked values are interpolated along the detector.
        mask: True where a measurement is bad.
    """

    sinograms: Tensor
    photons: Tensor | None = None
    mask: Tensor | None = None


def checked_scans(sinograms: Tensor, photons: Any, mask: Any, hidden: Tensor | None = None) -> Scans:
    """`hidden` is the mask that the sinograms had as a masked array."""
    is_eager = not torch.compiler.is_compiling()
    if mask is not None:
        mask = _aligned(mask, sinograms, "mask").ne(0).expand_as(sinograms)
    if hidden is not None:
        mask = hidden if mask is None else hidden | mask
    if photons is not None:
        photons = _aligned(photons, sinograms, "photons")
        if mask is not None:  # A dead pixel has no open beam, and needs none.
            is_used = (~mask).sum_to_size(photons.shape) > 0
            photons = photons.where((photons > 0) | is_used, photons.nan_to_num(0, 0, 0).mean())
        if is_eager and not (photons.isfinite() & (photons > 0)).all():
            raise InputError("photons must be positive and finite: the open-beam counts of each channel.")
        sinograms = torch.where(sinograms.isposinf(), (photons / ZERO_COUNT).log(), sinograms)
    if mask is not None:
        if is_eager and mask.flatten(1).all(1).any():
            raise InputError("mask marks all of a scan as bad; it must be True only where a measurement is.")
        sinograms = bridged(sinograms.masked_fill(mask, 0), mask)
    if is_eager and not sinograms.isfinite().all():
        raise InputError(
            "sinograms hold NaN or infinite values. Leave them out with mask=~sinograms.isfinite()."
        )
    return Scans(sinograms, photons, mask)


def _aligned(values: Any, sinograms: Tensor, name: str) -> Tensor:
    """With the axes of the batch. It is one for each scan only if it has them all, or is (B, C)."""
    tensor = as_float_tensor(values, name).to(sinograms)
    batch, channels, *rows, _, detectors = sinograms.shape
    if name == "mask" and tensor.shape == (channels,) == (detectors,):
        raise InputError(
            f"A mask of {channels} values may mean the channels or the detector's pixels. Give it the shape "
            f"({channels}{', 1' * (sinograms.ndim - 2)}) or (1, {detectors})."
        )
    if tensor.shape == (channels, *rows, detectors):
        return tensor.unsqueeze(-2)[None]
    if tensor.shape in ((channels,), (batch, channels)):
        return tensor.reshape(-1, channels, *[1] * (sinograms.ndim - 2))
    sides = zip(reversed(tensor.shape), reversed(sinograms.shape), strict=False)
    if tensor.ndim > sinograms.ndim or any(side not in (1, whole) for side, whole in sides):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; give one value per channel, a flat field's "
            f"{(channels, *rows, detectors)}, or a shape that broadcasts to {tuple(sinograms.shape)}."
        )
    return tensor[(None,) * (sinograms.ndim - tensor.ndim)]


@dataclass(frozen=True)
class RayTerm:
    """The misfit of a batch: Poisson's if the photons are known, else least squares.

    Attributes:
        models, pieces: of each scan.
        typical, least: (B, C) float64 variance of a typical measurement, and of one through air.
    """

    models: Sequence[SpectralModel]
    pieces: Sequence[Piece]
    typical: Tensor
    least: Tensor

    @classmethod
    def of(cls, scans: Scans, models: Sequence[SpectralModel], variance: Tensor | None) -> Self:
        """`variance` (1, C) serves scans without photons; None estimates it."""
        sinograms, photons, mask = scans
        usable = torch.ones_like(sinograms) if mask is None else (~mask).to(sinograms)
        models = [model.at(scan) for model, scan in zip(models, sinograms, strict=True)]

        def mean(values: Tensor) -> Tensor:
            """A channel that is masked throughout gets a huge one."""
            return ((values * usable).flatten(2).sum(2).double() + 1e-6) / (usable.flatten(2).sum(2) + 1e-15)

        if photons is None:
            variance = noise_variance(sinograms, mask) if variance is None else variance
            pieces = _pieces(scans, variance.to(sinograms)[(..., *[None] * (sinograms.ndim - 2))], growth=0)
            variance = variance / usable.flatten(2).mean(2).double().clamp_min(1e-12)
            return cls(models, pieces, variance, variance)
        counts = photons * sinograms.clamp(-_DARKEST, _DARKEST).neg().exp()
        return cls(models, _pieces(scans, 1 / photons, growth=1), mean(1 / (counts + 1)), mean(1 / photons))

    def expanded(self, line_integrals: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The solver's quadratic that stands for the misfit near (B, M, *rays) line integrals.

        `root` (B, M, M) is the float64 Cholesky factor of a typical ray's covariance.

        Returns:
            Its (B, M, *rays) minimum and its (M, M, B, *rays) float64 curvature.
        """
        found = [ray_step(*scan) for scan in zip(self.models, root, self.pieces, line_integrals, strict=True)]
        step, curvature = (
            torch.stack([one.step for one in found]),
            torch.stack([one.curvature for one in found]),
        )
        inverse = torch.linalg.inv_ex(root).inverse
        return (
            line_integrals + torch.einsum("sma,sa...->sm...", root.to(step), step),
            torch.einsum("sam,sab...,sbn->mns...", inverse, curvature.double(), inverse),
        )


def _pieces(scans: Scans, open_beam: Tensor, growth: float) -> list[Piece]:
    """Each scan whole, with its `NoiseModel`."""
    sinograms, _, mask = scans
    return [
        Piece(
            slice(None),
            scan,
            NoiseModel(open_beam[index % len(open_beam)], scan.new_full((), growth)),
            None if mask is None else mask[index],
        )
        for index, scan in enumerate(sinograms)
    ]
