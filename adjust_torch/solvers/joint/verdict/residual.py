"""One pass over a scan, which splits what the maps leave of it in two.

Part of each ray's residual could be removed by other amounts of the materials. It holds the errors of the
grid, the prior and the geometry. The rest cannot, so it tests the spectral model alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.solvers.joint.data.terms import typical_covariance
from adjust_torch.solvers.joint.verdict.cells import Pooling
from adjust_torch.solvers.joint.verdict.model import FittedModel

# A ray with too few usable channels borrows this share of a typical ray's curvature.
_LEAST_CURVATURE = 1e-3
_NOISE_SAMPLES = 50_000


@dataclass(frozen=True)
class Residual:
    """Attributes:

    steps, variances: (M, *sinogram_shape) by how much each ray would have its line integrals changed,
        and the variance of that from noise.
    missed, fitted, noise: (*sinogram_shape) the residual, the model and the residual's variance, each of
        a weighted mean over the channels.
    sums: (4, C, ...) the fields `misfit`, `by_view`, `by_column` and `weights` of `Cells`.
    edges: (3, C, 2) sums of the good values of the attenuation, of their squares and of 1, in the detector's
        first and last column.
    spectrum: (C,) sum of the model over all rays.
    """

    steps: Tensor
    variances: Tensor
    missed: Tensor
    fitted: Tensor
    noise: Tensor
    sums: Tensor
    edges: Tensor
    spectrum: Tensor


def split_residual(
    data: Measurements, model: FittedModel, lengths: Tensor, pooling: Pooling, own: Tensor
) -> Residual:
    """For the maps' (M, *sinogram_shape) line integrals. The sums leave out lines where `own` is 0."""
    forward = model.forward(lengths)
    spectra = forward.spectra
    typical = typical_covariance(data, spectra)
    shares = data.peak.clamp_min(0) / data.variance
    shares = (shares / shares.sum()).to(lengths)
    steps, variances = torch.empty_like(lengths), torch.empty_like(lengths)
    means = lengths.new_empty(3, *lengths.shape[1:])
    sums = edges = spectrum = lengths.new_zeros((), dtype=torch.float64)
    for piece in data.pieces(energies=forward.energies):
        place = piece.place
        fitted, slopes = forward.at(piece.attenuation, place).with_slopes(lengths[:, place])
        slopes = slopes if model.is_polychromatic else spectra.T
        residual, variance = piece.noise.residual(piece.attenuation, fitted)
        weights = variance.reciprocal()
        if piece.mask is not None:
            weights, residual = weights.masked_fill(piece.mask, 0), residual.masked_fill(piece.mask, 0)
        if model.is_polychromatic or piece.mask is not None or data.unusable_share.any():
            step, variances[:, place] = _weighted_step(residual, weights, slopes, typical)
        else:
            step, variances[:, place] = _typical_step(residual, variance, spectra, typical, data.variance)
        steps[:, place] = step
        for mean, factors, values in zip(
            means, (shares, shares, shares.square()), (residual, fitted, variance), strict=True
        ):
            mean[place] = torch.tensordot(factors, values, 1)
        weights *= own[place]
        edges = edges + _edge_sums(lengths[:, place], slopes, residual, weights)
        left = residual.sub_(_along(slopes, step))
        pooled = [pooling.signed_sums(left.mul_(weights), place), pooling.sums(weights, place)[None]]
        sums = sums + torch.cat(pooled)
        spectrum = spectrum + (fitted.sum(-1) * own[place, ..., 0]).flatten(1).sum(1)
    variances *= _excess_noise(steps, variances)
    means[2] *= _excess_noise(means[:1], means[2:])[0]
    return Residual(steps, variances, means[0], means[1], means[2], sums, edges, spectrum)


def scanner_effects(
    data: Measurements, model: FittedModel, lengths: Tensor, pooling: Pooling, weights: Tensor, rays: Tensor
) -> tuple[Tensor, Tensor]:
    """The fields `scanner_steps` and `scanner_misfits` of `Cells`, whose `weights` and `rays` are given."""
    forward = model.forward(lengths)
    if forward.scanner is None:
        return weights.new_zeros(len(lengths), 0, *weights.shape[1:]), weights[:, None][:, :0]
    lines, rows = pooling.lines(lengths)
    least = _LEAST_CURVATURE * torch.linalg.inv_ex(typical_covariance(data, forward.spectra)).inverse
    steps, misfits = [], []
    for group, row in enumerate(rows):
        one, place = lines[:, group] if lengths.ndim == 3 else lines[:, group, None], slice(row, row + 1)
        measured = forward.of_rows(place)(one)
        slopes = forward.at(measured, place).with_slopes(one)[1].flatten(2).double()
        shifts = forward.scanner_errors(one, measured, place).flatten(2).double()
        # Each column takes the weights of its cell, which is near enough to tell the two parts apart.
        columns = torch.arange(one.shape[-1], device=one.device) * weights.shape[-1] // one.shape[-1]
        own = (weights[:, group] / rays[group].clamp_min(1))[..., columns]
        weighted = slopes * own.flatten(1)[:, None]
        curvature = torch.einsum("cmn,ckn->nmk", weighted, slopes) + least
        step = torch.linalg.solve_ex(curvature, torch.einsum("cmn,cqn->nmq", weighted, shifts)).result
        steps.append(step.permute(1, 2, 0).unflatten(-1, lines.shape[-2:]))
        misfits.append((shifts - torch.einsum("cmn,nmq->cqn", slopes, step)).unflatten(-1, lines.shape[-2:]))
    return rays * pooling.along_lines(torch.stack(steps, -3)), rays * pooling.along_lines(
        torch.stack(misfits, -3)
    )


def _excess_noise(values: Tensor, variances: Tensor) -> Tensor:
    """(K, 1, ...) how many times their `variances` the (K, ...) values scatter from view to view; at least 1.

    More than 1 is usual if `photons` is in a detector's own units.
    """
    views = values.shape[-2] // 2 * 2
    stride = min(values[0].numel() // _NOISE_SAMPLES, values.shape[-1] // 16) | 1
    first, second = (slice(start, views, 2) for start in (0, 1))
    steps = values[..., first, ::stride] - values[..., second, ::stride]
    ratios = steps.square() / (variances[..., first, ::stride] + variances[..., second, ::stride])
    factors = ratios.flatten(1).nanmedian(1).values if views else values.new_zeros(len(values))
    return (factors / MEDIAN_OF_CHI_SQUARED).nan_to_num(1, 1).clamp_min(1).view(-1, *[1] * (values.ndim - 1))


def _typical_step(
    residual: Tensor, variance: Tensor, spectra: Tensor, typical: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor]:
    """Least squares with each channel's `usual` variance, which is one matrix for all rays."""
    unmix = typical @ (spectra.double() / usual)
    # What the channels cannot tell at all does not scatter, but is uncertain all the same.
    unknown = (typical.diagonal() - unmix.square() @ usual).relu().to(residual)
    scatter = torch.tensordot(unmix.square().to(variance), variance, 1).movedim(0, -1)
    return torch.tensordot(unmix.to(residual), residual, 1), (scatter + unknown).movedim(-1, 0)


def _weighted_step(
    residual: Tensor, weights: Tensor, slopes: Tensor, typical: Tensor
) -> tuple[Tensor, Tensor]:
    """Least squares with each measurement's own variance."""
    slopes, weights = slopes.double(), weights.double()
    if slopes.ndim == 2:
        curvature = torch.tensordot(weights, slopes[:, None] * slopes[:, :, None], ([0], [0]))
        pull = torch.tensordot(weights * residual, slopes, ([0], [0]))
    else:
        weighted = (slopes * weights[:, None]).movedim((0, 1), (-1, -2))
        curvature = weighted @ slopes.movedim((0, 1), (-2, -1))
        pull = (weighted * residual.movedim(0, -1)[..., None, :]).sum(-1)
    least = _LEAST_CURVATURE * torch.linalg.inv_ex(typical).inverse
    covariance = torch.linalg.inv_ex(curvature + least).inverse
    step = (covariance * pull[..., None, :]).sum(-1)
    variances = covariance.diagonal(dim1=-2, dim2=-1).relu() * weights.any(0)[..., None]
    return step.movedim(-1, 0).to(residual), variances.movedim(-1, 0).to(residual)


def _along(slopes: Tensor, lengths: Tensor) -> Tensor:
    """(C, ...) attenuation of (M, ...) line integrals, for (C, M) slopes or each ray's own."""
    return torch.tensordot(slopes, lengths, 1) if slopes.ndim == 2 else (slopes * lengths).sum(1)


def _edge_sums(lengths: Tensor, slopes: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
    """Of the attenuation beyond what the model gives air, which scatter and pile-up make other than zero."""

    def ends(values: Tensor) -> Tensor:
        return torch.stack([values[..., 0], values[..., -1]], -1)

    values = (_along(slopes if slopes.ndim == 2 else ends(slopes), ends(lengths)) + ends(residual)).double()
    weights = (ends(weights) > 0).double()
    return torch.stack([weights * values, weights * values.square(), weights]).flatten(2, -2).sum(2)
