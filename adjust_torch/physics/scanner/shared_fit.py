"""The parameters that all pixels share, by Levenberg-Marquardt on the mean residual of the slabs.

The problem is small whatever the detector's size, so it is solved on the host, in float64.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from adjust_torch.physics.forward import Beam
from adjust_torch.physics.scanner.beams import DetectorRays, ScannerModel
from adjust_torch.physics.scanner.pixel_fit import PixelData
from adjust_torch.physics.scanner.slabs import Slabs
from adjust_torch.physics.scanner.slopes import attenuation_slopes, share_slopes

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
# Of the effect of pile-up, this share is beyond its model.
_PILE_UP_ERROR = 0.05
# The odds against noise that is wider than stated are this power of the factor.
_TRUST_IN_THE_NOISE = 4.0
# The variance of what was not measured.
_UNKNOWN = 1e6


@dataclass(frozen=True)
class MeanPixel:
    """One pixel that stands for many. Its data are shifted so that its residual is the mean of theirs.

    Attributes:
        numbers: (1, K).
        lengths: (M, N, 1) mm of each material in each exposure.
        measured: (S, C) the mean attenuation.
        noise: (S + 1, C, C) covariance of each slab's residual, and last that of the open beam's shares.
    """

    slabs: Slabs
    numbers: Tensor
    data: PixelData
    lengths: Tensor
    measured: Tensor
    noise: Tensor

    @classmethod
    def of(cls, scanner: ScannerModel, slabs: Slabs, data: PixelData, pixels: Tensor) -> Self:
        assert data.fields is not None
        by_slab, shares = data.residuals(scanner, pixels)
        variance = data.variance.nan_to_num(posinf=0)
        means = [data.common(by_slab), data.mean(data.attenuation), data.mean(variance + variance[:, :1])]
        means += [
            data.usable.sum(-1),
            data.mean(shares),
            data.mean(data.log_flat),
            pixels.mean(0),
            data.fields,
        ]
        means.append(pixels.new_ones(1) if data.slants is None else data.slants.mean(0, keepdim=True))
        on_host = torch.cat([one.flatten() for one in means]).cpu().double().split([m.numel() for m in means])
        by_slab, measured, variance, count, shares, log_flat, numbers, fields, slant = (
            values.view(one.shape) for values, one in zip(on_host, means, strict=True)
        )
        # Thresholds of its own would need a table for each step.
        numbers = (numbers * (1 - scanner.design.pixel_layout.filled({"thresholds": 1.0})))[None]
        variance = torch.where(count > 0, variance / count, torch.inf)[..., None]
        one = PixelData(measured[..., None], variance, log_flat[:, None], slabs.depths, slant, fields)
        own = one.residuals(scanner, numbers)
        one = one.less(own[0][..., 0] - by_slab, own[1][:, 0] - shares)
        lengths = torch.nn.functional.pad(slabs.thicknesses.T, (1, 0))[..., None] * slant
        # One number for all bins is no measurement of the open beam.
        tells = scanner.design.sensor is not None and bool(log_flat.diff().any())
        of_shares = torch.where((count[:, 0] > 0) & tells, SHARE_ERROR**2, _UNKNOWN).diag()
        noise = _slab_noise(scanner, slabs, numbers, one, lengths)
        return cls(slabs, numbers, one, lengths, measured[:, 1:].T, torch.cat([noise, of_shares[None]]))

    def residual(self, scanner: ScannerModel) -> Tensor:
        """(S + 1, C)."""
        by_slab, shares = self.data.residuals(scanner, self.numbers)
        return torch.cat([by_slab[:, 1:, 0], shares], 1).T

    def slopes(self, scanner: ScannerModel, directions: Tensor) -> Tensor:
        """(S + 1, C, K) of the model, along (Q, K) directions."""
        assert self.data.fields is not None
        rays = DetectorRays(self.numbers, self.data.fields / self.numbers[0, 0].exp())
        slopes = attenuation_slopes(scanner, rays, self.lengths, self.slabs.spectra, directions)[..., 0]
        by_slab = (slopes[..., 1:] - slopes[..., :1]).permute(2, 0, 1)
        return torch.cat([by_slab, share_slopes(scanner, self.numbers, directions)[None]])

    def corrected(self, factors: Tensor) -> Self:
        """For (M + 1,) factors: of each density over the listed one, and of the flat field's exposure."""
        slabs = replace(self.slabs, spectra=self.slabs.spectra * factors[:-1, None])
        attenuation = self.data.attenuation.clone()
        attenuation[:, 1:] -= factors[-1].log()
        return replace(
            self, slabs=slabs, data=replace(self.data, attenuation=attenuation, depths=slabs.depths)
        )

    def mistake_slopes(self, scanner: ScannerModel) -> Tensor:
        """(S + 1, C, M + 1) of the model, by the logs of those factors."""
        slopes = self._beam(scanner).hardened(self.lengths, self.slabs.spectra)[1] * self.lengths
        by_slab = torch.nn.functional.pad(slopes[..., 1:, 0].permute(2, 0, 1), (0, 1), value=1.0)
        return torch.cat([by_slab, torch.zeros_like(by_slab[:1])])

    def doubting_pile_up(self, scanner: ScannerModel) -> Self:
        """With what the model of pile-up misses as noise, so that no other flaw is invented to explain it."""
        beam = self._beam(scanner)
        piled, plain = (
            b.attenuation(self.lengths, self.slabs.spectra) for b in (beam, replace(beam, pile_up=None))
        )
        variance = (_PILE_UP_ERROR * (piled - plain)).square().mean(0).roll(-1, 0)
        return replace(self, noise=self.noise + variance[..., None] * torch.eye(len(piled)))

    def _beam(self, scanner: ScannerModel) -> Beam:
        return scanner.beam_of(DetectorRays(self.numbers, self.data.fields), self.lengths)


@dataclass(frozen=True)
class LinearFit:
    """A standard normal point under residuals that are linear in it, and whose noise they tell themselves.

    Attributes:
        whitening: (S + 1, C, C) for the noise, widened by `dispersion` and further for slabs that fit badly.
        design, curvature, point: (n, K) whitened slopes, their (K, K) products with the prior's, and (K,).
        evidence: the log probability of the data, but for a constant.
    """

    whitening: Tensor
    dispersion: float
    design: Tensor
    curvature: Tensor
    point: Tensor
    evidence: float

    @classmethod
    def of(
        cls,
        noise: Tensor,
        slopes: Tensor,
        total: Tensor,
        unexplained: Tensor | None = None,
        outliers: Sequence[int] = (),
    ) -> Self:
        """For the (S + 1, C) `total` residual at a point of 0, and a guess at what stays `unexplained`."""
        identity = torch.eye(noise.shape[1], dtype=noise.dtype)
        plain = torch.linalg.solve_triangular(torch.linalg.cholesky(noise), identity, upper=False)
        slopes, total = plain @ slopes, plain @ total[..., None]
        left = torch.zeros_like(total) if unexplained is None else plain @ unexplained[..., None]
        # The noise is judged by what a step would leave, or a poor start would pass for noise.
        for _ in range(_REWEIGHTINGS):
            squares = left.square().mean((1, 2))
            dispersion = max(float(squares[:-1].median()), 1.0)
            widening = dispersion * (0.8 + 0.2 * squares / dispersion).clamp_min(1)
            widening[-1], widening[list(outliers)] = (0.8 + 0.2 * squares[-1]).clamp_min(1), torch.inf
            scales = widening.rsqrt()[:, None, None]
            design = (scales * slopes).flatten(0, 1)
            curvature = design.T @ design + torch.eye(design.shape[1])
            point = torch.linalg.solve(curvature, design.T @ (scales * total).flatten())
            left = total - slopes @ point[:, None]
        cost = (scales * left).square().sum() + point.square().sum() + curvature.logdet()
        cost += len(identity) * widening.log().nan_to_num(posinf=0).sum()
        evidence = -float(cost) / 2 - _TRUST_IN_THE_NOISE * math.log(dispersion)
        return cls(scales * plain, dispersion, design, curvature, point, evidence)

    def whitened(self, residual: Tensor) -> Tensor:
        return (self.whitening @ residual[..., None]).flatten()


@dataclass(frozen=True)
class SharedFit:
    """Attributes:

    scanner: with the fitted values and their covariance, and no pixels.
    prior_values, directions: (Q,) and (Q, K): the values are the first plus the second times `point`.
    outliers: the slabs that are left out.
    evidence: the log probability of the slabs under this prior, but for a constant.
    """

    scanner: ScannerModel
    prior_values: Tensor
    directions: Tensor
    point: Tensor
    outliers: list[int]
    evidence: float = -torch.inf

    def refitted(self, mean: MeanPixel, seek_outliers: bool = False) -> Self:
        fit, damping, left = self, 1e-3, mean.residual(self.scanner)
        unexplained = torch.zeros_like(left)
        for _ in range(_MOST_STEPS):
            slopes = mean.slopes(fit.scanner, fit.directions)
            total = left + slopes @ fit.point
            linear = LinearFit.of(mean.noise, slopes, total, unexplained, fit.outliers)
            pull = linear.design.T @ linear.whitened(left) - fit.point
            full = linear.point - fit.point
            unexplained = left - slopes @ full
            cost, gain = linear.whitened(left).square().sum() + fit.point.square().sum(), 0.0
            while gain <= 0 and damping < 1e8:
                step = torch.linalg.solve(linear.curvature + damping * torch.eye(len(pull)), pull)
                if step @ pull < _SETTLED / 3:
                    break
                trial = fit._at(fit.point + step)
                after = mean.residual(trial.scanner)
                found = linear.whitened(after).square().sum() + trial.point.square().sum()
                gain = float((cost - found).nan_to_num(-1))
                damping = damping / 10 if gain > 0 else max(10 * damping, 1.0)
            if gain > 0:
                fit, left = trial, after
            if gain < _SETTLED:
                break
        covariance = fit.directions @ torch.linalg.solve(linear.curvature, fit.directions.T)
        outliers = fit.outliers
        if seek_outliers:
            outliers = _outliers(mean, linear.dispersion, slopes, left + slopes @ fit.point)
        # What the steps have promised and not delivered is no evidence.
        evidence = linear.evidence - (float(full @ pull) - max(gain, 0)) / 2
        scanner = replace(fit.scanner, covariance=covariance)
        return replace(fit, scanner=scanner, outliers=outliers, evidence=evidence)

    def _at(self, point: Tensor) -> Self:
        values = self.prior_values + self.directions @ point
        return replace(self, point=point, scanner=replace(self.scanner, values=values))


def edge_errors(spectra: Tensor, energies: Tensor) -> Tensor:
    """(2 K, E) errors of (K, E) spectra, if an absorption edge lies too high or too low by one deviation."""
    jumps = spectra.diff(dim=1, prepend=spectra[:, :1]).relu()
    steps = energies.diff(prepend=energies[:1] - 1).to(spectra)
    errors = torch.where(steps > 0, jumps * (_EDGE_ERROR / steps).clamp_max(1), 0) / 2**0.5
    return torch.cat([errors, errors.roll(-1, 1)])


def _slab_noise(
    scanner: ScannerModel, slabs: Slabs, pixel: Tensor, data: PixelData, lengths: Tensor
) -> Tensor:
    """(S, C, C) covariance of each slab's mean residual."""
    beam = scanner.beam_of(DetectorRays(pixel, data.fields), lengths)
    errors = torch.cat([slabs.spectra, edge_errors(slabs.spectra, scanner.energies)])
    slopes = beam.hardened(lengths, slabs.spectra, errors)[1][..., 1:, 0].permute(2, 0, 1)
    of_thickness, of_edge = slopes.tensor_split([len(slabs.spectra)], -1)
    thickness = slabs.thicknesses[:, None]
    of_edge = of_edge * thickness.repeat(1, 1, 2)
    gauge = (_THICKNESS_ERROR * thickness + _GAUGE_ERROR) * (thickness > 0)
    factors = torch.cat([of_thickness * gauge, of_edge], -1)
    alone = data.variance[:, 1:, 0].T.clamp_max(_UNKNOWN) + _MODEL_ERROR**2
    alone = (
        alone + (_TABLE_ERROR * of_thickness * thickness).square().sum(-1) + 0.1 * of_edge.square().sum(-1)
    )
    return factors @ factors.mT + _FLUX_ERROR**2 + alone.diag_embed()


def _outliers(mean: MeanPixel, dispersion: float, slopes: Tensor, total: Tensor) -> list[int]:
    """The slabs that the others predict badly. At least two thirds stay.

    `total` is what the prior alone would leave, to first order.
    """
    found: list[int] = []
    measured, (slabs, channels) = mean.measured, mean.measured.shape
    size = measured.norm(dim=1)
    while len(found) < slabs // 3:
        trusted = mean.noise * dispersion
        trusted[found] += _UNKNOWN * torch.eye(channels)
        precision = torch.linalg.inv(trusted)
        weighted = precision @ slopes
        curvature = slopes.flatten(0, 1).T @ weighted.flatten(0, 1) + torch.eye(slopes.shape[2])
        covariance = torch.linalg.inv(curvature)
        point = covariance @ (total.flatten() @ weighted.flatten(0, 1))
        pulls = (precision @ (total - slopes @ point)[..., None])[:slabs, :, 0]
        missed = torch.linalg.solve((precision - weighted @ covariance @ weighted.mT)[:slabs], pulls)
        missed = missed * mean.data.usable[:, 1:, 0].T
        squares = (missed * pulls).sum(1) / channels
        is_scaled = (missed * measured).sum(1).abs() > _WRONG_THICKNESS * size.square()
        squares = squares * (is_scaled | (missed.norm(dim=1) > _WRONG_SLAB * size))
        squares = squares * (missed.square().mean(1) > _LEAST_MISS**2)
        squares[found] = 0
        if squares.max() < _OUTLIER_SQUARES:
            break
        found.append(int(squares.argmax()))
    return sorted(found)
