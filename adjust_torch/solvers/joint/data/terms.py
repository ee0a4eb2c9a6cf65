"""The data term, reduced from C channels to the line integrals of M maps.

Near given line integrals, a ray's misfit is a quadratic with its minimum at `target` and the curvature
F diag(1 / variance) F^T. For the linear model that is exact. For the polychromatic Poisson model it is a
Fisher-scoring step, whose fixed point is the minimum of the Kullback-Leibler divergence.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.physics.forward import Beam, linear_model
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.noise import ZERO_COUNT
from adjust_torch.solvers.joint.data.bulk import bulk_fit, bulk_material, effective_spectra
from adjust_torch.solvers.joint.data.measurements import Measurements, Piece

# No measurement counts for more than twice its channel's typical one. That only touches rays through air.
_LEAST_RELATIVE_VARIANCE = 0.5
# A ray with no usable channel keeps this share of a typical ray's weight, so that its covariance is finite.
_LEAST_WEIGHT = 1e-5
# A count more than this many times its expectation sets the curvature itself, which keeps the step short.
_LARGEST_EXCESS = 3.0
# Added to the diagonal of each ray's covariance, as a share of it, so that float32 keeps it positive.
_ROUNDING = 1e-6
# Line integrals that are negative by this many deviations count, once they make this share of the data.
_BEYOND_NOISE, _MOST_NEGATIVE = 3.0, 0.03


@dataclass(frozen=True)
class LineIntegrals:
    """What the data say of the maps' line integrals.

    Attributes:
        target: (M, *sinogram_shape) their best estimate, ray by ray.
        typical: (M, M) float64 covariance of that estimate on a typical ray.
        shared: (M, M) float64, the part of the covariance that all rays have.
        excess: (*sinogram_shape, M, M) the rest of each ray's covariance; None if there is none.
        misfit: of a Poisson term, the deviance at its anchor less what the grid's own error explains.
    """

    target: Tensor
    typical: Tensor
    shared: Tensor
    excess: Tensor | None = None
    misfit: Tensor | None = None


@dataclass(frozen=True)
class Expansion:
    """Where the Poisson term is expanded, and how far that is trusted.

    Attributes:
        anchor: (M, *sinogram_shape) line integrals.
        grid_error: (M,) standard deviation that the grid adds to each.
        reach: (M,) a step of this length costs as much as one deviation of the data.
    """

    anchor: Tensor
    grid_error: Tensor
    reach: Tensor


def typical_covariance(data: Measurements, spectra: Tensor) -> Tensor:
    """(M, M) float64. Finite even for spectra that the channels cannot tell apart."""
    curvature = spectra.double() / data.variance @ spectra.double().T
    covariance: Tensor = torch.linalg.inv_ex(curvature + _ridge(data, spectra)).inverse
    return covariance


def _ridge(data: Measurements, spectra: Tensor) -> Tensor:
    """(M, M) a prior that line integrals stay below ten times what would explain the densest ray alone."""
    share = (0.01 / (data.peak.square() / data.variance).sum()).clamp_min(1e-13)
    return ((spectra.double().square() / data.variance).sum(1) * share).diag()


def is_infeasible(data: Measurements, spectra: Tensor) -> bool:
    """Whether the rays need negative amounts of these spectra, as when the object holds another material."""
    attenuation = data.sample.attenuation
    unmix = typical_covariance(data, spectra) @ (spectra.double() / data.variance)
    lengths = torch.tensordot(unmix, attenuation.double(), 1)
    deviations = torch.tensordot(unmix.square(), data.sample.noise.variance(attenuation).double(), 1).sqrt()
    lacking = (-lengths - _BEYOND_NOISE * deviations).relu() * ~data.sample.noise.is_starved(attenuation).any(
        0
    )
    return bool(linear_model(lacking, spectra.double()).norm() > _MOST_NEGATIVE * attenuation.norm())


def starting_term(data: Measurements, model: SpectralModel, weigh_rays: bool) -> LineIntegrals:
    """The linear term; where the beam hardens, of rays that are corrected for their bulk material."""
    if not model.energies:
        return linear_term(data, model.spectra, weigh_rays)
    spectra, bulk = effective_spectra(data, model), bulk_material(data, model.spectra)

    def hardening(piece: Piece) -> Tensor:
        thickness, fitted = bulk_fit(piece, model.only(bulk).at(piece.attenuation, piece.place))
        return fitted - linear_model(thickness, spectra[[bulk]])

    return linear_term(data, spectra, weigh_rays, hardening, model.energies)


def linear_term(
    data: Measurements,
    spectra: Tensor,
    weigh_rays: bool,
    offset: Callable[[Piece], Tensor] | None = None,
    energies: int = 0,
) -> LineIntegrals:
    """Weighted least squares on each ray: with each channel's typical variance, or each measurement's own.

    `offset` is taken off each piece first, and needs room for this many `energies`.
    """
    typical = typical_covariance(data, spectra)
    unmix = (typical @ (spectra.double() / data.variance)).to(spectra)
    target = spectra.new_empty(len(spectra), *data.sinograms.shape[1:])
    curvatures, ridge = [], _ridge(data, spectra)
    products = (spectra.double()[:, None] * spectra.double()).permute(2, 0, 1)
    for piece in data.pieces(energies=energies):
        attenuation = piece.unbiased if offset is None else piece.unbiased - offset(piece)
        target[:, piece.place] = estimate = torch.tensordot(unmix, attenuation, 1)
        # Values that ran out of photons pull the plain estimate down, so that they would look usable.
        has_starved = bool(piece.noise.is_starved(piece.attenuation).any())
        if not (weigh_rays or has_starved):
            continue
        fitted = piece.level if has_starved else linear_model(estimate, spectra)
        for _ in range(1 + has_starved):
            least = _least_variance(data, fitted).double()
            weights = ~piece.unusable(fitted) / piece.noise.variance(fitted).maximum(least)
            curvature = torch.tensordot(weights, products, ([0], [0])) + ridge
            pull = torch.tensordot(
                spectra.double(), weights * (attenuation - linear_model(estimate, spectra)), 1
            )
            estimate = estimate + _newton_step(curvature, pull, typical).to(target)
            # The last weights come from a fit: those from the noisy values would favour the low ones.
            fitted = linear_model(estimate, spectra)
        target[:, piece.place] = estimate
        curvatures += [curvature] * weigh_rays
    return (
        _with_ray_weights(target, typical, curvatures)
        if weigh_rays
        else LineIntegrals(target, typical, typical)
    )


def poisson_term(data: Measurements, model: SpectralModel, expansion: Expansion) -> LineIntegrals:
    """The Poisson misfit of either model, by a damped step of Fisher scoring on each ray."""
    typical, anchor = typical_covariance(data, effective_spectra(data, model)), expansion.anchor
    damping, grid = (
        deviation.double().pow(-2).diag() for deviation in (expansion.reach, expansion.grid_error)
    )
    target, curvatures, misfit = anchor.clone(), [], anchor.new_zeros((), dtype=torch.float64)
    for piece in data.pieces(energies=model.energies):
        fitted, slopes = model.at(piece.attenuation, piece.place).with_slopes(anchor[:, piece.place])
        weights, ratio = _poisson_weights(piece, fitted), counted_over_expected(piece, fitted)
        weights = weights.minimum(1 / _least_variance(data, weights))
        slopes = slopes.double()
        bent = slopes * (weights * (ratio / _LARGEST_EXCESS).clamp_min(1))[:, None]
        curvature = torch.einsum("cm...,cn...->...mn", bent, slopes)
        pull = (slopes * (weights * (1 - ratio))[:, None]).sum(0)
        curvatures.append(curvature + damping)
        target[:, piece.place] += _newton_step(curvatures[-1], pull, typical).to(target)
        deviance = 2 * (weights * (torch.xlogy(ratio, ratio) - ratio + 1)).sum(0, dtype=torch.float64)
        misfit = (
            misfit + (deviance - (pull * _newton_step(curvature + grid, pull, typical)).sum(0)).abs().sum()
        )
    return replace(_with_ray_weights(target, typical, curvatures), misfit=misfit)


def polychromatic_term(data: Measurements, model: SpectralModel, line_integrals: Tensor) -> LineIntegrals:
    """The undamped `poisson_term` around (M, *sinogram_shape) line integrals."""
    endless = line_integrals.new_full((len(line_integrals),), torch.inf)
    return poisson_term(data, model, Expansion(line_integrals, endless, endless))


def hardened(line_integrals: Tensor, fine_spectra: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
    """(C, ...) polychromatic attenuation, and its (C, M, ...) slopes: the hardened spectra."""
    return Beam(response).hardened(line_integrals, fine_spectra)


def relative_residual(data: Measurements, model: SpectralModel, line_integrals: Tensor) -> Tensor:
    """Norm of the misfit over the norm of the data, without masked values."""
    misfit = energy = line_integrals.new_zeros((), dtype=torch.float64)
    for piece in data.pieces(energies=model.energies):
        measured = data.sinograms[:, piece.place]
        difference = model.at(piece.attenuation, piece.place)(line_integrals[:, piece.place]) - measured
        if piece.mask is not None:
            difference = difference.masked_fill(piece.mask, 0)
        misfit, energy = misfit + difference.square().sum(), energy + measured.square().sum()
    return (misfit / energy).sqrt()


def _least_variance(data: Measurements, like: Tensor) -> Tensor:
    return _LEAST_RELATIVE_VARIANCE * data.variance.view(-1, *[1] * (like.ndim - 1)).to(like)


def _poisson_weights(piece: Piece, fitted: Tensor) -> Tensor:
    weights = 1 / piece.noise.variance(fitted)
    return weights if piece.mask is None else weights.masked_fill(piece.mask, 0)


def counted_over_expected(piece: Piece, fitted: Tensor) -> Tensor:
    counts = piece.noise.growth / piece.noise.variance(piece.attenuation)
    is_zero = (piece.noise.growth == 1) & (
        (counts - ZERO_COUNT).abs() < 1e-3
    )  # It stands for no photon at all.
    return (fitted - piece.attenuation).clamp_max(30).exp().masked_fill(is_zero, 0)


def _regularised(curvature: Tensor, typical: Tensor) -> Tensor:
    return curvature + _LEAST_WEIGHT * torch.linalg.inv_ex(typical).inverse


def _newton_step(curvature: Tensor, pull: Tensor, typical: Tensor) -> Tensor:
    """(M, ...) from (..., M, M) curvatures and the (M, ...) negative gradient."""
    step: Tensor = torch.linalg.solve_ex(
        _regularised(curvature, typical), pull.movedim(0, -1)[..., None]
    ).result
    return step[..., 0].movedim(-1, 0)


def _with_ray_weights(target: Tensor, typical: Tensor, curvatures: list[Tensor]) -> LineIntegrals:
    # The trace of a fourth power bounds the largest eigenvalue closely, and is far cheaper to find.
    squares = (torch.linalg.matrix_power(typical @ curvature, 2) for curvature in curvatures)
    sharpest = torch.stack([(square * square.mT).sum((-2, -1)).amax() for square in squares]).amax() ** 0.25
    shared = typical / (sharpest + 2 * _LEAST_WEIGHT)
    excess = [
        (torch.linalg.inv_ex(_regularised(part, typical)).inverse - shared).to(target) for part in curvatures
    ]
    every = torch.cat(excess)
    every.diagonal(dim1=-2, dim2=-1).mul_(1 + _ROUNDING)
    return LineIntegrals(target, typical, shared, every)
