"""The geometry of a scan that is given as a table of vectors."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry, VectorGeometry
from adjust_torch.io.arrays import Array, load
from adjust_torch.io.files import existing_path
from adjust_torch.io.orbits import circular_settings
from adjust_torch.io.readers import npz
from adjust_torch.io.recording import MM_PER_UNIT
from adjust_torch.io.scan.geometry import build_geometry, grid
from adjust_torch.io.scan.options import GeometryOptions, numbers
from adjust_torch.io.tables import Table, read_table

_UNIT = re.compile(r"[\s_(\[/]+([cmuµμ]?m)[)\]]?$")


def read_vectors(value: Any, arrays: Mapping[str, Array]) -> NDArray[np.float64]:
    """(views, 6 or 12, or one more) from numbers, the name of one of `arrays`, an NPY file or a table."""
    if isinstance(value, str) and value.strip("/") in arrays:
        value = load(arrays[value.strip("/")])
    elif isinstance(value, str | Path):
        path = existing_path(value)
        value = (
            load(npz.single_array(path)) if path.suffix.lower() == ".npy" else _tabulated(read_table(path))
        )
    vectors = numbers(value, "geometry.vectors")
    if vectors.ndim != 2 or vectors.shape[1] not in (6, 7, 12, 13):
        raise InputError(
            f"geometry.vectors has shape {vectors.shape}, but needs a row per view of 12 numbers, or 6 in "
            "2D: source or ray, detector centre, step between columns, step between rows."
        )
    return vectors


def _tabulated(table: Table) -> NDArray[np.float64]:
    """In mm, without a column that counts the views. The headings, if any, must not contradict the order."""
    first = table.values[:, 0]
    is_counted = len(table.names) in (7, 8, 13, 14) and np.array_equal(first - first[0], range(len(first)))
    columns = range(int(is_counted and first[0] in (0, 1)), len(table.names))
    units = [_UNIT.search(table.heading(column)) for column in columns]
    names = [_UNIT.sub("", table.heading(column)) for column in columns]
    ndim = 3 if len(columns) >= 12 else 2
    axes = "".join(name[-1:] for name in names[: ndim * (ndim + 1)])
    is_swapped = set(axes) == set("xyz"[:ndim]) and axes != "xyz"[:ndim] * (ndim + 1)
    if is_swapped or re.match(r"(d|det\w*?|u|v)[\W_]?x$", names[0]):
        raise InputError(
            f"{table.path} has the columns {', '.join(names)}, but they must be in the order source or ray, "
            "detector centre, step between columns, step between rows; each as x, y and in 3D z."
        )
    return table.values[:, columns] * np.array([MM_PER_UNIT[unit[1]] if unit else 1.0 for unit in units])


def vector_geometry(
    vectors: NDArray[np.float64], options: GeometryOptions, rows: range, all_rows: int, detectors: int
) -> tuple[Geometry, GeometryOptions, list[str]]:
    """As `build_geometry`. A circular scan comes as such, with the options that describe it."""
    ndim = 3 if vectors.shape[1] >= 12 else 2
    if ndim == 2 and len(rows) > 1:
        raise InputError(
            f"The vectors are those of a 2D scan, but there are {len(rows)} detector rows. Give 12 numbers "
            "for each view, or choose one row with data.rows."
        )
    notes, is_parallel = [], options.beam == "parallel"
    if options.beam is None:
        is_parallel = np.allclose(np.linalg.norm(vectors[:, :ndim], axis=1), 1, atol=1e-3)
        meaning = "the direction of parallel rays" if is_parallel else "the position of a source"
        notes.append(f"Took the first vector of each view for {meaning}, by its length (geometry.beam).")
    beam = "parallel" if is_parallel else "cone" if ndim == 3 else "fan"
    shape = (all_rows, detectors)[3 - ndim :]
    whole = VectorGeometry((1,) * ndim, vectors, shape, beam=beam, pixel_size=1e-9)
    if circle := circular_settings(whole):
        settings, angles = circle
        options = GeometryOptions(shape=options.shape, pixel_size=options.pixel_size, **settings)
        geometry, more = build_geometry(options, angles, rows, all_rows, detectors)
        return geometry, options, notes + more

    part = whole.with_detector((len(rows), detectors), start=(rows.start, 0)) if ndim == 3 else whole
    sizes = np.array(part.detector_spacings)[[0, -1, -1]] / part.magnification
    # The grid is centred on the vectors' origin, and holds what the detector sees about the axis.
    radius = (np.abs(part.detector_positions()).max() + part.detector_spacings[-1] / 2) / part.magnification
    radius += np.linalg.norm(part.orbit.pivot)
    frames = part.frames
    heights = frames.centre[:, 2]
    if frames.is_divergent:
        heights = frames.source[:, 2] + (heights - frames.source[:, 2]) / part.magnification
    extent = np.array([2 * np.abs(heights).max() + len(rows) * sizes[0], 2 * radius, 2 * radius])
    counts, sizes = grid(options, extent, sizes, ndim == 3)
    if options.shape is None:
        notes.append("Assumed a grid that holds the field of view (geometry.shape).")
    return replace(part, shape=counts, pixel_size=sizes), options, notes
