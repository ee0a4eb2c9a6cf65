"""Series that each have their own place in the patient, read on one even and rectangular grid.

The grid is the first series', as far as the slices of all of them reach. A series that already lies on it
keeps its values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, optimize

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, Array
from adjust_torch.preprocessing.images.missing import PADDING, Values, mark_known_values
from adjust_torch.preprocessing.images.resampling import (
    AGAINST_ALIASING,
    SPLINE_VARIANCE,
    Numbers,
    blended,
    filtered,
    moved,
)

# Headers round their positions. These shares of a pixel or slice are taken for that: between two series,
# between the steps of one, and sideways over its whole length.
_SAME, _EVEN, _UPRIGHT = 0.03, 0.15, 0.5
# Steps that differ by more than this factor are not those of one scan.
_MOST_UNEVEN = 16


@dataclass(frozen=True)
class PlacedSeries:
    """Attributes:

    data: (slices, rows, columns).
    origins: (slices, 3) mm of each slice's first pixel, in order, towards the left, back and head.
    steps: (2, 3) mm to the next row and to the next column.
    thickness: mm of a slice, if it is known.
    """

    name: str
    data: Array
    origins: Numbers
    steps: Numbers
    thickness: float | None = None

    @cached_property
    def normal(self) -> Numbers:
        normal = np.cross(self.steps[1], self.steps[0])
        return (
            normal / np.linalg.norm(normal) * (-1 if normal @ (self.origins[-1] - self.origins[0]) < 0 else 1)
        )

    @cached_property
    def spacing(self) -> float:
        """The usual mm between slices."""
        if len(self.origins) == 1:
            return self.thickness or float(np.linalg.norm(self.steps[1]))
        return float(np.median(np.diff(self.origins @ self.normal)))

    @cached_property
    def to_pixels(self) -> Numbers:
        """(2, 3) takes mm to rows and columns."""
        return np.linalg.pinv(self.steps.T).astype(np.float64)

    def read(self, start: int, stop: int) -> Values:
        planes = np.array(self.data[slice(start, stop), ALL, ALL], np.float32)
        mark_known_values(planes)
        return planes


class CommonGrid:
    """The series as one (channels, slices, rows, columns) array, with marks where values are missing.

    Attributes:
        affine: (4, 4) takes (slice, row, column, 1) to mm in the patient.
    """

    def __init__(self, series: Sequence[PlacedSeries]) -> None:
        self._series = series
        self.notes: list[str] = []
        first = series[0]
        self.warnings = [line for one in series for line in _gap_warnings(one)]
        origins, step, margins = self._straightened(first)
        self._is_parallel = [_is_parallel(one, first) for one in series]
        self._origins = origins[self._shared(origins @ first.normal)]
        self.shape = (len(series), len(self._origins), *(first.data.shape[1:] + 2 * margins).tolist())
        self.affine = np.vstack([np.c_[step * first.normal, first.steps.T, self._origins[0]], [0, 0, 0, 1]])
        parallel = [one for one, is_parallel in zip(series, self._is_parallel, strict=True) if is_parallel]
        self._is_whole = all(map(self._falls_on_pixels, parallel))
        self._elsewhere = others = [one.name for one in series[1:] if not _is_same_place(one, first)]
        if others:
            self.notes.append(
                f"Resampled {', '.join(others)} onto the grid of {first.name}, by their positions."
            )

    def __getitem__(self, index: tuple[slice, ...]) -> Values:
        origins = self._origins[index[1]]
        weights = [self._weights(origin) for origin in origins]
        channels = range(len(self._series))[index[0]]
        values = np.empty((len(channels), len(origins), *self.shape[2:]), np.float32)
        for planes, channel in zip(values, channels, strict=True):
            if not self._is_parallel[channel]:
                planes[:] = self._oblique(self._series[channel], origins)
                continue
            series, own = self._series[channel], np.array([each[channel] for each in weights])
            first, last = np.flatnonzero(own.any(0))[[0, -1]]
            stored = series.read(first, last + 1)
            for plane, origin, shares in zip(planes, origins, own, strict=True):
                used = np.flatnonzero(shares)
                placed = [
                    self._placed(series, stored[one - first], origin - series.origins[one]) for one in used
                ]
                plane[:] = blended(np.stack(placed), shares[used])
        return values[..., index[2], index[3]]

    def _straightened(self, first: PlacedSeries) -> tuple[Numbers, float, np.ndarray]:
        """The origins of even slices above each other, their distance, and the pixels added on each side."""
        depths, middle = first.origins @ first.normal, first.origins[len(first.origins) // 2]
        even, step = np.linspace(depths[0], depths[-1], len(depths), retstep=True)
        step = step if len(depths) > 1 else first.spacing
        is_even = np.abs(depths - even).max() < _EVEN * step
        drift = np.abs((first.origins - middle) @ first.to_pixels.T).max(0)
        margins = np.ceil(drift - _UPRIGHT).astype(int)
        if not is_even:
            step = float(np.diff(depths).min())
            depths = depths[0] + step * np.arange(int(np.ptp(depths) / step + _SAME) + 1)
            self.notes.append(f"The slices were uneven. Resampled them to steps of {step:.4g} mm.")
        if margins.any():
            along = first.origins[-1] - first.origins[0]
            tilt = np.degrees(np.arccos(along @ first.normal / np.linalg.norm(along)))
            self.notes.append(f"Resampled the slices for a gantry tilt of {tilt:.3g}°, on a larger grid.")
        elif is_even:
            return first.origins, step, margins
        return (
            middle - margins @ first.steps + np.outer(depths - middle @ first.normal, first.normal),
            step,
            margins,
        )

    def _shared(self, depths: Numbers) -> np.ndarray:
        """Which of these depths every series reaches."""
        first, is_shared = self._series[0], np.ones(len(depths), bool)
        for one, is_parallel in zip(self._series, self._is_parallel, strict=True):
            own, slack = one.origins @ first.normal, _EVEN * one.spacing
            if (len(own) == 1) != (len(first.origins) == 1):
                raise InputError(
                    f"{one.name} has {len(own)} slices, but {first.name} has {len(first.origins)}. Is a file "
                    "missing? Give one series for each bin, all over the same positions."
                )
            is_shared &= (not is_parallel) | (depths > own.min() - slack) & (depths < own.max() + slack)
            if not is_shared.any():
                raise InputError(
                    f"{one.name} lies from {own.min():g} to {own.max():g} mm and {first.name} from "
                    f"{depths[0]:g} to {depths[-1]:g} mm, so the series share no position. Give the bins "
                    "of one scan."
                )
        if not is_shared.all():
            self.notes.append(
                f"Kept the {is_shared.sum()} of {len(depths)} slices that every series reaches."
            )
        return is_shared

    def _falls_on_pixels(self, series: PlacedSeries) -> bool:
        """Whether the grid's pixels are the series' own, perhaps in another order."""
        matrix, normal = series.to_pixels @ self._series[0].steps.T, self._series[0].normal
        nearest = np.abs((series.origins @ normal)[:, None] - self._origins @ normal).argmin(0)
        offsets = (self._origins - series.origins[nearest]) @ series.to_pixels.T
        errors = (
            np.abs(matrix - matrix.round()).max() * max(self.shape[2:]),
            np.abs(offsets - offsets.round()).max(),
        )
        return bool(max(errors) < _SAME and np.abs(matrix.round()).sum() == 2)

    def _placed(self, series: PlacedSeries, plane: Values, offset: Numbers) -> Values:
        matrix, offset = series.to_pixels @ self._series[0].steps.T, series.to_pixels @ offset
        if self._is_whole:
            matrix, offset = matrix.round(), offset.round()
            is_same = plane.shape == self.shape[2:] and (matrix == np.eye(2)).all() and not offset.any()
            return plane if is_same else moved(plane, matrix, offset, self.shape[2:], None)
        # Pixels and their spline blur in proportion to their size.
        widest = max(np.linalg.norm(one.steps, axis=1).min() for one in self._series)
        common = AGAINST_ALIASING * bool(self._elsewhere)
        blur = common + (1 / 12 + SPLINE_VARIANCE + common) * (
            (widest / np.linalg.norm(series.steps, axis=1)) ** 2 - 1
        ).clip(0)
        return moved(plane, matrix.round(7), offset, self.shape[2:], blur)

    def _weights(self, origin: Numbers) -> list[Numbers]:
        """For each series, its slices' shares in the one at `origin`, so that all are equally thick."""
        normal = self._series[0].normal
        profiles = [_Profile((one.origins - origin) @ normal, one) for one in self._series]
        thickest = max(
            one.variance(0) for one, is_used in zip(profiles, self._is_parallel, strict=True) if is_used
        )
        return [one.as_thick_as(thickest) for one in profiles]

    def _oblique(self, series: PlacedSeries, origins: Numbers) -> Values:
        """Slices that cut through those of the series."""
        depths, planes = series.origins @ series.normal, []
        flat = np.moveaxis(np.indices(self.shape[2:]), 0, -1) @ self._series[0].steps
        span = np.add.outer(origins @ series.normal, np.quantile(flat @ series.normal, [0, 1]))
        first, last = np.searchsorted(depths, [span.min(), span.max()]).clip(1, None) - 1
        stored = series.read(first, last + 2)
        for origin in origins:
            points = origin + flat
            depth = points @ series.normal
            below = np.stack([np.interp(depth, depths, axis) for axis in series.origins.T], -1)
            pixels = (points - below) @ series.to_pixels.T
            places = [np.interp(depth, depths, np.arange(len(depths))) - first, *np.moveaxis(pixels, -1, 0)]
            plane = filtered(
                stored, partial(ndimage.map_coordinates, coordinates=places, order=1, mode="nearest")
            )
            sides = np.array(stored.shape[1:])
            plane[(np.abs(pixels - (sides - 1) / 2) > sides / 2).any(-1)] = PADDING
            plane[np.abs(depth - depth.clip(depths[0], depths[-1])) > series.spacing / 2] = PADDING
            planes.append(plane)
        return np.stack(planes)


@dataclass(frozen=True)
class _Profile:
    """How a slice is made from those of a series that lie `away` mm from it."""

    away: Numbers
    series: PlacedSeries

    def weights(self, reach: float) -> Numbers:
        """Of linear interpolation, averaged over `reach` mm to either side."""
        order, weights = np.argsort(self.away), np.zeros(len(self.away))
        nearest = np.abs(self.away).argmin()
        if not reach and abs(self.away[nearest]) < _SAME * self.series.spacing:
            weights[nearest] = 1
            return weights
        places = np.interp(np.linspace(-reach, reach, 65), self.away[order], np.arange(len(order)))
        np.add.at(weights, order[np.floor(places).astype(int)], 1 - places % 1)
        np.add.at(weights, order[np.ceil(places).astype(int)], places % 1)
        return weights / len(places)

    def variance(self, reach: float) -> float:
        return (
            float(self.weights(reach) @ self.away**2)
            + (self.series.thickness or self.series.spacing) ** 2 / 12
        )

    def as_thick_as(self, variance: float) -> Numbers:
        # Near the ends, a wider mean would lie to one side.
        reach = max(min(-self.away.min(), self.away.max(), 4 * variance**0.5), 0)
        if self.variance(0) > (1 - _EVEN) * variance:
            reach = 0
        elif self.variance(reach) > variance:
            reach = optimize.brentq(lambda reach: self.variance(reach) - variance, 0, reach, rtol=1e-3)
        return self.weights(reach)


def _is_parallel(series: PlacedSeries, first: PlacedSeries) -> bool:
    rise = np.abs(series.steps @ first.normal) @ series.data.shape[1:]
    return bool(rise < _EVEN * series.spacing)


def _is_same_place(series: PlacedSeries, first: PlacedSeries) -> bool:
    tolerance = _SAME * np.linalg.norm(first.steps[1])
    return (
        series.data.shape == first.data.shape
        and np.abs(series.origins - first.origins).max() < tolerance
        and np.abs(series.steps - first.steps).max() * max(first.data.shape[1:]) < tolerance
    )


def _gap_warnings(series: PlacedSeries) -> list[str]:
    """A scan changes its step for a run of slices. A single long step is a lost file."""
    depths = series.origins @ series.normal
    if len(steps := np.diff(depths)) < 2:
        return []
    if steps.max() > _MOST_UNEVEN * steps.min():
        raise InputError(
            f"Some slices of {series.name} are {steps.max():g} mm apart, and others {steps.min():g} mm. Give "
            "one run of slices, with no file missing."
        )
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
    (gaps,) = np.nonzero((steps > 1.5 * beside) & (steps > 1.5 * (series.thickness or 0)))
    return [
        f"{series.name} has no slice between {depths[gap]:g} and {depths[gap + 1]:g} mm, so the images there "
        "are interpolated. Is a file missing?"
        for gap in gaps[:1]
    ]
