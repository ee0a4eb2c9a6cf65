"""Derived images of a whole result. They have the shape of one map, and its type and device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch.derived import quantities
from adjust_torch.derived.contents import Contents
from adjust_torch.derived.quantities import LEAST_DENSITY, MAYNEORD_EXPONENT, Quantity
from adjust_torch.physics.energies import checked_energies
from adjust_torch.solvers import Result


def monoenergetic(result: Result, kev: Any) -> Tensor:
    """Attenuation in 1/mm at one energy in keV, or (K, *shape) at a list of K energies."""
    return _at_energies(quantities.attenuation, Contents.of(result, tissue=True), result, kev)


def hounsfield(result: Result, kev: Any) -> Tensor:
    """The monoenergetic image in Hounsfield units: 0 for water and -1000 for vacuum at every energy.

    Args:
        kev: one energy, or a list of K energies for (K, *shape) images.
    """
    return _at_energies(quantities.hounsfield, Contents.of(result, tissue=True), result, kev)


def without(result: Result, agent: str | Sequence[str], kev: Any) -> Tensor:
    """As `hounsfield`, with a contrast agent taken out: a virtual non-contrast image.

    Nothing takes the agent's place, so removing a solid leaves a hole.

    Args:
        agent: a dictionary entry or an element, or a list of them. An element is also taken out of
            compounds and mixtures.
    """
    return _at_energies(quantities.hounsfield, Contents.of(result, tissue=True).without(agent), result, kev)


def electron_density(result: Result) -> Tensor:
    """Electrons per volume, relative to water's 3.34e23 per ml."""
    return quantities.electron_density(Contents.of(result, tissue=True)).of(result.maps_and_tissue())


def effective_z(
    result: Result, exponent: float = MAYNEORD_EXPONENT, least_density: float = LEAST_DENSITY
) -> Tensor:
    """The effective atomic number (sum of f Z^p)^(1/p), where f is each element's share of the electrons.

    Args:
        exponent: p. Mayneord's 2.94 gives 7.42 for water.
        least_density: voxels of a lower `electron_density` are empty, and get 0.
    """
    return quantities.effective_z(Contents.of(result, tissue=True), exponent, least_density).of(
        result.maps_and_tissue()
    )


def _at_energies(
    quantity: Callable[[Contents, float], Quantity], contents: Contents, result: Result, kev: Any
) -> Tensor:
    images = [
        quantity(contents, energy).of(result.maps_and_tissue()) for energy in checked_energies(kev).tolist()
    ]
    return torch.stack(images) if np.ndim(kev) else images[0]
