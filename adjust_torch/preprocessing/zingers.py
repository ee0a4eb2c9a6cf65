"""Zingers: bursts of counts in a pixel or two of one frame. Axes are (channels, rows, frames, detectors).

A pore, or the gap between two grains, is a narrow dip in attenuation too. But whatever turns with the object
leaves a trace in the views before and after, and a zinger does not.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import ignoring_nan, local_median

Floats = NDArray[np.float32]
# A zinger exceeds this many standard deviations, and this share of the reading.
_DEVIATIONS, _LEAST_SHARE = 7.0, 0.05
# Its dip is this many times deeper than any bend that the next or the last view has within reach.
_ABOVE_TRACE = 4.0
# The standard deviation of the square root of a count.
_POISSON = 0.5
_WIDEST_COMPARISON = 5.0
# Pixels across a valley of the object.
_VALLEY = 8


def field_zingers(frames: NDArray) -> NDArray[np.bool_]:
    """True where one of several flat or dark fields has a burst that the others lack."""
    if frames.shape[2] < 2 or frames.shape[3] < 8:
        return np.zeros(frames.shape, bool)
    with ignoring_nan():
        roots = np.sqrt(np.nan_to_num(frames.astype(np.float32), posinf=0).clip(0))
        usual = np.median(roots, 2, keepdims=True)
        # A frame that is brighter over a stretch of the row has seen another beam.
        excess = roots - usual
        excess -= local_median(excess)
        steps = np.abs(np.diff(np.diff(roots, axis=2), axis=3))
        noise = np.median(steps, (2, 3), keepdims=True) * 1.4826 / 2
        are_counts = ((frames % 1 == 0) | (roots > 2)).all((2, 3), keepdims=True)
        noise = np.maximum(noise, _POISSON * are_counts)
    return (excess > np.maximum(_DEVIATIONS * noise, _LEAST_SHARE / 2 * usual)) & (roots > usual)


@dataclass(frozen=True)
class ZingerTest:
    """What is needed to judge all parts of a scan alike. Arrays are (C, 1, 1, 1).

    Attributes:
        noise: standard deviation of the square root of the signal, which is about the same at any level.
        contrasts: of the object in each channel.
        reach: how many columns a detail can move from one view to the next.
        compares_channels: also look in the differences between neighbouring channels, where the object's
            edges mostly cancel. That is worth its time only in a scan that is known to have zingers.
    """

    noise: Floats
    contrasts: Floats
    reach: int
    compares_channels: bool = False

    @classmethod
    def of(cls, values: Floats, open_beam: Floats | None, contrasts: Floats, step: float) -> "ZingerTest":
        """From some log attenuation, NaN where it is bad, and the `step` between views in radians."""
        roots = _roots(values, open_beam)
        bends = np.abs(_bends(roots))
        is_bright = values <= np.nanquantile(values, 0.25, (1, 2, 3), keepdims=True)
        typical = [np.nanmedian(np.where(some, bends, np.nan), (1, 2, 3)) for some in (True, is_bright)]
        noise = np.nan_to_num(np.fmax(*typical), nan=np.inf) * 1.4826 / math.sqrt(1.5)
        noise = np.maximum(noise, 0 if open_beam is None else _POISSON).reshape(-1, 1, 1, 1)
        return cls(noise.astype(np.float32), contrasts, math.ceil(values.shape[3] / 2 * min(step, 2)) + 1)

    def find(self, values: Floats, open_beam: Floats | None) -> NDArray[np.bool_]:
        """In the log attenuation of successive views, NaN where it is bad."""
        found = np.zeros(values.shape, bool)
        if values.shape[2] < 2 or values.shape[3] < 8:
            return found
        beams = np.broadcast_to(1 if open_beam is None else open_beam, values.shape)

        def errors(channel: int, at: tuple[NDArray, ...]) -> Floats:
            return np.asarray(2 * self.noise[channel, 0, 0] / _roots(values[channel][at], beams[channel][at]))

        with ignoring_nan():
            for channel, own in enumerate(values):
                others = (channel - 1, channel + 1) if self.compares_channels else ()
                for other in (channel, *(other for other in others if 0 <= other < len(values))):
                    ratio = (self.contrasts[channel] / self.contrasts[other]).item() * (other != channel)
                    if not 0 <= ratio < _WIDEST_COMPARISON:
                        continue
                    image = own - np.float32(ratio) * values[other] if ratio else own
                    dips = _dips(image)
                    at = np.nonzero(dips > _LEAST_SHARE)
                    # The noise is that of the reading as it would have been without the burst.
                    error = np.hypot(errors(channel, at) * np.exp(dips[at] / 2), ratio * errors(other, at))
                    at = tuple(index[dips[at] > _DEVIATIONS * error] for index in at)
                    found[channel][at] |= dips[at] > _ABOVE_TRACE * self._traces(
                        image, (image + dips)[at], *at
                    )
        return found

    def _traces(
        self, image: Floats, levels: Floats, rows: NDArray, views: NDArray, columns: NDArray
    ) -> Floats:
        """The sharpest bend within reach, in the quieter of the two neighbouring views.

        A slit shows in one view alone, but its walls, the `levels` around the dip, are then new as well.
        Where two edges cross, the valley between them narrows to a dip for one view, and gets no deeper.
        """
        from scipy.ndimage import maximum_filter1d

        count = image.shape[1]
        beside = np.array([np.abs(views - 1), count - 1 - np.abs(count - 2 - views)])
        lines, places = np.unique(rows * count + beside, return_inverse=True)
        lines = image[lines // count, lines % count]
        bends = np.maximum(np.abs(_bends(lines)), _dips(lines))
        sharpest = maximum_filter1d(np.nan_to_num(bends), 2 * self.reach + 1)
        changes = np.nan_to_num(np.abs(levels - image[rows, beside, columns]), nan=np.inf)
        at, dips = (places.reshape(beside.shape), columns), levels - image[rows, views, columns]
        is_as_low = lines[at] < levels - dips / 2
        in_a_valley = (is_as_low & (_dips(lines, _VALLEY)[at] > dips / 2)).any(0)
        return np.where(in_a_valley, np.inf, np.fmax(sharpest[at], changes).min(0))


def _roots(values: Floats, open_beam: NDArray | None) -> Floats:
    return np.asarray(np.sqrt(np.exp(-values) * (1 if open_beam is None else open_beam)))


def _padded(values: Floats, width: int) -> Floats:
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(width, width)], "reflect")


def _bends(values: Floats) -> Floats:
    """How far each value lies from the mean of its two neighbours along the detector."""
    wider = _padded(values, 1)
    return values - (wider[..., :-2] + wider[..., 2:]) / 2


def _dips(values: Floats, width: int = 2) -> Floats:
    """The depth of valleys along the detector of at most this even `width`: a morphological top-hat."""
    level = _padded(values, width)
    for extreme in [np.fmax] * (width // 2) + [np.fmin] * (width // 2):
        level = extreme(extreme(level[..., :-2], level[..., 1:-1]), level[..., 2:])
    return level - values
