"""Geometries to and from ASTRA's dictionaries. ASTRA itself is not needed.

Both directions keep the physical scan, so sinograms are the same arrays on both sides. So are 2D images.
In 3D ASTRA counts a slice's rows from the smallest y and this package from the largest: a volume passes from
one to the other by `volume.flip(-2)`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, DivergentBeam, FanBeam, Geometry, ParallelBeam

_KINDS: dict[str, tuple[type[Geometry], int]] = {
    "parallel": (ParallelBeam, 2),
    "fanflat": (FanBeam, 2),
    "parallel3d": (ParallelBeam, 3),
    "cone": (ConeBeam, 3),
}
_GRID_AXES = (("Z", "GridSliceCount"), ("Y", "GridRowCount"), ("X", "GridColCount"))
_COUNT_KEYS = {2: ("DetectorCount",), 3: ("DetectorRowCount", "DetectorColCount")}
_SPACING_KEYS = {2: ("DetectorWidth",), 3: ("DetectorSpacingY", "DetectorSpacingX")}
_DISTANCE_KEYS = ("DistanceOriginSource", "DistanceOriginDetector")
# How far a ray may lie from that of a circular scan, in detector pixels. ASTRA keeps vectors in float32.
_TOLERANCE = 0.01


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's (volume geometry, projection geometry); with an offset the second has a `_vec` type."""
    volume: dict[str, Any] = {"option": {}}
    for (axis, key), count, size in zip(
        _GRID_AXES[-geometry.ndim :], geometry.shape, geometry.pixel_sizes, strict=True
    ):
        volume[key] = count
        volume["option"] |= {f"WindowMin{axis}": -count * size / 2, f"WindowMax{axis}": count * size / 2}

    kind = next(name for name, form in _KINDS.items() if form == (type(geometry), geometry.ndim))
    projection: dict[str, Any] = {"type": kind, "ProjectionAngles": geometry.angles.copy()}
    projection.update(zip(_COUNT_KEYS[geometry.ndim], geometry.detector_shape, strict=True))
    projection.update(zip(_SPACING_KEYS[geometry.ndim], geometry.detector_spacings, strict=True))
    if isinstance(geometry, DivergentBeam):
        projection.update(
            zip(_DISTANCE_KEYS, (geometry.source_origin, geometry.origin_detector), strict=True)
        )
    if any(geometry.detector_offsets):
        vectors = view_vectors(geometry)
        vectors = vectors if geometry.ndim == 3 else vectors[:, :3, :2]
        counts = {key: projection[key] for key in _COUNT_KEYS[geometry.ndim]}
        projection = {"type": f"{kind}_vec", **counts, "Vectors": vectors.reshape(geometry.views, -1)}
    return volume, projection


def from_astra(volume_geometry: Mapping[str, Any], projection_geometry: Mapping[str, Any]) -> Geometry:
    """The geometry of two ASTRA dictionaries. `_vec` types must describe a circular scan about the z axis."""
    if not isinstance(volume_geometry, Mapping) or not isinstance(projection_geometry, Mapping):
        raise InputError("Pass the dictionaries of astra.create_vol_geom and astra.create_proj_geom.")
    try:
        return _read(volume_geometry, projection_geometry)
    except KeyError as error:
        raise InputError(
            f"The ASTRA geometries lack the key {error}. Pass the dictionary of astra.create_vol_geom first "
            "and that of astra.create_proj_geom second."
        ) from None


def view_vectors(geometry: Geometry) -> NDArray[np.float64]:
    """(views, 4, xyz): ray direction or source, detector centre, steps to the next column and next row."""
    distances = (
        (geometry.source_origin, geometry.origin_detector) if isinstance(geometry, DivergentBeam) else ()
    )
    return _circular_scan(geometry.angles, geometry.detector_spacings, geometry.detector_offsets, *distances)


def _circular_scan(
    angles: NDArray[np.float64],
    spacings: tuple[float, ...],
    offsets: tuple[float, ...],
    source_origin: float = 1.0,
    origin_detector: float = 0.0,
) -> NDArray[np.float64]:
    (row_spacing, spacing), (row_offset, offset) = (1.0, *spacings)[-2:], (0.0, *offsets)[-2:]
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    to_source, across, up = np.stack([[sin, -cos, zero], [cos, sin, zero], [zero, zero, zero + 1]]).swapaxes(
        1, 2
    )
    centre = offset * across + row_offset * up - origin_detector * to_source
    return np.stack([source_origin * to_source, centre, spacing * across, row_spacing * up], axis=1)


def _read(volume: Mapping[str, Any], projection: Mapping[str, Any]) -> Geometry:
    kind = str(projection["type"])
    if kind.removesuffix("_vec") not in _KINDS:
        raise InputError(
            f"ASTRA's {kind!r} geometry is not supported; use {', '.join(_KINDS)} or their _vec forms."
        )
    beam, ndim = _KINDS[kind.removesuffix("_vec")]
    if ("GridSliceCount" in volume) != (ndim == 3):
        raise InputError(
            f"ASTRA's {kind!r} geometry needs a {ndim}D volume geometry, but got the other kind."
        )
    is_divergent = issubclass(beam, DivergentBeam)
    shape, pixel_sizes, grid_centre = _read_grid(volume, ndim)
    counts = tuple(projection[key] for key in _COUNT_KEYS[ndim])

    if kind.endswith("_vec"):
        vectors = _read_vectors(projection["Vectors"], ndim)
        angles = np.arctan2(vectors[:, 2, 1], vectors[:, 2, 0])
        if np.ptp(np.unwrap(angles)) <= 4 * np.pi:  # Views in order stay in order.
            angles = np.unwrap(angles)
    else:
        angles = np.asarray(projection["ProjectionAngles"], dtype=np.float64).ravel()
        distances = [projection[key] for key in _DISTANCE_KEYS if is_divergent]
        spacings = tuple(projection[key] for key in _SPACING_KEYS[ndim])
        vectors = _circular_scan(angles, spacings, (0.0,), *distances)
    if not len(vectors) or not np.isfinite(vectors).all():
        raise InputError(
            "The ASTRA projection geometry must have at least one view, and only finite numbers."
        )
    vectors[:, 1] -= grid_centre
    vectors[:, 0] -= grid_centre * is_divergent
    return beam(
        shape,
        angles,
        counts,
        pixel_size=_tidy(pixel_sizes),
        **_fit_circular_scan(vectors, angles, counts, is_divergent),
    )


def _read_grid(
    volume: Mapping[str, Any], ndim: int
) -> tuple[tuple[int, ...], list[float], NDArray[np.float64]]:
    """The shape, the pixel sizes in its order, and the centre as (x, y, z)."""
    window = volume.get("option") or volume.get("options") or {}
    shape, sizes, centre = [], [], np.zeros(3)
    for axis, key in _GRID_AXES[-ndim:]:
        count = volume[key]
        low, high = window.get(f"WindowMin{axis}", -count / 2), window.get(f"WindowMax{axis}", count / 2)
        shape.append(count)
        sizes.append((high - low) / max(count, 1))
        centre["XYZ".index(axis)] = (low + high) / 2
    return tuple(shape), sizes, centre


def _read_vectors(values: Any, ndim: int) -> NDArray[np.float64]:
    given = np.asarray(values, dtype=np.float64)
    if given.ndim != 2 or given.shape[1] != ndim * (ndim + 1) or not len(given):
        raise InputError(f"ASTRA's Vectors must have shape (views, {ndim * (ndim + 1)}), not {given.shape}.")
    vectors = np.zeros((len(given), 4, 3))
    vectors[:, 3, 2] = 1
    vectors[:, : ndim + 1, :ndim] = given.reshape(-1, ndim + 1, ndim)
    return vectors


def _fit_circular_scan(
    vectors: NDArray[np.float64], angles: NDArray[np.float64], counts: tuple[int, ...], is_divergent: bool
) -> dict[str, Any]:
    """The geometry's arguments, from the vectors as seen by someone who turns with the scanner."""
    to_source, _, across, up = _circular_scan(angles, (1.0,), (0.0,)).swapaxes(0, 1)
    local = np.einsum("vkx,avx->vka", vectors, np.stack([across, to_source, up]))
    source, centre, column_step, row_step = local.mean(0)
    if row_step[2] < 0 or (is_divergent and source[1] < 0):
        side = "rows" if row_step[2] < 0 else "columns"
        raise InputError(
            f"The detector's {side} run against ASTRA's usual direction. Reverse that vector, "
            "and flip the sinograms along that axis."
        )
    ideal = np.array([[0, source[1], 0], centre, [column_step[0], 0, 0], [0, 0, row_step[2]]])
    deviation = np.abs(local - ideal)
    rows, columns = (1, *counts)[-2:]
    if not is_divergent:  # Only the direction of the rays matters, and not where they end.
        ray_length = np.maximum(np.linalg.norm(local[:, 0], axis=1, keepdims=True), np.finfo(float).tiny)
        deviation[:, 0] *= columns * column_step[0] / ray_length
        deviation[:, :2, 1] = 0
    errors = deviation.max(axis=(0, 2)) * [1, 1, columns / 2, rows / 2]
    faults = (
        "the source leaves a circle that faces the detector" if is_divergent else "the rays are oblique",
        "the detector's offset changes between views, or the volume is off the axis",
        "the detector's columns are tilted or change size",
        "the detector's rows are tilted or change size",
    )
    if errors.max() > _TOLERANCE * column_step[0]:
        raise InputError(
            "Only circular scans about the z axis through the volume's centre are supported, with a fixed "
            f"detector offset; here {faults[errors.argmax()]}."
        )
    axes = len(counts)
    arguments = {
        "detector_spacing": _tidy([row_step[2], column_step[0]][-axes:]),
        "detector_offset": tuple(
            _rounded(offset, column_step[0]) for offset in (centre[2], centre[0])[-axes:]
        ),
    }
    if is_divergent:
        arguments["source_origin"] = _rounded(source[1], source[1])
        arguments["origin_detector"] = _rounded(-centre[1], source[1])
    return arguments


def _tidy(lengths: list[float]) -> float | tuple[float, ...]:
    """One length if all are the same, else all of them."""
    rounded = tuple(_rounded(length, length) for length in lengths)
    return rounded[0] if len(set(rounded)) == 1 else rounded


def _rounded(value: float, scale: float) -> float:
    """`value` without the trigonometry's rounding errors, which lie ten digits below `scale`."""
    return round(float(value), 10 - int(np.log10(abs(scale) or 1))) + 0.0
