"""A scan's geometry from the file's values, the user's values and defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import BEAMS, Geometry
from adjust_torch.geometry.detector import centre_column as centre_column
from adjust_torch.io.scan.options import GeometryOptions, make_options

_ALTERNATIVES = (("centre", "detector_offset"), ("origin_detector", "source_detector"))
_BESIDE_VECTORS = {"vectors", "beam", "shape", "pixel_size"}


def merged_options(from_file: Mapping[str, Any], from_user: Mapping[str, Any]) -> GeometryOptions:
    given = {name: value for name, value in from_user.items() if value is not None}
    replaced = {name for pair in _ALTERNATIVES if given.keys() & pair for name in pair}
    if "vectors" in given:
        replaced = from_file.keys() - {"shape", "pixel_size"}
    kept = {name: value for name, value in from_file.items() if name not in replaced}
    options = make_options(GeometryOptions, kept | given)
    if options.vectors is not None and (unused := sorted(given.keys() - _BESIDE_VECTORS)):
        raise InputError(
            f"The geometry's vectors say where the rays go, so geometry.{unused[0]} cannot be set."
        )
    return options


def build_geometry(
    options: GeometryOptions, angles: NDArray[np.float64], rows: range, all_rows: int, detectors: int
) -> tuple[Geometry, list[str]]:
    """The geometry of `rows` out of a detector's `all_rows`, and notes on what was assumed."""
    assumed, notes = [], []
    distances = _distances(options)
    if not distances and options.beam is None:
        assumed.append("a parallel beam")
    magnification = sum(distances.values()) / distances["source_origin"] if distances else 1.0
    spacing = options.detector_spacing
    if spacing is None and distances:
        raise InputError("A fan or cone beam needs geometry.detector_spacing, in the unit of its distances.")
    if spacing is None:
        spacing = 1.0 if options.pixel_size is None else np.ravel(options.pixel_size)[-1]
        assumed.append(
            "unit pixels" if options.pixel_size is None else "detector pixels as large as the grid's"
        )
    height, width = np.broadcast_to(np.asarray(spacing, np.float64), 2).tolist()

    is_volume = len(rows) > 1
    centre_row = (all_rows - 1) / 2 if options.centre_row is None else options.centre_row
    rise = ((rows[0] + rows[-1]) / 2 - centre_row) * height if distances and all_rows > 1 else 0.0
    if not is_volume and abs(rise) > height:
        notes.append(
            f"Treated row {rows[0]} as a fan, though the cone's central plane is at row {centre_row:.1f}."
        )
    extent = (
        np.array([len(rows) * height + 2 * abs(rise), detectors * width, detectors * width]) / magnification
    )
    shape, sizes = grid(options, extent, np.array([height, width, width]) / magnification, is_volume)
    if options.shape is None:
        assumed.append("a square grid as wide as the detector")
    if assumed:
        listed = " and ".join(filter(None, [", ".join(assumed[:-1]), assumed[-1]]))
        notes.insert(0, f"Assumed {listed}; the geometry options change this.")

    offset = options.detector_offset or 0.0
    if isinstance(options.centre, float):
        if not 0 <= options.centre <= detectors - 1:
            raise InputError(
                f"geometry.centre={options.centre:g} lies outside the columns 0 to {detectors - 1}."
            )
        offset = ((detectors - 1) / 2 - options.centre) * width
    axes = slice(0 if is_volume else 1, None)
    geometry = BEAMS[("cone" if is_volume else "fan") if distances else "parallel"](
        shape=shape,
        angles=angles,
        detectors=(len(rows), detectors)[axes],
        pixel_size=sizes,
        detector_spacing=_one_if_equal([height, width][axes]),
        detector_offset=(rise, offset) if is_volume and rise else offset,
        **distances,
    )
    return geometry, notes


def grid(
    options: GeometryOptions, extent: NDArray[np.float64], sizes: NDArray[np.float64], is_volume: bool
) -> tuple[tuple[int, ...], float | tuple[float, ...]]:
    """The shape and pixel size, from the options or else to cover `extent` with `sizes`, both (z, y, x)."""
    if options.pixel_size is not None:
        sizes = _per_axis(options.pixel_size, sizes, square_only=False)
    shape = (extent / sizes).round().clip(1)
    if options.shape is not None:
        shape = _per_axis(options.shape, shape, square_only=True)
        if (shape % 1).any() or (np.size(options.shape) == 3 and not is_volume):
            rows = "several detector rows" if is_volume else "one detector row"
            raise InputError(f"geometry.shape={options.shape} does not suit a scan with {rows}.")
    axes = slice(0 if is_volume else 1, None)
    return tuple(shape[axes].astype(int).tolist()), _one_if_equal(sizes[axes].tolist())


def _distances(options: GeometryOptions) -> dict[str, float]:
    """The arguments of a divergent beam; none for a parallel one."""
    source, behind, total = options.source_origin, options.origin_detector, options.source_detector
    if options.beam == "parallel" or (options.beam, source, behind, total) == (None,) * 4:
        return {}
    if source is not None and behind is not None:
        return {"source_origin": source, "origin_detector": behind}
    if source is None or total is None or total < source:
        raise InputError(
            "A fan or cone beam needs geometry.source_origin and a larger geometry.source_detector."
        )
    return {"source_origin": source, "origin_detector": total - source}


def _per_axis(value: Any, default: NDArray[np.float64], square_only: bool) -> NDArray[np.float64]:
    """(slices, rows, cols) from one, two or three values. One value may leave the slices at their default."""
    values = np.ravel(value).astype(np.float64)
    if len(values) == 1:
        values = values.repeat(2 if square_only else 3)
    return np.concatenate([default[: 3 - len(values)], values])


def _one_if_equal(lengths: list[float]) -> float | tuple[float, ...]:
    return lengths[0] if len(set(lengths)) == 1 else tuple(lengths)
