"""The parameters that all pixels share, by Levenberg-Marquardt on the mean residual of the slabs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from adjust_torch.physics.scanner.beams import DetectorRays, ScannerModel
from adjust_torch.physics.scanner.pixel_fit import PixelData
from adjust_torch.physics.scanner.slabs import Slabs
from adjust_torch.physics.scanner.slopes import attenuation_slopes, error_directions, share_slopes

# What no model of a slab reaches: in log attenuation, and as a share of each material's part in it.
_MODEL_ERROR, _TABLE_ERROR = 1e-4, 3e-4
# A slab's thickness is known to this share, or at best to this many mm, and the tube is steady to the last.
_THICKNESS_ERROR, _GAUGE_ERROR, _FLUX_ERROR = 1e-3, 1e-3, 3e-4
# Tables disagree on where a K edge lies within the cells of a spectrum, by about this many keV.
_EDGE_ERROR = 0.3
# How well a model predicts the share of each bin in the open beam.
SHARE_ERROR = 0.03
_MOST_STEPS, _SETTLED, _REWEIGHTINGS = 25, 0.3, 3
# A slab is an outlier if the others miss it by this many times the usual square, and by these shares of it:
# in its thickness, or in any way. A smaller miss of a foil is what corrects the spectrum around its edge.
_OUTLIER_SQUARES, _WRONG_THICKNESS, _WRONG_SLAB = 12.0, 0.01, 0.1
# In log attenuation: the model of pile-up may miss a thin slab by this much.
_LEAST_MISS = 0.007


@dataclass(frozen=True)
class SharedFit:
    """Attributes:

    scanner: with the fitted values, and no pixels.
    prior_values, directions: (Q,) and (Q, K): the values are the first plus the second times `point`.
    covariance: (Q, Q) of the values.
    """

    scanner: ScannerModel
    slabs: Slabs
    prior_values: Tensor
    directions: Tensor
    point: Tensor
    covariance: Tensor
    unfitted: Tensor
    outliers: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, scanner: ScannerModel, slabs: Slabs, left_alone: Sequence[str]) -> Self:
        """The groups `left_alone` are zero for slabs, and keep their uncertainty."""
        is_fitted = 1 - scanner.design.layout.filled(dict.fromkeys(left_alone, 1.0))
        covariance = scanner.covariance * is_fitted.outer(is_fitted)
        unfitted = scanner.covariance * (1 - is_fitted).outer(1 - is_fitted)
        scanner = replace(scanner, values=scanner.values * is_fitted, covariance=covariance)
        directions = error_directions(scanner) * is_fitted[:, None]
        return cls(
            scanner,
            slabs,
            scanner.values,
            directions,
            directions.new_zeros(directions.shape[1]),
            covariance,
            unfitted,
        )

    def refitted(self, data: PixelData, pixels: Tensor, few: Tensor, seek_outliers: bool) -> Self:
        """Steps are taken on a `few` of the pixels, corrected by how those differ from all."""
        some = PixelData(*(v if v is data.spectra else v[..., few] for v in vars(data).values()))
        correction = _joined(*self.common_residuals(data, pixels)) - _joined(
            *self.common_residuals(some, pixels[few])
        )

        def residual(fit: SharedFit) -> Tensor:
            return _joined(*fit.common_residuals(some, pixels[few])) + correction

        noise = self._noise(data, some, pixels[few])
        fit, damping, left = self, 1e-3, residual(self)
        unexplained = torch.zeros_like(left)
        for _ in range(_MOST_STEPS):
            slopes = fit._slopes(some, pixels[few])
            # The noise is judged by what a step would leave, or a poor start would pass for noise.
            for _ in range(_REWEIGHTINGS):
                whitening, dispersion = _robust_whitening(noise, unexplained, fit.outliers)
                design, pull = whitening @ slopes, whitening @ left
                curvature = design.T @ design + torch.eye(len(fit.point))
                unexplained = left - slopes @ torch.linalg.solve(curvature, design.T @ pull - fit.point)
            cost, gain = pull.square().sum() + fit.point.square().sum(), 0.0
            while gain <= 0 and damping < 1e8:
                step = torch.linalg.solve(
                    curvature + damping * torch.eye(len(curvature)), design.T @ pull - fit.point
                )
                trial = fit._at(fit.point + step)
                after = residual(trial)
                gain = float(
                    (cost - (whitening @ after).square().sum() - trial.point.square().sum()).nan_to_num(-1)
                )
                damping = damping / 10 if gain > 0 else max(10 * damping, 1.0)
            if gain > 0:
                fit, left = trial, after
            if gain < _SETTLED:
                break
        covariance = fit.directions @ torch.linalg.solve(curvature, fit.directions.T) + fit.unfitted
        fit = replace(fit, covariance=covariance)
        return (
            replace(fit, outliers=fit._outliers(noise, dispersion, slopes, left, data))
            if seek_outliers
            else fit
        )

    def common_residuals(self, data: PixelData, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """(C, S) and (C,) means over the pixels."""
        by_slab, shares = data.residuals(self.scanner, pixels)
        return _mean(by_slab, data.variance), _mean(shares, data.flat_variance)

    def own_part(self, data: PixelData, pixels: Tensor) -> PixelData:
        return self.without_outliers(data).less(*self.common_residuals(data, pixels))

    def without_outliers(self, data: PixelData) -> PixelData:
        return replace(
            data, variance=data.variance.index_fill(1, torch.tensor(self.outliers).long(), torch.inf)
        )

    def mean_attenuation(self, data: PixelData) -> Tensor:
        return _mean(data.attenuation, data.variance)

    def mean_variance(self, data: PixelData) -> Tensor:
        count = data.variance.isfinite().sum(-1)
        return torch.where(
            count > 0, _mean(data.variance.nan_to_num(posinf=0), data.variance) / count, torch.inf
        )

    def _at(self, point: Tensor) -> Self:
        return replace(
            self,
            point=point,
            scanner=replace(self.scanner, values=self.prior_values + self.directions @ point),
        )

    def _slopes(self, data: PixelData, pixels: Tensor) -> Tensor:
        """(S C + C, K) of the means."""
        by_slab = attenuation_slopes(
            self.scanner, DetectorRays(pixels, None), data.lengths, data.spectra, self.directions
        )
        shares = share_slopes(self.scanner, pixels.mean(0, keepdim=True), self.directions)
        return _joined(_mean(by_slab.transpose(0, 1), data.variance).permute(1, 2, 0), shares)

    def _noise(self, data: PixelData, some: PixelData, pixels: Tensor) -> Tensor:
        """(S + 1, C, C) covariance of each slab's mean residual, and last that of the shares."""
        beam = self.scanner.beam_of(DetectorRays(pixels, None), some.lengths)
        errors = torch.cat([some.spectra, edge_errors(some.spectra, self.scanner.energies)])
        slopes = beam.hardened(some.lengths, some.spectra, errors)[1].mean(-1).permute(2, 0, 1)
        of_thickness, of_edge = slopes.tensor_split([len(some.spectra)], -1)
        thickness = self.slabs.thicknesses[:, None]
        of_edge = of_edge * thickness.repeat(1, 1, 2)
        gauge = (_THICKNESS_ERROR * thickness + _GAUGE_ERROR) * (thickness > 0)
        factors = torch.cat([of_thickness * gauge, of_edge], -1)
        alone = self.mean_variance(data).T.clamp_max(1e6) + _MODEL_ERROR**2
        alone = (
            alone
            + (_TABLE_ERROR * of_thickness * thickness).square().sum(-1)
            + 0.1 * of_edge.square().sum(-1)
        )
        by_slab = factors @ factors.mT + _FLUX_ERROR**2 + alone.diag_embed()
        # One number for all bins is no measurement of the open beam.
        tells = self.scanner.design.sensor is not None and bool(data.log_flat.diff(dim=0).any())
        shares = torch.eye(len(data.log_flat)) * (SHARE_ERROR**2 if tells else 1e6)
        return torch.cat([by_slab, shares[None]])

    def _outliers(
        self, noise: Tensor, dispersion: float, slopes: Tensor, left: Tensor, data: PixelData
    ) -> list[int]:
        """The slabs that the others predict badly, worst first. At least two thirds stay."""
        slabs, channels = len(noise) - 1, noise.shape[1]
        # What the prior alone would leave, to first order.
        total = left + slopes @ self.point
        found: list[int] = []
        measured = self.mean_attenuation(data).T
        size = measured.norm(dim=1)
        while len(found) < slabs // 3:
            trusted = noise * dispersion
            trusted[found] += 1e6 * torch.eye(channels)
            precision = torch.linalg.inv(torch.block_diag(*trusted) + slopes @ slopes.T)
            blocks = (
                precision.view(slabs + 1, channels, slabs + 1, channels)
                .diagonal(dim1=0, dim2=2)
                .permute(2, 0, 1)
            )
            pulls = (precision @ total).view(-1, channels)
            missed = torch.linalg.solve(blocks, pulls)
            squares = (missed * pulls).sum(1)[:slabs] / channels
            is_scaled = (missed[:slabs] * measured).sum(1).abs() > _WRONG_THICKNESS * size.square()
            squares = squares * (is_scaled | (missed[:slabs].norm(dim=1) > _WRONG_SLAB * size))
            squares = squares * (missed[:slabs].square().mean(1) > _LEAST_MISS**2)
            if squares.max() < _OUTLIER_SQUARES:
                break
            found.append(int(squares.argmax()))
        return sorted(found)


def edge_errors(spectra: Tensor, energies: Tensor) -> Tensor:
    """(2 K, E) errors of (K, E) spectra, if an absorption edge lies too high or too low by one deviation."""
    jumps = spectra.diff(dim=1, prepend=spectra[:, :1]).relu()
    steps = energies.diff(prepend=energies[:1] - 1).to(spectra)
    errors = torch.where(steps > 0, jumps * (_EDGE_ERROR / steps).clamp_max(1), 0) / 2**0.5
    return torch.cat([errors, errors.roll(-1, 1)])


def _robust_whitening(noise: Tensor, residual: Tensor, outliers: list[int]) -> tuple[Tensor, float]:
    """With the noise widened to the median slab's misfit, and further for a slab that fits far worse."""
    whitening = torch.linalg.inv(torch.linalg.cholesky(noise))
    squares = (whitening @ residual.view(len(noise), -1, 1)).square().mean((1, 2))
    dispersion = max(float(squares[:-1].median()), 1.0)
    widening = dispersion * (0.8 + 0.2 * squares / dispersion).clamp_min(1)
    widening[-1], widening[outliers] = (0.8 + 0.2 * squares[-1]).clamp_min(1), torch.inf
    return torch.block_diag(*(whitening * widening.rsqrt()[:, None, None])), dispersion


def _mean(values: Tensor, variance: Tensor) -> Tensor:
    """Over the pixels, the last axis, whose variance is finite."""
    usable = variance.isfinite()
    return torch.where(usable, values, 0).sum(-1) / usable.sum(-1).clamp_min(1)


def _joined(by_slab: Tensor, shares: Tensor) -> Tensor:
    """(S C + C, ...) from (C, S, ...) and (C, ...)."""
    return torch.cat([by_slab.transpose(0, 1).flatten(0, 1), shares])
