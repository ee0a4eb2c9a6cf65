"""Geometries to and from ASTRA's dictionaries. ASTRA itself is not needed.

Both directions keep the physical scan, so sinograms are the same arrays on both sides. So are 2D images.
In 3D ASTRA counts a slice's rows from the smallest y and this package from the largest: a volume passes from
one to the other by `volume.flip(-2)`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import DivergentBeam, Geometry, VectorGeometry
from adjust_torch.geometry.frames import Frames, circular_frames
from adjust_torch.geometry.vectors import tidy

_KINDS = {
    "parallel": ("parallel", 2),
    "fanflat": ("fan", 2),
    "parallel3d": ("parallel", 3),
    "cone": ("cone", 3),
}
_CURVED = "cyl_cone_vec"
_GRID_AXES = (("Z", "GridSliceCount"), ("Y", "GridRowCount"), ("X", "GridColCount"))
_COUNT_KEYS = {2: ("DetectorCount",), 3: ("DetectorRowCount", "DetectorColCount")}
_SPACING_KEYS = {2: ("DetectorWidth",), 3: ("DetectorSpacingY", "DetectorSpacingX")}
_DISTANCE_KEYS = ("DistanceOriginSource", "DistanceOriginDetector")


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's (volume geometry, projection geometry); the second has a `_vec` type where it must."""
    volume: dict[str, Any] = {"option": {}}
    for (axis, key), count, size in zip(
        _GRID_AXES[-geometry.ndim :], geometry.shape, geometry.pixel_sizes, strict=True
    ):
        volume[key] = count
        volume["option"] |= {f"WindowMin{axis}": -count * size / 2, f"WindowMax{axis}": count * size / 2}

    kind = next(name for name, form in _KINDS.items() if form == (geometry.beam, geometry.ndim))
    projection: dict[str, Any] = dict(zip(_COUNT_KEYS[geometry.ndim], geometry.detector_shape, strict=True))
    if any(geometry.detector_offsets) or not geometry.is_circular:
        is_curved = geometry.frames.radius is not None
        if is_curved and geometry.ndim == 2:
            raise InputError("ASTRA has no 2D geometry with a curved detector; use backend='auto'.")
        vectors = geometry.frames.table(geometry.ndim)
        return volume, {"type": _CURVED if is_curved else f"{kind}_vec", **projection, "Vectors": vectors}
    projection.update(zip(_SPACING_KEYS[geometry.ndim], geometry.detector_spacings, strict=True))
    if isinstance(geometry, DivergentBeam):
        projection.update(
            zip(_DISTANCE_KEYS, (geometry.source_origin, geometry.origin_detector), strict=True)
        )
    return volume, {"type": kind, "ProjectionAngles": geometry.angles.copy(), **projection}


def from_astra(volume_geometry: Mapping[str, Any], projection_geometry: Mapping[str, Any]) -> Geometry:
    """The geometry of two ASTRA dictionaries. It is a `VectorGeometry` unless the scan is circular."""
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
    return geometry.frames.table(3)[:, :12].reshape(-1, 4, 3)


def _read(volume: Mapping[str, Any], projection: Mapping[str, Any]) -> Geometry:
    kind = str(projection["type"])
    plain = "cone" if kind == _CURVED else kind.removesuffix("_vec")
    if plain not in _KINDS:
        raise InputError(
            f"ASTRA's {kind!r} geometry is not supported; use {', '.join(_KINDS)}, their _vec forms "
            f"or {_CURVED}."
        )
    beam, ndim = _KINDS[plain]
    if ("GridSliceCount" in volume) != (ndim == 3):
        raise InputError(
            f"ASTRA's {kind!r} geometry needs a {ndim}D volume geometry, but got the other kind."
        )
    shape, pixel_sizes, grid_centre = _read_grid(volume, ndim)
    counts = tuple(projection[key] for key in _COUNT_KEYS[ndim])
    if kind == plain:
        angles = np.asarray(projection["ProjectionAngles"], dtype=np.float64).ravel()
        source, detector = (0, 0) if beam == "parallel" else (projection[key] for key in _DISTANCE_KEYS)
        spacings = tuple(projection[key] for key in _SPACING_KEYS[ndim])
        frames = circular_frames(angles, spacings, (0.0,), None if beam == "parallel" else (source, detector))
    else:
        table, numbers = np.asarray(projection["Vectors"], np.float64), ndim * (ndim + 1) + (kind == _CURVED)
        if table.ndim != 2 or table.shape[1] != numbers:
            raise InputError(f"ASTRA's Vectors must have shape (views, {numbers}), not {table.shape}.")
        frames = Frames.from_table(table, ndim, beam != "parallel")
    vectors = frames.moved(-grid_centre).table(ndim)
    geometry = VectorGeometry(shape, vectors, counts, beam=beam, pixel_size=tidy(pixel_sizes)).simplified()
    # The angles as they were given, rather than as the vectors tell them.
    is_as_given = kind == plain and geometry.is_circular and np.allclose(np.cos(geometry.angles - angles), 1)
    return replace(geometry, angles=angles) if is_as_given else geometry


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
