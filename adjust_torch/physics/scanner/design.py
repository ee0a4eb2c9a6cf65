"""What a scanner is meant to be, and how its response moves with its uncertain parameters."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from adjust_torch.physics.materials import LINEAR_UNIT, material
from adjust_torch.physics.scanner.parameters import Layout, bumps, knots
from adjust_torch.physics.scanner.scatter import scatter_deviations
from adjust_torch.physics.scanner.sensor import TAIL_STEPS, Sensor

# The groups that act on the counts, not on the response. They belong to a scan as much as to the scanner.
AFTER_THE_RESPONSE = ("pile_up", "channel_pile_up", "scatter", "level")
_SPECTRUM_BUMPS, _CHANNEL_BUMPS, _PIXEL_BUMPS = 8, 4, 4
# Less filtration than none would brighten the softest photons without end.
_MOST_BRIGHTENING, _MOST_DARKENING = 3.0, 40.0
# The spectrum's lines are what stands above its median over this many keV.
_LINE_WINDOW = 6.0
_OF_THE_SENSOR = ("thickness", "resolution", "charge_sharing", "tail_shape", "escape")
# Of finite differences: in keV, and in the sensor's parameters, which are logarithms.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Design:
    """Float64 tensors on the CPU.

    Attributes:
        energies: (E,) keV; `widths` (E,) are those of their cells, or 0 where they are samples.
        source: (E,) photons from the tube, or (C, E) signal in each channel if there is no `sensor`.
        thresholds: (C + 1,) keV, with a sensor.
        counts_photons: False for energy-integrating scans, whose channels each have a tube setting.
        filters: (2, E) attenuation in 1/mm of the filter and of the anode.
        modes: (K, C, E) relative changes of the response, of which each pixel has its own amounts.
        correction: (C, E) multiplies the response.
        kept: the channels that a scan has.
    """

    energies: Tensor
    widths: Tensor
    source: Tensor
    filters: Tensor
    kept: Tensor
    thresholds: Tensor | None = None
    sensor: Sensor | None = None
    counts_photons: bool = True
    modes: Tensor | None = None
    correction: Tensor | None = None

    @classmethod
    def of(cls, energies: np.ndarray, source: Tensor, anode: str = "W", **others: Any) -> Self:
        filters = np.array([material(name).attenuation(energies, LINEAR_UNIT) for name in ("Al", anode)])
        channels = len(source) if source.ndim == 2 else len(others["thresholds"]) - 1
        others = {"widths": torch.zeros(len(energies), dtype=torch.float64)} | others
        kept = torch.arange(channels)
        return cls(
            torch.from_numpy(energies), source=source, filters=torch.from_numpy(filters), kept=kept, **others
        )

    @property
    def channels(self) -> int:
        """Of the detector, whether they are kept or not."""
        return len(self.source) if self.thresholds is None else len(self.thresholds) - 1

    @cached_property
    def deviations(self) -> dict[str, list[float]]:
        """How far each parameter of a scanner usually lies from its datasheet."""
        by_channel, by_threshold = len(knots(self.channels)), len(knots(self.channels + 1))
        groups = {
            "filter": [self._thickness(0, 0.4)] * (1 if self.counts_photons else self.channels),
            "anode": [self._thickness(1, 0.03)],
            "spectrum": [0.07] * _SPECTRUM_BUMPS,
            "channel_shape": [0.03] * (by_channel * _CHANNEL_BUMPS),
            "scatter": scatter_deviations(self.channels),
            "level": [0.01] + [0.002] * by_channel,
        }
        if self.counts_photons:
            groups |= {
                "threshold_offset": [1.5],
                "threshold_gain": [0.02],
                "threshold_errors": [0.4] * by_threshold,
                "pile_up": [0.03, 0.015],
                "channel_pile_up": [0.008] * by_channel,
            }
        if self.sensor is not None:
            groups |= {
                "lines": [0.25],
                "thickness": [0.4],
                "resolution": [0.4, 0.2],
                "charge_sharing": [0.9, 0.4],
                "tail_shape": [0.35] * (len(TAIL_STEPS) - 1),
                "escape": [0.7, 0.5, 0.7, 0.3],
            }
        return groups

    @cached_property
    def pixel_deviations(self) -> dict[str, list[float]]:
        """The most by which each of a pixel's own numbers usually differs from the mean pixel's."""
        groups = {"flux": [0.1], "filter": [self._thickness(0, 0.5)], "anode": [self._thickness(1, 0.1)]}
        groups["spectrum"] = [0.1] * _PIXEL_BUMPS
        if self.counts_photons:
            groups["thresholds"] = [1.5] * len(knots(self.channels + 1))
        return groups if self.modes is None else groups | {"modes": [0.0] * len(self.modes)}

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.deviations)

    @cached_property
    def pixel_layout(self) -> Layout:
        return Layout.of(self.pixel_deviations)

    @property
    def pixel_spectra(self) -> Tensor:
        """(K, E) log of what a unit of a pixel's filter, anode and spectrum makes of its response."""
        return torch.cat([-self.filters, bumps(self.energies, _PIXEL_BUMPS)])

    def response(self, values: Tensor) -> Tensor:
        """(..., C, E) open-beam signal of a pixel that has no deviations of its own, for (..., Q) values."""
        named = self.layout.split(values)
        return self.binned(self.above(named)).clamp_min(0) * self.factors(named)

    def response_slopes(self, values: Tensor, directions: Tensor) -> Tensor:
        """(K, C, E) derivatives of the response at (Q,) values, along each of the (K, Q) `directions`."""
        named, moves = self.layout.split(values), self.layout.split(directions)
        above = self.binned(self.above(named)).clamp_min(0)
        filtered = self._filtered(named)
        is_free = (filtered > -_MOST_BRIGHTENING) & (filtered < _MOST_DARKENING)
        slopes = (self._reshaped(moves) - self._filtered(moves) * is_free)[:, self.kept] * above
        if self.counts_photons:
            slopes += self.binned(self._above_slopes(values, directions)) * (above > 0)
        return slopes * self.factors(named)

    def above(self, named: Mapping[str, Tensor], offsets: Tensor | float = 0.0) -> Tensor:
        """(..., C + 1, E) signal above each threshold, when all are higher by `offsets` keV."""
        if self.sensor is not None and self.thresholds is not None:
            counts = self.sensor.counts_above(self.thresholds + self._shifts(named) + offsets, named)
            return counts * self._emitted(named)
        above = torch.cat([self.source.flip(0).cumsum(0).flip(0), torch.zeros_like(self.source[:1])])
        if not self.counts_photons:
            return above
        # With no model of the sensor, a higher threshold acts as if the photons had less energy.
        moved = self.energies * (1 - named["threshold_gain"][..., None])
        moved = moved - (self._shifts(named) + offsets)[..., None]
        return above[0] * _interpolated(self._shares_above(above), self.energies, moved)

    def binned(self, above: Tensor) -> Tensor:
        """(..., C, E) what lies between the thresholds of each channel that is kept."""
        return (above[..., :-1, :] - above[..., 1:, :]).index_select(-2, self.kept)

    def factors(self, named: Mapping[str, Tensor]) -> Tensor:
        """(..., C, E) what the filters and the smooth changes of the spectrum make of each kept channel."""
        filtered = self._filtered(named).clamp(-_MOST_BRIGHTENING, _MOST_DARKENING)
        factors = (self._reshaped(named) - filtered).exp()
        return (factors if self.correction is None else factors * self.correction).index_select(-2, self.kept)

    def selected(self, channels: Any) -> Self:
        return replace(self, kept=self.kept[channels])

    def to_dict(self) -> dict[str, Any]:
        return _converted(asdict(self), Tensor, Tensor.numpy)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        fields = _converted(values, np.ndarray, torch.from_numpy)
        fields["sensor"] = fields["sensor"] and Sensor(**fields["sensor"])
        return cls(**fields)

    def _shifts(self, named: Mapping[str, Tensor]) -> Tensor:
        """(..., C + 1) keV by which the thresholds are too high; with the gain's part, if they are known."""
        shifts = named["threshold_offset"] + named["threshold_errors"] @ knots(self.channels + 1)
        return shifts if self.thresholds is None else shifts + self.thresholds * named["threshold_gain"]

    def _emitted(self, named: Mapping[str, Tensor]) -> Tensor:
        return (self.source + self._lines * named["lines"].expm1()).unsqueeze(-2)

    def _above_slopes(self, values: Tensor, directions: Tensor) -> Tensor:
        """(K, C + 1, E) derivatives of `above`."""
        named, moves = self.layout.split(values), self.layout.split(directions)
        shifts = self._shifts(moves)[..., None]
        if self.sensor is None or self.thresholds is None:
            rise = (self.above(named, _STEP) - self.above(named, -_STEP)) / (2 * _STEP)
            return rise * (shifts + moves["threshold_gain"][..., None] * self.energies)
        own = self.layout.filled(dict.fromkeys(_OF_THE_SENSOR, 1.0)) > 0
        nearby = self.layout.split(torch.cat([values[None], values + _STEP * own.diag()[own].double()]))
        thresholds = self.thresholds + self._shifts(named)
        counts, rise, changes = self.sensor.slopes(thresholds, nearby)
        slopes = (torch.tensordot(directions[:, own] / _STEP, changes, 1) + shifts * rise) * self._emitted(
            named
        )
        return slopes + moves["lines"][..., None] * (named["lines"].exp() * self._lines * counts)

    def _shares_above(self, above: Tensor) -> Tensor:
        """Of the signal at each energy; where there is none, as at the nearest energy that has some."""
        lit = (above[0] > 0).nonzero()[:, 0]
        nearest = lit[(torch.arange(len(self.energies))[:, None] - lit).abs().argmin(1)]
        return (above / above[0].clamp_min(1e-300))[:, nearest]

    def _filtered(self, named: Mapping[str, Tensor]) -> Tensor:
        return named["filter"][..., None] * self.filters[0] + named["anode"][..., None] * self.filters[1]

    def _reshaped(self, named: Mapping[str, Tensor]) -> Tensor:
        by_channel = knots(self.channels).T @ named["channel_shape"].unflatten(-1, (-1, _CHANNEL_BUMPS))
        return (named["spectrum"] @ self._bumps[0]).unsqueeze(-2) + by_channel @ self._bumps[1]

    @cached_property
    @torch.inference_mode(False)
    def _bumps(self) -> tuple[Tensor, Tensor]:
        return bumps(self.energies, _SPECTRUM_BUMPS), bumps(self.energies, _CHANNEL_BUMPS)

    @cached_property
    @torch.inference_mode(False)
    def _lines(self) -> Tensor:
        window = 2 * round(_LINE_WINDOW / float(self.widths[0]) / 2) + 1
        return (
            self.source - torch.from_numpy(median_filter(self.source.numpy(), window, mode="nearest"))
        ).relu()

    def _thickness(self, index: int, attenuation: float) -> float:
        """Millimetres of the filter or the anode that attenuate the mean photon by this much."""
        photons = self.source.reshape(-1, len(self.energies)).sum(0)
        mean = photons @ self.energies / photons.sum()
        return attenuation / float(np.interp(mean, self.energies, self.filters[index]))


def _interpolated(table: Tensor, energies: Tensor, targets: Tensor) -> Tensor:
    """The (T, E) table at (..., T, E) energies, constant beyond its ends."""
    if len(energies) < 2:
        return table.expand_as(targets)
    above = torch.searchsorted(energies, targets.detach().contiguous()).clamp(1, len(energies) - 1)
    share = ((targets - energies[above - 1]) / (energies[above] - energies[above - 1])).clamp(0, 1)
    rows = torch.arange(len(table))[:, None]
    return table[rows, above - 1].lerp(table[rows, above], share)


def _converted(values: dict[str, Any], kind: type, convert: Any) -> dict[str, Any]:
    def one(value: Any) -> Any:
        if isinstance(value, dict):
            return _converted(value, kind, convert)
        return convert(value) if isinstance(value, kind) else value

    return {name: one(value) for name, value in values.items()}
