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

from adjust_torch.physics.scanner.background import OF_A_SCAN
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
# By so much may a density or the flat field's exposure be mistaken; it is sought in so many passes.
_MISTAKE, _PASSES = 0.1, 3
# No more than this share of a signal is expected at energies that all slabs attenuate by this much.
_UNSEEN, _OPAQUE = 0.01, 3.0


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


def likelier_mistakes(
    scanner: ScannerModel, mean: MeanPixel, allowance: Allowance, fit: SharedFit
) -> Tensor | None:
    """Factors as for `MeanPixel.corrected`, if they explain the slabs better than this allowance does.

    Scatter can mimic a wrong density, and a soft spectrum a flat field that is too bright.
    """
    if allowance.background == Background.FALLING:
        rival = Allowance(allowance.spectrum, Background.STEADY)
    elif allowance.spectrum != Spectrum.STATED:
        rival = Allowance(Spectrum.STATED, allowance.background)
    else:
        return None
    mean, logs = mean.doubting_pile_up(fit.scanner), torch.zeros(len(mean.slabs.names) + 1).double()
    for _ in range(_PASSES):
        corrected = mean.corrected(logs.exp())
        other = _start(scanner, corrected, rival).refitted(corrected)
        slopes, total = _linearised(corrected, other.scanner, other.prior_values)
        by_mistake = corrected.mistake_slopes(other.scanner)
        slopes = torch.cat([_MISTAKE * by_mistake, slopes @ other.directions], -1)
        linear = LinearFit.of(mean.noise, slopes, total + by_mistake @ logs)
        logs = (_MISTAKE * linear.point[: len(logs)]).clamp(-1, 1)
    own = replace(fit, outliers=[]).refitted(mean).evidence + allowance.log_odds
    if linear.evidence + rival.log_odds - _ODDS > own:
        return logs.exp()
    # A free spectrum takes a bright flat field for photons that pass no slab, in every channel.
    unseen = float((_absorbed_share(fit.scanner, mean) - _absorbed_share(scanner, mean)).min())
    return (
        torch.cat([torch.ones_like(logs[1:]), logs.new_tensor([1 / (1 - unseen)])])
        if unseen > _UNSEEN
        else None
    )


def _absorbed_share(scanner: ScannerModel, mean: MeanPixel) -> Tensor:
    """(C,) share of the signal at energies that every slab stops."""
    response, depths = scanner.response, mean.slabs.depths
    is_stopped = (depths[:, depths.any(0)] > _OPAQUE).all(1)
    return response[:, is_stopped].sum(1) / response.sum(1)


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
