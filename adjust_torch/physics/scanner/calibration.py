"""Calibration from slabs of known materials.

The parameters that all pixels share are fitted to the pixels' mean residual, and each pixel's own numbers to
what is left, in turns. How far pixels may differ is itself estimated, so a uniform detector stays uniform.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.pixel_fit import PixelData, pixel_step
from adjust_torch.physics.scanner.shared_fit import SharedFit
from adjust_torch.physics.scanner.slabs import Slabs, SlabScan
from adjust_torch.threads import without_spinning

# The shared parameters are fitted to the first number of pixels, and the pixels' spread to the second.
_PIXELS_FOR_SHARED, _PIXELS_AT_ONCE = 24, 256
_ROUNDS, _PIXEL_STEPS = 5, 3
# What may have changed by the time of a scan, as a share of a datasheet's uncertainty.
_DRIFT = {
    "threshold_offset": 0.1,
    "threshold_gain": 0.1,
    "threshold_errors": 0.1,
    "filter": 0.03,
    "anode": 0.05,
}
_OF_A_SCAN = ("scatter", "level")
# Slabs that the model misses by more than this, in log attenuation, would put several mg/ml into a map.
_POOR_FIT = 0.01
# A calibration that leaves a slab's attenuation this uncertain has had too few slabs to check itself.
_FEWEST_SLABS = 4
# Pixels whose shares of the open beam differ by less than this, beyond noise, are alike.
_UNEVEN_SHARES = 0.005


@dataclass(frozen=True)
class SlabCalibration:
    """A calibrated scanner and how well it fits.

    Attributes:
        measured, residual: (C, S) log attenuation of the mean pixel, and what the model leaves of it.
        by_pixel: (C, *detector_shape) root mean square residual over the slabs that were kept.
        noise_by_pixel: the same that counting noise alone would leave.
        outliers: the slabs that were left out.
        is_broken: (*detector_shape) pixels that told nothing; they got the numbers of a neighbour.
    """

    scanner: ScannerModel
    slabs: Slabs
    measured: Tensor
    residual: Tensor
    by_pixel: Tensor
    noise_by_pixel: Tensor
    outliers: list[int]
    is_broken: Tensor
    warnings: list[str]

    @property
    def misfit(self) -> float:
        """Root mean square residual of the mean pixel, over the slabs that were kept."""
        kept = [slab for slab in range(self.residual.shape[1]) if slab not in self.outliers]
        return float(self.residual[:, kept].square().mean().sqrt())

    def announced(self) -> ScannerModel:
        for message in self.warnings:
            warnings.warn(message, AdjustWarning, stacklevel=3)
        return self.scanner


@torch.no_grad()
@without_spinning()
def calibrate(
    scanner: ScannerModel,
    counts: Any,
    slabs: Sequence[Mapping[str, float]],
    *,
    flat: Any,
    geometry: Any = None,
    frames: float = 1,
    mask: Any = None,
) -> SlabCalibration:
    """As `Scanner.calibrated`, with the record of the fit."""
    table = Slabs.of(slabs, scanner)
    scan = SlabScan.of(counts, flat, mask, geometry, frames, scanner.channels, len(slabs))
    scanner.check_detector(scan.shape)
    design, good = scanner.design, (~scan.is_broken).nonzero()[:, 0]
    start = _start(scanner, scan)
    sample = good[_spread_over(len(good), _PIXELS_AT_ONCE)]
    data, pixels = _data(scan, table, sample), start[sample].double()
    if not data.variance.isfinite().any():
        raise InputError(
            "No slab lets ten photons through. Give counts, and the number of frames in their mean."
        )

    fit = SharedFit.of(replace(scanner, pixels=None, pixels_at=None), table, _OF_A_SCAN)
    most = design.pixel_layout.filled(design.pixel_deviations)
    spread, few = most, _spread_over(len(sample), _PIXELS_FOR_SHARED)
    for round_ in range(_ROUNDS):
        fit = fit.refitted(data, pixels, few, seek_outliers=round_ > 0)
        own = fit.own_part(data, pixels)
        for _ in range(_PIXEL_STEPS - 1):
            pixels, variances = pixel_step(fit.scanner, pixels, own, spread, start[sample].double())
            spread = _estimated_spread(scanner, pixels - start[sample], variances, spread).minimum(3 * most)
    fit = fit.refitted(data, pixels, few, seek_outliers=True)
    common = fit.common_residuals(data, pixels)

    numbers = start.clone()
    squares = torch.zeros(2, scanner.channels, len(start))
    for chunk in good.split(_PIXELS_AT_ONCE):
        own = fit.without_outliers(_data(scan, table, chunk))
        is_sample = len(good) == len(sample)
        some = pixels if is_sample else start[chunk].double()
        for _ in range(1 if is_sample else _PIXEL_STEPS + 1):
            some = pixel_step(fit.scanner, some, own.less(*common), spread, start[chunk].double())[0]
        usable = own.variance.isfinite()
        both = torch.stack([own.residuals(fit.scanner, some)[0].square(), own.variance]).masked_fill(
            ~usable, 0
        )
        numbers[chunk], squares[..., chunk] = some.float(), (both.sum(2) / usable.sum(1).clamp_min(1)).float()

    numbers = numbers[_nearest_good(scan.is_broken.view(scan.shape))].view(*scan.shape, -1)
    drift = {name: [share * d for d in design.deviations.get(name, [0.0])] for name, share in _DRIFT.items()}
    covariance = fit.covariance + design.layout.filled(drift).square().diag()
    measured = fit.mean_attenuation(data)
    kept = [slab for slab in range(len(slabs)) if slab not in fit.outliers]
    calibrated = replace(
        fit.scanner, covariance=covariance, pixels=numbers, covered=measured[:, kept].amax(1)
    )
    if len(start) == 1:
        calibrated = calibrated.averaged()
    by_pixel, noise = squares.sqrt().unflatten(-1, scan.shape)
    record = SlabCalibration(
        calibrated,
        table,
        measured,
        common[0],
        by_pixel,
        noise,
        fit.outliers,
        scan.is_broken.view(scan.shape),
        [],
    )
    return replace(record, warnings=_doubts(record, fit, data))


def fitted_to_flat(scanner: ScannerModel, flat: Tensor, is_bad: Tensor | None = None) -> ScannerModel:
    """A counting scanner whose pixels were taken to be alike, with what their open beam shows of each.

    A bowtie and the spread of the thresholds both change a pixel's share of counts in each bin.

    Args:
        flat, is_bad: (C, [detector_rows,] detectors).
    """
    shape, counts = flat.shape[1:], flat.detach().cpu().flatten(1).double()
    is_good = (
        torch.ones(counts.shape[1], dtype=torch.bool) if is_bad is None else ~is_bad.cpu().flatten(1).any(0)
    )
    if scanner.pixels is not None or not scanner.design.counts_photons or is_good.sum() < 2:
        return scanner
    good = is_good.nonzero()[:, 0]
    shares = (counts / counts.sum(0))[:, good].log()
    if (shares.var(1) - (1 / counts[:, good]).mean(1)).mean() < _UNEVEN_SHARES**2:
        return scanner
    numbers = torch.zeros(counts.shape[1], len(scanner.design.pixel_layout), dtype=torch.float64)
    numbers[good, 0] = (counts[:, good].sum(0) / counts[:, good].sum(0).mean()).log()
    common = shares.mean(1) - scanner.open_signal(None)[:, 0].log()

    def fitted(pixels: Tensor, spread: Tensor, learn: bool) -> tuple[Tensor, Tensor]:
        nothing = counts.new_zeros(len(counts), 1, len(pixels))
        logs = counts[:, pixels].log() - common[:, None]
        data = PixelData(
            nothing[:1], scanner.design.filters[:1], nothing, nothing + torch.inf, logs, 1 / counts[:, pixels]
        )
        own = start = numbers[pixels]
        for _ in range(2 * _ROUNDS if learn else _PIXEL_STEPS):
            own, variances = pixel_step(scanner, own, data, spread, start)
            spread = _estimated_spread(scanner, own - start, variances, spread) if learn else spread
        return own, spread

    usual = scanner.design.pixel_layout.filled(
        scanner.design.pixel_deviations | {"spectrum": 0.0, "anode": 0.0}
    )
    spread = fitted(good[_spread_over(len(good), _PIXELS_AT_ONCE)], usual, learn=True)[1]
    for chunk in good.split(4 * _PIXELS_AT_ONCE):
        numbers[chunk] = fitted(chunk, spread, learn=False)[0]
    return replace(scanner, pixels=numbers[_nearest_good(~is_good.view(shape))].view(*shape, -1).float())


def _start(scanner: ScannerModel, scan: SlabScan) -> Tensor:
    """(P, K) the scanner's own numbers if it has any, with the flux that the flat field shows."""
    numbers = torch.zeros(*scan.shape, len(scanner.design.pixel_layout))
    if scanner.pixels is not None:
        numbers += scanner.pixels.view(-1, *scanner.pixels.shape[-2:]).squeeze(0)
    numbers, flux = numbers.flatten(0, -2), scan.flat.nan_to_num(0, 0, 0).sum(0)
    numbers[:, 0] = torch.where(scan.is_broken, 1, flux / flux[~scan.is_broken].mean()).log()
    return numbers


def _data(scan: SlabScan, table: Slabs, pixels: Tensor) -> PixelData:
    attenuation, variance = scan.attenuation(pixels)
    flat, is_lit = scan.flat[:, pixels].double(), variance.isfinite().any(1)
    flat_variance = torch.where(is_lit, 1 / (flat * scan.frames), torch.inf)
    lengths = table.thicknesses.T[..., None] * scan.slants[pixels]
    return PixelData(
        lengths, table.spectra, attenuation, variance, torch.where(is_lit, flat, 1).log(), flat_variance
    )


def _spread_over(count: int, most: int) -> Tensor:
    """At most `most` of `count` indices: one at random from each of as many even stretches."""
    if count <= most:
        return torch.arange(count)
    jitter = torch.rand(most, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return ((torch.arange(most) + jitter) * count / most).long().unique()


def _estimated_spread(scanner: ScannerModel, pixels: Tensor, variances: Tensor, spread: Tensor) -> Tensor:
    """MacKay's update of the prior: within each group, the squares over how much of them the data decide."""
    layout = scanner.design.pixel_layout
    decided = layout.split(1 - variances / spread.square().clamp_min(1e-300))
    squares = layout.split(pixels.square())
    found = {
        name: float((squares[name].sum() / decided[name].sum().clamp_min(1e-9)).sqrt()) for name in squares
    }
    return layout.filled(found).maximum(spread / 10) * (spread > 0)


def _nearest_good(is_broken: Tensor) -> Tensor:
    """(P,) for each pixel, the nearest that is not broken."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(is_broken.numpy(), return_distances=False, return_indices=True)
    return (
        torch.arange(is_broken.numel())
        .view(is_broken.shape)[tuple(torch.from_numpy(nearest).long())]
        .flatten()
    )


def _doubts(record: SlabCalibration, fit: SharedFit, data: PixelData) -> list[str]:
    doubts = []
    for slab in record.outliers:
        measured, modelled = record.measured[:, slab], record.measured[:, slab] - record.residual[:, slab]
        factor = float(measured @ modelled / modelled.square().sum().clamp_min(1e-12))
        doubts.append(
            f"Slab {slab + 1} (slabs[{slab}]: {record.slabs.describe(slab)}) is an outlier and was "
            f"left out: it attenuates {factor:.2f} times as much as the others predict. "
            "Check its thickness and material."
        )
    noise = float(fit.mean_variance(data).nan_to_num(posinf=0).mean().sqrt())
    if record.misfit > _POOR_FIT + 2 * noise:
        doubts.append(
            f"The scanner misses the slabs by {record.misfit:.1%} of their counts, so do not trust it. "
            "Check the slabs' order and densities, the thresholds, the voltage and the flat's exposure."
        )
    distinct = len(record.slabs.thicknesses[record.slabs.thicknesses.any(1)].unique(dim=0))
    if distinct < _FEWEST_SLABS or len(record.slabs.names) < 2:
        doubts.append(
            f"{distinct} different slabs of {', '.join(record.slabs.names)} are too few to fix the "
            "scanner, so much of it still rests on the datasheet. Use a dozen or more, of a plastic and a "
            "metal, and some foils."
        )
    if count := int(record.is_broken.sum()):
        doubts.append(
            f"{count} pixels are dead, hot or masked, and got a neighbour's response. Mask them in scans."
        )
    return doubts
