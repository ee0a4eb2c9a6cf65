"""A few detector rows of every view: all that is read to examine a scan, however large it is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry.detector import central_row
from adjust_torch.preprocessing.corrections import Corrections, judged_views, with_nan
from adjust_torch.preprocessing.exposure_faults import find_lost_views
from adjust_torch.preprocessing.exposures import Block, Exposures, Floats
from adjust_torch.preprocessing.faults import Fault, filled
from adjust_torch.preprocessing.gaps import typical_values
from adjust_torch.preprocessing.observations import Observations, listed
from adjust_torch.preprocessing.statement import Statement
from adjust_torch.preprocessing.stripes import Drift, polynomials
from adjust_torch.preprocessing.zingers import ZingerTest

# As many rows are sampled as hold this many values, within these bounds.
_VALUES, _FEWEST_ROWS, _MOST_ROWS = 1 << 27, 3, 8
# A sample of more values than this is read a few views at a time.
_VALUES_AT_ONCE = 1 << 21
_WIDEST_END = 128
# Flat fields differ if some eighth of a row changes by this much, and by five standard errors.
_FLAT_CHANGE = 0.005
_TOLERATED_SATURATION = 0.05


@dataclass(frozen=True)
class SampledRows:
    """Log attenuation of K rows, NaN where it is bad.

    Attributes:
        rows: which of the scan's rows.
        columns: from the first to the last column that measures anything.
        sinograms: (K, views, detectors) mean of the channels.
        ends: (C, K, 2, views, n) the first and the last n of `columns`, each from the outside inwards.
        judged: (C, K, about 64 views, detectors).
        saturated: a warning, if so much saturates that the air cannot be seen.
    """

    rows: range
    columns: range
    sinograms: Floats
    ends: Floats
    judged: Floats
    saturated: str | None = None

    @cached_property
    def noise(self) -> Floats:
        """(K,) standard deviation in `sinograms`, from differences along both of its axes."""
        mixed = np.abs(np.diff(np.diff(self.sinograms[:, :64], axis=1), axis=2))
        return np.nan_to_num(np.nanmedian(mixed, (1, 2)) * 1.4826 / 2)

    @cached_property
    def contrasts(self) -> Floats:
        """(K,) how far the mean over the views rises along each row; 0 if no object stands out."""
        profiles = np.nanmean(self.sinograms, 1)
        contrasts = np.nanmax(profiles, 1) - np.nanmin(profiles, 1)
        return np.where(contrasts > 4 * self.noise + 0.05 * np.nanmax(contrasts), contrasts, 0)

    def without(self, flux: np.ndarray) -> "SampledRows":
        """With `flux` (C, views) taken off the mean of the channels."""
        return replace(self, sinograms=self.sinograms - flux.mean(0)[:, None].astype(np.float32))

    def without_drift(self, drift: Drift) -> "SampledRows":
        terms, times = drift.terms(self.judged), polynomials(self.sinograms.shape[1])
        return replace(
            self,
            sinograms=self.sinograms - times @ terms.mean(0),
            ends=self.ends - times @ terms[..., _outer(self.columns)].swapaxes(2, 3),
            judged=self.judged - polynomials(self.judged.shape[2]) @ terms,
        )


def take_sample(scan: Statement, observations: Observations) -> tuple[SampledRows, Corrections]:
    """The sample, and the corrections that can be told without knowing the axis."""
    rows, views = scan.rows, scan.geometry.views
    affordable = _VALUES // (scan.exposures.channels * views * scan.geometry.detector_shape[-1])
    step = math.ceil(len(rows) / min(max(affordable, _FEWEST_ROWS), _MOST_ROWS))
    chosen = range(central_row(scan.geometry) % step, len(rows), step)
    in_file, judged = slice(rows[chosen[0]], rows[chosen[-1]] + 1, step), judged_views(views)
    exposures = scan.exposures.with_ceiling(in_file, judged)
    block = exposures.read(in_file, judged)
    if scan.flux != "flat" and (block.faults == Fault.HOT).mean() > 0.02:
        exposures = replace(exposures, brightness=_brightness(exposures, in_file, judged))
        block = exposures.read(in_file, judged)
    typical = typical_values(with_nan(block), block.open_beam, exposures.signal == "counts")
    turns = np.abs(np.diff(np.exp(1j * scan.geometry.angles), prepend=0))[min(1, views - 1) :]
    # A stage that steps aside moves the traces further.
    pixel = scan.geometry.detector_spacings[-1] / scan.geometry.magnification
    turns += (
        max((np.ptp(path) for path in scan.motions.values()), default=0) / pixel * 2 / block.faults.shape[3]
    )
    zingers = ZingerTest.of(
        with_nan(block), block.open_beam, typical.contrast, float(np.quantile(turns, 0.9))
    )
    corrections = Corrections(exposures, views, typical, zingers, rings=scan.rings)
    is_live = (corrections.pixel_faults(block) == 0) & (block.faults == 0).any(2, keepdims=True)
    if exposures.flat_times is not None:
        ratios = np.where(is_live, exposures.flat_ratios(in_file), np.nan)
        corrections = replace(corrections, follows_flats=_flats_differ(ratios))
    if corrections.follows_flats:
        observations.notes.append(
            "Interpolated between the flat fields, which change in the course of the scan."
        )
    if hits := exposures.zingers_in_fields(in_file):
        where = f", in the {len(chosen)} rows that were examined" * (len(chosen) < len(rows))
        observations.notes.append(f"Left {hits:,} zingers out of the flat and dark fields{where}.")

    sample, lost, has_zingers = _sampled(corrections, chosen, in_file, is_live)
    if lost.any() or has_zingers:
        zingers = replace(zingers, compares_channels=has_zingers)
        corrections = replace(corrections, zingers=zingers, lost=lost if lost.any() else None)
        sample = _sampled(corrections, chosen, in_file, is_live)[0]
    if has_zingers:
        observations.suspects.append("The scan has zingers, and faint ones cannot be told from the object.")
    if lost.any():
        which = np.flatnonzero(lost.any(0))
        observations.notes.append(
            f"Left out {len(which)} of {views} views ({listed(which)}), in which the beam was lost"
            + (" for some of the channels." if (lost != lost[0]).any() else ".")
        )
    if saturated := _saturation(exposures, in_file, block):
        return replace(sample, saturated=saturated), corrections
    if drift := _drift(sample, corrections, observations):
        sample, corrections = sample.without_drift(drift), replace(corrections, drift=drift)
    return sample, corrections


def _sampled(
    corrections: Corrections, chosen: range, in_file: slice, is_live: NDArray[np.bool_]
) -> tuple[SampledRows, NDArray[np.bool_], bool]:
    """The sample; (C, views) True where the beam was lost; and whether there are zingers."""
    views = corrections.views
    live = np.flatnonzero(is_live.any((0, 1, 2)))
    columns = range(live[0], live[-1] + 1) if live.size else range(is_live.shape[3])
    at_once = max(_VALUES_AT_ONCE // is_live.size, math.ceil(views / len(chosen)))
    sinograms, ends, judged, levels, has_zingers = [], [], [], [], False
    for start in range(0, views, at_once):
        its_views = np.arange(start, min(start + at_once, views))
        block = corrections.frames(in_file, its_views)
        has_zingers |= bool((block.faults == Fault.ZINGER).any())
        corrections.follow_beam(block, in_file, its_views)
        part = np.where(is_live, with_nan(block), np.float32(np.nan))
        sinograms.append(channel_mean(part, is_live.any(3, keepdims=True)))
        ends.append(part[..., _outer(columns)].swapaxes(2, 3))
        judged.append(part[:, :, its_views % judged_views(views).step == 0])
        is_silent = is_live & ((block.faults == Fault.ZERO) | (block.faults == Fault.NEGATIVE))
        light = np.where(is_silent, 0, np.exp(-part))
        levels.append([np.nanmean(light, (1, 3)), np.fmax.reduce(light, (1, 3))])
    sample = SampledRows(
        chosen, columns, np.concatenate(sinograms, 1), np.concatenate(ends, 3), np.concatenate(judged, 2)
    )
    return sample, find_lost_views(*np.concatenate(levels, 2)), has_zingers


def _outer(columns: range) -> NDArray[np.intp]:
    """(2, n) the first and the last of `columns`, each from the outside inwards."""
    width = min(max(len(columns) // 16, 1) * 2, _WIDEST_END, len(columns))
    return np.array([columns[:width], columns[::-1][:width]])


def _drift(sample: SampledRows, corrections: Corrections, observations: Observations) -> Drift | None:
    flat, is_counts = corrections.exposures.flat, corrections.exposures.signal == "counts"
    # Values that are already normalised may have had a flat field of a single frame.
    frames = 1 if flat is None or not is_counts else flat.shape[2] if flat.shape[3] > 1 else math.inf
    drift = Drift.find(sample.judged, frames, is_certain=False)
    if drift is None:
        return Drift.find(sample.judged, frames, is_certain=True) if corrections.rings else None
    sizes = f"{np.median(drift.scales):.1%}" + f", and by {drift.scales.max():.1%} in one channel" * bool(
        drift.scales.max() > 3 * np.median(drift.scales)
    )
    seen = f"Stripes in the air show that the pixels' gains differ from the flat field's by about {sizes}."
    if not (drift.is_strong or corrections.rings):
        observations.suspects.append(f"{seen} They make rings, which data.rings=true lessens.")
        return None
    observations.warnings.append(
        f"{seen} The stripes were taken out where they differ from the object. Faint rings remain, and can "
        "pass for traces of a material. Take a flat field nearer to the time of the scan."
    )
    return drift


def _saturation(exposures: Exposures, rows: slice, block: Block) -> str | None:
    share = (block.faults == Fault.SATURATED).mean((1, 2, 3)).max()
    if exposures.ceiling is None or share < _TOLERATED_SATURATION:
        return None
    seen = (
        f"The detector saturates: up to {share:.0%} of a channel's readings are {exposures.ceiling.min():.0f}"
    )
    if exposures.saturated_flat(rows) < _TOLERATED_SATURATION:
        return f"{seen}. They were masked, so the maps are uncertain wherever little else crosses them."
    return (
        f"{seen}, and so is the flat field. The open beam is then unknown, and all attenuation is too low. "
        "Give the true open-beam counts as data.flat, or scan again with a shorter exposure."
    )


def channel_mean(values: Floats, has_row: Any = None) -> Floats:
    """(rows, views, detectors). A reading that few channels lack is interpolated, so that no step appears.

    Args:
        has_row: (C, rows, 1, 1) the channels that count in each row; by default those with any reading.
    """
    if has_row is None:
        has_row = np.isfinite(values).any((2, 3), keepdims=True)
    total, lacking = np.zeros(values.shape[1:], np.float32), np.zeros(values.shape[1:], np.float32)
    for channel, counts in zip(values, has_row, strict=True):
        is_bad = np.isnan(channel)
        total += np.where(counts, filled(channel, is_bad) if is_bad.any() else channel, 0)
        lacking += is_bad & counts
    channels = has_row.sum(0)
    return np.where(2 * lacking <= channels, total / channels, np.nan).astype(np.float32)


def _brightness(exposures: Exposures, rows: slice, views: slice) -> Floats | float:
    """(C, 1, 1, 1) transmission of the brightest rays, for a beam far stronger than in the flat field."""
    values = with_nan(replace(exposures, brightness=math.inf).read(rows, views))
    values = np.where(
        np.nanmax(values, 2, keepdims=True) > np.nanmin(values, 2, keepdims=True), values, np.nan
    )
    return np.fmax(np.exp(-np.nanquantile(values, 0.05, (1, 2, 3), keepdims=True)), 1).astype(np.float32)


def _flats_differ(ratios: Floats) -> bool:
    """`ratios` (C, K, sets, detectors) are each set of flat fields over the mean of all."""
    for part in np.array_split(np.log(ratios), max(1, min(8, ratios.shape[3] // 8)), axis=3):
        noise = np.nanstd(np.diff(part, axis=3), (1, 3)) / np.sqrt(2 * np.isfinite(part).sum((1, 3)))
        if (np.abs(np.nanmean(part, (1, 3))) > np.maximum(_FLAT_CHANGE, 5 * noise)).any():
            return True
    return False
