"""A water cylinder with a bone and an iodine insert, on which beam hardening shows as cupping."""

from numbers import Real

from adjust_torch.errors import InputError
from adjust_torch.phantoms.phantom import Phantom
from adjust_torch.phantoms.shapes import disc
from adjust_torch.physics.materials import material_list

_PURE_IODINE_MG_PER_ML = 4930


def build(iodine_mg_per_ml: float = 10.0) -> Phantom:
    """Volume fractions, for a dictionary of linear attenuation. The middle column of pixels is all water."""
    if not isinstance(iodine_mg_per_ml, Real) or not 0 < iodine_mg_per_ml <= _PURE_IODINE_MG_PER_ML:
        raise InputError(
            f"iodine_mg_per_ml must lie in (0, {_PURE_IODINE_MG_PER_ML}], not {iodine_mg_per_ml!r}."
        )
    iodine = iodine_mg_per_ml / _PURE_IODINE_MG_PER_ML
    return Phantom(
        material_list(["water", "bone", "iodine"]),
        [
            (disc(0, 0, 0.9), {"water": 1.0}),
            (disc(-0.45, 0, 0.16), {"bone": 1.0}),
            (disc(0.45, 0, 0.16), {"water": 1 - iodine, "iodine": iodine}),
        ],
    )
