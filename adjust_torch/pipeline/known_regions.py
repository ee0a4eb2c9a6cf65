"""Boxes of the grid that hold one known material, and the dictionary entries that are measured in them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.scan import Scan, ScanSource
from adjust_torch.io.scan.options import index_range
from adjust_torch.physics import Dictionary
from adjust_torch.physics.measured import with_measured_entry
from adjust_torch.pipeline.settings import KnownRegions
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.fit import is_stack

_AXES = ("slices", "rows", "columns")


def with_measured(dictionary: Dictionary, scan: Scan, measured: Any, backend: str) -> Dictionary:
    """The dictionary plus the entries of `data.measured`."""
    regions = list(boxes(measured, "measured", scan.geometry.shape, "density"))
    images = Projector(scan.geometry, backend).fbp(scan.filled())
    for name, region, box in regions:
        dictionary = with_measured_entry(dictionary, name, images, region, box.get("density"))
    return dictionary


def least_to_read(source: ScanSource, known: KnownRegions) -> tuple[Scan, KnownRegions]:
    """Enough for the dictionary: one line, or the slices that hold the boxes, which move with them."""
    geometry, given = source.geometry, {key: named for key, named in vars(known).items() if named}
    if not given:
        return source.read(slice(source.central_row, source.central_row + 1), slice(1)), known
    if geometry.ndim == 2:
        return source.read(), known
    if not is_stack(geometry):
        raise InputError(
            f"data.{next(iter(given))} needs a reconstruction of this whole scan. Run it on a few rows "
            "(data.rows), and give this run the spectra or filters that it finds."
        )
    try:
        spans = {
            (key, name): index_range(box["slices"], f"data.{key}.{name}.slices", geometry.shape[0])
            for key, named in given.items()
            for name, box in named.items()
        }
    except (AttributeError, KeyError, TypeError):
        return source.read(slice(1)), known  # `boxes` then says what a box must look like.
    first, end = min(span.start for span in spans.values()), max(span.stop for span in spans.values())
    moved: dict[str, Any] = {key: {} for key in given}
    for (key, name), span in spans.items():
        moved[key][name] = given[key][name] | {"slices": [span.start - first, span.stop - first]}
    return source.read(slice(first, end)), KnownRegions(**moved)


def boxes(
    named: Any, key: str, shape: tuple[int, ...], *extra: str
) -> Iterator[tuple[str, NDArray[np.bool_], dict[str, Any]]]:
    """Each name under `data.<key>`, its box as a mask on the grid, and its settings."""
    axes = _AXES[-len(shape) :]
    if not isinstance(named, dict) or not all(
        isinstance(box, dict) and box.keys() - extra == set(axes) for box in named.values()
    ):
        example = ",".join(f"{axis}:[10,20]" for axis in axes)
        raise InputError(
            f"data.{key} must give a material and a box of the grid, as in {{water:{{{example}}}}}."
        )
    for name, box in named.items():
        sides = [
            index_range(box[axis], f"data.{key}.{name}.{axis}", side)
            for axis, side in zip(axes, shape, strict=True)
        ]
        region = np.zeros(shape, bool)
        region[np.ix_(*sides)] = True
        yield str(name), region, box
