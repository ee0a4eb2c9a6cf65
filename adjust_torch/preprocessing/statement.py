"""A scan as it is said to be, before its data is examined."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from adjust_torch.geometry import Geometry
from adjust_torch.preprocessing.exposures import Exposures


@dataclass(frozen=True)
class AxisHint:
    """Attributes:
    statement: what the file says, such as "x_rotation_axis_pixel_position=5.25".
    columns: the detector columns that this can mean, the likeliest first.
    """

    statement: str
    columns: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Statement:
    """See `DataOptions`, `GeometryOptions` and `Recording` for the other fields.

    Attributes:
        rows: those of the exposures that are used.
        centre: "stated" to keep the geometry's rotation axis, "auto" to insist on the data's, or None.
        stated_sides: how many sides of the grid were given, and so must not grow.
        swapped_axes: the order of axes with views for detectors, unless that is ruled out.
        are_separate: each channel is an exposure of its own.
        is_scatter_modelled: whoever solves the scan accounts for scatter, which must then stay in the data.
    """

    name: str
    exposures: Exposures
    rows: range
    geometry: Geometry
    energies: NDArray[np.float64] | None = None
    flux: str = "auto"
    rings: bool = False
    align: bool = True
    centre: str | None = None
    tilt: float | None = None
    axis_hint: AxisHint | None = None
    tilt_hint: tuple[str, float] | None = None
    motions: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    stated_sides: int = 0
    swapped_axes: str | None = None
    are_separate: bool = False
    is_order_guessed: bool = False
    is_flat_nominal: bool = False
    is_scatter_modelled: bool = False

    def of_channels(self, channels: range) -> "Statement":
        exposures, part = self.exposures, slice(channels.start, channels.stop)
        kept = exposures.kept[part.start * exposures.rebin : part.stop * exposures.rebin]
        energies = None if self.energies is None else self.energies[part]
        return replace(self, exposures=replace(exposures, kept=kept), energies=energies)
