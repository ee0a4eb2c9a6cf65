"""Maps in physical units. All of these take the geometry's lengths to be millimetres.

`maps` is (M, *shape) and `coefficients` is (M, D), as in a `Result`.
"""

from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.forward import linear_model
from adjust_torch.physics.materials import DENSITY_UNIT, MASS_UNIT, MM_PER_CM
from adjust_torch.tensors import as_float_tensor

_MG_PER_G = 1000.0
# An entry with a smaller coefficient may be of unknown density; it is then left out.
_NEGLIGIBLE_COEFFICIENT = 1e-3


def volume_fractions(maps: Any, coefficients: Any, dictionary: Dictionary) -> Tensor:
    """(M, *shape) share of each voxel that each map's material would fill at its own density."""
    maps, coefficients = _checked(maps, coefficients, dictionary)
    if grams_per_ml := _fixed_density(dictionary):
        coefficients = coefficients * grams_per_ml * _densities(coefficients, dictionary, power=-1)
    return torch.einsum("m,m...->m...", coefficients.sum(1), maps)


def concentrations(maps: Any, coefficients: Any, dictionary: Dictionary) -> Tensor:
    """(M, *shape) mg/ml of each map's material."""
    maps, coefficients = _checked(maps, coefficients, dictionary)
    grams_per_ml = _fixed_density(dictionary) or _densities(coefficients, dictionary, power=1)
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


def _fixed_density(dictionary: Dictionary) -> float | None:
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
