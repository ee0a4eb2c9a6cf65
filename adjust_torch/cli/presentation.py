"""A result in the units that the user asked for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.cli.config import Config
from adjust_torch.cli.stages import is_scale_free
from adjust_torch.errors import InputError
from adjust_torch.io.results import map_unit
from adjust_torch.physics import Dictionary
from adjust_torch.physics.units import concentrations, monoenergetic_images, volume_fractions
from adjust_torch.solvers import Result

_CONVERSIONS = {"fraction": (volume_fractions, "volume fraction"), "mg/ml": (concentrations, "mg/ml")}


@dataclass(frozen=True)
class Presentation:
    """(M, *shape) `maps` in `unit`, and a (*shape) image in 1/mm for each energy in keV."""

    maps: Tensor
    unit: str
    monoenergetic: dict[float, Tensor]


def native_unit(config: Config, dictionary: Dictionary) -> str:
    """The unit of `Result.maps`."""
    if is_scale_free(config):
        return "arbitrary"
    return map_unit(dictionary.unit if _scale(config) == 1 else None)


def check_presentation(config: Config, dictionary: Dictionary) -> None:
    """Refuse before the solve what could not be shown after it, whichever materials it finds."""
    if is_scale_free(config) and (config["units"] != "native" or config["monoenergetic"]):
        raise InputError(
            f"solver={config['solver']['name']} leaves the scale of its maps free, so they have no "
            "physical unit. Drop units and monoenergetic, or choose another solver."
        )
    _converted(config, torch.zeros(1, 1), torch.zeros(1, len(dictionary)), dictionary)


def presented(config: Config, result: Result) -> tuple[Presentation, list[str]]:
    """Also returns warnings: a material that cannot be converted must not cost the user the result."""
    try:
        return _converted(config, result.maps, result.coefficients, result.dictionary), []
    except InputError as error:
        native = Presentation(result.maps, native_unit(config, result.dictionary), {})
        return native, [f"The maps keep their native unit and there are no monoenergetic images. {error}"]


def _converted(config: Config, maps: Tensor, coefficients: Tensor, dictionary: Dictionary) -> Presentation:
    physical = coefficients * _scale(config)
    energies = config["monoenergetic"]
    images = list(monoenergetic_images(maps, physical, dictionary, energies)) if energies else []
    unit = native_unit(config, dictionary)
    if config["units"] != "native":
        convert, unit = _CONVERSIONS[config["units"]]
        maps = convert(maps, physical, dictionary)
    return Presentation(maps, unit, dict(zip(energies, images, strict=True)))


def _scale(config: Config) -> float:
    """The factor between the entries and the tables behind them. That of a file only converts its unit."""
    return config["dictionary"]["scale"] if config["dictionary"]["kind"] == "tabulated" else 1.0
