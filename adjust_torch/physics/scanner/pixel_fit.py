"""Each pixel's own few numbers, from its own counts behind the slabs and in the open beam."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.physics.forward import relative_transmission
from adjust_torch.physics.scanner.beams import DetectorRays, ScannerModel

# A pixel's share of counts in each bin tells of its thresholds, but only as well as this.
_SHARE_ERROR = 0.01
# No pixel is modelled better than this, in log attenuation.
_MODEL_ERROR = 1e-4
_STEP = 1e-2
# Student's degrees of freedom: a single wrong count does not drag its pixel along.
_FREEDOM = 8.0


@dataclass(frozen=True)
class PixelData:
    """What P pixels measured.

    Attributes:
        lengths: (K, S, P) mm of each of the (K, E) `spectra`.
        attenuation, variance: (C, S, P).
        log_flat, flat_variance: (C, P). The variance is infinite where a value is unusable.
    """

    lengths: Tensor
    spectra: Tensor
    attenuation: Tensor
    variance: Tensor
    log_flat: Tensor
    flat_variance: Tensor

    def residuals(self, scanner: ScannerModel, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Measured less modelled: the (C, S, P) attenuation, and the (C, P) log share of each bin."""
        beam = scanner.beam_of(DetectorRays(pixels, None), self.lengths)
        modelled = scanner.open_signal(pixels).clamp_min(1e-300).log()
        return self.attenuation - beam.attenuation(self.lengths, self.spectra), self.centred(
            self.log_flat - modelled
        )

    def centred(self, values: Tensor) -> Tensor:
        """(C, ..., P) less its mean over the usable channels: a pixel's gain is free."""
        usable = self.flat_variance.isfinite().view(len(values), *[1] * (values.ndim - 2), -1)
        return (values - (values * usable).sum(0) / usable.sum(0).clamp_min(1)) * usable

    def less(self, attenuation: Tensor, shares: Tensor) -> "PixelData":
        """Without the (C, S) and (C,) residuals that all pixels have in common."""
        return replace(
            self,
            attenuation=self.attenuation - attenuation[..., None],
            log_flat=self.log_flat - shares[:, None],
        )


def pixel_step(
    scanner: ScannerModel, pixels: Tensor, data: PixelData, spread: Tensor, centre: Tensor
) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step on the (P, K) numbers, under a prior of (K,) `spread` about the (P, K) `centre`.

    Returns the new numbers and their (P, K) variances. No pixel's misfit rises.
    """
    free = (spread > 0).nonzero()[:, 0]
    residuals = _stacked(*data.residuals(scanner, pixels))
    weights = 1 / _stacked(data.variance + _MODEL_ERROR**2, data.flat_variance + _SHARE_ERROR**2)
    squares = weights * residuals.square()
    typical = (
        torch.where(weights > 0, squares, torch.nan).nanmedian(1).values.nan_to_num(1).div(0.45).clamp_min(1)
    )
    weights = weights * (_FREEDOM + 1) / (_FREEDOM + squares / typical[:, None])

    slopes = _slopes(scanner, pixels, data, free) * spread[free]
    curvature = slopes.mT @ (slopes * weights[..., None]) + torch.eye(len(free))
    pull = (slopes * (weights * residuals)[..., None]).sum(1) - (pixels - centre)[:, free] / spread[free]
    covariance = torch.linalg.inv(curvature)
    step = torch.zeros_like(pixels).index_add(1, free, (covariance @ pull[..., None])[..., 0] * spread[free])

    def cost(trial: Tensor, left: Tensor) -> Tensor:
        return (weights * left.square()).sum(1) + ((trial - centre)[:, free] / spread[free]).square().sum(1)

    best, least = pixels, cost(pixels, residuals)
    for length in (1.0, 0.3):
        trial = pixels + length * step
        costs = cost(trial, _stacked(*data.residuals(scanner, trial)))
        if (is_better := costs < least).all():
            best = trial
            break
        best, least = torch.where(is_better[:, None], trial, best), torch.where(is_better, costs, least)
    variances = covariance.diagonal(dim1=1, dim2=2) * spread[free].square()
    return best, torch.zeros_like(pixels).index_add(1, free, variances)


def _slopes(scanner: ScannerModel, pixels: Tensor, data: PixelData, free: Tensor) -> Tensor:
    """(P, values, free) derivatives of what `_stacked` holds."""
    design = scanner.design
    steps = _STEP * design.pixel_layout.filled(design.pixel_deviations)
    # Moved a little, so that every pixel takes its thresholds from the same table.
    moved = pixels + torch.cat([torch.zeros_like(steps)[None], steps.diag()[free]])[:, None]
    responses = scanner.pixel_responses(moved.float()).to(data.lengths)
    signal = responses.sum(-1).clamp_min(1e-30)
    passed = relative_transmission(data.lengths, data.spectra)[1].permute(2, 0, 1)
    behind = (responses / signal[..., None]).transpose(0, 1).flatten(1, 2) @ passed
    attenuation = -behind.unflatten(1, (len(moved), -1)).clamp_min(1e-300).log().permute(1, 2, 3, 0)
    shares = data.centred(signal.log().permute(2, 0, 1)).transpose(0, 1)
    values = torch.stack([_stacked(*pair) for pair in zip(attenuation, shares, strict=True)], -1)
    return (values[..., 1:] - values[..., :1]) / steps[free]


def _stacked(by_slab: Tensor, by_channel: Tensor) -> Tensor:
    """(P, C S + C) from (C, S, P) and (C, P)."""
    return torch.cat([by_slab.flatten(0, 1), by_channel]).T
