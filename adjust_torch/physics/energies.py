"""Energy axes, in keV."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError

Array = NDArray[np.float64]


def checked_energies(values: Any, name: str = "energies") -> Array:
    """`values` as a (C,) array of positive energies."""
    try:
        energies = np.array(values.tolist() if hasattr(values, "tolist") else values, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers in keV.") from None
    if energies.ndim != 1 or not energies.size:
        raise InputError(f"{name} must be a 1D list of keV, but has shape {energies.shape}.")
    if not (usable := np.isfinite(energies) & (energies > 0)).all():
        raise InputError(f"{name} must be positive, finite keV, but include {energies[~usable][0]:g}.")
    return energies


def checked_edges(values: Any) -> Array:
    """`values` as the (C + 1,) edges of C adjacent bins."""
    edges = checked_energies(values, "bin_edges")
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError("bin_edges must be two or more increasing energies: C + 1 edges for C bins.")
    return edges


def edges_around(energies: Array) -> Array:
    """(C + 1,) edges halfway between increasing energies. A single energy gets a bin of 1 keV."""
    if len(energies) == 1:
        return energies + np.array([-0.5, 0.5])
    if (np.diff(energies) <= 0).any():
        raise InputError("energies must increase from one channel to the next; sort them.")
    middles = (energies[1:] + energies[:-1]) / 2
    return np.concatenate([[2 * energies[0] - middles[0]], middles, [2 * energies[-1] - middles[-1]]])


def interpolate(spectrum: Array, energies: Array, targets: Array) -> Array:
    """A (C,) spectrum at other energies, continuing the end segments beyond the table.

    Attenuation is nearly a power law between edges, so positive spectra are interpolated log-log.
    """
    known, columns = np.unique(energies, return_index=True)
    if len(known) < 2:
        raise InputError("Spectra known at one energy cannot be moved to another; tabulate two or more.")
    above = np.searchsorted(known, targets).clip(1, len(known) - 1)
    left, right = spectrum[columns[above - 1]], spectrum[columns[above]]
    share = np.log(targets / known[above - 1]) / np.log(known[above] / known[above - 1])
    positive = (left > 0) & (right > 0)
    ratio = np.divide(right, left, out=np.ones_like(left), where=positive)
    return np.where(positive, left * ratio**share, left + share * (right - left))
