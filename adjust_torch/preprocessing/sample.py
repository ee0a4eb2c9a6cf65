"""A few detector rows of every view: all that is read to examine a scan, however large it is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from adjust_torch.preprocessing.corrections import Corrections, judged_views, with_nan
from adjust_torch.preprocessing.exposures import Block, Exposures, Floats
from adjust_torch.preprocessing.faults import Fault, filled
from adjust_torch.preprocessing.gaps import find_norms

# As many rows are sampled as hold this many values, within these bounds.
_VALUES, _FEWEST_ROWS, _MOST_ROWS = 1 << 27, 3, 8
# A sample of more values than this is read a few views at a time.
_VALUES_AT_ONCE = 1 << 21
_WIDEST_END = 128
# Flat fields differ if some eighth of a row changes by this much, and by five standard errors.
_FLAT_CHANGE = 0.005


@dataclass(frozen=True)
class SampledRows:
    """Log attenuation of K rows, NaN where it is bad.

    Attributes:
        rows: which of the scan's rows.
        columns: from the first to the last column that measures anything.
        sinograms: (K, views, detectors) mean of the channels.
        ends: (C, K, 2, views, n) the first and the last n of `columns`, each from the outside inwards.
        judged: (C, K, about 64 views, detectors).
    """

    rows: range
    columns: range
    sinograms: Floats
    ends: Floats
    judged: Floats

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


def take_sample(
    exposures: Exposures, rows: range, central: int, views: int, rings: bool, may_be_brighter: bool
) -> tuple[SampledRows, Corrections]:
    """The sample of a scan of the file's `rows`, and the corrections that can be told without geometry."""
    affordable = _VALUES // (exposures.channels * views * exposures.data.shape[3])
    step = math.ceil(len(rows) / min(max(affordable, _FEWEST_ROWS), _MOST_ROWS))
    chosen = range(central % step, len(rows), step)
    in_file, judged = slice(rows[chosen[0]], rows[chosen[-1]] + 1, step), judged_views(views)
    block = exposures.read(in_file, judged)
    if may_be_brighter and (block.faults == Fault.HOT).mean() > 0.02:
        exposures = replace(exposures, brightness=_brightness(exposures, in_file, judged))
        block = exposures.read(in_file, judged)
    norms = find_norms(with_nan(block), block.open_beam, exposures.signal == "counts")
    corrections = Corrections(exposures, views, norms, rings)
    pixels = corrections.pixel_faults(block)
    is_live = (pixels == 0) & (block.faults == 0).any(2, keepdims=True)
    if exposures.flat_times is not None:
        ratios = np.where(is_live, exposures.flat_ratios(in_file), np.nan)
        corrections = replace(corrections, follows_flats=_flats_differ(ratios))

    def values(part: Block, its_views: slice) -> Floats:
        corrections.follow_beam(part, in_file, its_views)
        return np.where(is_live, with_nan(part), np.float32(np.nan))

    live = np.flatnonzero(is_live.any((0, 1, 2)))
    columns = range(live[0], live[-1] + 1) if live.size else range(is_live.shape[3])
    width = min(max(len(columns) // 16, 1) * 2, _WIDEST_END, len(columns))
    outer = np.array([columns[:width], columns[::-1][:width]])
    some = values(block, judged)
    at_once = max(_VALUES_AT_ONCE // some[:, :, 0].size, math.ceil(views / len(chosen)))
    sinograms, ends = [], []
    for start in range(0, views, views if judged.step == 1 else at_once):
        its_views = slice(start, min(start + at_once, views))
        part = some if judged.step == 1 else values(exposures.read(in_file, its_views), its_views)
        sinograms.append(channel_mean(part, is_live.any(3, keepdims=True)))
        ends.append(part[..., outer].swapaxes(2, 3))
    return SampledRows(
        chosen, columns, np.concatenate(sinograms, 1), np.concatenate(ends, 3), some
    ), corrections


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
