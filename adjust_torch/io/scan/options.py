"""What a user can say about a scan. Whatever is left at None comes from the file, or is assumed aloud."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError, did_you_mean

_Options = TypeVar("_Options", "DataOptions", "GeometryOptions")


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """The keyword arguments of `open_scan`, and the `data.` keys of the command line.

    `flat`, `dark`, `mask`, `angles`, `energies` and `bin_edges` each take values, the name of an array in
    the scan's file, or the path of another file.

    Attributes:
        domain: "projections", or "images" for bins that are already reconstructed, which are not a scan.
        unit: of images: "1/mm", "1/cm", "1/pixel" or "HU".
        slices: of images: one slice, or (start, stop).
        dataset: the array that holds the scan, if the file has several, or a list with one per channel.
        axes: its axis order out of channels, rows, views and detectors, such as "views:channels:detectors".
        frame: (rows, columns) of the frames in raw files.
        dtype: of their pixels, as NumPy spells it: "uint16", ">f4".
        header: bytes before the first frame of each raw file.
        signal: "counts", "transmission" or "attenuation" (the negative logarithm of transmission).
        flat: open-beam counts: images, one number per channel, or one number.
        dark: counts without the beam, in the same forms.
        mask: true where a measurement, or a detector pixel, is bad.
        flux: "auto" normalises by the air beside the object where the beam's strength clearly differs from
            the flat field's, "air" always and in each channel, and "flat" never.
        photon_counting: whether counts are photons, and so tell the noise. By default they are taken to be
            if one file holds several channels.
        angles: one per view, or "names" for the numbers in the names of the views' files.
        angle_range: (first, end) in degrees, for evenly spaced views that stop one step before the end.
        angle_unit: "degrees" or "radians".
        reverse: the object turned the other way.
        energies: keV, one per channel.
        energy_grid: (first, last) keV of evenly spaced channels.
        bin_edges: keV, one more than there are channels.
        cumulative: each channel counts all photons above its threshold.
        channels: (start, stop): keep these channels, counted from 0, without the stop.
        energy_range: (lowest, highest) keV: keep the channels in between.
        rebin: merge this many neighbouring channels into one.
        rows: one detector row, for a 2D slice, or (start, stop).
        min_transmission: measurements at or below this are masked.
        rings: suppress ring artefacts.
    """

    domain: str = "projections"
    unit: str | None = None
    slices: Any = None
    dataset: Any = None
    axes: Any = None
    frame: Any = None
    dtype: str | None = None
    header: int = 0
    signal: str | None = None
    flat: Any = None
    dark: Any = None
    mask: Any = None
    flux: str = "auto"
    photon_counting: bool | None = None
    angles: Any = None
    angle_range: Any = None
    angle_unit: str | None = None
    reverse: bool = False
    energies: Any = None
    energy_grid: Any = None
    bin_edges: Any = None
    cumulative: bool = False
    channels: Any = None
    energy_range: Any = None
    rebin: int = 1
    rows: Any = None
    min_transmission: float = 0.0
    rings: bool = False

    def __post_init__(self) -> None:
        _choice(self.domain, "data.domain", "projections", "images")
        _choice(self.signal, "data.signal", "counts", "transmission", "attenuation")
        _choice(self.flux, "data.flux", "auto", "air", "flat")
        _choice(self.angle_unit, "data.angle_unit", "degrees", "radians")
        for name in ("photon_counting", "reverse", "cumulative", "rings"):
            _choice(getattr(self, name), f"data.{name}", True, False)
        for name in ("angle_range", "energy_grid", "energy_range", "frame"):
            if getattr(self, name) is not None:
                numbers(getattr(self, name), f"data.{name}", 2)
        if self.frame is not None and not all(
            isinstance(side, Integral) and int(side) > 0 for side in self.frame
        ):
            raise InputError(f"data.frame must be [rows,columns] in whole pixels, not {self.frame!r}.")
        if not isinstance(self.header, Integral) or self.header < 0:
            raise InputError(f"data.header must be a number of bytes, not {self.header!r}.")
        if not isinstance(self.dtype, str | None) or self.dtype == "":
            raise InputError(f"data.dtype must be a name such as uint16 or >f4, not {self.dtype!r}.")
        datasets = self.dataset if isinstance(self.dataset, list | tuple) else [self.dataset]
        if self.dataset is not None and not (datasets and all(isinstance(name, str) for name in datasets)):
            raise InputError(f"data.dataset must be the name of an array, not {self.dataset!r}.")
        if not isinstance(self.axes, str | list | tuple | None):
            raise InputError(f"data.axes must be like views:channels:detectors, not {self.axes!r}.")
        if not isinstance(self.rebin, Integral) or self.rebin < 1:
            raise InputError(f"data.rebin must be a positive whole number, not {self.rebin!r}.")
        if not isinstance(self.min_transmission, Real) or not 0 <= self.min_transmission < 1:
            raise InputError(f"data.min_transmission must lie in [0, 1), not {self.min_transmission!r}.")
        for rivals in (("angles", "angle_range"), ("energies", "energy_grid", "bin_edges")):
            _at_most_one(self, "data", *rivals)


@dataclass(frozen=True, kw_only=True)
class GeometryOptions:
    """The `geometry` argument of `open_scan`, and the `geometry.` keys of the command line. See `Geometry`.

    Attributes:
        beam: "parallel", "fan" or "cone"; by default divergent if the distances are known.
        shape: of the grid, or one number for a square. By default it is as wide as the field of view.
        pixel_size: by default the size of a detector pixel at the rotation axis.
        source_detector: an alternative to `origin_detector`.
        centre: the detector column, counted from 0, onto which the rotation axis falls, or "auto". An
            alternative to `detector_offset`.
        centre_row: the detector row that the central ray of a cone hits.
        tilt: degrees by which the rotation axis leans towards the higher columns as the rows rise.
        vectors: for any orbit, a row per view as `VectorGeometry` takes them, or a file of those. They
            replace the angles and all but the beam and the grid.
    """

    beam: str | None = None
    shape: Any = None
    pixel_size: Any = None
    detector_spacing: Any = None
    detector_offset: float | None = None
    source_origin: float | None = None
    origin_detector: float | None = None
    source_detector: float | None = None
    centre: float | str | None = None
    centre_row: float | None = None
    tilt: float | None = None
    vectors: Any = None

    def __post_init__(self) -> None:
        _choice(self.beam, "geometry.beam", "parallel", "fan", "cone")
        counts = {"shape": (1, 2, 3), "pixel_size": (1, 2, 3), "detector_spacing": (1, 2)}
        for name, value in vars(self).items():
            if name in ("beam", "vectors") or value is None or (name == "centre" and str(value) == "auto"):
                continue
            lengths = numbers(value, f"geometry.{name}", *counts.get(name, (1,)))
            if lengths.min() <= 0 and name in (*counts, "source_origin", "source_detector"):
                raise InputError(f"geometry.{name} must be positive, not {value!r}.")
            object.__setattr__(self, name, value if name in counts else float(lengths[0]))
        _at_most_one(self, "geometry", "centre", "detector_offset")
        _at_most_one(self, "geometry", "origin_detector", "source_detector")


def make_options(kind: type[_Options], values: Mapping[str, Any]) -> _Options:
    known = [field.name for field in fields(kind)]
    for name in values.keys() - known:
        group = "data" if kind is DataOptions else "geometry"
        raise InputError(
            f"There is no option {group}.{name}; choose from {', '.join(known)}.{did_you_mean(name, known)}"
        )
    return kind(**{name: value for name, value in values.items() if value is not None})


def numbers(value: Any, name: str, *counts: int) -> NDArray[np.float64]:
    """`value` as finite numbers, as many as one of `counts` if any are given."""
    try:
        array = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if not array.size or not np.isfinite(array).all() or (counts and array.size not in counts):
        wanted = "a number" if counts == (1,) else f"{' or '.join(map(str, counts))} finite numbers".strip()
        raise InputError(f"{name} must be {wanted}, not {' '.join(repr(value).split())[:60]}.")
    return array


def index_range(value: Any, name: str, size: int) -> range:
    """One index or (start, stop), out of `size`; None is all."""
    bounds = [0, size] if value is None else numbers(value, name, 1, 2).tolist()
    start, stop = bounds if len(bounds) == 2 else (bounds[0], bounds[0] + 1)
    if start % 1 or stop % 1 or not 0 <= start < stop <= size:
        raise InputError(f"{name} must be one index or [start,stop] within 0 and {size}, not {value!r}.")
    return range(int(start), int(stop))


def _choice(value: Any, name: str, *choices: Any) -> None:
    if value is not None and value not in choices:
        raise InputError(
            f"{name} must be {' or '.join(str(choice).lower() for choice in choices)}, not {value!r}."
        )


def _at_most_one(options: Any, group: str, *names: str) -> None:
    if len(given := [f"{group}.{name}" for name in names if getattr(options, name) is not None]) > 1:
        raise InputError(f"{given[0]} and {given[1]} say the same thing; set one of them to null.")
