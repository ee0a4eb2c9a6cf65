"""One pass over a scan, which splits what the maps leave of it in two.

Part of each ray's residual could be removed by other amounts of the materials. It holds the errors of the
grid, the prior and the geometry. The rest cannot, so it tests the spectral model alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.devices import empty
from adjust_torch.measurements.expansion import RayStep, Reduction, ray_step
from adjust_torch.measurements.inclusions import ray_errors
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.measurements.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.physics.model import SpectralModel
from adjust_torch.verdict.cells import Pooling

_NOISE_SAMPLES = 50_000


@dataclass(frozen=True)
class Residual:
    """Attributes:

    steps: (M, *sinogram_shape) by how much each ray would have its line integrals changed.
    missed, fitted, noise: (*sinogram_shape) the residual, the model and the residual's variance, each of
        a weighted mean over the channels.
    level: (*sinogram_shape) each ray's variance over a typical ray's.
    sums: (5, C, ...) the fields `misfit`, `by_view`, `by_column`, `weights` and `steepness` of `Cells`.
    edges: (3, C, 2) sums of the good values of the attenuation, of their squares and of 1, in the detector's
        first and last column.
    spectrum: (C,) sum of the model over all rays.
    excess: the factor in `noise` and `level` by which the rays scatter more than their model says.
    """

    steps: Tensor
    missed: Tensor
    fitted: Tensor
    noise: Tensor
    level: Tensor
    sums: Tensor
    edges: Tensor
    spectrum: Tensor
    excess: Tensor


def split_residual(
    data: Measurements, reduction: Reduction, lengths: Tensor, pooling: Pooling, own: Tensor
) -> Residual:
    """For the maps' (M, *sinogram_shape) line integrals. The sums leave out lines where `own` is 0."""
    model, root = reduction.model, reduction.root.to(lengths)
    shares = data.peak.clamp_min(0) / data.variance
    shares, typical = (shares / shares.sum()).to(lengths), data.variance.to(lengths)
    steps, means = empty(lengths), empty(lengths, 4, *lengths.shape[1:])
    sums = edges = spectrum = lengths.new_zeros((), dtype=torch.float64)
    for piece in data.blocks(model.energies):
        rays = piece.rays
        found = ray_step(
            model.at(piece.attenuation, piece.place),
            reduction.root,
            piece,
            lengths[:, *rays],
            needs_curvature=False,
            has_metal=reduction.has_metal,
        )
        steps[:, *rays] = torch.tensordot(root, found.step, 1)
        weights, variance = found.weights, piece.noise.variance(found.fitted)
        residual = found.residual.mul_(weights.sign())
        parts = zip(
            means, (shares, shares, shares.square()), (residual, found.fitted, variance), strict=False
        )
        for mean, factors, values in parts:
            mean[rays] = torch.tensordot(factors, values, 1)
        if reduction.has_metal:
            shapes, _ = ray_errors(piece.attenuation, found.fitted, piece.noise)
            means[2, *rays] += torch.tensordot(shares, shapes, 1).square().sum(0)
        # A dark value counts for no more than a masked one, which its neighbours stand in for.
        means[3, *rays] = torch.tensordot(
            shares, (variance / typical.view(-1, *[1] * found.step[0].ndim)).clamp_max_(30), 1
        )
        weights = weights.mul_(own[rays])
        edges = edges + _edge_sums(model, lengths[:, *rays], residual, weights)
        explained = found.slopes @ found.step.flatten(1) if found.slopes.ndim == 2 else _explained(found)
        left = residual.sub_(explained.view_as(residual)).mul_(weights)
        steepness = piece.noise.aperture_variance(piece.attenuation).sqrt_() * weights
        pooled = [
            pooling.signed_sums(left, rays),
            *(pooling.sums(one, rays)[None] for one in (weights, steepness)),
        ]
        sums = sums + torch.cat(pooled)
        spectrum = spectrum + (found.fitted.sum(-1) * own[rays][..., 0]).flatten(1).sum(1)
    # More than 1 is usual if `photons` is in a detector's own units.
    excess = means.new_ones(()) if data.is_image else _excess_noise(means[0], means[2])
    means[2:] *= excess
    missed, fitted, noise, level = means
    return Residual(steps, missed, fitted, noise, level, sums, edges, spectrum, excess)


def _explained(found: RayStep) -> Tensor:
    total = torch.zeros_like(found.fitted)
    for slopes, step in zip(found.slopes.unbind(1), found.step, strict=True):
        total.addcmul_(slopes, step)
    return total


def scanner_shifts(model: SpectralModel, lengths: Tensor, pooling: Pooling) -> Tensor:
    """(C, Q, *cells) mean of what each of the scanner's independent errors would add to the attenuation."""
    lines, rows = pooling.lines(lengths)
    shifts = []
    for group, row in enumerate(rows):
        one, place = lines[:, group] if lengths.ndim == 3 else lines[:, group, None], slice(row, row + 1)
        errors = model.scanner_errors(one, model.of_rows(place)(one), place)
        shifts.append(pooling.along_lines(errors.reshape(*errors.shape[:2], *lines.shape[-2:])))
    return torch.stack(shifts, -3).double()


def _excess_noise(values: Tensor, variances: Tensor) -> Tensor:
    """How many times their `variances` the values scatter from view to view; at least 1."""
    views, stride = (
        values.shape[-2] // 2 * 2,
        min(values.numel() // _NOISE_SAMPLES, values.shape[-1] // 16) | 1,
    )
    first, second = ((..., slice(start, views, 2), slice(None, None, stride)) for start in (0, 1))
    ratios = (values[first] - values[second]).square() / (variances[first] + variances[second])
    return (ratios.nanmedian() / MEDIAN_OF_CHI_SQUARED).nan_to_num(1, 1).clamp_min(1)


def _edge_sums(model: SpectralModel, lengths: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
    """Of the attenuation beyond what the model gives air, which scatter and pile-up make other than zero."""
    lengths, residual, weights = (
        torch.stack([one[..., 0], one[..., -1]], -1) for one in (lengths, residual, weights)
    )
    values, good = (torch.tensordot(model.spectra.T, lengths, 1) + residual).double(), (weights > 0).double()
    return torch.stack([good * values, good * values.square(), good]).flatten(2, -2).sum(2)
