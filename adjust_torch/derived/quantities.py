"""Each derived image as a function of the maps, which can be applied to a volume slice by slice."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from adjust_torch.derived.contents import Contents
from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary

MAYNEORD_EXPONENT = 2.94
# Of water's electron density. In emptier voxels the ratio of two maps is only noise.
LEAST_DENSITY = 0.05


@dataclass(frozen=True)
class Quantity:
    """One value for each voxel.

    Attributes:
        name: for people.
        stem: for the names of files.
        of: takes (M, ...) maps, with any light tissue after them, to (...) values in `unit`.
    """

    name: str
    stem: str
    unit: str
    of: Callable[[Tensor], Tensor]


def attenuation(contents: Contents, kev: float) -> Quantity:
    weights = contents.attenuation(kev)
    return Quantity(f"Attenuation at {kev} keV", f"monoenergetic_{kev}keV", "1/mm", _weighted_sum(weights))


def hounsfield(contents: Contents, kev: float) -> Quantity:
    water = float(Dictionary.from_materials("water", [kev], attenuation="linear").spectra)
    thousandths = _weighted_sum(1000 * contents.attenuation(kev) / water)
    return Quantity(
        f"Image at {kev:g} keV", f"hounsfield_{kev:g}keV", "HU", lambda maps: thousandths(maps) - 1000
    )


def electron_density(contents: Contents) -> Quantity:
    weights = contents.electrons().sum(1)
    return Quantity("Electron density", "electron_density", "relative to water", _weighted_sum(weights))


def effective_z(
    contents: Contents, exponent: float = MAYNEORD_EXPONENT, least_density: float = LEAST_DENSITY
) -> Quantity:
    if not (isinstance(exponent, Real) and 0 < exponent <= 10):
        raise InputError(f"exponent must lie above 0 and at most at 10, as 2.94 does, not {exponent!r}.")
    if not (isinstance(least_density, Real) and least_density >= 0):
        raise InputError(f"least_density must be 0 or more times that of water, not {least_density!r}.")
    electrons = contents.electrons()
    powers = torch.arange(electrons.shape[1], dtype=torch.float64) ** exponent
    density, moment = _weighted_sum(electrons.sum(1)), _weighted_sum(electrons @ powers)

    def of(maps: Tensor) -> Tensor:
        total = density(maps)
        is_filled = total > least_density
        # Some solvers allow negative amounts, and with them a negative mean.
        mean = (moment(maps) / total.where(is_filled, 1)).clamp_min(1)
        return (mean ** (1 / exponent)).where(is_filled, 0)

    return Quantity("Effective atomic number", "effective_z", "", of)


def _weighted_sum(weights: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda maps: torch.tensordot(weights.to(maps), maps, dims=1)
