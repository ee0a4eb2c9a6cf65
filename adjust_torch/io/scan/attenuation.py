"""From what a detector recorded to log attenuation, for any selection of rows and views."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, Labelled
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.axes import labelled_like
from adjust_torch.io.scan.channels import Channels, select_channels
from adjust_torch.io.scan.defects import Fault, flat_field_faults, mark
from adjust_torch.io.scan.options import DataOptions

Floats = NDArray[np.float32]
# Nothing lets through more than the open beam, so twice as much, beyond counting noise, is a fault.
_HOT_TRANSMISSION, _HOT_DEVIATIONS = 2.0, 6.0


class Block(NamedTuple):
    """Axes are (channels, rows, views, detectors).

    Attributes:
        attenuation: zero where there is a fault.
        faults: a `Fault` for each measurement.
        open_beam: counts that broadcast to `attenuation`, if known.
    """

    attenuation: Floats
    faults: NDArray[np.uint8]
    open_beam: Floats | None


@dataclass(frozen=True)
class Measurements:
    """A file's arrays and how to read them. See `Recording` and `DataOptions` for the other fields.

    Attributes:
        brightness: (C, 1, 1, 1) transmission of air, where the beam is far stronger than in the flat field.
    """

    data: Labelled
    flat: Labelled | None
    dark: Labelled | None
    mask: Labelled | None
    photons: Labelled | None
    signal: str
    channels: Channels
    cumulative: bool
    min_transmission: float
    flat_times: NDArray[np.float64] | None = None
    brightness: Floats | float = 1.0

    def read(self, rows: slice, views: slice) -> Block:
        """Rows and views are those of the file."""
        with np.errstate(all="ignore"):
            values, faults, open_beam = self.readings(rows, views)
            if self.signal != "attenuation":
                self._take_logarithm(values, faults, open_beam)
            mark(faults, ~np.isfinite(values), Fault.NOT_FINITE)
            values[faults != 0] = 0
        if open_beam is None and self.photons is not None:
            open_beam = self._merged(
                self._spread(self.photons.read(self._span, rows, views).astype(np.float32))
            )
        return Block(values, faults, open_beam)

    def readings(self, rows: slice, views: slice) -> tuple[Floats, NDArray[np.uint8], Floats | None]:
        """As `read`, but before the logarithm, and with no faults other than the listed ones."""
        values = np.array(self.data.read(self._span, rows, views), np.float32, order="C")
        if self.signal == "counts":
            values -= self._field(self.dark, rows)
            values, open_beam = self._merged(self._bins(values)), self.merged_open_beam(rows)
        else:
            values, open_beam = self._merged(values) if self.channels.rebin > 1 else values, None
            values /= self.channels.rebin
        faults = np.zeros(values.shape, np.uint8)
        if self.mask is not None:
            listed = self._merged(self._spread(self.mask.read(self._span, rows, views) != 0))
            mark(faults, listed, Fault.LISTED)
        return values, faults, open_beam

    def open_beam(self, rows: slice, repeats: slice = ALL) -> Floats:
        """Dark-corrected flat field of the kept channels, before they are merged."""
        return self._bins(self._spread(self._field(self.flat, rows, repeats) - self._field(self.dark, rows)))

    def merged_open_beam(self, rows: slice, repeats: slice = ALL) -> Floats:
        return self._merged(self.open_beam(rows, repeats))

    def flat_ratios(self, rows: slice) -> Floats:
        """(C, rows, sets, detectors) each set of flat fields over the mean of all; 1 where either is bad."""
        assert self.flat_times is not None
        bounds = [*np.unique(self.flat_times, return_index=True)[1], len(self.flat_times)]
        sets = [self.merged_open_beam(rows, slice(*pair)) for pair in pairwise(bounds)]
        with np.errstate(all="ignore"):
            ratios = np.concatenate(sets, 2) / self.merged_open_beam(rows)
        return np.where(np.isfinite(ratios) & (ratios > 0), ratios, np.float32(1))

    def flat_changes(self, rows: slice, views: slice) -> Floats:
        """What the log attenuation gains if the flat field is interpolated to the moment of each view."""
        assert self.flat_times is not None
        times, moments = np.unique(self.flat_times), np.arange(self.data.shape[2])[views]
        weights = np.array([np.interp(moments, times, one) for one in np.eye(len(times))], np.float32)
        return np.log(weights.T @ self.flat_ratios(rows))

    @property
    def _span(self) -> slice:
        """The channels to read. A cumulative one needs the next to become a bin."""
        kept = self.channels.kept
        return slice(kept.start, min(kept.stop + self.cumulative, self.channels.in_file))

    def _field(self, field: Labelled | None, rows: slice, repeats: slice = ALL) -> Floats:
        if field is None:
            return np.zeros((1, 1, 1, 1), np.float32)
        return field.read(self._span, rows, repeats).mean(2, np.float64, keepdims=True).astype(np.float32)

    def _spread(self, values: NDArray) -> NDArray:
        """What was given once for all channels, for each of them."""
        return np.broadcast_to(values, (self._span.stop - self._span.start, *values.shape[1:]))

    def _bins(self, counts: Floats) -> Floats:
        if not self.cumulative:
            return counts
        return -np.diff(counts, axis=0, append=np.float32(0))[: len(self.channels.kept)]

    def _merged(self, values: NDArray) -> NDArray:
        values = values[: len(self.channels.kept)]
        if self.channels.rebin == 1:
            return values
        return values.reshape(-1, self.channels.rebin, *values.shape[1:]).sum(1, values.dtype)

    def _take_logarithm(self, values: Floats, faults: NDArray[np.uint8], open_beam: Floats | None) -> None:
        ceiling: NDArray | float = _HOT_TRANSMISSION
        if open_beam is not None:
            np.copyto(faults, flat_field_faults(open_beam), where=faults == 0)
            values /= open_beam
            ceiling = _HOT_TRANSMISSION + _HOT_DEVIATIONS / np.sqrt(open_beam)
        mark(faults, ~np.isfinite(values), Fault.NOT_FINITE)
        mark(faults, values < 0, Fault.NEGATIVE)
        mark(faults, values == 0, Fault.ZERO)
        mark(faults, values <= self.min_transmission, Fault.FAINT)
        mark(faults, values > ceiling * self.brightness, Fault.HOT)
        np.negative(np.log(values, out=values), out=values)


def interpret(
    recording: Recording, data: Labelled, options: DataOptions, name: str
) -> tuple[Measurements, list[str]]:
    """What the values of `recording` mean, and notes on what was assumed. `data` is its labelled array."""
    flat, dark, mask, photons = (
        labelled_like(getattr(recording, role), data, role) for role in ("flat", "dark", "mask", "photons")
    )
    stated = options.signal or (recording.signal if options.flat is None else "counts")
    may_use_air = options.flux == "air" or (recording.is_flat_nominal and options.flux == "auto")
    if flat is None and may_use_air and (stated or apparent_signal(data)) == "counts":
        # Air will tell the open beam, so any level near it serves.
        stated, flat = "counts", Labelled(np.array([np.nanmedian(_plane(data).max(1))]), ("channels",))
    signal, notes = choose_signal(data, stated, flat is not None, name)
    if signal == "counts" and (recording.flat is None or recording.is_flat_nominal):
        notes.append(
            "The files give no open beam, so each channel's is taken from the air beside the object."
        )
    elif signal == "counts":
        repeats = [field.shape[2] if field else "no" for field in (flat, dark)]
        notes.append("Corrected the counts with {} flat and {} dark fields.".format(*repeats))
    if options.cumulative and (signal != "counts" or (flat and flat.shape[0] != data.shape[0])):
        raise InputError("data.cumulative needs counts, and a flat field for each threshold.")
    channels, channel_notes = select_channels(data.shape[0], recording, options)
    notes += channel_notes + ["Turned the cumulative thresholds into bins."] * options.cumulative
    times = recording.flat_times if signal == "counts" else None
    times = None if times is None else times.clip(-0.5, data.shape[2] - 0.5)
    if flat is None or times is None or len(times) != flat.shape[2] or np.ptp(times) == 0:
        times = None
    measurements = Measurements(
        data, flat, dark, mask, photons, signal, channels, options.cumulative, options.min_transmission, times
    )
    return measurements, notes


def _plane(data: Labelled) -> NDArray[np.float64]:
    """(about 8 views, detectors) of the middle channel and row, without the columns of a gap."""
    channels, rows, views, _ = data.shape
    channel, row = slice(channels // 2, channels // 2 + 1), slice(rows // 2, rows // 2 + 1)
    plane = data.read(channel, row, slice(0, views, max(1, views // 8)))[0, 0].astype(np.float64)
    changes = np.fmax.reduce(plane) > np.fmin.reduce(plane)
    if not changes.any():
        return plane
    is_inside = np.maximum.accumulate(changes) & np.maximum.accumulate(changes[::-1])[::-1]
    is_wild = np.abs(plane[0]) > 1e3 * np.nanmax(np.abs(plane[:, changes]))
    return plane[:, changes | ~(is_inside | is_wild)]


def apparent_signal(data: Labelled) -> str | None:
    """What a few views look like, if the object leaves air at the detector's ends; else None."""
    sample = _plane(data)
    detectors = sample.shape[1]
    end = max(1, detectors // 32)
    ends = np.concatenate([sample[:, :end], sample[:, -end:]], axis=1)
    if not np.isfinite(ends).any():
        return None
    air = np.median(ends[np.isfinite(ends)])
    low, high = np.percentile(sample[np.isfinite(sample)], [3, 97])
    if abs(air) < 0.1 * high and high - air > 2 * (air - low):
        return "attenuation"
    if air - low > 2 * (high - air) and air > 0:
        return "transmission" if abs(air - 1) < 0.1 else "counts"
    return None


def choose_signal(data: Labelled, stated: str | None, has_flat: bool, name: str) -> tuple[str, list[str]]:
    """The kind of signal, and a note if it was assumed."""
    signal = stated or ("counts" if has_flat else apparent_signal(data))
    if signal is None:
        raise InputError(
            f"Cannot tell what {name} holds. Set data.signal to counts, transmission or attenuation."
        )
    if signal == "counts" and not has_flat:
        raise InputError(
            f"{name} {'holds' if stated else 'seems to hold'} counts, but no flat field. Give data.flat as a "
            "file or as open-beam counts, take it from the air beside the object with data.flux=air, or set "
            "data.signal to transmission or attenuation."
        )
    assumed = f"Assumed that the values are {signal}, from their level in air (data.signal)."
    return signal, [] if stated or has_flat else [assumed]


def signal_warnings(measurements: Measurements) -> list[str]:
    signal = measurements.signal
    if signal == "counts":
        return []
    for role, field in (("flat", measurements.flat), ("dark", measurements.dark)):
        if field is not None:
            return [f"The values are read as {signal}, so the {role} field is unused. Is data.signal=counts?"]
    if (apparent := apparent_signal(measurements.data)) not in (signal, None):
        return [f"The values are read as {signal}, but look like {apparent}. Check data.signal."]
    return []
