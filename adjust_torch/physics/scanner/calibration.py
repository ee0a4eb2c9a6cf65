"""Calibration from slabs of known materials.

On a sample of the pixels, the parameters that all share are fitted to the mean residual, and each pixel's own
numbers to what is left, in turns. How far pixels may differ is itself estimated, so a uniform detector stays
uniform. Then one pass fits every pixel.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adjust_torch.devices import full_precision
from adjust_torch.errors import InputError
from adjust_torch.physics.scanner.allowances import (
    Allowance,
    best_fit,
    first_fit,
    likelier_mistakes,
)
from adjust_torch.physics.scanner.background import OF_A_SCAN, for_scans, slab_fields, steady_background
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.defects import nearest_good
from adjust_torch.physics.scanner.flat_fit import fitted_to_flat as fitted_to_flat
from adjust_torch.physics.scanner.pixel_fit import (
    PixelData,
    estimated_spread,
    misfit_and_noise,
    pixel_step,
    sample_of,
    settled_pixels,
    usual_spread,
)
from adjust_torch.physics.scanner.record import Model, notes_of, warnings_of
from adjust_torch.physics.scanner.record import SlabCalibration as SlabCalibration
from adjust_torch.physics.scanner.shared_fit import MeanPixel, SharedFit
from adjust_torch.physics.scanner.slabs import Slabs, SlabScan
from adjust_torch.threads import without_spinning

_ROUNDS, _PIXEL_STEPS = 4, 3
# What may have changed by the time of a scan, as a share of a datasheet's uncertainty.
_DRIFT = {
    "threshold_offset": 0.1,
    "threshold_gain": 0.1,
    "threshold_errors": 0.1,
    "filter": 0.03,
    "anode": 0.05,
}


@dataclass(frozen=True)
class _SampleFit:
    """Attributes:

    common: the (C, N) and (C,) residuals that all pixels have.
    spread: (K,) of the pixels' numbers.
    pixels, misfit: the sample's (p, K) numbers, and its `misfit_and_noise`.
    """

    allowance: Allowance
    shared: SharedFit
    mean: MeanPixel
    common: tuple[Tensor, Tensor]
    spread: Tensor
    pixels: Tensor
    misfit: Tensor


@torch.no_grad()
@without_spinning()
@full_precision()
def calibrate(
    scanner: Model,
    counts: Any,
    slabs: Sequence[Mapping[str, float]],
    *,
    flat: Any,
    geometry: Any = None,
    frames: float = 1,
    mask: Any = None,
    progress: Callable[[int, int], object] | None = None,
) -> SlabCalibration[Model]:
    """As `Scanner.calibrated`, with the record of the fit."""
    table = Slabs.of(slabs, scanner)
    scan = SlabScan.of(counts, flat, mask, geometry, frames, scanner.channels, table)
    scanner.check_detector(scan.shape)
    numbers, report = _start(scanner, scan), progress or (lambda done, total: None)
    depths, sample = table.depths.to(numbers), sample_of(scan.is_broken).to(numbers.device)

    # Channels that are separate scans have their own gains, and one flat for all pixels shows none of them.
    has_shares = scanner.design.counts_photons and bool((scan.flat != scan.flat[:, :1]).any())

    def data_of(pixels: Tensor) -> PixelData:
        slants = None if scan.slants is None else scan.slants[pixels]
        return PixelData(*scan.exposures(pixels), depths, slants, has_shares=has_shares)

    data = data_of(sample)
    if not data.usable.any():
        raise InputError(
            "No slab lets ten photons through. Give counts, and the number of frames in their mean."
        )
    fields = slab_fields(table, data.mean(data.attenuation))
    fit = _fitted_sample(scanner, table, replace(data, fields=fields), numbers[sample])

    def own_data_of(pixels: Tensor) -> PixelData:
        return replace(data_of(pixels), fields=fields).without(fit.shared.outliers).less(*fit.common)

    misfit = numbers.new_zeros(2, scanner.channels, len(numbers))
    if len(sample) == (~scan.is_broken).sum():
        numbers[sample], misfit[..., sample] = fit.pixels, fit.misfit
    else:
        report(0, len(numbers))
        for place, pixels, left in settled_pixels(fit.shared.scanner, numbers, own_data_of, fit.spread):
            numbers[place], misfit[..., place] = pixels, left
            report(place.stop, len(numbers))
    return _record(scanner, fit, scan, numbers.cpu(), misfit.cpu())


def _fitted_sample(scanner: ScannerModel, table: Slabs, data: PixelData, centre: Tensor) -> _SampleFit:
    allowance = Allowance()
    fit = first_fit(scanner, allowance)
    pixels, spread = centre, usual_spread(fit.scanner, centre)
    for round_ in range(_ROUNDS):
        mean = MeanPixel.of(fit.scanner, table, data, pixels)
        # Until the first round has seen how the pixels differ, their differences would pass for other flaws.
        if round_ == 1:
            allowance, fit = best_fit(scanner, mean, fit)
        fit = fit.refitted(mean, seek_outliers=round_ > 0)
        by_slab, shares = data.residuals(fit.scanner, pixels)
        by_slab, shares = data.common(by_slab), data.mean(shares)
        own = data.without(fit.outliers).less(by_slab, shares)
        for _ in range(_PIXEL_STEPS):
            step = pixel_step(fit.scanner, pixels, own, spread, centre)
            pixels, spread = step.pixels, estimated_spread(fit.scanner, step, centre, spread)
    return _SampleFit(
        allowance, fit, mean, (by_slab, shares), spread, pixels, misfit_and_noise(step.residual, own)
    )


def _record(
    scanner: Model, fit: _SampleFit, scan: SlabScan, numbers: Tensor, misfit: Tensor
) -> SlabCalibration[Model]:
    shared, mean, layout = fit.shared, fit.mean, scanner.design.layout
    fitted, is_broken = for_scans(shared.scanner, mean.data), scan.is_broken.view(scan.shape)
    of_a_scan, drift = (
        layout.filled(OF_A_SCAN),
        layout.filled(_DRIFT) * layout.filled(scanner.design.deviations),
    )
    covered = mean.measured.index_fill(0, torch.tensor(shared.outliers).long(), 0).amax(0)
    calibrated = replace(
        scanner,
        design=fitted.design,
        values=fitted.values,
        covariance=fitted.covariance
        + scanner.covariance * of_a_scan.outer(of_a_scan)
        + drift.square().diag(),
        pixels=numbers[nearest_good(is_broken)].view(*scan.shape, -1),
        covered=torch.where(covered > 0, covered, covered.sum() / (covered > 0).sum().clamp_min(1)),
        pixels_at=None,
    )
    by_pixel, noise = misfit.unflatten(-1, scan.shape)
    record = SlabCalibration(
        calibrated.averaged() if len(numbers) == 1 else calibrated,
        mean.slabs,
        mean.measured.T,
        mean.residual(shared.scanner)[:-1].T,
        by_pixel,
        noise,
        shared.outliers,
        is_broken,
        [],
        notes_of(fit.allowance, steady_background(fitted)),
    )
    mistakes = likelier_mistakes(scanner, mean, fit.allowance, shared)
    return replace(record, warnings=warnings_of(record, scan, mean.data.variance[:, 1:, 0], mistakes))


def _start(scanner: ScannerModel, scan: SlabScan) -> Tensor:
    """(P, K) the scanner's own numbers if it has any, with the flux that the flat field shows."""
    numbers = scan.flat.new_zeros(*scan.shape, len(scanner.design.pixel_layout))
    if scanner.pixels is not None:
        numbers += scanner.pixels.view(-1, *scanner.pixels.shape[-2:]).squeeze(0).to(numbers)
    is_good = ~scan.is_broken.to(numbers.device)
    numbers, flux = numbers.flatten(0, -2), scan.flat.nan_to_num(0, 0, 0).sum(0) * is_good
    numbers[:, 0] = torch.where(is_good, flux * is_good.sum() / flux.sum(), 1).log()
    return numbers
