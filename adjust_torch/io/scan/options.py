"""What a user can say about a scan. Whatever is left at None comes from the file, or is assumed aloud."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from annotated_types import Ge, Len, Lt, MinLen, Predicate
from numpy.typing import NDArray
from pydantic import BeforeValidator

from adjust_torch.checks import Checked, Count, Positive, record
from adjust_torch.errors import InputError

_Options = TypeVar("_Options", "DataOptions", "GeometryOptions")

# Files store numbers in arrays of any shape, and some as text.
_ONE = BeforeValidator(lambda value: numbers(value, "", 1).item())
Number = Annotated[float, _ONE]
Length = Annotated[Positive, _ONE]
Flag = Annotated[bool, BeforeValidator(lambda value: bool(value) if value in (0, 1) else value)]
Pair = Annotated[Any, BeforeValidator(lambda value: numbers(value, "", 2)), "2 finite numbers"]
Pairs = Annotated[
    Any,
    BeforeValidator(lambda value: [numbers(pair, "", 2) for pair in np.atleast_2d(numbers(value, ""))]),
    "2 finite numbers, or 2 for each channel",
]
_POSITIVE = Predicate(lambda value: bool(numbers(value, "", 1, 2, 3).min() > 0))
Sides = Annotated[Any, _POSITIVE, "1, 2 or 3 positive numbers"]
_LISTED = BeforeValidator(lambda value: np.asarray(value).tolist())


@dataclass(frozen=True, kw_only=True)
class DataOptions(Checked):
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
        angles: one per view, or "names" for the numbers in the names of the views' files. Or a list with
            such angles for each channel.
        angle_range: (first, end) in degrees, for evenly spaced views that stop one step before the end.
            Or a list with such a pair for each channel.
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
        rings: subtract stripes, also those that are faint or show only behind the object.
        align: measure and correct a shift between the channels, and unequal sharpness of images.
    """

    prefix = "data."
    domain: Literal["projections", "images"] = "projections"
    unit: Any = None
    slices: Any = None
    dataset: Annotated[str | Annotated[list[str], MinLen(1)], "the name of an array"] | None = None
    axes: Annotated[str | list[Any], "like views:channels:detectors"] | None = None
    frame: Annotated[list[Count], Len(2, 2), _LISTED, "[rows,columns] in whole pixels"] | None = None
    dtype: Annotated[str, MinLen(1), "a name such as uint16 or >f4"] | None = None
    header: Annotated[int, Ge(0), "a number of bytes"] = 0
    signal: Literal["counts", "transmission", "attenuation"] | None = None
    flat: Any = None
    dark: Any = None
    mask: Any = None
    flux: Literal["auto", "air", "flat"] = "auto"
    photon_counting: Flag | None = None
    angles: Any = None
    angle_range: Pairs | None = None
    angle_unit: Literal["degrees", "radians"] | None = None
    reverse: Flag = False
    energies: Any = None
    energy_grid: Pair | None = None
    bin_edges: Any = None
    cumulative: Flag = False
    channels: Any = None
    energy_range: Pair | None = None
    rebin: Count = 1
    rows: Any = None
    min_transmission: Annotated[float, Ge(0), Lt(1), "a number in [0, 1)"] = 0.0
    rings: Flag = False
    align: Flag = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for rivals in (("angles", "angle_range"), ("energies", "energy_grid", "bin_edges")):
            _at_most_one(self, *rivals)


@dataclass(frozen=True, kw_only=True)
class GeometryOptions(Checked):
    """The `geometry` argument of `open_scan`, and the `geometry.` keys of the command line. See `Geometry`.

    There, each distance, `centre`, `detector_offset`, `centre_row` and `tilt` may be a list with one for each
    channel; `detector_spacing` a list of lists; and `vectors` a list of tables.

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

    prefix = "geometry."
    beam: Literal["parallel", "fan", "cone"] | None = None
    shape: Sides | None = None
    pixel_size: Sides | None = None
    detector_spacing: (
        Annotated[Sides, Predicate(lambda value: np.size(value) < 3), "1 or 2 positive numbers"] | None
    ) = None
    detector_offset: Number | None = None
    source_origin: Length | None = None
    origin_detector: Number | None = None
    source_detector: Length | None = None
    centre: Number | Literal["auto"] | None = None
    centre_row: Number | None = None
    tilt: Number | None = None
    vectors: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in vars(self).items():
            is_one_number = name not in ("beam", "shape", "pixel_size", "detector_spacing", "vectors")
            if is_one_number and value is not None and str(value) != "auto":
                object.__setattr__(self, name, numbers(value, name).item())
        _at_most_one(self, "centre", "detector_offset")
        _at_most_one(self, "origin_detector", "source_detector")


def make_options(kind: type[_Options], values: Mapping[str, Any]) -> _Options:
    known = kind.__dataclass_fields__
    given = {key: value for key, value in values.items() if value is not None or key not in known}
    return record(kind, given, "option")


def numbers(value: Any, name: str, *counts: int) -> NDArray[np.float64]:
    """`value` as finite numbers, as many as one of `counts` if any are given."""
    if is_masked(value):
        raise InputError(f"{name} cannot have masked values. Fill them, and mark what is bad in data.mask.")
    try:
        array = np.atleast_1d(np.asarray(value, dtype=np.float64))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if not array.size or not np.isfinite(array).all() or (counts and array.size not in counts):
        wanted = "a number" if counts == (1,) else f"{' or '.join(map(str, counts))} finite numbers".strip()
        raise InputError(f"{name} must be {wanted}, not {' '.join(repr(value).split())[:60]}.")
    return array


def is_masked(value: Any) -> bool:
    """Whether a NumPy masked array, or one in a list, hides any value."""
    return any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value]))


def index_range(value: Any, name: str, size: int) -> range:
    """One index or (start, stop), out of `size`; None is all."""
    bounds = [0, size] if value is None else numbers(value, name, 1, 2).tolist()
    start, stop = bounds if len(bounds) == 2 else (bounds[0], bounds[0] + 1)
    if start % 1 or stop % 1 or not 0 <= start < stop <= size:
        raise InputError(f"{name} must be one index or [start,stop] within 0 and {size}, not {value!r}.")
    return range(int(start), int(stop))


def _at_most_one(options: Checked, *names: str) -> None:
    if len(given := [options.prefix + name for name in names if getattr(options, name) is not None]) > 1:
        raise InputError(f"{given[0]} and {given[1]} say the same thing; set one of them to null.")
