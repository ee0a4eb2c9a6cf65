"""The beam's strength in each view, from the air beside the object.

Flux changes all channels of an exposure by one factor, whereas matter and pile-up depend on energy. So only
what the channels have in common is taken for flux. Scatter is nearly common too, but can only brighten air.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import FEWEST_VIEWS
from adjust_torch.preprocessing.observations import Observations
from adjust_torch.preprocessing.sample import SampledRows

Floats = NDArray[np.floating]
# In log attenuation, the least that is corrected.
_LEAST_DRIFT, _LEAST_DIMMING, _LEAST_BRIGHTENING = 0.005, 0.01, 0.02
# What may be left in a channel without a warning.
_TOLERATED_DRIFT, _TOLERATED_DIMMING, _TOLERATED_BRIGHTENING = 0.01, 0.02, 0.05
# Air may be brighter by this much through scatter alone.
_MOST_SCATTER = 0.15
# Air is level to within this, beside noise and a hundredth of the object's attenuation.
_LEVEL = 0.004


@dataclass(frozen=True)
class Air:
    """Attributes:
    sides: (K, 2) whether the first and the last columns of each sampled row see air.
    pixels: (C, views, P) log attenuation of all that do, NaN where it is bad.
    noise: (C,) standard deviation of one of them.
    """

    sides: NDArray[np.bool_]
    pixels: Floats
    noise: Floats

    @property
    def levels(self) -> Floats:
        """(C, views). Transmissions are averaged, as their logarithms are biased at low counts."""
        return -np.log(np.nanmean(np.exp(-self.pixels.astype(np.float64)), 2))

    @property
    def errors(self) -> Floats:
        """(C,) standard error of a level. A flat field of one frame adds as much to their mean."""
        # Dividing by few counts also makes a bias, of the order of the variance.
        return self.noise / np.sqrt(np.isfinite(self.pixels).sum(2).mean(1)) + self.noise**2 / 3 + 1e-6


def find_air(sample: SampledRows, is_certain: bool) -> Air | None:
    """The ends of rows that are level in nearly every view; if `is_certain`, at least the brightest."""
    widest = sample.ends.shape[4] // 2 * 2
    if not widest or not (is_certain or (sample.contrasts.any() and sample.ends.shape[3] >= FEWEST_VIEWS)):
        return None
    narrowest = min(max(len(sample.columns) // 64, 1) * 2, widest)
    widths = sorted({widest, max(widest // 4 * 2, narrowest), narrowest}, reverse=True)
    means = np.nanmean(sample.ends, 0)
    strips = {}
    for row, side in np.ndindex(means.shape[:2]):
        body = np.nanquantile(sample.sinograms[row], 0.75) - np.nanmean(means[row, side, :, 0])
        whole = np.nanmean(sample.sinograms[row], 1)
        for width in widths:
            is_level = _level_views(means[row, side], width, _LEVEL + 0.01 * max(body, 0))
            if is_level is not None and not _is_swept(means[row, side, is_level, :width], whole[is_level]):
                strips[row, side] = np.where(is_level[:, None], sample.ends[:, row, side, :, :width], np.nan)
                break
    if not strips and (air := _grey_ends(sample)):
        return air
    if not strips and is_certain and np.isfinite(means[..., 0]).any():
        row, side = np.unravel_index(np.nanargmin(np.nanmean(means[..., 0], 2)), means.shape[:2])
        strips[row, side] = sample.ends[:, row, side, :, :narrowest]
    if not strips:
        return None
    # A plate or a holder can be level too, but is darker.
    brightest = min(np.nanmean(strip) for strip in strips.values())
    strips = {
        place: strip
        for place, strip in strips.items()
        if np.nanmean(strip) <= brightest + _TOLERATED_DIMMING + 3 * sample.noise[place[0]]
    }
    sides = np.zeros(means.shape[:2], bool)
    sides[tuple(zip(*strips, strict=True))] = True
    mixed = np.concatenate([np.diff(np.diff(strip, axis=1), axis=2) for strip in strips.values()], 2)
    # The inner half of a strip only keeps the object away from the outer.
    outer = np.concatenate([strip[..., : strip.shape[2] // 2] for strip in strips.values()], 2)
    return Air(sides, outer, np.nan_to_num(np.nanstd(mixed, (1, 2)) / 2))


def find_flux(
    air: Air, mode: str, are_separate: bool, contrast: float, has_flat: bool, observations: Observations
) -> Floats | None:
    """(C, views) log attenuation that is due to the flux, or None if there is nothing to correct.

    Args:
        mode: "auto"; "scatter" to leave what may be that; or "air" to take all that air shows for flux.
        are_separate: each channel is an exposure of its own.
        contrast: of the object against the air.
        has_flat: the open beam was measured, and is not a stand-in for the air.
    """
    levels, errors = air.levels, air.errors
    known = np.flatnonzero(np.isfinite(levels).any(1))
    views = np.arange(levels.shape[1])
    flux = np.zeros(levels.shape)
    for channel in known:
        is_known = np.isfinite(levels[channel])
        levels[channel] = np.interp(views, views[is_known], levels[channel, is_known])
    for group in known[:, None] if are_separate or mode == "air" else [known]:
        if mode == "air":
            flux[group] = _denoised(levels[group[0]], errors[group[0]])
        # Without channels to compare, a deep and even shadow is more likely a bath than a weak beam.
        elif len(group) > 1 or levels[group].mean() < max(contrast, _TOLERATED_DIMMING):
            flux[group] = _common_flux(levels[group], errors[group], mode == "scatter")
    if not are_separate and mode != "air":
        flux[:] = flux[known[0]]
    if flux.any() and has_flat:
        weakest, strongest = np.exp(-flux[known].max()), np.exp(-flux[known].min())
        strength = f"{weakest:.1%}" + f" to {strongest:.1%}" * bool(strongest - weakest > 1e-3)
        observations.notes.append(
            f"Normalised each view by the air beside the object, where the flux is {strength} of the flat "
            "field's (data.flux=flat turns this off)."
        )
    rest = (levels - flux)[known]
    if mode == "scatter" and -_MOST_SCATTER < (level := np.median(rest)) < -_LEAST_BRIGHTENING:
        observations.notes.append(
            f"Air is {np.expm1(-level):.1%} brighter than the flat field, which was left for the scanner's "
            "model to fit as scatter. If it is the flux, set data.flux=air."
        )
        rest -= level
    _report_rest(rest, errors[known], known, observations)
    return flux if flux.any() else None


def _grey_ends(sample: SampledRows) -> Air | None:
    """Outermost columns that are alike in all channels, where that much of the object would not be.

    This finds air that is only one column wide.
    """
    ends = sample.ends[..., 0]
    noise = np.nanmedian(np.abs(np.diff(ends, axis=3)), (1, 2, 3)) * 1.4826 / np.sqrt(2)
    tolerance = _LEVEL + 6 * np.nanmax(noise) / np.sqrt(ends.shape[3])
    levels, body = np.nanmean(ends, 3), np.nanmean(sample.judged, (2, 3))[..., None]
    as_matter = np.abs(levels.mean(0)) * np.ptp(body, 0) / np.abs(body.mean(0))
    sides = (np.ptp(levels, 0) < tolerance) & (as_matter > 3 * tolerance)
    return Air(sides, ends[:, sides].swapaxes(1, 2), noise) if sides.any() else None


def _level_views(end: Floats, width: int, tolerance: float) -> NDArray[np.bool_] | None:
    """In which views the first `width` columns of `end` (views, n) are level; None unless in nearly all."""
    half = width // 2
    rise = np.nanmean(end[:, half:width], 1) - np.nanmean(end[:, :half], 1)
    if np.isnan(rise).mean() > 0.5:
        return None
    # Medians, so that an object's edge does not pass for noise.
    noise = 1.4826 * np.nan_to_num(np.nanmedian(np.abs(np.diff(rise)))) / np.sqrt(2)
    bends = np.abs(np.diff(np.nanmean(end, 0), 2))
    pattern = 1.4826 * np.nan_to_num(np.nanmedian(bends)) / np.sqrt(3 * half) if bends.size else np.inf
    # The pattern of a flat field is as large as the noise of a view at most.
    offset = np.nanmedian(rise)
    if abs(offset) > tolerance + 3 * min(pattern, noise) + 3 * noise / np.sqrt(len(rise)):
        return None
    is_crossed = np.abs(rise - offset) > tolerance + 5 * noise
    return None if is_crossed.mean() > 0.02 else ~is_crossed


def _is_swept(strip: Floats, whole: Floats) -> bool:
    """Whether it is the object's edge that darkens `strip` (views, n) now and then, and not a weaker beam.

    An edge rises inwards, and adds nothing to `whole` (views,), the mean of the row.
    """
    half = strip.shape[1] // 2
    series = np.array([np.nanmean(strip, 1), np.nanmean(strip[:, half:] - strip[:, :half], 1), whole])
    series = series[:, np.isfinite(series).all(0)]
    level, rise, whole = series - series.mean(1, keepdims=True)
    slope, share = level @ rise / (level @ level), level @ whole / (level @ level)
    error = np.std(rise - slope * level) / np.linalg.norm(level)
    # Air that only flickers with noise has a slope by chance, but is not darkened by anything.
    is_darkened = level.std() > max(_LEAST_DRIFT, rise.std())
    return bool(is_darkened and slope > max((1.5 if share < 0.4 else 4) * error, 0.05))


def _common_flux(levels: Floats, errors: Floats, keeps_scatter: bool) -> Floats:
    """(views,) the drift and the level that all of `levels` (C, views) share, where they are beyond noise."""
    means = levels.mean(1)
    drifts, weights = levels - means[:, None], errors**-2 / (errors**-2).sum()
    drift, error = weights @ drifts, float((errors**-2).sum() ** -0.5)
    size = _beyond_noise(drift, error)
    has_dips = np.abs(drift).max() > 6 * (_LEAST_DRIFT + error)
    is_shared = np.median(_beyond_noise(drifts - drift, errors)) <= 0.2 * drift.std()
    drifts_too = is_shared and (size > _LEAST_DRIFT or has_dips)

    level = float(np.median(means))
    is_shared = np.mean(np.abs(means - level) <= 0.1 * abs(level) + _LEVEL + 4 * errors) >= 0.9
    # A level that lies within the range of a drift is part of it.
    is_shared &= not (keeps_scatter and -_MOST_SCATTER < level < 0 and -level > np.ptp(drift) * drifts_too)
    least = max(_LEAST_DIMMING if level > 0 else _LEAST_BRIGHTENING, 5 * error)
    flux = _denoised(drift, error) if drifts_too else np.zeros(len(drift))
    return flux + level * (is_shared and (drifts_too or abs(level) > least))


def _beyond_noise(series: Floats, errors: Floats | float) -> Floats:
    """The standard deviation along the views that noise cannot explain."""
    chance = 1 + 4 * np.sqrt(2 / series.shape[-1])
    return np.sqrt((series.var(-1) - chance * np.square(errors)).clip(0))


def _denoised(series: Floats, error: float) -> Floats:
    """The trend, and as much of the rest as is not noise, which would otherwise enter every ray of a view."""
    from scipy.ndimage import gaussian_filter1d

    if len(series) < FEWEST_VIEWS:
        return series
    width = max(len(series) // 32, 1)
    views = np.arange(len(series))
    # Smoothing alone would flatten a slope at the ends.
    smooth = np.polynomial.Polynomial.fit(views, series, 3)(views)
    trend = smooth + gaussian_filter1d(series - smooth, width)
    rest = series - trend
    share = max(0, 1 - error**2 / max(rest.var(), 1e-30))
    return trend + np.where(np.abs(rest) > 4 * error, rest, share * rest)


def _report_rest(
    rest: Floats, errors: Floats, channels: NDArray[np.intp], observations: Observations
) -> None:
    means = rest.mean(1)
    excess = np.abs(means) - np.where(means > 0, _TOLERATED_DIMMING, _TOLERATED_BRIGHTENING) - 4 * errors
    drifts = _beyond_noise(rest, 1.5 * errors)
    if excess.max() > 0:
        worst = excess.argmax()
        seen = f"have a log attenuation of {means[worst]:.3f} in channel {channels[worst]}, where air has 0"
    elif drifts.max() > _TOLERATED_DRIFT:
        seen = f"change by {drifts.max():.1%} from view to view in channel {channels[drifts.argmax()]}"
    else:
        return
    observations.warnings.append(
        f"The detector's ends {seen}, and a change of flux does not explain it. Either the flat field does "
        "not fit the scan's spectrum, or the object is wider than the detector (truncated). If the ends do "
        "see air, data.flux=air normalises each channel by it."
    )
