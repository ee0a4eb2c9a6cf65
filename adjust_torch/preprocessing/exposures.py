"""From what a detector recorded to log attenuation, for any selection of rows and views."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.exposure_faults import find_ceiling
from adjust_torch.preprocessing.faults import Fault, flat_field_faults, mark
from adjust_torch.preprocessing.zingers import field_zingers

ALL = slice(None)
# Rising views.
Views = slice | NDArray[np.intp]
Floats = NDArray[np.float32]
# Nothing lets through more than the open beam, so twice as much, beyond counting noise, is a fault.
_HOT_TRANSMISSION, _HOT_DEVIATIONS = 2.0, 6.0


class Stack(Protocol):
    """An array (channels, rows, views, detectors) that is read in parts. Axes of length 1 broadcast."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, channels: slice = ALL, rows: slice = ALL, views: Views = ALL) -> NDArray[Any]: ...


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

    def of_views(self, views: Views) -> "Block":
        """A copy of some views."""
        beam = self.open_beam
        beam = beam if beam is None or beam.shape[2] == 1 else beam[:, :, views]
        return Block(self.attenuation[:, :, views].copy(), self.faults[:, :, views].copy(), beam)


@dataclass(frozen=True)
class Exposures:
    """A detector's arrays and how to read them. See `Recording` and `DataOptions` for the other fields.

    Attributes:
        kept: the channels of `data` that are used; each `rebin` of them in a row make one.
        brightness: (C, 1, 1, 1) transmission of air, where the beam is far stronger than in the flat field.
        ceiling: (channels that are read, 1, 1, 1) the reading at which the detector saturates.
    """

    data: Stack
    flat: Stack | None
    dark: Stack | None
    mask: Stack | None
    photons: Stack | None
    signal: str
    kept: range
    rebin: int
    cumulative: bool
    min_transmission: float
    flat_times: NDArray[np.float64] | None = None
    brightness: Floats | float = 1.0
    ceiling: Floats | None = None

    @property
    def channels(self) -> int:
        return len(self.kept) // self.rebin

    def read(self, rows: slice, views: Views) -> Block:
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

    def readings(self, rows: slice, views: Views) -> tuple[Floats, NDArray[np.uint8], Floats | None]:
        """As `read`, but before the logarithm, and with no faults other than the listed ones."""
        values = np.array(self.data.read(self._span, rows, views), np.float32, order="C")
        is_saturated = None if self.ceiling is None else values >= self.ceiling
        if self.signal == "counts":
            values -= self._field(self.dark, rows)
            values, open_beam = self._merged(self._bins(values)), self.merged_open_beam(rows)
        else:
            values, open_beam = self._merged(values) if self.rebin > 1 else values, None
            values /= self.rebin
        faults = np.zeros(values.shape, np.uint8)
        if self.mask is not None:
            listed = self._merged(self._spread(self.mask.read(self._span, rows, views) != 0))
            mark(faults, listed, Fault.LISTED)
        if is_saturated is not None:
            if self.cumulative:
                is_saturated[:-1] |= is_saturated[1:]
            mark(faults, self._merged(is_saturated), Fault.SATURATED)
        return values, faults, open_beam

    def with_ceiling(self, rows: slice, views: Views) -> "Exposures":
        """With the level at which these counts saturate, if they do."""
        if self.signal != "counts":
            return self
        counts = self.data.read(self._span, rows, views)
        return replace(self, ceiling=find_ceiling(counts, self._field(self.flat, rows)))

    def saturated_flat(self, rows: slice) -> float:
        """The share of the flat field that lies at the ceiling, in the channel where it is largest."""
        if self.ceiling is None:
            return 0.0
        return float(np.isclose(self._field(self.flat, rows), self.ceiling, 1e-3).mean((1, 2, 3)).max())

    def zingers_in_fields(self, rows: slice) -> int:
        """How many readings the means of the flat and the dark fields leave out."""
        fields = [field for field in (self.flat, self.dark) if field and self.signal == "counts"]
        return sum(int(field_zingers(field.read(self._span, rows)).sum()) for field in fields)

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

    def flat_changes(self, rows: slice, views: Views) -> Floats:
        """What the log attenuation gains if the flat field is interpolated to the moment of each view."""
        assert self.flat_times is not None
        times, moments = np.unique(self.flat_times), np.arange(self.data.shape[2])[views]
        weights = np.array([np.interp(moments, times, one) for one in np.eye(len(times))], np.float32)
        return np.log(weights.T @ self.flat_ratios(rows))

    @property
    def _span(self) -> slice:
        """The channels to read. A cumulative one needs the next to become a bin."""
        kept = self.kept
        return slice(kept.start, min(kept.stop + self.cumulative, self.data.shape[0]))

    def _field(self, field: Stack | None, rows: slice, repeats: slice = ALL) -> Floats:
        if field is None:
            return np.zeros((1, 1, 1, 1), np.float32)
        frames = field.read(self._span, rows, repeats)
        return np.asarray(frames.mean(2, np.float64, keepdims=True, where=~field_zingers(frames)), np.float32)

    def _spread(self, values: NDArray) -> NDArray:
        """What was given once for all channels, for each of them."""
        return np.broadcast_to(values, (self._span.stop - self._span.start, *values.shape[1:]))

    def _bins(self, counts: Floats) -> Floats:
        if not self.cumulative:
            return counts
        return -np.diff(counts, axis=0, append=np.float32(0))[: len(self.kept)]

    def _merged(self, values: NDArray) -> NDArray:
        values = values[: len(self.kept)]
        if self.rebin == 1:
            return values
        return values.reshape(-1, self.rebin, *values.shape[1:]).sum(1, values.dtype)

    def _take_logarithm(self, values: Floats, faults: NDArray[np.uint8], open_beam: Floats | None) -> None:
        limit: NDArray | float = _HOT_TRANSMISSION
        if open_beam is not None:
            np.copyto(faults, flat_field_faults(open_beam), where=faults == 0)
            values /= open_beam
            limit = _HOT_TRANSMISSION + _HOT_DEVIATIONS / np.sqrt(open_beam)
        mark(faults, ~np.isfinite(values), Fault.NOT_FINITE)
        mark(faults, values < 0, Fault.NEGATIVE)
        mark(faults, values == 0, Fault.ZERO)
        mark(faults, values <= self.min_transmission, Fault.FAINT)
        mark(faults, values > limit * self.brightness, Fault.HOT)
        np.negative(np.log(values, out=values), out=values)
