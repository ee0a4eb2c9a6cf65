"""What a calibration allows beyond a datasheet, if the slabs demand it: another spectrum, and a background.

Each allowance is a wider prior, and the slabs' evidence chooses among them. So slabs that a datasheet's usual
errors explain get none.
"""

import math
from dataclasses import replace
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from adjust_torch.physics.scanner.background import OF_A_SCAN, without_falling
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.free_spectrum import with_free_spectra
from adjust_torch.physics.scanner.scatter import BLURRED_AMPLITUDES
from adjust_torch.physics.scanner.shared_fit import LinearFit, MeanPixel, SharedFit
from adjust_torch.physics.scanner.slopes import error_directions

_OF_THE_SPECTRUM = ("filter", "anode", "spectrum", "channel_shape")
# Multiples of a datasheet's deviations: for each `Spectrum`, and for a steady background.
_WIDENINGS, _STEADY = (0.0, 4.0, 16.0), 7.0
# The log of the odds against each step away from the datasheet, and against each slab that is left out.
_ODDS = 6.0
# By so much may a material's density be mistaken.
_DENSITY_ERROR = 0.1


class Spectrum(IntEnum):
    STATED, WIDER, FREE = range(3)


class Background(IntEnum):
    NONE, STEADY, FALLING = range(3)


class Allowance(NamedTuple):
    spectrum: Spectrum = Spectrum.STATED
    background: Background = Background.NONE

    @property
    def log_odds(self) -> float:
        return -_ODDS * (self.spectrum + self.background)


def first_fit(scanner: ScannerModel, allowance: Allowance) -> SharedFit:
    """At the centre of the prior. What `scanner` knows of the scatter and level of scans does not count."""
    layout = scanner.design.layout
    is_fitted = 1 - layout.filled(OF_A_SCAN)
    factors = layout.filled(dict.fromkeys(_OF_THE_SPECTRUM, _WIDENINGS[allowance.spectrum]))
    scatter = layout.split(factors)["scatter"]
    scatter[BLURRED_AMPLITUDES:] = _STEADY * (allowance.background != Background.NONE)
    scatter[:BLURRED_AMPLITUDES] = allowance.background == Background.FALLING
    # What was said to be exact stays so.
    added = factors * layout.filled(scanner.design.deviations) * (scanner.covariance.diagonal() > 0)
    covariance = scanner.covariance * is_fitted.outer(is_fitted) + added.square().diag()
    start = ScannerModel(scanner.design, scanner.values * is_fitted, covariance)
    directions = error_directions(start) * (covariance.diagonal() > 0)[:, None]
    return SharedFit(start, start.values, directions, directions.new_zeros(directions.shape[1]), [])


def best_fit(scanner: ScannerModel, mean: MeanPixel, plain: SharedFit) -> tuple[Allowance, SharedFit]:
    """The likeliest allowance and its fit, given the fit with none. Only those that may win are fitted."""
    mean = mean.doubting_pile_up(plain.scanner)
    allowances = [Allowance(*pair) for pair in product(Spectrum, Background)]
    starts = {allowance: first_fit(scanner, allowance) for allowance in allowances[1:]}
    fits = {Allowance(): plain.refitted(mean, seek_outliers=True)}

    def score(allowance: Allowance) -> float:
        return fits[allowance].evidence + allowance.log_odds - _ODDS * len(fits[allowance].outliers)

    while True:
        allowance = max(fits, key=score)
        fit = fits[allowance]
        slopes, total = _linearised(mean, fit.scanner, fit.prior_values)
        promised = {
            one: LinearFit.of(mean.noise, slopes @ start.directions, total).evidence + one.log_odds
            for one, start in starts.items()
        }
        if max(promised.values(), default=-math.inf) <= score(allowance):
            return allowance, fit
        best = max(promised, key=promised.__getitem__)
        del starts[best]
        fits[best] = _start(scanner, mean, best).refitted(mean, seek_outliers=True)


def density_factors(
    scanner: ScannerModel, mean: MeanPixel, allowance: Allowance, fit: SharedFit
) -> Tensor | None:
    """(M,) on each material's density, if those explain the slabs better than this `fit` with its scatter."""
    if allowance.background != Background.FALLING:
        return None
    allowance, factors = allowance._replace(background=Background.STEADY), torch.ones(len(mean.slabs.names))
    steady, mean = replace(fit, scanner=without_falling(fit.scanner)), mean.doubting_pile_up(fit.scanner)
    directions, denser = first_fit(scanner, allowance).directions, mean
    for is_last in (False, False, True):
        slopes, total = _linearised(denser, steady.scanner, steady.prior_values)
        by_density = denser.density_slopes(steady.scanner)
        slopes = torch.cat([_DENSITY_ERROR * by_density, slopes @ directions], -1)
        linear = LinearFit.of(mean.noise, slopes, total + by_density @ factors.log().double())
        factors = (_DENSITY_ERROR * linear.point[: len(factors)]).clamp(-1, 1).exp()
        if not is_last:
            denser = mean.with_densities(factors)
            steady = _start(scanner, denser, allowance).refitted(denser)
    return factors if linear.evidence > fit.refitted(mean).evidence else None


def _linearised(mean: MeanPixel, scanner: ScannerModel, prior_values: Tensor) -> tuple[Tensor, Tensor]:
    """The (S + 1, C, Q) slopes by each value, and the residual that they predict for the prior's values."""
    slopes = mean.slopes(scanner, torch.eye(len(prior_values), dtype=torch.float64))
    return slopes, mean.residual(scanner) + slopes @ (scanner.values - prior_values)


def _start(scanner: ScannerModel, mean: MeanPixel, allowance: Allowance) -> SharedFit:
    spectrum, background = allowance
    is_exact = not scanner.uncertainties["spectrum"].any()
    if spectrum != Spectrum.FREE or scanner.design.counts_photons or is_exact:
        return first_fit(scanner, allowance)
    assert mean.data.fields is not None
    count = (0, 1, len(mean.data.fields))[background]
    design = with_free_spectra(scanner.design, mean, mean.data.fields[..., 0].flip(0)[:count])
    # What was known of the stated spectra says nothing of these.
    unknown = design.layout.filled(dict.fromkeys(_OF_THE_SPECTRUM, 1.0))
    anew = ScannerModel(design, scanner.values * (1 - unknown), scanner.covariance)
    return first_fit(anew, Allowance(Spectrum.WIDER, background))
