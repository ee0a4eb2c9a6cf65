"""Scan geometries, in ASTRA's 2D conventions.

The grid is centred on the rotation axis. Columns grow with x, row 0 has the largest y, and slices and
detector rows grow with z. At angle t the detector runs along (cos t, sin t) and the source lies towards
(sin t, -cos t). Angles are radians; all lengths share one unit, by convention millimetres.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError

# Beyond this many turns, "radians" are far more likely to be degrees.
_MOST_TURNS = 8


@dataclass(frozen=True, eq=False)
class Geometry:
    """What all geometries share. Build a `ParallelBeam`, `FanBeam` or `ConeBeam`.

    Attributes:
        shape: (rows, cols) or (slices, rows, cols) of the reconstruction grid.
        angles: (views,) radians, in any order.
        detectors: pixel count; in 3D (detector_rows, detectors).
        pixel_size: one length, or one per axis of `shape`.
        detector_spacing: one length; in 3D optionally (between rows, between columns).
        detector_offset: length by which the detector is moved towards its higher column indices; in 3D
            optionally (along rows, along columns).
    """

    shape: tuple[int, ...]
    angles: NDArray[np.float64]
    detectors: int | tuple[int, ...]
    _: KW_ONLY
    pixel_size: float | tuple[float, ...] = 1.0
    detector_spacing: float | tuple[float, ...] = 1.0
    detector_offset: float | tuple[float, ...] = 0.0

    _dimensions: ClassVar[tuple[int, ...]] = ()

    def __post_init__(self) -> None:
        shape = _counts(self.shape, "shape")
        if len(shape) not in self._dimensions:
            raise InputError(
                f"{type(self).__name__} cannot have shape={shape}: ParallelBeam and FanBeam take "
                "(rows, cols), ParallelBeam and ConeBeam take (slices, rows, cols)."
            )
        detectors = _counts(self.detectors, "detectors")
        if len(detectors) != len(shape) - 1:
            expected = "one count" if len(shape) == 2 else "(detector_rows, detectors)"
            raise InputError(f"With shape={shape}, detectors must be {expected}, not {self.detectors!r}.")
        checked = {
            "shape": shape,
            "angles": _radians(self.angles),
            "detectors": detectors[0] if len(shape) == 2 else detectors,
            "pixel_size": _lengths(self.pixel_size, "pixel_size", len(shape)),
            "detector_spacing": _lengths(self.detector_spacing, "detector_spacing", len(detectors)),
            "detector_offset": _lengths(self.detector_offset, "detector_offset", len(detectors), signed=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def detector_shape(self) -> tuple[int, ...]:
        """(detectors,) or (detector_rows, detectors)."""
        return self.detectors if isinstance(self.detectors, tuple) else (self.detectors,)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, detectors) or (detector_rows, views, detectors)."""
        return (*self.detector_shape[:-1], self.views, self.detector_shape[-1])

    @property
    def pixel_sizes(self) -> tuple[float, ...]:
        """One length per axis of `shape`."""
        return self.pixel_size if isinstance(self.pixel_size, tuple) else (self.pixel_size,) * self.ndim

    @property
    def detector_spacings(self) -> tuple[float, ...]:
        """One length per axis of `detector_shape`."""
        spacing = self.detector_spacing
        return spacing if isinstance(spacing, tuple) else (spacing,) * (self.ndim - 1)

    @property
    def detector_offsets(self) -> tuple[float, ...]:
        """One length per axis of `detector_shape`."""
        offset = self.detector_offset
        return offset if isinstance(offset, tuple) else (0.0,) * (self.ndim - 2) + (offset,)

    @property
    def magnification(self) -> float:
        """Size on the detector over size at the rotation axis."""
        return 1.0

    def detector_positions(self, axis: int = -1) -> NDArray[np.float64]:
        """Centres of the detector's columns (axis -1) or rows (axis 0 in 3D), from the central ray."""
        count = self.detector_shape[axis]
        centred = np.arange(count) - (count - 1) / 2
        return centred * self.detector_spacings[axis] + self.detector_offsets[axis]

    def subset(self, views: slice | Sequence[int] | NDArray[Any]) -> Self:
        """The same scanner with only the given views."""
        return replace(self, angles=self.angles[views if isinstance(views, slice) else np.asarray(views)])

    def refined(self, factor: int) -> Self:
        """The same scan of the same field of view, on a grid `factor` times finer."""
        shape = tuple(side * factor for side in self.shape)
        return replace(self, shape=shape, pixel_size=tuple(size / factor for size in self.pixel_sizes))

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or YAML; `Geometry.from_dict` is the inverse."""
        values = {field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)}
        return {"beam": next(name for name, kind in BEAMS.items() if isinstance(self, kind)), **values}

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Geometry":
        arguments = dict(values)
        beam = arguments.pop("beam", None)
        if beam not in BEAMS:
            raise InputError(f"Unknown beam {beam!r}; choose from {', '.join(BEAMS)}.")
        return BEAMS[beam](**arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.shape, self.sinogram_shape))

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["angles"] = f"<{self.views} from {self.angles[0]:.4g} to {self.angles[-1]:.4g}>"
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in values.items())})"


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays, in 2D or 3D. See `Geometry` for the arguments."""

    _dimensions = (2, 3)


@dataclass(frozen=True, eq=False, repr=False)
class DivergentBeam(Geometry):
    """A point source on a circle, facing a flat detector.

    Attributes:
        source_origin: distance from the source to the rotation axis.
        origin_detector: distance from the rotation axis to the detector.
    """

    source_origin: float
    origin_detector: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_origin", "origin_detector"):
            object.__setattr__(self, name, _lengths(getattr(self, name), name, 1, signed=True))
        if self.origin_detector < 0:
            raise InputError(f"origin_detector must not be negative, but is {self.origin_detector:g}.")
        radius = math.hypot(*np.multiply(self.shape, self.pixel_sizes)[-2:]) / 2
        if self.source_origin <= radius:
            raise InputError(
                f"The source (source_origin={self.source_origin:g}) would pass through the grid, whose "
                f"corners lie {radius:.4g} from the axis. Give pixel_size in the unit of the distances."
            )

    @property
    def magnification(self) -> float:
        return (self.source_origin + self.origin_detector) / self.source_origin


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(DivergentBeam):
    """A 2D fan. See `Geometry` and `DivergentBeam` for the arguments."""

    _dimensions = (2,)


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(DivergentBeam):
    """A circular 3D cone. See `Geometry` and `DivergentBeam` for the arguments."""

    _dimensions = (3,)


BEAMS: dict[str, type[Geometry]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}


def _counts(value: Any, name: str) -> tuple[int, ...]:
    try:
        counts = tuple(operator.index(count) for count in (value if np.ndim(value) else [value]))
    except (TypeError, ValueError):
        counts = ()
    if not counts or min(counts) < 1:
        raise InputError(f"{name} must be positive whole numbers, not {value!r}.")
    return counts


def _lengths(value: Any, name: str, axes: int, signed: bool = False) -> float | tuple[float, ...]:
    try:
        lengths = tuple(float(length) for length in (value if np.ndim(value) else [value]))
    except (TypeError, ValueError):
        lengths = ()
    if len(lengths) not in (1, axes) or not all(math.isfinite(x) and (signed or x > 0) for x in lengths):
        kind = "finite" if signed else "positive"
        per_axis = f" or {axes} of them" if axes > 1 else ""
        raise InputError(f"{name} must be one {kind} length{per_axis}, not {value!r}.")
    return lengths[0] if len(lengths) == 1 else lengths


def _radians(value: Any) -> NDArray[np.float64]:
    try:
        angles = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("angles must be an array of radians, one per view.") from None
    if angles.ndim != 1 or not angles.size:
        raise InputError(
            f"angles must be a 1D array of radians, one per view, but has shape {angles.shape}. "
            "For n views over half a turn, pass numpy.linspace(0, numpy.pi, n, endpoint=False)."
        )
    if not np.isfinite(angles).all():
        raise InputError("angles must be finite, but hold NaN or infinity.")
    if np.ptp(angles) > _MOST_TURNS * 2 * np.pi:
        raise InputError(
            f"angles span {np.ptp(angles):.4g}, which looks like degrees. Pass numpy.deg2rad(angles), or, "
            "if these are radians over many turns, angles % (2 * numpy.pi)."
        )
    angles.flags.writeable = False
    return angles
