"""What all geometries share: the grid, the detector, and the ways to make one geometry from another."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry.checks import as_counts, as_lengths, as_radians, as_tilt
from adjust_torch.geometry.frames import Frames, circular_frames
from adjust_torch.geometry.orbit import Orbit

# Subclasses enter themselves, so that this module need not import them: by their beam, or as "vectors".
BEAMS: dict[str, Callable[..., "Geometry"]] = {}
_GENERAL: dict[str, Callable[..., "Geometry"]] = {}


@dataclass(frozen=True, eq=False)
class Geometry:
    """What all geometries share. Build a `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorGeometry`.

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

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            (_GENERAL if kind == "vectors" else BEAMS)[kind] = cls

    def __post_init__(self) -> None:
        shape = as_counts(self.shape, "shape")
        if len(shape) not in self._dimensions:
            raise InputError(
                f"{type(self).__name__} cannot have shape={shape}: ParallelBeam and FanBeam take "
                "(rows, cols), ParallelBeam and ConeBeam take (slices, rows, cols)."
            )
        detectors = as_counts(self.detectors, "detectors")
        if len(detectors) != len(shape) - 1:
            expected = "one count" if len(shape) == 2 else "(detector_rows, detectors)"
            raise InputError(f"With shape={shape}, detectors must be {expected}, not {self.detectors!r}.")
        checked = {
            "shape": shape,
            "angles": as_radians(self.angles),
            "detectors": detectors[0] if len(shape) == 2 else detectors,
            "pixel_size": as_lengths(self.pixel_size, "pixel_size", len(shape)),
            "detector_spacing": as_lengths(self.detector_spacing, "detector_spacing", len(detectors)),
            "detector_offset": as_lengths(
                self.detector_offset, "detector_offset", len(detectors), signed=True
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def beam(self) -> str:
        """One of "parallel", "fan" and "cone"."""
        raise NotImplementedError

    @property
    def is_circular(self) -> bool:
        """Whether this is a `ParallelBeam`, `FanBeam` or `ConeBeam`, whose few numbers say all about it."""
        return True

    @cached_property
    def frames(self) -> Frames:
        """Where the source and the detector are in each view."""
        return circular_frames(self.angles, self.detector_spacings, self.detector_offsets)

    @cached_property
    def orbit(self) -> Orbit:
        """The turning motion that comes closest to the scan's."""
        return Orbit.about_z(self.angles)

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

    @property
    def views_per_voxel(self) -> float:
        """How many views see a typical voxel: all of them, unless the scanner travels along its axis."""
        return self.views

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

    def with_detector(
        self, detectors: int | Sequence[int], start: ArrayLike = 0, step: ArrayLike = 1
    ) -> Self:
        """The same scan on other pixels of the same surface: a part of the detector, a wider or a binned one.

        Args:
            detectors: the new `detector_shape`.
            start, step: where the new detector begins and how large its pixels are, both in present pixels;
                one number, or one per axis.
        """
        shifts, steps = self._detector_change(detectors, start, step)
        return replace(
            self,
            detectors=as_counts(detectors, "detectors"),
            detector_spacing=tuple(steps * self.detector_spacings),
            detector_offset=tuple(shifts * self.detector_spacings + self.detector_offsets),
        )

    def to_vectors(self) -> "Geometry":
        """The same scan as a table of vectors."""
        return self._with_frames(self.frames)

    def helical(self, feed: float) -> "Geometry":
        """With source and detector rising by the length `feed` per turn, half below and half above the grid's
        centre. Angles that stay within one turn are taken to be wrapped, and in the order of the scan.
        """
        self._require_volume("A helix")
        feed = float(np.squeeze(as_lengths(feed, "feed", 1, signed=True)))
        turns = (np.unwrap(self.angles) if np.ptp(self.angles) <= 2 * np.pi else self.angles) / (2 * np.pi)
        heights = feed * (turns - (turns.min() + turns.max()) / 2)
        return self._with_frames(self.frames.moved(heights[:, None] * self.orbit.axis))

    def with_axis_tilt(self, *, sideways: float = 0.0, forwards: float = 0.0) -> "Geometry":
        """With the rotation axis tilted about the grid's centre, by radians. The grid tilts with it.

        Args:
            sideways: its upper end leans towards the detector's higher columns, as on a misaligned stage.
            forwards: its upper end leans towards the detector, as in laminography.
        """
        self._require_volume("A tilted axis")
        across, up, _ = self.frames.directions()
        frames = self.frames.turned(np.cross(across, up), as_tilt(sideways, "sideways"))
        return self._with_frames(frames.turned(across, as_tilt(forwards, "forwards")))

    def with_detector_tilt(self, *, roll: float = 0.0, pitch: float = 0.0, yaw: float = 0.0) -> "Geometry":
        """With the detector turned about its centre, by radians, in the order of the arguments.

        Args:
            roll: in its own plane; the higher columns rise.
            pitch: the higher rows lean towards the source.
            yaw: the higher columns move away from the source. A 2D scan can have only this one.
        """
        if roll or pitch:
            self._require_volume("A detector's roll or pitch")
        frames, (across, up, _) = self.frames, self.frames.directions()
        for name, axis, angle in (
            ("roll", np.cross(across, up), roll),
            ("pitch", across, pitch),
            ("yaw", up, yaw),
        ):
            turned = frames.turned(axis, as_tilt(angle, name))
            frames = replace(frames, across=turned.across, up=turned.up)
        return self._with_frames(frames)

    def curved(self, radius: float | None = None) -> "Geometry":
        """With the detector bent into an arc that touches the flat one where the source faces it.

        `detector_spacing` and `detector_offset` become lengths along the arc. Without a `radius`, the arc
        is centred on the source.
        """
        frames, (across, _, normal) = self.frames, self.frames.directions()
        if not frames.is_divergent or frames.radius is not None:
            raise InputError("Only the flat detector of a fan or cone beam can be curved.")
        radii = np.vecdot(frames.centre - frames.source, normal)
        if radius is not None:
            radii = np.full(self.views, as_lengths(radius, "radius", 1))
        offsets = np.vecdot(frames.centre - frames.source, across)
        facing = replace(frames, centre=frames.centre - offsets[:, None] * across, radius=radii)
        return self._with_frames(facing.slid(offsets / np.linalg.norm(frames.across, axis=1)))

    def with_volume_at(self, *, x: float = 0.0, y: float = 0.0, z: float = 0.0) -> "Geometry":
        """With the grid's centre moved by these lengths, off the axis or off the source's plane."""
        if z:
            self._require_volume("A shift in z")
        return self._with_frames(
            self.frames.moved(-np.array(as_lengths((x, y, z), "(x, y, z)", 3, signed=True)))
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or YAML; `Geometry.from_dict` is the inverse."""
        names = [field.name for field in fields(self) if field.init]
        return {"beam": self.beam} | {name: np.asarray(getattr(self, name)).tolist() for name in names}

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "Geometry":
        arguments = dict(values)
        beam = arguments.pop("beam", None)
        if beam not in BEAMS:
            raise InputError(f"Unknown beam {beam!r}; choose from {', '.join(BEAMS)}.")
        return _GENERAL["vectors"](**values) if "vectors" in values else BEAMS[beam](**arguments)

    def _with_frames(self, frames: Frames) -> "Geometry":
        table = frames.table(self.ndim)
        return _GENERAL["vectors"](
            self.shape, table, self.detectors, beam=self.beam, pixel_size=self.pixel_size
        )

    def _detector_change(
        self, detectors: int | Sequence[int], start: ArrayLike, step: ArrayLike
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Per detector axis, in present pixels: how far the centre moves, and the size of a new pixel."""
        steps = np.full(self.ndim - 1, step, np.float64)
        return np.asarray(start, np.float64) + (steps * detectors - self.detector_shape) / 2, steps

    def _require_volume(self, what: str) -> None:
        if self.ndim != 3:
            raise InputError(f"{what} needs a 3D geometry, with shape=(slices, rows, cols).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.shape, self.sinogram_shape))

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["angles"] = f"<{self.views} from {self.angles[0]:.4g} to {self.angles[-1]:.4g}>"
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in values.items())})"
