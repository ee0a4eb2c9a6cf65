"""A result as people see it: each map in a unit that suits it, and the derived images that were asked for.

Nothing here holds a converted volume, so the maps may be mapped from a file of any size.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from adjust_torch.checks import is_number
from adjust_torch.derived import quantities
from adjust_torch.derived.contents import Contents
from adjust_torch.derived.quantities import Quantity
from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT, MASS_UNIT
from adjust_torch.physics.units import (
    ENTRY_MULTIPLES,
    FRACTION,
    G_PER_ML,
    MG_PER_ML,
    MapUnit,
    concentrations,
    entry_scale,
    plain_unit,
    volume_fractions,
)
from adjust_torch.solvers import Result

# What `windows` calls the image under the colours.
GREY = "grey"

_NATIVE = {LINEAR_UNIT: FRACTION, MASS_UNIT: "multiples of 10 g/cm^3", DENSITY_UNIT: G_PER_ML}
_CONVERSIONS = {"fraction": (volume_fractions, FRACTION), "mg/ml": (concentrations, MG_PER_ML)}
_DERIVED: dict[str, Callable[[Contents], Quantity]] = {
    "effective_z": quantities.effective_z,
    "electron_density": quantities.electron_density,
}


@dataclass(frozen=True)
class Request:
    """How a result is to be shown and exported.

    Attributes:
        units: "auto" shows each map as a volume fraction, in g/ml or in mg/ml, and exports it as it is
            stored. "native", "fraction" and "mg/ml" hold for both.
        monoenergetic: keV of images in 1/mm.
        hounsfield: keV of images in HU.
        without: agents, each of which is left out of one more image at each energy of `hounsfield`.
        derived: any of "effective_z" and "electron_density".
        windows: by material, by a derived image's file name or for "grey", the value that is drawn white, or
            those drawn black and white. A material's are in mg/ml if `units` is "auto" and its density known.
        colours: by material, a name or "#rrggbb". Just these are then laid over the grey image.
    """

    units: str = "auto"
    monoenergetic: Sequence[float] = ()
    hounsfield: Sequence[float] = ()
    without: Sequence[str] = ()
    derived: Sequence[str] = ()
    windows: Mapping[str, Any] = field(default_factory=dict)
    colours: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_choice("units", self.units, ["auto", "native", *_CONVERSIONS])
        for name in self.derived:
            _check_choice("derived", name, list(_DERIVED))
        if self.without and not self.hounsfield:
            raise InputError("without needs the energy of its images; add it in keV, as in hounsfield=[70].")
        for name, window in self.windows.items():
            _ends(name, window)
        for name, colour in self.colours.items():
            from matplotlib.colors import is_color_like

            if not is_color_like(colour):
                raise InputError(f"colours.{name} must be a colour such as red or '#ffd21f', not {colour!r}.")


@dataclass(frozen=True)
class Presentation:
    """Attributes:

    shown: the unit of each map in the terminal, figures and the report.
    exported: the unit of each map in image files.
    largest: each map's largest value, as it is stored.
    images: the derived images.
    warnings: what was asked for but cannot be given.
    windows, colours: as in the `Request`, with each window's two ends in the unit that is `shown`.
    mg_per_ml: for a stored value of 1 in each map; None if that is not known.
    fractions: the volume fraction that it stands for; None unless the maps are such, or are shown as such.
    """

    shown: list[MapUnit]
    exported: list[MapUnit]
    largest: list[float]
    images: list[Quantity] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    windows: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    colours: Mapping[str, str] = field(default_factory=dict)
    mg_per_ml: list[float] | None = None
    fractions: list[float] | None = None

    @classmethod
    def of_converted(cls, result: Result, maps: Tensor, unit: str) -> Self:
        """From the result's `maps` after the caller has converted them to `unit`."""
        largest, converted = _largest(result.maps), _largest(maps)
        units = [
            MapUnit(unit, new / old if old else 1.0) for old, new in zip(largest, converted, strict=True)
        ]
        return cls(units, units, largest, mg_per_ml=_mg_per_ml(result))

    @property
    def brightest(self) -> list[float]:
        """The stored value that is drawn white in each map: its largest, or 1 of its unit if it is empty."""
        pairs = zip(self.largest, self.shown, strict=True)
        return [largest if largest > 0 else 1 / (unit.factor or 1) for largest, unit in pairs]


def native_unit(result: Result) -> str:
    """The unit of `result.maps`."""
    if result.is_scale_free:
        return "arbitrary"
    is_scaled = entry_scale(result.dictionary, result.gain) != 1
    return ENTRY_MULTIPLES if is_scaled else _NATIVE.get(result.dictionary.unit or "", ENTRY_MULTIPLES)


def check_request(request: Request, dictionary: Dictionary, scale_free: bool = False) -> None:
    """Refuse before a solve what could not be given after it, whichever materials it finds."""
    nothing = Contents(torch.zeros(1, len(dictionary), dtype=torch.float64), dictionary)
    makers = _image_makers(request)
    if scale_free and (makers or request.units in _CONVERSIONS):
        raise InputError(
            "This solver leaves the scale of its maps free, so they have no physical unit. Drop units and "
            "the derived images, or choose another solver."
        )
    if request.units in _CONVERSIONS:
        _converted_units(request.units, nothing)
    stems = [make(nothing).stem for make in makers.values()]
    for key, named, others in (
        ("windows", request.windows, [GREY, *stems]),
        ("colours", request.colours, []),
    ):
        for name in named.keys() - {*dictionary.names, *others}:
            hint = did_you_mean(str(name), [*dictionary.names, *others])
            choices = "".join(f" or {other}" for other in others)
            raise InputError(f"{key} names {name!r}, but takes an entry of the dictionary{choices}.{hint}")


def present(
    result: Result, request: Request | None = None, largest: list[float] | None = None
) -> Presentation:
    """What cannot be converted becomes a warning, because it must not cost the user the result.

    Each map's `largest` value, if it is given, spares reading the maps.
    """
    request, warnings, largest = request or Request(), [], largest or _largest(result.maps)
    shown = exported = [MapUnit(native_unit(result))] * len(largest)
    try:
        if request.units in _CONVERSIONS:
            shown = exported = _converted_units(request.units, Contents.of(result))
    except InputError as error:
        warnings.append(f"The maps keep their native unit. {error}")
    if request.units == "auto" and not result.is_scale_free:
        pairs = zip(largest, Contents.of(result).amounts, strict=True)
        shown = [plain_unit(value, amounts, result.dictionary) for value, amounts in pairs]
    images = []
    for subject, make in _image_makers(request).items():
        try:
            images.append(make(Contents.of(result, tissue=True)))
        except InputError as error:
            warnings.append(f"There is no {subject}. {error}")
    windows, mg_per_ml = (
        {name: _ends(name, window) for name, window in request.windows.items()},
        _mg_per_ml(result),
    )
    if request.units == "auto" and mg_per_ml:
        # The unit that is shown follows a map's values, and a window must mean the same in every scan.
        for name, unit, per_value in zip(result.materials, shown, mg_per_ml, strict=True):
            if name in windows and per_value:
                black, white = _ends(name, request.windows[name])
                windows[name] = (black * unit.factor / per_value, white * unit.factor / per_value)
    fractions = None
    if not result.is_scale_free and (result.dictionary.unit == LINEAR_UNIT or shown[0].name == FRACTION):
        fractions = [unit.factor for unit in _converted_units("fraction", Contents.of(result))]
    return Presentation(
        shown, exported, largest, images, warnings, windows, request.colours, mg_per_ml, fractions
    )


def _ends(name: str, window: Any) -> tuple[float, float]:
    ends = window if isinstance(window, list | tuple) else (0, window)
    if len(ends) != 2 or not all(map(is_number, ends)) or ends[0] >= ends[1]:
        raise InputError(
            f"windows.{name} must be a top such as 15, or a range such as [1,15], not {window!r}."
        )
    return float(ends[0]), float(ends[1])


def _mg_per_ml(result: Result) -> list[float] | None:
    try:
        return [unit.factor for unit in _converted_units("mg/ml", Contents.of(result))]
    except InputError:
        return None


def _largest(maps: Tensor) -> list[float]:
    return [float(one.max()) for one in maps.detach()]


def _converted_units(units: str, contents: Contents) -> list[MapUnit]:
    convert, name = _CONVERSIONS[units]
    ones = torch.ones(len(contents.amounts), dtype=torch.float64)
    return [MapUnit(name, factor) for factor in convert(ones, contents.amounts, contents.dictionary).tolist()]


def _image_makers(request: Request) -> dict[str, Callable[[Contents], Quantity]]:
    """By what a warning calls the image. An image that was asked for twice is made once."""
    makers: dict[str, Callable[[Contents], Quantity]] = {}
    for kev in request.monoenergetic:
        makers[f"monoenergetic image at {kev:g} keV"] = partial(quantities.attenuation, kev=kev)
    for kev in request.hounsfield:
        makers[f"image in HU at {kev:g} keV"] = partial(quantities.hounsfield, kev=kev)
        for agent in request.without:
            makers[f"image without {agent} at {kev:g} keV"] = partial(_without, agent=agent, kev=kev)
    return makers | {f"{name} image": _DERIVED[name] for name in request.derived}


def _without(contents: Contents, agent: str, kev: float) -> Quantity:
    image = quantities.hounsfield(contents.without(agent), kev)
    return replace(image, name=f"{image.name} without {agent}", stem=f"{image.stem}_without_{agent}")


def _check_choice(key: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(
            f"{key} must be one of {', '.join(choices)}, not {value!r}.{did_you_mean(str(value), choices)}"
        )
