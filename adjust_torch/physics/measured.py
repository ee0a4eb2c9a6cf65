"""Dictionary entries measured in the scan itself."""

import math
from typing import Any

from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.materials import MASS_UNIT, MM_PER_CM
from adjust_torch.tensors import as_float_tensor


def region_spectrum(images: Any, region: Any) -> Tensor:
    """(C,) mean attenuation per unit length in part of a per-channel reconstruction.

    Args:
        images: (C, *shape), such as `projector.fbp(sinograms)`.
        region: (*shape) mask, True on voxels that hold the material alone.
    """
    images = as_float_tensor(images, "images")
    inside = as_float_tensor(region, "region").to(images.device) != 0
    if inside.shape != images.shape[1:]:
        raise InputError(
            f"region has shape {tuple(inside.shape)}, but must be a mask on the images' grid "
            f"{tuple(images.shape[1:])}."
        )
    if not inside.any():
        raise InputError("region is empty; it must be True on the voxels to measure.")
    spectrum = images[:, inside].mean(1)
    if not 0 < spectrum.sum() < math.inf:
        raise InputError("The region holds no finite, positive attenuation; place it inside the material.")
    return spectrum


def with_measured_entry(
    dictionary: Dictionary, name: str, images: Any, region: Any, density: float | None = None
) -> Dictionary:
    """The dictionary plus the `region_spectrum` of `images` (in 1/mm), converted to its unit.

    Args:
        density: g/cm^3 of the material in the region. A dictionary of mass attenuation needs it.
    """
    spectrum = region_spectrum(images, region)
    if dictionary.unit == MASS_UNIT:
        if density is None or not density > 0:
            raise InputError(f"To join a dictionary in {MASS_UNIT}, {name!r} needs its density in g/cm^3.")
        spectrum = spectrum * MM_PER_CM / density
    return dictionary.with_entry(name, spectrum, density)
