"""Scans along any orbit, given view by view."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry.base import BEAMS, Geometry
from adjust_torch.geometry.checks import as_counts
from adjust_torch.geometry.frames import Array, Frames, centred, circular_frames, unit
from adjust_torch.geometry.orbit import Orbit

# How far a ray may lie from that of a circular scan, in detector pixels. ASTRA keeps vectors in float32.
_SAME_RAY = 0.01
_SMALLEST_SINE = 1e-6
_AXIS_SAMPLES = 256


@dataclass(frozen=True, eq=False, repr=False, init=False)
class VectorGeometry(Geometry, kind="vectors"):
    """Any scan: a helix, laminography, a tilted or curved detector, a grid off the axis.

    `angles`, `detector_spacing`, `detector_offset` and `magnification` are those of the nearest circular
    scan. They describe it; only the vectors decide where the rays go.

    Args:
        shape, detectors, pixel_size: as for `Geometry`.
        vectors: (views, 12) as in ASTRA's `_vec` types, each (x, y, z) from the grid's centre: the source
            (or the direction of parallel rays), the detector's centre, the step to its next column and the
            step to its next row. In 2D (views, 6), without z and rows. One more number is the radius of a
            detector that is curved along its rows.
        beam: "parallel", "fan" (2D) or "cone" (3D).
    """

    vectors: NDArray[np.float64] = field(kw_only=True)
    beam: str = field(default="", kw_only=True)
    angles: NDArray[np.float64] = field(init=False)
    detector_spacing: float | tuple[float, ...] = field(init=False)
    detector_offset: float | tuple[float, ...] = field(init=False)

    _dimensions = (2, 3)

    def __init__(
        self,
        shape: Sequence[int],
        vectors: ArrayLike,
        detectors: int | Sequence[int],
        *,
        beam: str,
        pixel_size: float | Sequence[float] = 1.0,
    ) -> None:
        given = {"shape": shape, "detectors": detectors, "pixel_size": pixel_size, "beam": beam}
        vars(self).update(given, angles=[0.0], detector_spacing=1.0, detector_offset=0.0)
        self.__post_init__()
        beams = ("parallel", "fan" if self.ndim == 2 else "cone")
        if beam not in beams:
            raise InputError(f"With shape={self.shape}, beam must be {' or '.join(beams)}, not {beam!r}.")
        vars(self)["vectors"] = _as_table(vectors, self.ndim)
        self._check_frames()
        self.orbit.angles.flags.writeable = False
        spacings, offsets = self._nominal_detector()
        vars(self).update(angles=self.orbit.angles, detector_spacing=spacings, detector_offset=offsets)

    @property
    def is_circular(self) -> bool:
        return False

    @cached_property
    def frames(self) -> Frames:
        return Frames.from_table(self.vectors, self.ndim, self.beam != "parallel")

    @cached_property
    def orbit(self) -> Orbit:
        return Orbit.fitted(self.frames, self.ndim)

    @cached_property
    def magnification(self) -> float:
        """Size on the detector over size at the grid's centre, in the mean over the views."""
        return float(1 / np.abs(self.frames.projection_matrices()[:, 2, 3]).mean())

    @cached_property
    def views_per_voxel(self) -> float:
        if self.ndim == 2:
            return self.views
        length = np.abs(self.orbit.axis) @ np.multiply(self.shape, self.pixel_sizes)[::-1]
        line = centred(_AXIS_SAMPLES)[:, None] / _AXIS_SAMPLES * length * self.orbit.axis
        counts = (np.abs(self.frames.shadows(line)[0]) <= self.detector_shape[0] / 2).sum(0)
        return float(np.quantile(counts[counts > 0], 0.75)) if counts.any() else self.views

    def subset(self, views: slice | Sequence[int] | NDArray[Any]) -> Self:
        return replace(self, vectors=self.vectors[views if isinstance(views, slice) else np.asarray(views)])

    def with_detector(
        self, detectors: int | Sequence[int], start: ArrayLike = 0, step: ArrayLike = 1
    ) -> Self:
        shifts, steps = self._detector_change(detectors, start, step)
        frames = self.frames.slid(shifts[-1], shifts[0] if self.ndim == 3 else 0.0)
        frames = replace(frames, across=frames.across * steps[-1], up=frames.up * steps[0])
        return replace(self, detectors=as_counts(detectors, "detectors"), vectors=frames.table(self.ndim))

    def simplified(self) -> Geometry:
        """The `ParallelBeam`, `FanBeam` or `ConeBeam` with the same rays, if there is one; else this."""
        frames = self.frames
        angles = np.arctan2(frames.across[:, 1], frames.across[:, 0])
        if np.ptp(np.unwrap(angles)) <= 4 * np.pi:  # Views in order stay in order.
            angles = np.unwrap(angles)
        # The vectors as seen by someone who turns with the scanner: sideways, to the source, and up.
        turning = circular_frames(angles, (1.0,), (0.0,))
        given = [
            frames.source if frames.is_divergent else unit(frames.source),
            frames.centre,
            frames.across,
            frames.up,
        ]
        local = np.einsum("kvx,avx->vka", given, [turning.across, turning.source, turning.up])
        source, centre, across, up = local.mean(0)
        deviation = np.abs(local - [[0, source[1], 0], centre, [across[0], 0, 0], [0, 0, up[2]]])
        rows, columns = (1, *self.detector_shape)[-2:]
        if not frames.is_divergent:  # Only the direction of the rays matters, and not where they end.
            deviation[:, 0] *= columns * across[0]
            deviation[:, :2, 1] = 0
        errors = deviation.max(axis=(0, 2)) * [1, 1, columns / 2, rows / 2]
        if frames.radius is not None or errors.max() > _SAME_RAY * across[0]:
            return self
        axes = slice(3 - self.ndim, None)
        arguments: dict[str, Any] = {
            "pixel_size": self.pixel_size,
            "detector_spacing": tidy([up[2], across[0]][axes]),
            "detector_offset": tuple(_rounded(offset, across[0]) for offset in (centre[2], centre[0])[axes]),
        }
        if frames.is_divergent:
            arguments["source_origin"] = _rounded(source[1], source[1])
            arguments["origin_detector"] = _rounded(-centre[1], source[1])
        try:
            return BEAMS[self.beam](self.shape, angles, self.detectors, **arguments)
        except InputError:  # A mirrored detector, for one, has no such form.
            return self

    def __repr__(self) -> str:
        return (
            f"VectorGeometry(shape={self.shape}, vectors=<{self.views} views>, detectors={self.detectors}, "
            f"beam={self.beam!r}, pixel_size={self.pixel_size})"
        )

    def _check_frames(self) -> None:
        frames = self.frames
        ray = frames.centre - frames.source if frames.is_divergent else frames.source
        edges = np.stack([frames.across, frames.up, ray], axis=1)
        _refuse(
            np.abs(np.linalg.det(edges)) <= _SMALLEST_SINE * np.linalg.norm(edges, axis=2).prod(1),
            "the detector has no area or lies along the rays. The order of the vectors is: source or ray, "
            "detector centre, step between columns, step between rows",
        )
        if frames.is_divergent:
            half = np.multiply(self.shape, self.pixel_sizes)[::-1] / 2
            _refuse(
                (np.abs(frames.source[:, : self.ndim]) <= half).all(1),
                "the source lies inside the grid. Give pixel_size in the unit of the vectors",
            )
        if frames.radius is None:
            return
        if not frames.is_divergent:
            raise InputError("Only the detector of a fan or cone beam can be curved; leave out the radius.")
        _refuse(frames.radius <= 0, "the detector's radius is not positive")
        across, up, _ = frames.directions()
        _refuse(
            np.abs(np.vecdot(across, up)) > 1e-5, "the rows and columns of a curved detector are not square"
        )
        side, distance, _, width = frames.arc_constants().T
        _refuse(
            (np.hypot(side, 1 - distance) >= 1)
            | (np.cos(np.minimum(width * self.detector_shape[-1] / 2, np.pi)) <= np.maximum(1 - distance, 0)),
            "the detector curves around the source or away from it. Give its radius in the vectors' unit",
        )

    def _nominal_detector(self) -> tuple[Any, Any]:
        """Its spacings, and the offsets of its centre from the shadow of the axis."""
        frames, orbit = self.frames, self.orbit
        spacings = np.linalg.norm([frames.up, frames.across], axis=2).mean(1)
        shadows = np.squeeze(frames.shadows(orbit.pivot[None]), 2)
        is_seen = np.isfinite(shadows[0])
        offsets = -shadows[:, is_seen].mean(1) * spacings if is_seen.any() else np.zeros(2)
        rounded = [_rounded(offset, spacing) for offset, spacing in zip(offsets, spacings, strict=True)]
        return tidy(spacings[3 - self.ndim :].tolist()), tuple(rounded) if self.ndim == 3 else rounded[1]


def tidy(lengths: Sequence[float]) -> float | tuple[float, ...]:
    """One length if all are the same, else all of them; without rounding errors."""
    rounded = tuple(_rounded(length, length) for length in lengths)
    return rounded[0] if len(set(rounded)) == 1 else rounded


def _rounded(value: float, scale: float) -> float:
    """`value` without the trigonometry's rounding errors, which lie ten digits below `scale`."""
    return round(float(value), 10 - int(np.log10(abs(scale) or 1))) + 0.0


def _as_table(value: Any, ndim: int) -> Array:
    numbers = ndim * (ndim + 1)
    try:
        table = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"vectors must be a table of numbers, {numbers} for each view.") from None
    if table.ndim != 2 or not len(table) or table.shape[1] not in (numbers, numbers + 1):
        raise InputError(
            f"The vectors of a {ndim}D scan must have shape (views, {numbers}), or one more column for the "
            f"radius of a curved detector, not {table.shape}."
        )
    _refuse(~np.isfinite(table).all(1), "they are not all finite")
    table.flags.writeable = False
    return table


def _refuse(is_wrong: NDArray[np.bool_] | np.bool_, fault: str) -> None:
    if is_wrong.any():
        raise InputError(f"The vectors cannot be used: in view {is_wrong.argmax()}, {fault}.")
