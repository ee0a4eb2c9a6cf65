"""Maps in physical units. All of these take the geometry's lengths to be millimetres.

`maps` is (M, *shape) and `coefficients` is (M, D), as in a `Result`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.forward import linear_model
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT, MASS_UNIT, MM_PER_CM
from adjust_torch.tensors import as_float_tensor

_MG_PER_G = 1000.0
# An entry with a smaller coefficient may be of unknown density; it is then left out.
_NEGLIGIBLE_COEFFICIENT = 1e-3
# Below this volume fraction a material is a solute, and below this many g/ml it reads better in mg/ml.
_DILUTE_FRACTION, _DILUTE_DENSITY = 0.1, 0.5

FRACTION, G_PER_ML, MG_PER_ML = "volume fraction", "g/ml", "mg/ml"
ENTRY_MULTIPLES = "multiples of the dictionary entry"


@dataclass(frozen=True)
class MapUnit:
    """A map's values times `factor` are in the unit `name`."""

    name: str
    factor: float = 1.0


def plain_unit(largest: float, coefficients: Any, dictionary: Dictionary) -> MapUnit:
    """The unit that suits a map with (D,) `coefficients` and this `largest` value.

    That is a volume fraction for a dictionary in 1/mm and g/ml for one per mass, and mg/ml for whatever is
    dilute.
    """
    if dictionary.unit is None:
        return MapUnit(ENTRY_MULTIPLES)
    one = (
        torch.ones(1, dtype=torch.float64),
        as_float_tensor(coefficients, "coefficients")[None],
        dictionary,
    )
    if dictionary.unit != LINEAR_UNIT:
        mg_per_ml = float(concentrations(*one))
        is_dilute = largest * mg_per_ml < _DILUTE_DENSITY * _MG_PER_G
        return MapUnit(MG_PER_ML, mg_per_ml) if is_dilute else MapUnit(G_PER_ML, mg_per_ml / _MG_PER_G)
    fraction = MapUnit(FRACTION, float(volume_fractions(*one)))
    if largest * fraction.factor >= _DILUTE_FRACTION:
        return fraction
    try:
        return MapUnit(MG_PER_ML, float(concentrations(*one)))
    except InputError:  # A table in 1/mm need not come with densities.
        return fraction


def plain_amount(value: float, entry: str, dictionary: Dictionary, fitted_gain: Any = None) -> str:
    """`value` multiples of a dictionary entry as text, such as "4.1 mg/ml". See also `entry_scale`."""
    coefficients = torch.zeros(len(dictionary), dtype=torch.float64)
    coefficients[dictionary.index(entry)] = entry_scale(dictionary, fitted_gain)
    unit = plain_unit(abs(value), coefficients, dictionary)
    number = f"{float(f'{value * unit.factor:.2g}'):g}"
    return f"a {FRACTION} of {number}" if unit.name == FRACTION else f"{number} {unit.name}"


def entry_scale(dictionary: Dictionary, fitted_gain: Any = None) -> float:
    """How much of its material an entry stands for: 1, unless the dictionary was `scaled` by one number.

    A gain that differs between the channels describes the detector instead, and so does the (C,)
    `fitted_gain` that a calibration has put on top. The functions below take coefficients times this scale.
    """
    values, scale = dictionary.to_dict(), 1.0
    if fitted_gain is not None and np.shape(fitted_gain) == values["gain"].shape:
        values["gain"] = values["gain"] / np.asarray(fitted_gain)
    while values is not None:
        gain = values["gain"]
        if np.allclose(gain, gain[0], rtol=1e-5, atol=0):
            scale *= float(f"{gain[0]:.6g}")
        values = values["fine"]
    return scale


def volume_fractions(maps: Any, coefficients: Any, dictionary: Dictionary) -> Tensor:
    """(M, *shape) share of each voxel that each map's material would fill at its own density."""
    maps, coefficients = _checked(maps, coefficients, dictionary)
    if grams_per_ml := fixed_density(dictionary):
        coefficients = coefficients * grams_per_ml * _densities(coefficients, dictionary, power=-1)
    return torch.einsum("m,m...->m...", coefficients.sum(1), maps)


def concentrations(maps: Any, coefficients: Any, dictionary: Dictionary) -> Tensor:
    """(M, *shape) mg/ml of each map's material."""
    maps, coefficients = _checked(maps, coefficients, dictionary)
    grams_per_ml = fixed_density(dictionary) or _densities(coefficients, dictionary, power=1)
    return torch.einsum("m,m...->m...", _MG_PER_G * (coefficients * grams_per_ml).sum(1), maps)


def monoenergetic_images(
    maps: Any, coefficients: Any, dictionary: Dictionary, energies: Any, *, hounsfield: bool = False
) -> Tensor:
    """(K, *shape) attenuation at K energies in keV: in 1/mm, or in Hounsfield units."""
    maps, coefficients = _checked(maps, coefficients, dictionary)
    # Entries that no map uses need not be known at these energies.
    used = coefficients.any(0).nonzero().flatten().tolist() or [0]
    spectra = dictionary.select(used).resampled(energies).spectra.to(maps)
    images = linear_model(maps, coefficients[:, used] @ spectra)
    if not hounsfield:
        return images
    water = Dictionary.from_materials("water", energies, attenuation="linear").spectra[0].to(maps)
    return torch.einsum("k,k...->k...", 1000 / water, images) - 1000


def fixed_density(dictionary: Dictionary) -> float | None:
    """The g/ml that a map value of 1 stands for; None if that is each material's own density."""
    if dictionary.unit is None:
        raise InputError("The dictionary's unit is not known; set dictionary.unit to cm^2/g or 1/mm.")
    return {MASS_UNIT: MM_PER_CM, DENSITY_UNIT: 1.0}.get(dictionary.unit)


def _densities(coefficients: Tensor, dictionary: Dictionary, power: int) -> Tensor:
    """(D,) densities to a power, and 0 for unknown ones that do not matter."""
    largest = coefficients.abs().amax(0).tolist()
    for name, density, coefficient in zip(dictionary.names, dictionary.densities, largest, strict=True):
        if density is None and coefficient > _NEGLIGIBLE_COEFFICIENT:
            raise InputError(f"The density of {name!r} is not known; give the dictionary its g/cm^3.")
    return coefficients.new_tensor([density**power if density else 0.0 for density in dictionary.densities])


def _checked(maps: Any, coefficients: Any, dictionary: Dictionary) -> tuple[Tensor, Tensor]:
    maps, coefficients = as_float_tensor(maps, "maps"), as_float_tensor(coefficients, "coefficients")
    if coefficients.shape != (*maps.shape[:1], len(dictionary)):
        raise InputError(
            f"coefficients have shape {tuple(coefficients.shape)}, but need one row for each of the maps "
            f"{tuple(maps.shape)} and one column for each of the {len(dictionary)} dictionary entries."
        )
    return maps, coefficients.to(maps)
